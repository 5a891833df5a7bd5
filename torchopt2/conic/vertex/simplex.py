"""Crossover from a nearly optimal point to an optimal basis.

The program is to minimize c·z with [A, -I]z = 0 and bounds on z. Megiddo's pushes (1991) bring the
reduced costs of the basic variables to zero, and then the other variables to their bounds. Steps
of the dual and the primal simplex method remove what the inexact start leaves over.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from torchopt2.conic.presolve import LinearArrays
from torchopt2.conic.vertex.basis import Basis, triangular
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array

_LEAST_PIVOT, _SLACK, _PERTURBATION, _ROUNDS = 1e-7, 1e-9, 1e-7, 12


def _blocking(
    change: Array, up: Array, down: Array, longest: float, slack: float
) -> tuple[int | None, float]:
    """Return the entry that first uses up its room along `change`, if one does, and the length of
    the step. Among those that are first within the `slack`, Harris's test takes the fastest."""
    moving = np.flatnonzero((sizes := np.abs(change)) > _LEAST_PIVOT * sizes.max(initial=1.0))
    rates = sizes[moving]
    rooms = np.where(change[moving] > 0, up[moving], down[moving]).clip(0)
    if (limit := ((rooms + slack) / rates).min(initial=math.inf)) >= longest:
        return None, longest
    best = (rates * (rooms <= limit * rates)).argmax()
    return int(moving[best]), float(rooms[best] / rates[best])


