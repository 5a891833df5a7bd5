"""A user's problem in the one form that the solvers take, and their points back in its terms.

    minimize c·x  with  Ax + s = b, s in K;        maximize -b·y  with  Aᵀy + c = 0, y in K*.

Every verdict is reached here, on the user's own data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array

from torchopt2.conic.algebra import Batch, Product, arrange
from torchopt2.conic.presolve import Linear, Presolve
from torchopt2.conic.problem import ConicProblem, LinearProgram, Program
from torchopt2.core.result import Status
from torchopt2.core.vector import Array, host


@dataclass(frozen=True)
class Standard:
    c: Array
    A: csr_array
    b: Array
    cone: Product


class Candidate(NamedTuple):
    """A primal and a dual point in the user's terms, with their relative errors."""

    x: Array
    y: Array
    value: float
    violation: float
    errors: dict[str, float]
    dimacs: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        return float(
            np.nan_to_num(
                np.abs([*self.errors.values(), *self.dimacs]).max(), nan=math.inf, posinf=math.inf
            )
        )


class Ray(NamedTuple):
    """A certificate, scaled to gain 1, and how far it is from exact."""

    status: Status
    vector: Array
    error: float


class Form:
    """Attributes:
    dualized: The standard form is the dual of the user's problem.
    offset: What its objective lacks of the user's.
    """

    standard: Standard
    dualized = False

    def __init__(self, problem: Program, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self.sense = -1.0 if problem.maximize else 1.0
        self._c, self._A = self.sense * host(problem.c), problem.A.to_scipy()
        self.offset = self.sense * problem.constant

    def judge(self, x: Array, y: Array) -> Candidate:
        raise NotImplementedError

    def infeasibility(self, y: Array) -> Ray:
        raise NotImplementedError

    def unboundedness(self, x: Array) -> Ray:
        raise NotImplementedError

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        """From a point in the user's terms."""
        raise NotImplementedError

    def variables(self, x: Array) -> Array:
        """The user's, for a conic form that is not `dualized`."""
        return x

    def _rounded(self, values: Array) -> Array:
        """As they will be returned."""
        return host(torch.from_numpy(values).to(self.problem.c.dtype))

    def _candidate(
        self, x: Array, y: Array, bound: float, primal: Array, dual: Array, scale: float
    ) -> Candidate:
        """`primal` and `dual` are the residuals. The gap also counts what they may be worth in the
        objective, which a large x or y can make much more than they are."""
        value, constant = float(self._c @ x), self.sense * self.problem.constant
        gap = np.max([abs(value - bound), abs(primal) @ abs(y), abs(dual) @ abs(x)])
        errors = {
            "primal": largest(primal) / (1 + scale),
            "dual": largest(dual) / (1 + largest(self._c)),
            "gap": float(gap / (1 + abs(value + constant) + abs(bound + constant))),
        }
        return Candidate(x, y, self.sense * (value + constant), largest(primal), errors)


class ConicForm(Form):
    def __init__(self, problem: ConicProblem, device: torch.device) -> None:
        super().__init__(problem, device)
        self._cone, self._sorter = arrange(problem.cones, device)
        self._b = host(problem.b)
        b, zeros = self._sorter @ self._b, self._cone.zeros
        self.standard = Standard(self._c, self._sorter @ self._A, b, self._cone)
        sizes = [batch.largest_entry(own) for batch, own in self._parts(b)]
        self._largest_entry = max([largest(b[:zeros]), *sizes])

    def judge(self, x: Array, y: Array) -> Candidate:
        x, y = self._rounded(x), self._rounded(self._sorter.T @ y)
        slack, dual, bound = self._b - self._A @ x, self._A.T @ y + self._c, -float(self._b @ y)
        primal, unequal, lowest = self._outside(slack)
        found = self._candidate(x, y, bound, primal, dual, largest(self._b))
        if not self._cone.semidefinite:
            return found
        value, dual_lowest = float(self._c @ x), self._outside(y)[2]
        costs, size = 1 + largest(self._c), 1 + abs(value) + abs(bound)
        found.errors["dual"] = max(found.errors["dual"], -dual_lowest / costs)
        dimacs = (
            np.linalg.norm(dual) / costs,
            abs(dual_lowest) / costs,
            unequal / (1 + self._largest_entry),
            abs(lowest) / (1 + self._largest_entry),
            (value - bound) / size,
            slack @ y / size,
        )
        return found._replace(dimacs=tuple(map(float, dimacs)))

    def infeasibility(self, y: Array) -> Ray:
        y = self._sorter.T @ y
        residual = np.r_[self._A.T @ y, self._outside(y)[2]]
        return _ray(Status.infeasible, y, -self._b @ y, abs(self._b) @ abs(y), residual)

    def unboundedness(self, x: Array) -> Ray:
        residual, _, lowest = self._outside(-(self._A @ x))
        terms = abs(self._c) @ abs(x)
        return _ray(Status.unbounded, x, -self._c @ x, terms, np.r_[residual, lowest])

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self._sorter @ y

    def _parts(self, rows: Array) -> Iterator[tuple[Batch, torch.Tensor]]:
        own = torch.from_numpy(rows[self._cone.zeros :]).to(self.device)
        return zip(self._cone.batches, self._cone.split(own), strict=True)

    def _outside(self, s: Array) -> tuple[Array, float, float]:
        """s less its projection on the cone, the norm of that on the equalities, and the lowest
        eigenvalue if it is negative."""
        s, zeros = self._sorter @ s, self._cone.zeros
        if not np.isfinite(s).all():
            return self._sorter.T @ s, math.inf, -math.inf
        found = [batch.outside(own) for batch, own in self._parts(s)]
        s = np.concatenate([s[:zeros], *(host(own).ravel() for own, _ in found)])
        lowest = min((value for _, value in found), default=0.0)
        return self._sorter.T @ s, float(np.linalg.norm(s[:zeros])), lowest


class LinearForm(Form):
    """Each finite bound of a row or of a variable is a row of the standard form."""

    def __init__(self, problem: LinearProgram, device: torch.device, presolve: bool) -> None:
        super().__init__(problem, device)
        sides = (problem.row_lower, problem.row_upper, problem.lower, problem.upper)
        self._lp = Linear(self._c, self._A, *map(host, sides))
        self._scale = max(largest(_finite(side)) for side in map(host, sides[:2]))
        self._presolve = Presolve(self._lp) if presolve else Presolve(self._lp, 0)
        lp = self._presolve.reduced
        low, high = np.r_[lp.row_lower, lp.lower], np.r_[lp.row_upper, lp.upper]
        equal = low == high
        kinds = [
            np.flatnonzero(k) for k in (equal, ~equal & (high < np.inf), ~equal & (low > -np.inf))
        ]
        self._sources = np.concatenate(kinds)
        self._signs = np.repeat([1.0, 1.0, -1.0], [len(kind) for kind in kinds])
        A = scipy.sparse.vstack([lp.A, scipy.sparse.eye_array(len(lp.c))], "csr")[self._sources]
        A.data *= np.repeat(self._signs, np.diff(A.indptr))
        b = np.where(self._signs > 0, high[self._sources], -low[self._sources])
        cone = Product(len(kinds[0]), [Batch(len(b) - len(kinds[0]), 1, device)])
        self.standard = Standard(lp.c, A, b, cone)

    def judge(self, x: Array, y: Array) -> Candidate:
        # With no objective, zero is as good a dual point as any.
        lp, y = self._lp, self._rounded(self._row_duals(y if self._c.any() else 0 * y))
        x = self._rounded(self._presolve.primal(x).clip(lp.lower, lp.upper))
        rows, (bound, dual) = lp.A @ x, self._dual_value(y, lp.c)
        primal = rows - rows.clip(lp.row_lower, lp.row_upper)
        return self._candidate(x, self.sense * y, bound, primal, dual, self._scale)

    def infeasibility(self, y: Array) -> Ray:
        lp, y = self._lp, self._row_duals(y, ray=True)
        gain, residual = self._dual_value(y, 0 * lp.c)
        terms = abs(_finite(np.where(y > 0, lp.row_lower, lp.row_upper))) @ abs(y)
        return _ray(Status.infeasible, y, gain, terms, residual)

    def unboundedness(self, x: Array) -> Ray:
        lp = self._lp
        x = _receding(self._presolve.primal(x, ray=True), lp.lower, lp.upper)
        rows = lp.A @ x
        residual = rows - _receding(rows, lp.row_lower, lp.row_upper)
        return _ray(Status.unbounded, x, -lp.c @ x, abs(lp.c) @ abs(x), residual)

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        lp, y = self._presolve.reduced, self.sense * y[self._presolve.rows]
        both = -self._signs * np.r_[y, lp.c - lp.A.T @ y][self._sources]
        both[self.standard.cone.zeros :].clip(0, out=both[self.standard.cone.zeros :])
        return x[self._presolve.columns], both

    def _row_duals(self, y: Array, *, ray: bool = False) -> Array:
        count, lp = len(self._presolve.rows), self._lp
        rows = np.bincount(self._sources, -self._signs * y, count)[:count].astype(float)
        return _signed(self._presolve.dual(rows, ray=ray), lp.row_lower, lp.row_upper)

    def _dual_value(self, y: Array, c: Array) -> tuple[float, Array]:
        """Also the reduced costs that no bound can bear."""
        lp, costs = self._lp, c - self._lp.A.T @ y
        borne = _signed(costs, lp.lower, lp.upper)
        rows, columns = (
            np.where(y > 0, lp.row_lower, lp.row_upper),
            np.where(borne > 0, lp.lower, lp.upper),
        )
        return float(y @ _finite(rows) + borne @ _finite(columns)), costs - borne


def largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _signed(multipliers: Array, lower: Array, upper: Array) -> Array:
    """Positive only at a lower bound, and negative only at an upper one."""
    return multipliers.clip(
        np.where(upper < np.inf, -np.inf, 0), np.where(lower > -np.inf, np.inf, 0)
    )


def _receding(direction: Array, lower: Array, upper: Array) -> Array:
    return direction.clip(
        np.where(lower > -np.inf, 0, -np.inf), np.where(upper < np.inf, 0, np.inf)
    )


def _ray(status: Status, vector: Array, gain: Any, terms: Any, residual: Array) -> Ray:
    """A gain that is only the rounding of its terms proves nothing."""
    if not gain > 1e-12 * terms:
        return Ray(status, vector, math.inf)
    return Ray(status, vector / gain, largest(residual) / gain)
