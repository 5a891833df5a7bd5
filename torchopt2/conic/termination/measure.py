"""The errors of a primal and a dual point, with each row and each column on its own scale.

A row's scale is |b| + |A||x|, the sum of the sizes of its terms, and a column's is |c| + |A|ᵀ|y|.
An error relative to these is the componentwise backward error of Oettli and Prager (1964), which
no change of units alters, and which no large number elsewhere in the problem makes smaller.

In a matrix, only the diagonal entries have scales of their own, and entry (i, j) has the geometric
mean of those of (i, i) and (j, j). Dividing by such scales maps the cone onto itself. A
second-order cone is treated alike, in the rotated form 2pq >= |z|², whose diagonal is p and q. The
rows of an exponential or a power cone each keep their own scale. A quadratic term adds |P||x| to
the scales of the columns.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchopt2.conic.termination.arrays import Values, dots, largest, small, smallest
from torchopt2.core.scalars import maximum, minimum, where

SOLVED = "The primal, dual and gap errors are within {tol:.3g}."
FAR = 1e3
"""Terms count in a scale up to this many times the constant and the floor, since a huge x that
cancels could hide any violation. A bound this many times its row's terms is loose."""
ROUNDING_WEIGHT = 1e-5
"""The weight of terms beyond that, which leaves room for their rounding errors."""
SLACKNESS_WEIGHT = 1e-2
"""The weight of complementary slackness, which needs far fewer digits than the residuals."""
VANISHING = 1e-4
"""A gradient Px counts as zero below this fraction of what it would be at the size of the rows."""


class Errors(NamedTuple):
    """The relative errors, and how far the objective may be from the optimum."""

    primal: Values
    dual: Values
    gap: Values
    uncertainty: Values


class RowScales(NamedTuple):
    """The slack, the sum of the variable terms, and the scale of each row at a point.

    Attributes:
        level: The size of a small row that matters, in equilibrated units.
        any_active: The point comes near a row that has a constant.
    """

    slack: Values
    terms: Values
    scales: Values
    level: Values
    any_active: Values


class Floors(NamedTuple):
    """Scales for the rows and the columns whose terms all vanish at a solution.

    They come from the rows that have a constant and the columns that have a cost, carried over by
    the equilibration. The small ones among those count, and only if the point comes near them, so
    that a loose row has no say.

    Attributes:
        row_units, column_units: What an equilibrated size of 1 is in each row and column.
        least_constant, least_cost: The smallest of each, in equilibrated units.
        curvature: A small entry of P's diagonal, in those units.
    """

    row_units: Values
    column_units: Values
    least_constant: Values
    least_cost: Values
    curvature: Values


