"""A user's problem in the one form that the solvers take, and their points back in its terms.

    minimize x·Px/2 + c·x   with  Ax + s = b, s in K;
    maximize -x·Px/2 - b·y  with  Px + Aᵀy + c = 0, y in K*.

Points and rays are checked on the user's own data, before any presolve or rescaling.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch

from torchopt2.conic.cones.base import ConeBatch
from torchopt2.conic.cones.nonnegative import NonnegativeBatch
from torchopt2.conic.cones.product import ProductCone, arrange
from torchopt2.conic.presolve import LinearArrays, Presolve, without_rounded_repeats
from torchopt2.conic.problem import ConicProblem, LinearProgram, Program
from torchopt2.conic.quadratic import is_convex
from torchopt2.conic.standard import StandardForm
from torchopt2.conic.termination import certificates
from torchopt2.conic.termination.arrays import largest
from torchopt2.conic.termination.measure import Errors
from torchopt2.conic.termination.sparse import SparseMeasure
from torchopt2.core.result import Status
from torchopt2.core.vector import Array, host

Check = Callable[[], None]
"""Is called between the parts of a long setup, and may raise `Stop`."""


class Candidate(NamedTuple):
    """A primal and a dual point in the user's terms, with their relative errors, and the
    `uncertainty` that those leave in the objective."""

    x: Array
    y: Array
    value: float
    violation: float
    violated_row: int | None
    errors: dict[str, float]
    uncertainty: float
    dimacs: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        errors = [*self.errors.values(), *self.dimacs]
        return math.inf if math.isnan(sum(errors)) else float(max(map(abs, errors)))


class Ray(NamedTuple):
    """A certificate, scaled to an improvement of 1, with its relative error and its largest
    residual."""

    status: Status
    vector: Array
    error: float
    residual: float


def _ray(
    status: Status,
    certificate: certificates.Certificate,
    outward: Callable[[Array], Array] = np.asarray,
) -> Ray | None:
    vector, error, residual = certificate
    return (
        Ray(status, outward(vector), float(error), float(residual)) if certificate.holds else None
    )


class Form:
    """A user's problem with its standard form, and the maps between the two.

    Attributes:
        dualized: Whether the standard form is the dual of the user's problem.
        offset: The constant to add to the standard form's objective.
        measure: Measures errors on the user's whole problem.
    """

    standard: StandardForm
    measure: SparseMeasure
    dualized = False

    def __init__(self, problem: Program, device: torch.device) -> None:
        self.problem, self.device = problem, device
        self.sense = -1.0 if problem.maximize else 1.0
        self._c, self._A = self.sense * host(problem.c), problem.A.to_scipy()
        self._P: Any = None if problem.P is None else self.sense * problem.P.to_scipy()
        self.offset, self._eps = self.sense * problem.constant, torch.finfo(problem.c.dtype).eps

    def with_vectors(self, problem: Any) -> Form | None:
        """Return the form of a problem with the same matrices, or None if it needs a new one."""
        return None

    def _copy_for(self, problem: Program) -> Self:
        other = copy(self)
        other.problem, other._c = problem, self.sense * host(problem.c)
        other.offset = self.sense * problem.constant
        return other

    def require_convexity(self, check: Check) -> None:
        P, maximize = self.problem.P, self.problem.maximize
        if P is not None and not is_convex(self._P, torch.finfo(P.dtype).eps, check):
            wanted = "negative semidefinite, to maximize" if maximize else "positive semidefinite"
            raise ValueError(
                f"P must be {wanted}: the problem is not convex. minimize finds a local solution"
            )

    def assess(self, x: Array, y: Array) -> Candidate:
        raise NotImplementedError

    def infeasibility(self, y: Array) -> Ray | None:
        raise NotImplementedError

    def unboundedness(self, x: Array) -> Ray | None:
        raise NotImplementedError

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Map a primal and a dual point from the user's terms to the standard form."""
        raise NotImplementedError

    def variables(self, x: Array) -> Array:
        """Undo the presolve on x. Unless the form is `dualized`, that gives the user's x."""
        return x

    def _rounded(self, values: Array) -> Array:
        """Round to the dtype of the result, so that what is checked is what is returned."""
        dtype = self.problem.c.dtype
        return values if dtype is torch.float64 else host(torch.from_numpy(values).to(dtype))

    def _candidate(self, x: Array, y: Array, excess: Array, errors: Errors) -> Candidate:
        """Describe a point, given each row's violation in `excess`."""
        costs = self._c if self._P is None else self._c + self._P @ x / 2
        value, violation = self.sense * float(costs @ x) + self.problem.constant, largest(excess)
        row = int(np.abs(excess).argmax()) if violation else None
        relative = dict(zip(("primal", "dual", "gap"), map(float, errors), strict=False))
        return Candidate(x, y, value, violation, row, relative, float(errors.uncertainty))


