"""Stationarity of a nonsmooth problem, from gradients sampled around a point.

At a kink no single gradient is small, but a convex combination of nearby ones is. Each new sample
is taken against the shortest combination so far: if the point is stationary, the gradient there
must shorten it. This is Wolfe's nearest-point method with the function as its oracle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.linalg.qp import BoxQP
from torchopt2.optim.sqp.rows import Rows
from torchopt2.problems.constrained import ConstrainedProblem, Sample

_MOST_SAMPLES = 200
_MOST_NEW_ENTRIES = 20_000_000


class SampledSubgradient(NamedTuple):
    """A convex combination of sampled gradients, with the constraints' multipliers in it.

    `shortest` includes the bounds' part, and `slope` does not. Unless `shortest` is about zero, the
    function falls against it.
    """

    multipliers: Tensor
    slope: Tensor
    shortest: Tensor


def sample_gradients(
    problem: ConstrainedProblem,
    rows: Rows,
    center: Sample,
    mu: float,
    radius: float,
    wanted: float,
) -> SampledSubgradient:
    """Shorten a subgradient of μ·f + violation until no entry is above `wanted`, or it cannot."""
    values, first = rows.values(center), rows.matrix(center)
    near = values.abs() <= problem.tol * rows.scales + radius * first.norm(dim=1)
    # Rows that are clearly violated or clearly satisfied have fixed multipliers.
    fixed = torch.where(near, 0.0, torch.where(values > 0, rows.upper, rows.lower))
    active = torch.zeros_like(center.x)
    if rows.masks_bounds and problem.bounds is not None:
        active = (center.x + radius >= problem.bounds.upper).to(active)
        active -= (center.x - radius <= problem.bounds.lower).to(active)
        pinned = problem.bounds.upper - problem.bounds.lower <= 2 * radius
    columns: list[Tensor] = []
    lower, upper, is_mean = [], [], []
    sources: list[tuple[Sample, Tensor]] = []
    combination, sample, shortest = center.x.new_zeros(0), center, math.inf
    free = torch.ones_like(center.x, dtype=torch.bool)
    for count in range(min(2 * len(center.x) + 20, _MOST_SAMPLES)):
        matrix = rows.matrix(sample)
        changed = (matrix - first).norm(dim=1) > 1e-4 * first.norm(dim=1)
        (new,) = (near & (changed | (count == 0))).nonzero(as_tuple=True)
        mean = torch.addmv(rows.gradient(sample), matrix.T, fixed, beta=mu)
        added = torch.cat([mean[None], matrix[new]])
        entries = added.numel() + sum(block.numel() for block in columns[1:])
        if count and (not math.isfinite(added.sum()) or entries > _MOST_NEW_ENTRIES):
            break
        columns.append(added)
        lower.append(torch.cat([mean.new_zeros(1), rows.lower[new]]))
        upper.append(torch.cat([mean.new_full((1,), math.inf), rows.upper[new]]))
        is_mean.append((torch.arange(len(new) + 1, device=new.device) == 0).to(mean))
        sources.append((Sample(sample.x, sample.value, sample.constraints, 0.0, None), new))
        stacked, ones = torch.cat(columns), torch.cat(is_mean)
        combination = torch.cat([combination, is_mean[-1] * (count == 0)])
        combination = _shortest(
            stacked * free, ones, torch.cat(lower), torch.cat(upper), combination
        )
        slope = combination @ stacked
        if rows.masks_bounds:
            free = ~(pinned | (active * slope < 0))
        length = norm(slope * free)
        unproductive = not length < (1 - 1e-3) * shortest and not rows.masks_bounds
        if unproductive or problem.layout.largest(slope * free) <= wanted:
            break
        shortest = length
        sample = problem.sample(center.x.add(slope * free, alpha=-radius / length))
        if not sample.finite:
            break
    return SampledSubgradient(
        *_multipliers(rows, sources, combination, fixed, mu, slope), slope * free
    )


def _shortest(columns: Tensor, ones: Tensor, lower: Tensor, upper: Tensor, start: Tensor) -> Tensor:
    """Return the weights of the shortest combination, where those marked in `ones` add up to 1.

    A penalty on that sum changes only the scale of the solution, which is then divided out.
    """
    penalty = float((columns.square().sum(1) * ones).max()) or 1.0
    gram = torch.addr(columns @ columns.T, ones, ones, alpha=penalty)
    # Solved for the change, whose linear term has the digits that the Gram matrix has lost.
    slope = columns @ (start @ columns) + penalty * (float(ones.dot(start)) - 1) * ones
    combination = (start + BoxQP(gram, lower - start, upper - start).solve(slope)).clamp(
        lower, upper
    )
    return combination / ones.dot(combination)


def _multipliers(
    rows: Rows,
    sources: list[tuple[Sample, Tensor]],
    combination: Tensor,
    fixed: Tensor,
    mu: float,
    slope: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the constraints' multipliers in a combination, and its slope without the bounds."""
    total, of_bounds = torch.zeros_like(sources[0][0].constraints), torch.zeros_like(fixed)
    parts = combination.split([len(new) + 1 for _, new in sources])
    for (sample, new), part in zip(sources, parts, strict=True):
        weights = (part[0] * fixed).index_add_(0, new, part[1:])
        total += rows.unfold(sample, weights, mu * float(part[0]))
        of_bounds[rows.penalized :] += weights[rows.penalized :]
    return total, slope - rows.bound_part(of_bounds)
