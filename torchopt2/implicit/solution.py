"""Giving a solution its gradient: polish it, test it, and join it to autograd's graph.

If F(x, θ) = 0 holds at the solution for all data θ nearby, then dx/dθ = -(∂F/∂x)⁻¹ ∂F/∂θ. So the
graph needs one evaluation of F and one linear solve, however many iterations found x.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, Protocol

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import lengths
from torchopt2.implicit.conditions import Conditions, FactorizedConditions, operator
from torchopt2.linalg.stacks import most
from torchopt2.termination.measures import ratios
from torchopt2.termination.tolerances import tolerances_for

_ROUNDS = 6


class HasConditions(Protocol):
    """A batch of problems that can state its optimality conditions.

    Attributes:
        eps: The rounding unit of its data.
        quadratic: Its Hessian and its constraints' Jacobian are the same everywhere.
    """

    eps: float
    quadratic: bool

    def takes_dependent(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return where the gradient is defined, although these `rows` are linearly dependent.

        Those have no unique multipliers, which the gradients by their own data would need.
        """

    def conditions(self, x: Tensor, multipliers: Tensor) -> Conditions:
        """Return the conditions. The signs of the multipliers say which constraints are active."""

    def factorized(self, at: Conditions) -> FactorizedConditions:
        """Return their linear system."""


def is_asked(differentiable: object) -> bool:
    """Check the argument `differentiable`, and that autograd is in a mode that it works in."""
    is_transformed = torch._C._functorch.peek_interpreter_stack() is not None
    if checks.flag("differentiable", differentiable) and (
        is_transformed or torch.autograd.forward_ad._current_level >= 0
    ):
        raise RuntimeError(
            "differentiable=True works with backward() and torch.autograd.grad, but not under "
            "torch.func or in forward mode. In place of vmap, pass batched=True"
        )
    return bool(differentiable)


