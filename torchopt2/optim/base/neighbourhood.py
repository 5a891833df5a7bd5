"""What the stopping rule asks about a point: its backward error, Newton's step, and a way down."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.convergence import Convergence, curvature_noise, floored, relative
from torchopt2.core.flat import Operator
from torchopt2.core.vector import Array, host
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.lanczos import smallest_eigenpair
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem


class NewtonStep(NamedTuple):
    """The step to the minimum of the quadratic model, and the decrease that it predicts.

    Attributes:
        convex: The Hessian is known to have no negative eigenvalue.
    """

    step: Tensor
    gain: float
    convex: bool = False


class Neighbourhood:
    """The surroundings of a point of a smooth function. Other families override parts of it."""

    doubts = 0
    """How many more steps a solve takes when its value seems to tend to zero."""

    def __init__(self, problem: Problem, point: Point, convergence: Convergence) -> None:
        self.problem, self.point, self.convergence = problem, point, convergence
        self.sizes = convergence.sizes

    @cached_property
    def rates(self) -> Tensor:
        """How fast each entry of the gradient changes with the variables."""

        def change(step: Tensor) -> Tensor | None:
            nearby = self.visit(step)
            return nearby.gradient - self.point.gradient if nearby.finite else None

        return self.convergence.rates(change, self.sizes) + self.point.gradient.abs()

    def backward_error(self, lenient: bool) -> float:
        """Return the largest entry of the gradient relative to its rate of change.

        A variable that symmetry holds at zero has only noise for its size and its gradient. It is
        excused if `lenient`, or where a dense Hessian would show that it has further to go.
        """
        gradient = self.point.gradient
        if not bool(gradient.any()):
            return 0.0
        excused = lenient or self.is_dense()
        return relative(gradient, floored(self.rates, self.sizes) if excused else self.rates)

    def present_sizes(self) -> Tensor:
        """Return the scales of a step. Among many variables, some are near zero only by chance."""
        sizes = self.convergence.present_sizes(self.point.x, 1e-4)
        return sizes if self.is_dense() else sizes.maximum(sizes.median())

    def fades_along(self, step: Tensor) -> bool:
        """Return whether the value falls to zero along a ray and stays there.

        A logistic loss does on separable data. There is no minimum then, and little left to gain.
        """
        value = self.point.value
        for doublings in range(12):
            before, value = value, self.visit(2.0**doublings * step).value
            if not 0 <= value <= before:
                return False
        return value == 0

    def visit(self, step: Tensor) -> Point:
        return self.problem.evaluate(self.point.x + step)

    def newton(self, effort: int) -> NewtonStep:
        """Return Newton's step with negative curvature mirrored. CG gets `effort` products."""
        if not self.is_dense():
            return self._truncated(self.problem.hessian(self.point), effort)
        values, basis = self._spectrum
        slopes, least = host(self.point.gradient) @ basis, 4 * self.problem.eps * abs(values).max()
        flat = abs(values) <= least
        coordinates = -slopes / np.where(flat, math.inf, abs(values))
        # Where the model is flat, it falls for as far as the variables may go.
        unbounded = abs(np.linalg.solve(basis.T, slopes * flat)) @ host(self.sizes)
        gain = float(unbounded - slopes @ coordinates / 2)
        return NewtonStep(self.sizes.new_tensor(basis @ coordinates), gain, values[0] > least)

    def escape(self) -> Point | None:
        """Return a lower point along negative curvature, if there is one."""
        point, sizes = self.point, torch.where(self.sizes > 0, self.sizes, 1.0)
        if self.is_dense():
            values, basis = self._spectrum
            lowest, spread, direction = values[0], abs(values).max(), sizes.new_tensor(basis[:, 0])
        else:
            found = smallest_eigenpair(self.problem.hessian(point), point.gradient, rtol=1e-3)
            lowest, spread, direction = found.value, found.spread, found.vector
        if not lowest < -curvature_noise(self.problem.eps) * spread:
            return None
        return self.descend(-direction if direction.dot(point.gradient) > 0 else direction, lowest)

    def descend(self, direction: Tensor, lowest: float) -> Point | None:
        """Return a lower point along a direction whose curvature is `lowest`, if there is one."""
        point, sizes = self.point, torch.where(self.sizes > 0, self.sizes, 1.0)
        slope, noise = float(direction.dot(point.gradient)), self.problem.noise(point.value)
        length = max(1 / relative(direction, sizes), 100 * math.sqrt(noise / -lowest))
        for _ in range(60):
            wanted = -lowest * length**2 / 8
            if wanted <= max(noise, length * abs(slope)):
                break
            trial = self.visit(length * direction)
            if trial.finite and trial.value < point.value - wanted:
                return trial
            length /= 2
        return None

    def is_dense(self) -> bool:
        return self.problem.size <= DENSE_BY_DEFAULT

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues of the equilibrated Hessian H, and a basis B with BᵀHB their diagonal."""
        hessian = host(self.problem.dense_hessian(self.point))
        scales = host(torch.where(self.sizes > 0, self.sizes, 1.0))
        for _ in range(12):
            largest = (abs(hessian) * scales).max(1) * scales
            scales = scales / np.sqrt(np.where(largest > 0, largest, 1))
        values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
        return values, scales[:, None] * vectors

    def _truncated(self, hessian: Operator, effort: int) -> NewtonStep:
        gradient = self.point.gradient
        found = conjugate_gradient(hessian, -gradient, rtol=1e-3, max_iter=effort)
        if found.downhill is None:
            return NewtonStep(found.x, found.decrease)
        direction, curvature = found.downhill
        slope = float(gradient.dot(direction))
        if curvature == 0:
            return NewtonStep(found.x, math.inf)
        step = found.x.add(direction, alpha=slope / curvature)
        return NewtonStep(step, found.decrease - slope * slope / curvature / 2)
