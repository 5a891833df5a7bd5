"""Newton's step on the optimality conditions of the augmented Lagrangian with a barrier.

With gaps d > 0 and their multipliers z, which for an inequality's slack s are its y, they are

    ν∇f + Jᵀy ∓ z = 0,    c + s - δ(y - y_e) = 0,    d·z = μ.

While the objective counts, y_e is the present y and the penalty's weight 1/δ is large. In
restoration ν = 0, y_e = 0 and δ = 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import scaled
from torchopt2.linalg.saddle import SaddleSystem
from torchopt2.optim.pdal.sparse.state import BarrierState
from torchopt2.problems.constrained import ConstrainedProblem, Sample


class Sides:
    """The finite bounds of the variables that are not fixed.

    Attributes:
        count: The inequalities, whose slacks come before the bounds' gaps.
        index, signs, limits: For each bound its variable, 1 if it is a lower one or else -1, and
            its value.
    """

    lower: Array
    upper: Array
    free: Any

    def __init__(self, problem: ConstrainedProblem) -> None:
        everywhere = np.full(problem.size, np.inf)
        self.lower, self.upper = (
            map(host, problem.bounds) if problem.bounds else (-everywhere, everywhere)
        )
        self.free, self.count = self.lower < self.upper, problem.constraints.inequalities
        low, high = (
            np.flatnonzero(self.free & np.isfinite(side)) for side in (self.lower, self.upper)
        )
        self.index, self.limits = np.r_[low, high], np.r_[self.lower[low], self.upper[high]]
        self.signs = np.r_[np.ones(len(low)), -np.ones(len(high))]

    @classmethod
    def of(cls, problem: ConstrainedProblem) -> Sides:
        if cls not in problem.cache:
            problem.cache[cls] = cls(problem)
        return problem.cache[cls]

    def distances(self, x: Array) -> Array:
        return self.signs * (x[self.index] - self.limits)

    def summed(self, values: Array) -> Array:
        """Return for each variable the sum of a value for each of its bounds."""
        return np.bincount(self.index, values, len(self.free)).astype(float, copy=False)


class Variables(NamedTuple):
    """The unknowns of the conditions, or a step in them."""

    x: Array
    gaps: Array
    duals: Array
    equalities: Array


@dataclass
class Linearization:
    """The scaled problem at a point.

    Attributes:
        gradient: ν∇f.
        errors: c + s.
        residual: c + s - δ(y - y_e).
    """

    sides: Sides
    at: Variables
    gradient: Array
    J: csr_array
    errors: Array
    residual: Array

    @classmethod
    def of(cls, problem: ConstrainedProblem, sample: Sample, state: BarrierState) -> Linearization:
        sides, x, scales = Sides.of(problem), host(sample.x), host(state.row_scales)
        k, gaps, distances = sides.count, host(state.gaps).copy(), sides.distances(x)
        gaps[k:] = np.where(distances > 4 * problem.eps * abs(sides.limits), distances, gaps[k:])
        errors = scales * host(sample.constraints)
        errors[:k] += gaps[:k]
        weight = 0.0 if state.restoring else state.objective_scale
        gradient = weight * host(problem.gradient(sample)) * sides.free
        J = scaled(problem.sparse.jacobian(sample), scales, sides.free)
        at = Variables(x, gaps, host(state.duals), host(state.equalities))
        y = np.concatenate([at.duals[:k], at.equalities])
        return cls(sides, at, gradient, J, errors, errors - y if state.restoring else errors)

    @cached_property
    def multipliers(self) -> Array:
        return self.multipliers_of(self.at)

    def multipliers_of(self, variables: Variables) -> Array:
        return np.concatenate([variables.duals[: self.sides.count], variables.equalities])

    def barrier_slope(self, step: Variables, mu: float) -> float:
        """Return the derivative along a step of the objective with its barrier."""
        return float(self.gradient @ step.x - mu * (step.gaps / self.at.gaps).sum())

    def reach(self, step: Variables) -> float:
        """Return the fraction of a step that keeps all gaps and their multipliers positive."""
        return min(longest(self.at.gaps, step.gaps, 1.0), longest(self.at.duals, step.duals, 1.0))

    def slope(self) -> Array:
        """Return the Lagrangian's gradient, with the bounds' part."""
        pushes = self.sides.summed(self.sides.signs * self.at.duals[self.sides.count :])
        return self.gradient + self.J.T @ self.multipliers - pushes

    def factor(self, system: SaddleSystem, H: csr_array, shift: float, penalty: float) -> bool:
        """Factorize the system with the gaps eliminated. Return whether its inertia is right."""
        sides, (_, gaps, duals, equalities), k = self.sides, self.at, self.sides.count
        top = shift + sides.summed(duals[k:] / gaps[k:]) + ~sides.free
        corner = penalty + np.concatenate([gaps[:k] / duals[:k], np.zeros(len(equalities))])
        self._system, self._slope = system, self.gradient + self.J.T @ self.multipliers
        return system.factor(H, self.J, top, corner)

    def step(self, products: Array | float, residual: Array | None = None) -> Variables:
        """Return the step that aims at d·z = products, for this or another `residual`."""
        sides, (_, gaps, duals, _), k = self.sides, self.at, self.sides.count
        pulls, second = products / gaps, -(self.residual if residual is None else residual)
        second[:k] += gaps[:k] - (products / duals)[:k]
        dx, dy = self._system.solve(sides.summed(sides.signs * pulls[k:]) - self._slope, second)
        ds = (pulls[:k] - duals[:k] - dy[:k]) * gaps[:k] / duals[:k]
        d_gaps = np.concatenate([ds, sides.signs * dx[sides.index]])
        d_duals = pulls - duals - duals / gaps * d_gaps
        d_duals[:k] = dy[:k]
        return Variables(dx, d_gaps, d_duals, dy[k:])


def longest(values: Array, steps: Array, fraction: float) -> float:
    """Return the length, at most 1, that takes positive values this fraction of the way to zero."""
    return fraction / max(fraction, float((-steps / values).max(initial=0)))