class ConicForm(Form):
    def __init__(
        self, problem: ConicProblem, device: torch.device, check: Check = lambda: None
    ) -> None:
        super().__init__(problem, device)
        self._cone, self._sorter = arrange(problem.cones, device)
        self._b = host(problem.b)
        b, self._unsorter = self._sorter @ self._b, self._sorter.T
        self.standard = StandardForm(self._c, self._sorter @ self._A, b, self._cone, self._P)
        check()
        self.measure = SparseMeasure(self.standard, self.offset, self._eps, device)
        check()
        self._largest_entry = self._largest_of(b)

    def with_vectors(self, problem: ConicProblem) -> ConicForm | None:
        other = self._copy_for(problem)
        other._b = host(problem.b)
        other.standard = replace(self.standard, c=other._c, b=self._sorter @ other._b)
        other.measure = self.measure.with_vectors(other.standard, other.offset)
        other._largest_entry = self._largest_of(other.standard.b)
        return other

    def _largest_of(self, b: Array) -> float:
        sizes = [batch.largest_entry(part) for batch, part in self._parts(b)]
        return max([largest(b[: self._cone.zeros]), *sizes])

    def assess(self, x: Array, y: Array) -> Candidate:
        x = self._rounded(x)
        rows = self.measure.rows(x)
        y = self._rounded(self._unsorter @ np.where(self.measure.loose(rows), 0, y))
        slack, inside = self._b - self._A @ x, self._sorter @ y
        primal, unequal, lowest = self._outside(slack)
        if not self._cone.semidefinite:
            return self._candidate(x, y, primal, self.measure.errors(x, inside, rows))
        excess, _, dual_lowest = self._outside(y, dual=True)
        inside[self._cone.zeros :] -= (self._sorter @ excess)[self._cone.zeros :]
        candidate = self._candidate(x, y, primal, self.measure.errors(x, inside, rows))
        Px = 0 * x if self._P is None else self._P @ x
        value, bound = float((self._c + Px / 2) @ x), -float(self._b @ y + Px @ x / 2)
        costs, size = 1 + largest(self._c), 1 + abs(value) + abs(bound)
        dimacs = (
            np.linalg.norm(self._A.T @ y + self._c + Px) / costs,
            abs(dual_lowest) / costs,
            unequal / (1 + self._largest_entry),
            abs(lowest) / (1 + self._largest_entry),
            (value - bound) / size,
            slack @ y / size,
        )
        return candidate._replace(dimacs=tuple(map(float, dimacs)))

    def infeasibility(self, y: Array) -> Ray | None:
        certificate = certificates.infeasibility(self.measure, y)
        return _ray(Status.infeasible, certificate, self._unsorter.dot)

    def unboundedness(self, x: Array) -> Ray | None:
        certificate = certificates.unboundedness(self.measure, x)
        return _ray(Status.unbounded, certificate)

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x, self._sorter @ y

    def _parts(self, rows: Array) -> Iterator[tuple[ConeBatch, torch.Tensor]]:
        conic = torch.from_numpy(rows[self._cone.zeros :]).to(self.device)
        return zip(self._cone.batches, self._cone.split(conic), strict=True)

    def _outside(self, s: Array, dual: bool = False) -> tuple[Array, float, float]:
        """Return s less its projection on the cone, the norm of s on the equalities, and its lowest
        eigenvalue if that is negative."""
        s, zeros = self._sorter @ s, self._cone.zeros
        if not np.isfinite(s).all():
            return self._unsorter @ s, math.inf, -math.inf
        parts = [batch.outside(part, dual) for batch, part in self._parts(s)]
        s = np.concatenate([s[:zeros], *(host(part).ravel() for part, _ in parts)])
        lowest = min((value for _, value in parts), default=0.0)
        return self._unsorter @ s, float(np.linalg.norm(s[:zeros])), lowest


def _kinds(lp: LinearArrays) -> Any:
    """Return which rows and variables are fixed, and which others are bounded above and below."""
    low, high = lp.sides()
    free = low != high
    return np.array([~free, free & (high < np.inf), free & (low > -np.inf)])