class Simplex:
    """A basis with its point `z`, its rows' duals `y` and its reduced costs.

    Args:
        lp: In units in which its entries, its solution and its costs are about 1.
        x, y: A nearly optimal primal and dual point.
        tol: The error in the bounds and in the signs of the reduced costs that counts as none.
        check: Is called at every step, and may raise `Stop`.
    """

    def __init__(
        self, lp: LinearArrays, x: Array, y: Array, tol: float, check: Callable[[], None]
    ) -> None:
        self._matrix = scipy.sparse.hstack([lp.A, -scipy.sparse.eye_array(len(y))], "csc")
        self._transposed, self._tol, self._check = self._matrix.T, tol, check
        self._c = np.r_[lp.c, 0 * y]
        self._low, self._high = np.r_[lp.lower, lp.row_lower], np.r_[lp.upper, lp.row_upper]
        z, costs = np.r_[x, lp.A @ x].clip(self._low, self._high), self._c - self._transposed @ y
        bound = np.where(costs > 0, self._low, self._high)
        is_held = np.abs(z - bound) <= np.abs(costs)
        self.z, self._costs, self.y = np.where(is_held, bound, z), costs * is_held, y
        self._basis = Basis(self._matrix, triangular(self._matrix, self._is_inside()))
        self._draws, self.steps = np.random.default_rng(0), 0

    def run(self) -> None:
        """Go to an optimal basis, or raise `Stop`."""
        self._push_costs()
        self._push_variables()
        for turn in range(_ROUNDS):
            self._recompute()
            if self._excess().max() > self._tol:
                self._dual_steps(_PERTURBATION / 4**turn)
                self._recompute()
            if self._gains().max() <= self._tol:
                return
            self._primal_steps(_PERTURBATION / 4**turn)
        raise Stop(Status.stalled, "The simplex steps did not settle.")

    @property
    def has_line(self) -> bool:
        """Whether a free variable is outside the basis, which no bound stops in either way."""
        return bool(np.delete(self._is_inside(), self._basis.heads).any())

    def _is_inside(self) -> Array:
        return (self._low < self.z) & (self.z < self._high)

    def _excess(self) -> Array:
        heads = self._basis.heads
        return np.maximum(self._low[heads] - self.z[heads], self.z[heads] - self._high[heads])

    def _gains(self) -> Array:
        return np.maximum(self._costs * (self.z > self._low), -self._costs * (self.z < self._high))

    def _push_costs(self) -> None:
        heads = self._basis.heads
        for position in np.flatnonzero(self._costs[heads]).tolist():
            cost = self._costs[heads[position]]
            if (j := self._move_costs(position, -np.sign(cost), abs(cost), _SLACK)) is not None:
                self._basis.exchange(position, j, self._basis.column(j))

    def _push_variables(self) -> None:
        is_loose = self._is_inside()
        is_loose[self._basis.heads] = False
        for j in np.flatnonzero(is_loose).tolist():
            sign = 1 if self._high[j] - self.z[j] < self.z[j] - self._low[j] else -1
            if not (self._move_variable(j, sign, _SLACK) or self._move_variable(j, -sign, _SLACK)):
                self.z[j] = 0.0

    def _move_costs(self, position: int, sign: float, longest: float, slack: float) -> int | None:
        """Change one basic variable's reduced cost. Return the variable whose own stops that."""
        self._count()
        heads, unit = self._basis.heads, np.zeros(len(self.y))
        unit[position] = sign
        row = self._transposed @ self._basis.solve_transposed(unit)
        row[heads] = 0.0
        moving = np.flatnonzero(row)
        costs, z, change = self._costs[moving], self.z[moving], row[moving]
        up = np.where(z > self._low[moving], -costs, math.inf)
        down = np.where(z < self._high[moving], costs, math.inf)
        first, length = _blocking(change, up, down, longest, slack)
        if length < math.inf:
            self._costs[moving] += length * change
            self._costs[heads[position]] += length * sign
        if first is None:
            return None
        self._costs[moving[first]] = 0.0
        return int(moving[first])

    def _move_variable(self, j: int, sign: float, slack: float) -> bool:
        """Move a variable until it or a basic one meets a bound. Return whether any does."""
        self._count()
        heads, z, column = self._basis.heads, self.z, self._basis.column(j)
        end, change, basic = (self._high if sign > 0 else self._low)[j], -sign * column, z[heads]
        up, down = self._high[heads] - basic, basic - self._low[heads]
        position, length = _blocking(change, up, down, abs(end - z[j]), slack)
        if length == math.inf:
            return False
        z[heads], z[j] = basic + length * change, end if position is None else z[j] + sign * length
        if position is not None:
            leaving = heads[position]
            z[leaving] = (self._high if change[position] > 0 else self._low)[leaving]
            self._basis.exchange(position, j, column)
        return True

    def _dual_steps(self, perturbation: float) -> None:
        """Bring the basic variables within their bounds, with costs shifted against cycling."""
        basis, z = self._basis, self.z
        signs = 1.0 * (z < self._high) - (z > self._low)
        shifted = signs * (np.maximum(signs * self._costs, 0) + self._noise(perturbation, len(z)))
        self._costs = np.where(self._low < self._high, shifted, self._costs)
        self._costs[basis.heads] = 0.0
        is_open = np.ones(len(self.y), bool)
        while (excess := self._excess() * is_open).max() > self._tol:
            leaving = basis.heads[position := int(excess.argmax())]
            bound = z[leaving].clip(self._low[leaving], self._high[leaving])
            j = self._move_costs(position, np.sign(bound - z[leaving]), math.inf, perturbation / 10)
            if j is None:  # the data's rounding is to blame, or the final check will refuse it
                is_open[position] = False
                continue
            column = basis.column(j)
            length = (z[leaving] - bound) / column[position]
            z[basis.heads] -= length * column
            z[j], z[leaving] = z[j] + length, bound
            basis.exchange(position, j, column)
            if not basis.age:
                self._solve_primal()

    def _primal_steps(self, perturbation: float) -> None:
        """Lower the objective, with the basic variables shifted against cycling."""
        heads = self._basis.heads
        low, high = self._low[heads], self._high[heads]
        margins = np.minimum(self._noise(perturbation, len(heads)), (high - low) / 2)
        self.z[heads] = self.z[heads].clip(low + margins, high - margins)
        while (gains := self._gains()).max() > self._tol:
            j = int(gains.argmax())
            if not self._move_variable(j, -np.sign(self._costs[j]), perturbation / 10):
                raise Stop(Status.stalled, "The objective falls along a ray, though barely.")
            self._solve_dual()

    def _noise(self, size: float, count: int) -> Array:
        return size * self._draws.uniform(1, 2, count)

    def _recompute(self) -> None:
        """Solve for both points anew, and refine them with residuals in extended precision."""
        self._basis.factor()
        self.z[self._basis.heads], self.y = 0.0, 0 * self.y
        for _ in range(3):
            self._solve_primal(np.longdouble)
            self._solve_dual(np.longdouble)

    def _solve_primal(self, precision: type = float) -> None:
        residual = self._matrix @ self.z.astype(precision)
        self.z[self._basis.heads] -= self._basis.solve(residual.astype(float))

    def _solve_dual(self, precision: type = float) -> None:
        heads = self._basis.heads
        residual = (self._c - self._transposed @ self.y.astype(precision))[heads]
        self.y = self.y + self._basis.solve_transposed(residual.astype(float))
        self._costs = self._c - self._transposed @ self.y
        self._costs[heads] = 0.0

    def _count(self) -> None:
        self._check()
        self.steps += 1
        if self.steps > 1000 + 10 * len(self.z):
            raise Stop(Status.stalled, "The simplex steps did not settle.")
