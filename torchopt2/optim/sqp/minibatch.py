"""Penalty SQP on minibatches: the constraints hold on average, and no dual rate is tuned.

H is Adam's diagonal metric, and J and c are running means. The dual QP is centred on the present
estimate ŷ of the multipliers, which stands in for the objective's noisy pull on the constraints:

    y minimizes (y - ŷ)ᵀ J H Jᵀ (y - ŷ)/2 - κ·c·(y - ŷ),    with y >= 0 for inequalities.

So y is what would make one step remove a fraction κ of the violation, and the step is Adam's on the
Lagrangian with y. Meanwhile ŷ adds up the violations, so it rests only where their mean is zero.
Its rate has no units: a violation counts against its own root mean square, and ŷ against its
own size or the ratio of the objective's gradient to the constraint's.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.records import Entry, Record
from torchopt2.linalg.qp import BoxQP

MOST_CONSTRAINTS = 256
_MOMENTUM = 0.9
_SQUARE_DECAY = 0.99
_SPREAD_DECAY = 0.999
_FRACTION = 0.1  # κ. The means lag by ten steps, so a much larger one would oscillate
_FOLLOW = 0.02  # the rate of ŷ
_LARGEST_FORCE = 100.0  # of a constraint, beside the objective's, which keeps y bounded


class MinibatchState(Record):
    """The estimates ŷ of the multipliers, and running means over `count` steps.

    Attributes:
        blocks: The size of each tensor of constraints.
        gradient_norms: The mean norm of the objective's gradient, then of each constraint's.
        value_squares: The mean square of each constraint.
        momentum, squares: Adam's two moments of the Lagrangian's gradient.
    """

    blocks = Entry[Any](None)
    count = Entry(0)
    estimates = Entry[Tensor | None](None)
    values = Entry[Tensor | None](None)
    jacobian = Entry[Tensor | None](None)
    gradient_norms = Entry[Tensor | None](None)
    value_squares = Entry[Tensor | None](None)
    momentum = Entry[Tensor | None](None)
    squares = Entry[Tensor | None](None)


def minibatch_step(
    gradient: Tensor,
    values: Tensor,
    jacobian: Tensor,
    inequalities: int,
    rate: float,
    decay: float,
    state: MinibatchState,
) -> Tensor:
    """Return the change in the parameters, before `decay` is applied, and update `state`.

    ŷ slows down with the steps, or it would run ahead of them and oscillate.
    """
    state.count += 1

    def mean(old: Tensor | None, new: Tensor, beta: float) -> Tensor:
        return torch.lerp(new if old is None else old, new, (1 - beta) / (1 - beta**state.count))

    estimates = torch.zeros_like(values) if state.estimates is None else state.estimates
    norms = torch.cat([gradient.norm()[None], jacobian.norm(dim=1)])
    J = state.jacobian = mean(state.jacobian, jacobian, _MOMENTUM)
    c = state.values = mean(state.values, values, _MOMENTUM)
    sizes = state.gradient_norms = mean(state.gradient_norms, norms, _SQUARE_DECAY)
    multipliers = estimates
    if len(values):
        # Before the first step, and wherever only a constraint has a gradient, its own size serves.
        typical = (J / sizes[1:, None].clamp(min=1e-30)).square().sum(0) * (
            float(sizes[0]) or 1.0
        ) ** 2
        squares = gradient.square() if state.squares is None else state.squares
        roots = _roots(squares + typical * (1.0 if state.count == 1 else 1e-2))
        Q = (J * (rate / roots)) @ J.T
        # No step can do more than one of the usual size, aimed at a single constraint.
        most = (Q.diagonal() * (rate * float(roots.sum()))).sqrt()
        upper = _LARGEST_FORCE * (float(sizes[0]) or 1.0) / sizes[1:].clamp(min=1e-30)
        lower = -upper
        lower[:inequalities] = 0
        Q = Q + (1e-2 * Q.diagonal()).diag()  # constraints may contradict each other
        change = BoxQP(Q, lower - estimates, upper - estimates).solve(
            -(_FRACTION * c).clamp(-most, most)
        )
        multipliers = (estimates + change).clamp(lower, upper)
        state.value_squares = mean(state.value_squares, values.square(), _SPREAD_DECAY)
        spread = state.value_squares.sqrt().clamp(min=1e-30)
        unit = torch.maximum(estimates.abs(), upper / _LARGEST_FORCE)
        estimates = (estimates + _FOLLOW * decay * unit * values / spread).clamp(lower, upper)
    state.estimates = estimates
    slope = gradient + multipliers @ jacobian
    state.squares = mean(state.squares, slope.square(), _SQUARE_DECAY)
    state.momentum = mean(state.momentum, slope, _MOMENTUM)
    return -rate * state.momentum / _roots(state.squares)


def _roots(squares: Tensor) -> Tensor:
    """Return Adam's denominator. Its ε is relative to a typical entry, so it has no units."""
    roots = squares.sqrt()
    return roots + max(1e-5 * norm(roots) / math.sqrt(len(roots)), 1e-30)
