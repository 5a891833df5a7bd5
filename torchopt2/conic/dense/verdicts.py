"""The errors of `conic.measure` and the certificates of `conic.rays`, for a rescaled batch."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.conic.dense.data import Programs, typical
from torchopt2.conic.measure import FAR, ROUNDING_WEIGHT, SLACKNESS_WEIGHT, VANISHING
from torchopt2.conic.rays import CERTAIN, OUTWEIGHED, least_gain
from torchopt2.linalg.stacks import diagonal, dots, most, times
from torchopt2.termination.measures import ratios

_ROUNDS = 6


def excess(slack: Tensor, count: int) -> Tensor:
    """Return the violation of each row, given b - Ax. The first `count` are inequalities."""
    return torch.cat([(-slack[:, :count]).clamp(min=0), slack[:, count:].abs()], 1)


def _level(constants: Tensor, terms: Tensor, least: Tensor | float) -> Tensor:
    """Return the size of a small constant that the terms come near, or else of the smallest."""
    level = typical(constants, (constants > 0) & (terms >= constants / 2), 0.1)
    smallest = -most(-constants.masked_fill(constants == 0, torch.inf))
    return level.where(level > 0, smallest.where(smallest.isfinite() & (smallest > 0), least))


def _scales(constants: Tensor, terms: Tensor, level: Tensor, certain: Tensor | float) -> Tensor:
    counted = terms.minimum(FAR * (constants + certain + level) + ROUNDING_WEIGHT * terms)
    return (constants + counted).maximum(torch.where(constants > 0, ROUNDING_WEIGHT * level, level))


def errors(data: Programs, x: Tensor, y: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return the relative primal, dual and gap errors, each row and column on its own scale, and
    what the gap and the residuals may be worth in the objective."""
    P, c, A, b, count = data
    sizes, slack, pull = A.abs(), b - times(A, x), times(P, x)
    terms = times(sizes, x.abs())
    row_level = _level(b.abs(), terms, 1.0).clamp(max=1)
    rows = _scales(b.abs(), terms, row_level, 0.0)
    terms = times(sizes.mT, y.abs()) + (bends := times(P.abs(), x.abs()))
    vanishing = VANISHING * most(diagonal(P)) * row_level
    level = _level(c.abs(), terms, vanishing.where(vanishing > 0, 1.0))
    columns = _scales(c.abs(), terms, level, pull.abs())
    primal, dual = excess(slack, count), (times(A.mT, y) + c + pull).abs()
    half = dots(pull, x) / 2
    value, bound = dots(c, x) + half, -dots(b, y) - half
    worth = (value - bound).abs().maximum(dots(primal, y.abs())).maximum(dots(dual, x.abs()))
    scale = (value.abs() + bound.abs()).maximum(row_level * level)
    scale = scale.maximum(1e-3 * dots(c.abs(), x.abs()))
    # With a singular P the optimum can be zero but for the rounding of P.
    scale = scale.maximum(min(1e-2, 3e4 * eps) * dots(bends, x.abs()))
    weights = (y.abs() * times(sizes, 1 / columns)).clamp(max=1)
    slackness = SLACKNESS_WEIGHT * most((weights * slack / rows).abs()[:, :count])
    found = [most(primal / rows), most(dual / columns), (worth / scale).maximum(slackness)]
    return torch.cat(found, 1).nan_to_num(torch.inf, torch.inf), worth


def infeasibility(data: Programs, y: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return multipliers with Aᵀy = 0 and b·y = -1 that are near y, and for which those hold."""
    sizes = data.A.abs()
    for _ in range(_ROUNDS):
        residual = times(data.A.mT, y)
        error = ratios(residual, times(sizes.mT, y.abs()))
        y, before = y * (times(sizes, (error > CERTAIN).to(y)) == 0), y
        if torch.equal(y, before):
            break
    return _proof(before, data.b, residual, most(error), eps)


def unboundedness(data: Programs, x: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return a direction with Px = 0 and c·x = -1 that no row limits, and for which that holds."""
    sizes = data.A.abs()
    for _ in range(_ROUNDS):
        residual = excess(-times(data.A, x), data.inequalities)
        error = ratios(residual, times(sizes, x.abs()))
        bends = ratios(times(data.P, x), times(data.P.abs(), x.abs()))
        noise = (times(sizes.mT, (error > CERTAIN).to(x)) > 0) | (bends > CERTAIN)
        x, before = x * ~noise, x
        if torch.equal(x, before):
            break
    return _proof(before, data.c, residual, most(error).maximum(most(bends)), eps)


def _proof(
    ray: Tensor, costs: Tensor, residual: Tensor, error: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    gain, total = -dots(costs, ray), dots(costs.abs(), ray.abs())
    holds = (gain > least_gain(eps) * total) & (
        error * (1e-4 * total / gain).clamp(min=1) <= CERTAIN
    )
    modest = typical(costs.abs(), costs != 0, 0.1).clamp(max=1)
    worth = modest * residual.abs().sum(1, keepdim=True)
    return ray / gain, holds & (worth <= OUTWEIGHED * gain)
