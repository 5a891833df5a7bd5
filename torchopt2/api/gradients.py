"""`differentiable=True` for a single call of `minimize` or `least_squares`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchopt2.api import families
from torchopt2.api.families import RIEMANNIAN, Request
from torchopt2.api.live import flat_bounds
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision, users_modes
from torchopt2.core.result import Result
from torchopt2.implicit.functional import Functional, attach, penalty
from torchopt2.problems.constraints import Constrained, ConstraintLayout, Joined
from torchopt2.problems.linear_loss import LinearLoss
from torchopt2.prox import Regularizer
from torchopt2.prox.composite import for_each
from torchopt2.prox.tracking import tracked


def require_autograd(autograd: bool) -> None:
    if not autograd:
        raise ValueError(
            "differentiable=True needs functions that are written with torch, and takes neither "
            "jac nor method='solnp'"
        )


def run(r: Request, autograd: bool) -> Result:
    """Solve a request, unless its solution could not be given its whole gradient."""
    require_autograd(autograd)
    uncovered = {
        "a manifold: state it as eq": r.manifold is not None or r.method in RIEMANNIAN,
        "a regularizer as fun": isinstance(r.fun, Regularizer),
        "the features of a SquaredLoss or LogisticLoss: write the loss with torch": (
            isinstance(r.fun, LinearLoss) and r.fun.drops_gradient
        ),
    }
    for what in filter(uncovered.get, uncovered):
        raise ValueError(f"differentiable=True does not cover {what}")
    given = None if r.regularizer is None else for_each(r.regularizer, r.layout)
    result = families.run(
        replace(r, regularizer=given and [tracked(part, detach=True) for part in given])
    )
    return with_gradient(result, Joined(r.fun, r.ineq, r.eq), r.x0, r.bounds, given)


@at_full_precision
def with_gradient(
    result: Result, function: Callable[[Any], Any], x0: Any, bounds: Any, regularizer: Any = None
) -> Result:
    """Return the result with an x that has a gradient. `function` gives a loss or `Constrained`."""
    layout, joined = Layout(x0, "x0"), Joined(function, None, None)

    def call(x: Any) -> Constrained:
        with users_modes():
            return joined(x)

    given = Constrained(None, *(result.multipliers or (None, None))[:2])
    rows = ConstraintLayout(given, layout)

    def flat(x: Tensor) -> tuple[Tensor, Tensor]:
        value = call(layout.assemble(layout.split(x[0])))
        loss = torch.as_tensor(value.loss, device=x.device).reshape(1, 1)
        return loss, (rows.flatten(value) if rows.size else x.new_zeros(0))[None]

    problem = Functional(
        flat,
        layout.dtype,
        max(layout.eps, rows.eps),
        rows.inequalities,
        flat_bounds(bounds, layout, batched=False),
        regularizer and penalty(regularizer, layout),
    )
    return attach(result, problem, layout, x0, rows.flatten(given))
