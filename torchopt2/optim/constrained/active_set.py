"""Steps that keep the active constraints: onto them, and along them to a lower point."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.flat import noise_like, norm
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.lanczos import smallest_eigenpair
from torchopt2.linalg.spectrum import Direction, Spectrum, mixtures
from torchopt2.optim.constrained.units import row_scales
from torchopt2.problems import kkt, probes
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality
from torchopt2.problems.lagrangian import LagrangianHessian
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.termination.measures import relative
from torchopt2.termination.tolerances import tolerances_for

_PROJECTIONS = 20
_MOST_ENTRIES = 100_000


def project(
    problem: ConstrainedProblem,
    sample: Sample,
    sizes: Tensor | None = None,
    active: Tensor | None = None,
    free: Tensor | bool = True,
) -> Sample:
    """Return a sample nearer to the `active` and the violated constraints, by Gauss-Newton steps
    for as long as each halves what is left. Steps are shortest relative to `sizes`, and move
    only the `free` variables."""
    sizes = probes.positive_sizes(sample.x.abs() if sizes is None else sizes) * free
    active = torch.zeros_like(sample.constraints, dtype=torch.bool) if active is None else active

    def left(at: Sample) -> Tensor:
        return at.constraints.where(active, problem.constraints.excess(at.constraints))

    for _ in range(_PROJECTIONS):
        if not (sample.finite and bool((residual := left(sample)).any())):
            break
        rows, weights = active | (residual != 0), sizes
        for _ in range(2):  # the second time without the variables that a bound has stopped
            step, scales = _shortest(problem, sample, rows, residual, weights)
            stopped = (problem.clamp(sample.x + step) == sample.x) & (sample.x + step != sample.x)
            if not bool(stopped.any()):
                break
            weights = weights * ~stopped
        trial = problem.sample(sample.x + step) if math.isfinite(step.sum()) else sample
        if not (trial.finite and norm(scales * left(trial)) < norm(scales * residual) / 2):
            break
        sample = trial
    return sample


def _shortest(
    problem: ConstrainedProblem, sample: Sample, rows: Tensor, residual: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the step that cancels the linearized residual of some rows, and each row's scale."""
    if problem.structure is not None:
        return problem.structure.shortest(sample, rows, residual, sizes)
    small = len(rows) * len(sizes) <= _MOST_ENTRIES
    J = problem.rows(sample) * sizes if small else None
    lengths = problem.row_lengths(sample, sizes)
    scales = (1 / lengths).nan_to_num(0.0, 0.0, 0.0)
    weights = scales * rows
    if J is not None:
        matrix = (J * weights[:, None]).nan_to_num(0.0, 0.0, 0.0).cpu().double()
        inverse = torch.linalg.pinv(matrix, rtol=10 * problem.eps).to(J)
        return -sizes * (inverse @ (weights * residual)), scales
    image = problem.image(sample)
    y = conjugate_gradient(
        lambda u: weights * image(sizes * sizes * problem.combine(sample, weights * u)),
        weights * residual,
        rtol=1e-3,
        max_iter=50,
    ).x
    return -sizes * sizes * problem.combine(sample, weights * y), scales


def needed(problem: ConstrainedProblem, sample: Sample, optimality: Optimality) -> Optimality:
    """Return the multipliers, or zeros if they only cancel each other and not the gradient."""
    gradient, y = problem.gradient(sample), optimality.multipliers
    cancel = len(y) and norm(gradient) <= problem.tol * norm(y * problem.row_lengths(sample))
    if not cancel or norm(optimality.free_slope) < norm(gradient) / 2:
        return optimality
    return kkt.optimality(problem, sample, 0 * y, gradient)


