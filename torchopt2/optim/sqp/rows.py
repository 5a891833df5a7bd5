"""A problem as penalty SQP sees it: a scaled objective, and scaled rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.optim.constrained.units import row_scales
from torchopt2.optim.sqp.folding import Folds
from torchopt2.optim.sqp.state import SQPState
from torchopt2.problems.constrained import ConstrainedProblem, Sample

_MOST_BOUNDS = 400


class Rows:
    """The rows are the constraints that are not folded, in restoration one for each folded
    tensor, and then the bounds if they are few.

    Attributes:
        lower, upper: The range of each row's multiplier in the penalty function.
        penalized: The number of rows before the bounds.
        masks_bounds: There are too many bounds for rows, so variables are held at them instead.
    """

    def __init__(
        self, problem: ConstrainedProblem, like: Tensor, fold: bool | None, restoring: bool
    ) -> None:
        self._problem, constraints = problem, problem.constraints
        self.state = SQPState()
        self.folds, self.restoring = Folds(problem, fold), restoring
        self.augmented = bool(self.folds.blocks) and not restoring
        places = torch.arange(constraints.size, device=like.device)
        self._kept = None
        if self.folds.blocks:
            keep = torch.ones_like(places, dtype=torch.bool)
            for block in self.folds.blocks:
                keep[block] = False
            places = self._kept = places[keep]
        self._norms = len(self.folds.blocks) if restoring else 0
        self.penalized = len(places) + self._norms
        lower = [-(places >= constraints.inequalities).to(like), like.new_zeros(self._norms)]
        upper = [like.new_ones(self.penalized)]
        self._bounds, self.masks_bounds = None, False
        if problem.bounds is not None:
            limits = torch.cat([-problem.bounds.lower, problem.bounds.upper])
            (finite,) = limits.isfinite().nonzero(as_tuple=True)
            self.masks_bounds = len(finite) > _MOST_BOUNDS or len(finite) * len(like) > 10**6
            if not self.masks_bounds:
                matrix = like.new_zeros((len(finite), len(like)))
                signs = (finite >= len(like)).to(like) * 2 - 1
                matrix.scatter_(1, (finite % len(like))[:, None], signs[:, None])
                self._bounds = matrix, limits[finite]
                lower.append(torch.zeros_like(signs))
                upper.append(torch.full_like(signs, math.inf))
        self.lower, self.upper = torch.cat(lower), torch.cat(upper)

    @property
    def scales(self) -> Tensor:
        return self.state.scales

    def choose_scales(self, sample: Sample, automatic: bool) -> None:
        """Choose the scales from the gradients at a sample. In restoration all rows share one."""
        problem, scales = self._problem, torch.ones_like(self.lower)
        every, slope = torch.ones_like(sample.constraints), 1.0
        if automatic:
            slope = norm(problem.gradient(sample))
            lengths = self._derivatives(sample)[: self.penalized - self._norms].norm(dim=1)
            if self._kept is not None:
                lengths = problem.row_lengths(sample).index_copy_(0, self._kept, lengths)
            every = row_scales(problem, sample, lengths)
        kept = every if self._kept is None else every[self._kept]
        scales[: self.penalized] = every.min() if self.restoring else kept
        self.state.scales = scales
        self.state.objective_scale = 1 / slope if slope > 1e-100 else 1.0
        if self.augmented:
            typical = [float(every[block].median()) for block in self.folds.blocks]
            self.folds.start(sample, typical, self.state)

    def objective(self, sample: Sample) -> float:
        """Return the scaled objective, with the penalty on folded constraints."""
        penalty = self.folds.penalty(sample, self.state) if self.augmented else 0.0
        return self.state.objective_scale * (sample.value + penalty)

    def gradient(self, sample: Sample) -> Tensor:
        gradient = self._problem.gradient(sample)
        if self.augmented:
            estimates, known = self.state.fold_estimates, sample.known.get("folded")
            if known is None or known[0] is not estimates:
                folded = self._problem.combine(sample, self.folds.multipliers(sample, self.state))
                known = sample.known["folded"] = estimates, gradient + folded
            gradient = known[1]
        return self.state.objective_scale * gradient

    def values(self, sample: Sample) -> Tensor:
        parts = [sample.constraints if self._kept is None else sample.constraints[self._kept]]
        parts += self.folds.norms(sample) if self._norms else []
        if self._bounds is not None:
            parts.append(self._bounds[0] @ sample.x - self._bounds[1])
        return self.scales * (parts[0] if len(parts) == 1 else torch.cat(parts))

    def matrix(self, sample: Sample) -> Tensor:
        """Return the Jacobian of the scaled rows."""
        return self.scales[:, None] * self._derivatives(sample)

    def differentiable(self, sample: Sample) -> bool:
        return math.isfinite(self._problem.gradient(sample).sum() + self._derivatives(sample).sum())

    def violation(self, values: Tensor) -> float:
        """Return the sum of the violations, which is the penalty."""
        penalized = values[: self.penalized]
        return float(torch.maximum(penalized, penalized * self.lower[: self.penalized]).sum())

    def unfold(self, sample: Sample, weights: Tensor, mu: float) -> Tensor:
        """Return the multipliers of the user's constraints, from the rows' and the objective's."""
        weights = (weights * self.scales)[: self.penalized]
        if self._kept is None:
            return weights
        if self.restoring:
            result = weights[len(self._kept) :] @ self.folds.norm_derivatives(sample)
        else:
            result = mu * self.state.objective_scale * self.folds.multipliers(sample, self.state)
        return result.index_copy_(0, self._kept, weights[: len(self._kept)])

    def bound_part(self, weights: Tensor) -> Tensor | float:
        """Return what the bounds' rows add to the Lagrangian's gradient."""
        return 0.0 if self._bounds is None else weights[self.penalized :] @ self._bounds[0]

    def _derivatives(self, sample: Sample) -> Tensor:
        if (key := f"rows{self._norms}") not in sample.known:
            parts = [self._problem.rows(sample, self._kept)]
            if self._norms:
                parts += [
                    self._problem.combine(sample, u)[None]
                    for u in self.folds.norm_derivatives(sample)
                ]
            parts += [] if self._bounds is None else [self._bounds[0]]
            sample.known[key] = parts[0] if len(parts) == 1 else torch.cat(parts)
        return sample.known[key]