class Measure:
    """The errors of one problem in NumPy, or of a batch in torch, with linear cones.

    A subclass sets the attributes. The matrices need only multiply a vector by `@`.

    Attributes:
        xp: The module `numpy` or `torch`.
        sizes, transposed_sizes, quadratic_sizes: |A|, |A|ᵀ and |P|.
        equalities, inequalities: Which rows are such.
        row_factors, column_factors: They equilibrate the problem.
        constant: That of the objective.
        eps: The rounding unit of the user's data.
    """

    xp: Any = np
    c: Values
    b: Values
    A: Any
    transposed: Any
    sizes: Any
    transposed_sizes: Any
    P: Any
    quadratic_sizes: Any
    equalities: Values
    inequalities: Values
    row_factors: Values = None
    column_factors: Values = None
    floors: Floors
    constant = 0.0
    eps: float

    def _floors(self, row_entries: Values, column_entries: Values, diagonal: Values) -> Floors:
        """Return the floors, given P's diagonal and the smallest equilibrated entry of each row and
        column. Beside a big-M coefficient, it is those that show what a small violation is."""
        rows, columns, curvature = self.row_factors, self.column_factors, 1.0
        constant = smallest(_times(abs(self.b), rows), self.b != 0)
        cost = smallest(_times(abs(self.c), columns), self.c != 0)
        costless, least_constant = cost == np.inf, where(constant == np.inf, 1.0, constant)
        least_cost = where(costless, 1.0, cost)
        if self.P is not None:
            # P carries the floors from either side to the other. Its minimum may be far inside all
            # rows, or it may be the only cost.
            curvatures = _times(_times(diagonal, columns), columns)
            curvature = small(curvatures, curvatures > 0)
            curved = curvature > 0
            least_cost = where(
                costless & curved, VANISHING * curvature * least_constant, least_cost
            )
            reach = minimum(constant, cost / where(curved, curvature, 1.0))
            least_constant = where(curved & (reach < np.inf), reach, least_constant)
        units = [entries.clip(1e-3, 1) for entries in (row_entries, column_entries)]
        if rows is not None:
            units = [units[0] / rows, units[1] / columns]
        return Floors(units[0], units[1], least_constant, least_cost, curvature)

    def rows(self, x: Values) -> RowScales:
        """Return the slack and the scale of each row at x."""
        constants, terms = abs(self.b), self.sizes @ abs(x)
        near = _level(constants, terms, self.row_factors)
        level = where(near > 0, near, self.floors.least_constant)
        scales = self._scales(constants, terms, level * self.floors.row_units, 0.0)
        return RowScales(self.b - self.A @ x, terms, self.spread(scales), level, near > 0)

    def loose(self, rows: RowScales) -> Values:
        """Return the inequalities so loose that their multipliers can only be noise."""
        sizes = self.xp.maximum(rows.terms, rows.level * self.floors.row_units)
        return self.inequalities & (self.b > FAR * sizes)

    def errors(self, x: Values, y: Values, rows: RowScales) -> Errors:
        """Return the errors of x, and of multipliers y that lie in the dual cone.

        The gap also counts what the residuals may be worth in the objective, and each inequality
        that is slack and yet has a multiplier, which a large term of the objective would hide.
        """
        xp, y, costs, x_sizes = self.xp, self.rotated(y), abs(self.c), abs(x)
        y_sizes, primal = abs(y), self.excess(rows.slack, rows.scales)
        terms, Px, scale = self.transposed_sizes @ self.spread(y_sizes), 0 * x, 0.0
        if self.P is not None:
            Px, quadratic_terms = self.P @ x, self.quadratic_sizes @ x_sizes
            terms = terms + quadratic_terms
            # With a singular P the optimum can be zero but for the rounding of P.
            scale = min(1e-2, 3e4 * self.eps) * dots(quadratic_terms, x_sizes)
        level = self._column_level(costs, terms, abs(Px), rows)
        columns = self._scales(costs, terms, level * self.floors.column_units, abs(Px))
        dual, half = abs(self.transposed @ y + self.c + Px), dots(Px, x) / 2
        value, bound = dots(self.c, x) + half, -dots(self.b, y) - half
        residuals = xp.maximum(dots(abs(primal * rows.scales), y_sizes), dots(dual, x_sizes))
        uncertainty, size = xp.maximum(abs(value - bound), residuals), abs(value) + abs(bound)
        if self.constant:
            size = minimum(size, abs(value + self.constant) + abs(bound + self.constant))
        scale = maximum(
            maximum(size, scale), maximum(rows.level * level, 1e-3 * dots(costs, x_sizes))
        )
        weights = (y_sizes * (self.sizes @ (1 / columns))).clip(max=1)
        slackness = largest(xp.where(self.inequalities, weights * rows.slack / rows.scales, 0.0))
        gap = xp.maximum(uncertainty / scale, SLACKNESS_WEIGHT * slackness)
        return Errors(largest(primal), largest(dual / columns), gap, uncertainty)

    def _column_level(self, costs: Values, terms: Values, Px: Values, rows: RowScales) -> Values:
        """Return the size of a small column that matters, in equilibrated units."""
        near = _level(costs, terms, self.column_factors)
        level = where(near > 0, near, self.floors.least_cost)
        if self.P is None:
            return level
        least = VANISHING * self.floors.curvature * rows.level
        sizes = _times(Px, self.column_factors)
        vanishing = maximum(least, VANISHING * small(sizes, sizes > least))
        return where(rows.any_active, maximum(level, vanishing), level)

    def _scales(self, constants: Values, terms: Values, floors: Values, certain: Values) -> Values:
        """Return the scales, given the sums of the variable terms. So much of those is `certain`
        not to cancel."""
        xp = self.xp
        counted = xp.minimum(terms, FAR * (constants + certain + floors) + ROUNDING_WEIGHT * terms)
        # The lower floor is enough for a constant that is itself a rounding error.
        return xp.maximum(
            constants + counted, xp.where(constants > 0, ROUNDING_WEIGHT * floors, floors)
        )

    def excess(self, s: Values, scales: Values, dual: bool = False) -> Values:
        """Return how far s is outside the cone, or its dual, as fractions of the rows' scales."""
        return self.violations(s / scales)

    def violations(self, slack: Values) -> Values:
        """Return the part of each linear row's slack that is outside its cone."""
        return self.xp.where(self.equalities, slack, slack.clip(max=0))

    def rotated(self, v: Values) -> Values:
        """Rotate the second-order cones' rows of a vector, or rotate them back."""
        return v

    def spread(self, sizes: Values) -> Values:
        """Give each entry off a diagonal the geometric mean of its two diagonal entries."""
        return sizes

    def ray_excess(self, s: Values, scales: Values) -> Values:
        """Return `excess`, or something cheaper that already shows s to be outside the cone."""
        return self.excess(s, scales)

    def without_rows(self, y: Values, dropped: Values) -> Values:
        """Return y with zeros in these rows, and in those that then must be zero in the cone."""
        return self.xp.where(dropped, 0.0, y)


def _times(values: Values, factors: Values) -> Values:
    return values if factors is None else values * factors


def _level(constants: Values, terms: Values, factors: Values) -> Values:
    """Return the size of a small constant that the variable terms come near, or 0 if none is."""
    near = (constants > 0) & (terms >= constants / 2) & (terms <= 1e12 * constants)
    return small(_times(constants, factors), near)