class ActiveSet:
    """The surroundings of a point that meets the KKT conditions, within the constraints and bounds
    that have a multiplier there."""

    def __init__(
        self, problem: ConstrainedProblem, sample: Sample, optimality: Optimality, sizes: Tensor
    ) -> None:
        self._problem, self._sample, self._kkt = problem, sample, optimality
        self._sizes, self._tolerances = probes.positive_sizes(sizes), tolerances_for(problem.eps)
        x, y, bounds = sample.x, optimality.multipliers, problem.bounds
        self._scales = row_scales(problem, sample, problem.row_lengths(sample))
        equal = torch.arange(len(y), device=y.device) >= problem.constraints.inequalities
        pulls = y / self._scales
        self.active = equal | (pulls > problem.tol * min(1.0, norm(pulls) if len(y) else 0.0))
        self._free = torch.ones_like(x, dtype=torch.bool)
        if bounds is not None and optimality.of_bounds is not None:
            self._free = (optimality.of_bounds == 0) & (bounds.lower < bounds.upper)

    def lower_point(
        self, directions: list[Direction], margin: float, tol: float | None
    ) -> Sample | None:
        """Return a feasible point along one of the directions that is lower by `margin`."""
        problem, sample = self._problem, self._sample
        slopes = None if tol is None else problem.outward(torch.full_like(sample.x, tol))
        step, lowered = probes.lowest_along(
            self._value,
            self._lagrangian(sample),
            directions,
            self._sizes,
            margin,
            slopes,
        )
        return lower if lowered and problem.differentiable(lower := self._visit(step)) else None

    def follow(self, step: Tensor, margin: float) -> Sample | None:
        """Return a feasible point that is lower by `margin`, at a step's end or short of it."""
        for cuts in range(4):
            trial = self._visit(step / 4**cuts)
            if self._lagrangian(trial) < self._lagrangian(self._sample) - margin:
                return trial if self._problem.differentiable(trial) else None
        return None

    def model(self) -> tuple[Tensor | None, float, list[Direction]]:
        """Return Newton's step if it is affordable, its predicted reduction, and the directions in
        which the Lagrangian curves down or not at all."""
        problem, sample = self._problem, self._sample
        hessian = LagrangianHessian(problem, sample, 1.0, self._kkt.multipliers)
        if problem.size > DENSE_BY_DEFAULT or len(self.active) * problem.size > _MOST_ENTRIES:
            return None, 0.0, self._downward(hessian)
        if not (basis := self._tangents()).shape[1]:  # a vertex
            return None, 0.0, []
        reduced = basis.T @ problem.finite(hessian.dense()).cpu().double() @ basis
        spectrum = Spectrum(reduced, torch.ones_like(reduced[0]))
        slope = problem.gradient(sample) + problem.combine(sample, self._kkt.multipliers)
        step, predicted = spectrum.newton(slope.cpu().double() @ basis, problem.eps)
        inward = probes.inward(sample.x, problem.bounds)
        mixed = [
            (vector / self._sizes).cpu().double() @ basis for vector in mixtures(sample.x, inward)
        ]
        directions = [
            direction._replace(vector=(basis @ direction.vector).to(sample.x))
            for direction in spectrum.nonpositive_directions(self._tolerances.curvature, mixed)
        ]
        return (basis @ step).to(sample.x), float(predicted), directions

    def _tangents(self) -> Tensor:
        """Return columns that span the steps which keep the active set to first order."""
        sizes, free = self._sizes.cpu().double(), self._free.cpu()
        basis = sizes.diag()[:, free]
        rows = self._problem.rows(self._sample)[self.active].cpu().double() @ basis
        if not rows.numel():
            return basis
        rows = (rows / rows.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
        _, values, right = torch.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
        return basis @ right[int((values > self._tolerances.curvature).sum()) :].T

    def _downward(self, hessian: LagrangianHessian) -> list[Direction]:
        """Return a direction of negative curvature, from a sparse factor or by Lanczos's method."""
        problem, sample, free = self._problem, self._sample, self._free
        if not bool(free.any()):
            return []
        probe, image = noise_like(sample.x, 0) * free, problem.image(sample)
        if not (size := norm(hessian(probe) * free) / norm(probe)):
            inward = probes.inward(sample.x, problem.bounds)
            flat = not bool(problem.gradient(sample).any())
            return [Direction(vector * free) for vector in mixtures(sample.x, inward) if flat]
        if problem.structure is not None:
            y, least = self._kkt.multipliers, self._tolerances.curvature
            return problem.structure.downward(sample, y, self.active, self._sizes * free, least)
        stiffness = 100 * size * self.active * self._scales**2  # a penalty keeps the constraints

        def product(v: Tensor) -> Tensor:
            v = v * free
            penalty = (
                problem.combine(sample, stiffness * image(v)) if bool(self.active.any()) else 0
            )
            return (hessian(v) + penalty) * free

        lowest = smallest_eigenpair(product, sample.x, rtol=1e-3, below=-size / 10)
        least = max(self._tolerances.curvature * size, 10 * problem.eps * lowest.spread)
        return [Direction(lowest.vector, lowest.value)] if lowest.value < -least else []

    def _visit(self, step: Tensor) -> Sample:
        trial = self._problem.sample(self._sample.x + step * self._free)
        return project(self._problem, trial, self._sizes, self.active, self._free)

    def _value(self, step: Tensor) -> float:
        """Return the value at the end of a step, or infinity if a constraint has undone that."""
        end = self._visit(step)
        undone = relative(end.x - self._sample.x, self._sizes) < relative(step, self._sizes) / 10
        return math.inf if undone else self._lagrangian(end)

    def _lagrangian(self, at: Sample) -> float:
        """Return the objective, corrected for what is left of the constraints, or infinity if that
        is too much."""
        if not (at.finite and at.violation <= max(self._problem.tol, self._sample.violation)):
            return math.inf
        return at.value + float((self._kkt.multipliers * self.active).dot(at.constraints))