class _Sides:
    """A linear program in standard form: each finite bound of a row or of a variable is a row."""

    def __init__(self, lp: LinearArrays, device: torch.device) -> None:
        self._kinds = _kinds(lp)
        kinds = [np.flatnonzero(kind) for kind in self._kinds]
        self._transposed = lp.A.T
        self.lp, self._sources = lp, np.concatenate(kinds)
        self._signs = np.repeat([1.0, 1.0, -1.0], [len(kind) for kind in kinds])
        A = scipy.sparse.vstack([lp.A, scipy.sparse.eye_array(len(lp.c))], "csr")[self._sources]
        A.data *= np.repeat(self._signs, np.diff(A.indptr))
        cone = ProductCone(len(kinds[0]), [NonnegativeBatch(A.shape[0] - len(kinds[0]), 1, device)])
        self.standard = StandardForm(lp.c, A, self._bounds(lp), cone, lp.P)

    def with_vectors(self, lp: LinearArrays) -> _Sides | None:
        """Return the form of a program with the same matrices, or None if it has other sides."""
        if not np.array_equal(_kinds(lp), self._kinds):
            return None
        other = copy(self)
        other.lp, other.standard = lp, replace(self.standard, c=lp.c, b=self._bounds(lp))
        return other

    def _bounds(self, lp: LinearArrays) -> Array:
        low, high = lp.sides()
        return np.where(self._signs > 0, high[self._sources], -low[self._sources])

    def split(self, y: Array, c: Array | float) -> Array:
        """Return a multiplier for each side, from the rows' duals and their reduced costs."""
        both, zeros = np.concatenate([y, c - self._transposed @ y]), self.standard.cone.zeros
        both = -self._signs * both[self._sources]
        both[zeros:].clip(0, out=both[zeros:])
        return both

    def joined(self, y: Array) -> Array:
        """Return the rows' duals, from the multipliers of the sides."""
        count = len(self.lp.row_lower)
        return np.bincount(self._sources, -self._signs * y, count)[:count].astype(float)


class LinearForm(Form):
    def __init__(
        self, problem: LinearProgram, device: torch.device, presolve: bool, check: Check
    ) -> None:
        super().__init__(problem, device)
        self.arrays = lp = self._arrays()
        self._presolve = (
            Presolve(without_rounded_repeats(lp, self._eps)) if presolve else Presolve(lp, 0)
        )
        check()
        self._whole = self._reduced = _Sides(lp, device)
        if self._presolve.reduced is not lp:
            self._reduced = _Sides(self._presolve.reduced, device)
        self.standard = self._reduced.standard
        self.measure = SparseMeasure(self._whole.standard, self.offset, self._eps, device)

    def _arrays(self) -> LinearArrays:
        lp: Any = self.problem
        low, high, lower, upper = map(host, (lp.row_lower, lp.row_upper, lp.lower, lp.upper))
        return LinearArrays(self._c, self._A, low, high, lower, upper, self._P)

    def with_vectors(self, problem: LinearProgram) -> LinearForm | None:
        other = self._copy_for(problem)
        other.arrays = other._arrays()
        sides = self._whole.with_vectors(other.arrays)
        if sides is None or self._reduced is not self._whole:
            return None
        other._whole = other._reduced = sides
        other.standard = sides.standard
        other.measure = self.measure.with_vectors(sides.standard, other.offset)
        return other

    def assess(self, x: Array, y: Array) -> Candidate:
        lp, whole, reduced = self.arrays, self._whole, self._reduced
        x = self.variables(x.clip(reduced.lp.lower, reduced.lp.upper))
        x = self._rounded(x.clip(lp.lower, lp.upper))
        rows, values = self.measure.rows(x), lp.A @ x
        loose = self.measure.loose(rows)
        # With no objective, zero is as good a dual point as any.
        gradient = lp.gradient(x)
        y = self._presolve.dual(reduced.joined(y if gradient.any() else 0 * y), gradient)
        y = self._rounded(whole.joined(np.where(loose, 0, whole.split(y, gradient))))
        errors = self.measure.errors(x, np.where(loose, 0, whole.split(y, gradient)), rows)
        excess = values - values.clip(lp.row_lower, lp.row_upper)
        return self._candidate(x, self.sense * y, excess, errors)

    def infeasibility(self, y: Array) -> Ray | None:
        whole = self._whole
        y = whole.split(self._presolve.dual(self._reduced.joined(y), 0.0), 0.0)
        certificate = certificates.infeasibility(
            self.measure, y, lambda y: whole.split(whole.joined(y), 0.0)
        )
        return _ray(Status.infeasible, certificate, whole.joined)

    def unboundedness(self, x: Array) -> Ray | None:
        certificate = certificates.unboundedness(self.measure, self._presolve.primal(x, ray=True))
        return _ray(Status.unbounded, certificate)

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = x[self._presolve.columns], self.sense * y[self._presolve.rows]
        return x, self._reduced.split(y, self._reduced.lp.gradient(x))

    def variables(self, x: Array) -> Array:
        return self._presolve.primal(x)
