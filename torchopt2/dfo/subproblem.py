"""The quadratic programs of a step, through their duals, with the constraints linearized."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchopt2.core.vector import Array
from torchopt2.linalg.qp import BoxQP


class QPStep(NamedTuple):
    d: Array
    multipliers: Array
    consistent: bool = True
    """Whether the linearized constraints could all be met."""


class LinearizedConstraints:
    """c + Jd <= 0 on the first `inequalities` rows and = 0 on the rest, with low <= d <= high.

    Attributes:
        weights: They give each row of J unit length.
    """

    def __init__(self, J: Array, inequalities: int, low: Array, high: Array) -> None:
        lengths, unit = np.linalg.norm(J, axis=1), np.eye(len(low))
        self.weights = 1 / np.where(lengths > 0, lengths.clip(1e-8 * lengths.max(initial=0)), 1)
        self.J, self._low, self._high = J, low, high
        self._rows = np.vstack([J * self.weights[:, None], unit, -unit])
        self._equal = np.zeros(len(self._rows), bool)
        self._equal[inequalities : len(J)] = True

    def excess(self, c: Array) -> Array:
        return np.where(self._equal[: len(c)], c, c.clip(0))

    def distance(self, c: Array) -> float:
        """Return the violation of the constraints c, as a length in the variables."""
        return float(np.linalg.norm(self.weights * self.excess(c)))

    def step(self, g: Array, B: Array, c: Array, radius: float) -> QPStep:
        """Minimize g·d + d·Bd/2. Constraints that cannot be met within the radius are first
        moved by what the feasibility phase leaves of them."""
        step = self.solve(g, B, c, radius)
        if self.distance(c + self.J @ step.d) <= 1e-4 * self.distance(c) + 1e-7 * abs(step.d).max():
            return step
        nearest = self.restoration(c, 0.8 * radius)
        moved = c - self.excess(c + self.J @ nearest)
        step = self.solve(g, B, moved, radius)
        predicted = self.distance(c) - self.distance(c + self.J @ nearest)
        if self.distance(c) - self.distance(c + self.J @ step.d) < predicted / 2:
            step = step._replace(d=nearest)
        return step._replace(consistent=False)

    def restoration(self, c: Array, radius: float) -> Array:
        """Return the shortest step to the least violation, which is the feasibility phase."""
        size = len(self._low)
        return self.solve(np.zeros(size), np.eye(size), c, radius, 1e-8).d

    def feasible(self, c: Array, radius: float) -> tuple[Array, float]:
        """Solve the linear program for a feasible start, and return its d and τ.

        It minimizes τ subject to Jd removing the fraction 1 - τ of every violation. A small
        quadratic term selects the shortest of its solutions (Mangasarian and Meyer's exact
        regularization).
        """
        size, inequalities = len(self._low), int((~self._equal[: len(c)]).sum())
        # With τ in units of the radius, one radius bounds all variables.
        J = np.c_[self.J, -self.excess(c) / radius]
        lifted = LinearizedConstraints(
            J, inequalities, np.r_[self._low, 0], np.r_[self._high, radius]
        )
        costs = np.r_[np.zeros(size), 1e3 * size * radius]
        solution = lifted.solve(costs, np.eye(size + 1), c, radius).d
        return solution[:-1], float(solution[-1] / radius)

    def multipliers(self, g: Array, c: Array) -> QPStep:
        """Fit multipliers to the gradient by least squares, counting complementary slackness."""
        level = np.where(self._equal[: len(c)], 0, c.clip(max=0))
        return self.solve(g, np.eye(len(g)) * max(1e-12, abs(g).max()), level, 1e6)

    def solve(self, g: Array, B: Array, c: Array, radius: float, soft: float = 0.0) -> QPStep:
        """Solve the dual. With `soft`, a violation is allowed, and costs its square over `soft`."""
        low, high, m = self._low.clip(-radius), self._high.clip(max=radius), len(c)
        levels, half = np.r_[c * self.weights, -high, low], np.linalg.inv(np.linalg.cholesky(B))
        mapped, mapped_gradient = self._rows @ half.T, half @ g
        Q = mapped @ mapped.T
        Q[range(m), range(m)] += soft
        most = np.full(len(Q), np.inf)
        most[:m] = np.inf if soft else 1e5 * (abs(g).max() + abs(B).max() * min(radius, 1.0))
        tensors = map(torch.from_numpy, (Q, np.where(self._equal, -most, 0), most))
        y = BoxQP(*tensors).solve(torch.from_numpy(mapped @ mapped_gradient - levels)).numpy()
        above, below = y[m:].reshape(2, -1)
        d = (-(mapped_gradient + y @ mapped) @ half).clip(low, high)
        d = np.where(above > 0, high, np.where(below > 0, low, d))
        return QPStep(d, y[:m] * self.weights)


def hessian(pairs: list[tuple[Array, Array]], first: Array) -> Array:
    """Return a diagonal after damped BFGS updates by pairs of a step and a gradient's change.

    If rounding spoils the result, the list of pairs is emptied."""
    B = np.diag(first)
    for s, y in pairs:
        Bs = B @ s
        modelled, measured = s @ Bs, s @ y
        if measured < 0.2 * modelled:
            y = Bs + (y - Bs) * (0.8 * modelled / (modelled - measured))
        if modelled > 0:
            B += np.outer(y, y / (s @ y)) - np.outer(Bs, Bs / modelled)
    B += np.diag(1e-10 * abs(B.diagonal()) + 1e-13 * abs(B).max())
    try:
        np.linalg.cholesky(B)
    except np.linalg.LinAlgError:
        pairs.clear()
        return np.diag(first)
    return B