def differentiable(
    problem: HasConditions,
    x: Tensor,
    multipliers: Tensor,
    solved: Tensor,
    sizes: Tensor,
    first: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return the solutions with their gradients, and which of them have one.

    A derivative is only as exact as its point and its active set, so a few steps of Newton's method
    on the conditions come first.

    Args:
        solved: Which problems the solver has solved.
        sizes: Those of variables that are zero at the solution.
        first: The number of the first problem, for messages.
    """
    given, solved = x, solved[:, None]
    near = tolerances_for(problem.eps).reduced_stationarity ** 0.5
    before = torch.full_like(x[:, :1], math.inf)
    at = problem.conditions(x, multipliers)
    system, flat = problem.factorized(at), torch.zeros_like(solved)
    for turn in range(_ROUNDS):
        following, change = system.newton(at)
        error = most(ratios(following - x, at.sizes + 1e-4 * (sizes + given.abs())))
        usable = solved & ~system.singular & error.isfinite()
        updated = multipliers * at.active + change
        switches = ((updated > 0) != (multipliers > 0)).any(1, keepdim=True) & ~at.kink
        improves = (error > max(1e-11, 8 * problem.eps)) & ((error < before / 2) | (error > near))
        going = usable & (improves | (switches & (turn < 2)))
        if turn == _ROUNDS - 1 or not going.any():
            break
        before, earlier, multipliers = error, at, updated.where(going, multipliers)
        at = problem.conditions(following := following.where(going, x), multipliers)
        # A tiny entry stays off its bound if, as with a logarithm, there is no derivative on it.
        lost = going & ~at.residual[:, : x.shape[1]].isfinite()
        if not problem.quadratic and lost.any():
            at = problem.conditions(following := x.where(lost, following), multipliers)
        move, x = (following - x).where(going, 0.0), following
        if not (problem.quadratic and torch.equal(at.active, earlier.active)):
            system = problem.factorized(at)
        if not problem.quadratic:
            flat = (_changes_curvature(earlier, at, move) & (error <= near)).where(going, flat)
    usable &= (error <= near) & ~flat & ~system.fails()
    regular, dependent = usable, system.dependent.any(1, keepdim=True)
    if (usable & dependent).any():
        regular = usable & (~dependent | problem.takes_dependent(x, system.dependent))
    x = x.where(usable, given)
    if at.residual.requires_grad and torch.is_grad_enabled():
        x = _Solution.apply(at.residual, x, system, (solved, regular, at.kink), first)
    return x, regular[:, 0]


def _changes_curvature(earlier: Conditions, later: Conditions, move: Tensor) -> Tensor:
    """Return where a move changes the curvature by much of itself, as near the minimum of x⁴."""
    first, second = (operator(at.hessian)(move) / at.step for at in (earlier, later))
    same = (earlier.active == later.active).all(1, keepdim=True)
    return same & (lengths(second - first) > 0.2 * lengths(first))


class _Solution(torch.autograd.Function):
    """x as a function of the residual of its conditions, which carries the gradient onwards."""

    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, x: Tensor, system: FactorizedConditions, flags: Any, first: int
    ) -> Tensor:
        ctx.system, ctx.flags, ctx.first = system, flags, first
        ctx.save_for_backward(residual)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        functorch = torch._C._functorch
        if functorch.is_batchedtensor(v) or functorch.is_legacy_batchedtensor(v):
            raise RuntimeError(
                "a solution with differentiable=True takes one gradient at a time: leave out "
                "vectorize=True and is_grads_batched=True"
            )
        solved, regular, kink = ctx.flags
        wanted = (v != 0).any(1, keepdim=True)
        with torch.no_grad():
            gradient, failed = ctx.system.adjoint(v)
        lacking = wanted & (failed | ~regular) & v.isfinite().all(1, keepdim=True)
        if (lacking | (wanted & kink)).any():
            _report(lacking[:, 0], solved[:, 0], (wanted & kink)[:, 0], ctx.first)
        gradient = gradient.where(wanted, 0.0)
        if torch.is_grad_enabled():
            gradient = _OnlyOnce.apply(gradient, v, *ctx.saved_tensors)
        return gradient, None, None, None, None


class _OnlyOnce(torch.autograd.Function):
    """Makes a second derivative an error, where autograd would leave most of it out."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise RuntimeError("a solution with differentiable=True has only first derivatives")


def _report(lacking: Tensor, solved: Tensor, kink: Tensor, first: int) -> None:
    def named(chosen: Tensor) -> str:
        numbers = (chosen.nonzero()[:, 0] + first).tolist()
        more = f" and {len(numbers) - 1} more" * (len(numbers) > 1)
        return "the problem" if len(chosen) == 1 and not first else f"problem {numbers[0]}{more}"

    mend = "In a batch, leave such problems out of the loss with result.x[result.has_gradient]"
    if (lacking & ~solved).any():
        raise RuntimeError(
            f"x has no gradient, since {named(lacking & ~solved)} was not solved. {mend}"
        )
    if lacking.any():
        raise RuntimeError(
            f"x has no gradient, since the solution of {named(lacking)} is degenerate: it is not "
            "unique as far as its dtype can tell, the function has a kink there, or active "
            "constraints repeat each other. Use float64, add a small quadratic term, or drop the "
            f"redundant constraints. {mend}"
        )
    warnings.warn(
        "A solution lies just where a constraint or a zero becomes active, so its gradient is "
        "one-sided, as that of relu is at zero.",
        UserWarning,
        stacklevel=2,
    )


def joined_to(values: Tensor, live: Tensor, x: Tensor, solved: Tensor) -> Tensor:
    """Return the values with the gradient of `live`, or with x's error where x was not solved."""
    live = live.where(solved, x.nan_to_num(0.0, 0.0, 0.0).sum(1))
    return values + (live - live.detach())


def within(x: Tensor, *bounds: Tensor) -> Tensor:
    """Return x with the same gradient, but not beyond its bounds, if any, even by rounding."""
    if not bounds:
        return x
    return x.clamp(*(side.to(x) for side in bounds)).detach() + (x - x.detach())
