"""The units in which the solvers get a problem."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from torchopt2.conic.cones.second_order import rotation
from torchopt2.conic.standard import StandardForm
from torchopt2.conic.termination.arrays import largest
from torchopt2.core.vector import Array
from torchopt2.linalg.equilibrate import equilibrate, geometric_factors, scaled

_GAP = 1e3
_MOST_ATTEMPTS = 5


class ScaleFactors(NamedTuple):
    """Factors for the rows and the columns, and the typical sizes of b and c after them.

    Attributes:
        shrunk: Some rows were taken to be loose, or some columns to be penalties.
    """

    rows: Array
    columns: Array
    primal: float = 1.0
    dual: float = 1.0
    shrunk: bool = False


class Units:
    """Scale factors, with the matrices of a problem in them."""

    def __init__(self, data: StandardForm, factors: ScaleFactors) -> None:
        self.factors, (rows, columns, primal, dual, _) = factors, factors
        self._A = scaled(data.A, rows, columns)
        self._P = None if data.P is None else scaled(data.P, primal / dual * columns, columns)
        self._sizes = self._sizes_of(data)

    def apply(self, data: StandardForm) -> StandardForm:
        """Return a problem with those matrices in these units."""
        rows, columns, primal, dual, _ = self.factors
        c, b = columns * data.c / dual, rows * data.b / primal
        return StandardForm(c, self._A, b, data.cone, self._P)

    def fit(self, data: StandardForm) -> bool:
        """Return whether the vectors of such a problem are about as large as they were."""
        pairs = zip(self._sizes_of(data), self._sizes, strict=True)
        return all(new <= _GAP * old and old <= _GAP * new for new, old in pairs)

    def _sizes_of(self, data: StandardForm) -> tuple[float, float]:
        return largest(self.factors.rows * data.b), largest(self.factors.columns * data.c)


class Balance:
    """Evens out the second-order cones, in their rotated form 2pq >= |z|².

    Dividing p and multiplying q by one number maps such a cone onto itself. A square t >= x² of a
    large or a tiny x needs that, since the plain form holds t and 1 in their sum and difference.
    """

    def __init__(self, data: StandardForm) -> None:
        self._data, self._first = data, data.cone.second_order_starts()
        self._ratios, self._attempts = np.ones(len(self._first)), 0
        self.rows: csr_array | None = None
        """The symmetric map of the rows, or None while that is the identity."""
        self.data = data

    @cached_property
    def _rotation(self) -> csr_array:
        return rotation(self._first, len(self._data.b))

    @cached_property
    def _rotated(self) -> tuple[csr_array, Array]:
        """A and b in the rotated form, in which the terms that should cancel do so exactly."""
        return self._rotation @ self._data.A, self._rotation @ self._data.b

    def is_uneven(self, x: Array) -> bool:
        """Whether the sides of some cone are far apart at x, and it is worth another attempt."""
        if self._attempts >= _MOST_ATTEMPTS or not len(self._first) or not np.isfinite(x).all():
            return False
        return bool((np.abs(np.log10(self._wanted(x) / self._ratios)) > 1).any())

    def even_out(self, x: Array) -> None:
        self._ratios, self._attempts = self._wanted(x), self._attempts + 1
        self.rows = self._map(self._ratios)
        (A, b), left = self._rotated, self._rotation @ self._diagonal(self._ratios)
        self.data = replace(self._data, A=left @ A, b=left @ b)

    def inward(self, y: Array) -> Array:
        """Return multipliers of the original rows as those of the evened ones."""
        return y if self.rows is None else self._map(1 / self._ratios) @ y

    def outward(self, y: Array) -> Array:
        return y if self.rows is None else self.rows @ y

    def _wanted(self, x: Array) -> Array:
        (A, b), first = self._rotated, self._first
        # SciPy's abs sorts its argument in place, which would reorder the sums of later products.
        terms = np.abs(b) + abs(A.copy()) @ np.abs(x)
        known = (terms[first] > 0) & (terms[first + 1] > 0)
        ratios = np.sqrt(terms[first] / np.where(known, terms[first + 1], 1))
        return np.where(known, ratios.clip(1e-12, 1e12), self._ratios)

    def _diagonal(self, ratios: Array) -> csr_array:
        entries = np.ones(len(self._data.b))
        entries[self._first], entries[self._first + 1] = 1 / ratios, ratios
        return diags_array(entries).tocsr()

    def _map(self, ratios: Array) -> csr_array:
        return self._rotation @ self._diagonal(ratios) @ self._rotation


def factors(data: StandardForm, shrink: bool) -> ScaleFactors:
    """Equilibrate a problem.

    With `shrink`, inequalities with a huge bound and columns with a huge cost are scaled down
    until those are ordinary. Otherwise a solver starts at their size, and loses the digits of
    everything else. This assumes that they play no part in the answer.
    """
    groups, counts = data.cone.groups(), np.diff(data.A.indptr)
    alone = np.bincount(groups)[groups] == 1
    # A row that is a bound has no say in its variable's scale, and then gets unit length.
    bounds = alone & (counts == 1)
    counted = np.where(bounds, -1, groups)
    if data.P is not None:
        rows, columns = _with_curvature(data, data.P.diagonal(), counted)
    elif data.cone.linear:
        rows, columns = equilibrate(data.A, groups=counted)
    else:
        rows, columns = _unit_free(data.A, counted)
    flat = np.full(len(columns), True) if data.P is None else data.P.diagonal() == 0
    penalties = _shrinking(columns * data.c, flat & shrink)
    columns, first = columns * penalties, data.A.indptr[:-1][bounds]
    rows[bounds] = 1 / np.abs(data.A.data[first] * columns[data.A.indices[first]])
    inequality = alone & (np.arange(len(groups)) >= data.cone.zeros)
    loose = _shrinking(rows * data.b, inequality & (data.b > 0) & shrink)
    rows, shrunk = rows * loose, bool((loose < 1).any() or (penalties < 1).any())
    primal, dual = _typical(rows * data.b), _typical(columns * data.c)
    if data.P is not None:
        curvature = _typical(data.P.diagonal() * columns**2)
        # If no row keeps x from zero, it goes no further than the objective's own minimum.
        if data.c.any() and not np.where(inequality, data.b < 0, data.b != 0).any():
            primal = min(primal if data.b.any() else np.inf, dual / curvature)
        dual = max(dual * data.c.any(), curvature * primal)
    return ScaleFactors(rows, columns, primal, dual, shrunk)


def _with_curvature(data: StandardForm, diagonal: Array, groups: Any) -> tuple[Array, Array]:
    """Equilibrate with the roots of P's diagonal as further rows, which share one factor.

    Entries that are tiny by nature, as high powers are, mislead the geometric scaling. So the given
    units are kept as the start if the objective comes out more even with them.
    """
    roots = diags_array(np.sqrt(np.abs(diagonal))).tocsr()
    roots.eliminate_zeros()
    A, shared = vstack([data.A, roots], "csr"), np.full(len(diagonal), groups.max(initial=0) + 1)
    both = np.r_[groups, shared]

    def spread(factors: tuple[Array, Array]) -> float:
        scaled = (
            np.abs(entries * factors[1])[entries != 0] for entries in (roots.diagonal(), data.c)
        )
        return sum(float(np.log(sizes).std()) for sizes in scaled if len(sizes))

    free, given = _unit_free(A, both), equilibrate(A, groups=both)
    rows, columns = given if spread(given) + 0.5 < spread(free) else free
    return rows[: len(groups)], columns


def _unit_free(A: csr_array, groups: Any) -> tuple[Array, Array]:
    """Ruiz's scaling keeps a trace of the given units. ABIP makes up for that only on linear
    programs, where it weighs the rows anew, so the others get the geometric scaling first."""
    (used,) = np.nonzero((groups >= 0) & (np.diff(A.indptr) > 0))
    sums = csr_array((np.ones(len(used)), (groups[used], used)), (groups.max() + 2, len(groups)))
    down, across = geometric_factors((sums @ A.power(2)).sqrt())
    rows, columns = equilibrate(scaled(A, down[groups], across), groups=groups)
    return rows * down[groups], columns * across


def _shrinking(values: Array, allowed: Array) -> Array:
    """Return factors that bring down the entries which a wide gap parts from the smaller ones.
    Data that spreads evenly over many decades is better left as it is."""
    sizes = np.sort(np.abs(values[values != 0]))
    sizes = sizes[(len(sizes) - 1) // 4 :]
    below = sizes[:-1][sizes[1:] > _GAP * sizes[:-1]]
    if not len(below):
        return np.ones(len(values))
    return below[0] / np.where(allowed, np.abs(values).clip(below[0]), below[0])


def _typical(values: Array) -> float:
    """Return the geometric mean of the sizes of the entries that are not zero."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-12 * largest(sizes)]
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0
