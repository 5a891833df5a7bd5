"""The regularized semismooth Newton iteration for F(z) = 0, where z - F(z) is a splitting's step.

A trial point comes from (J + μ)d = -F with μ = λ|F|, so the regularization fades as fast as the
residual. It is taken if its residual is below the largest of the last few. Otherwise the
splitting's own step is, which converges from anywhere.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

P = TypeVar("P")
WINDOW = 5
_SHRINK = 0.99  # ν


@dataclass(frozen=True)
class NewtonTrial(Generic[P]):
    """The end of a Newton step.

    Attributes:
        residual: |F| there.
        ratio: 1 if the step did what its model said, and at most 0 if it was of no use.
        accepted: Overrules the test of the residual, where an objective knows better.
    """

    point: P
    residual: float
    ratio: float
    accepted: bool | None = None


def semismooth_step(
    residual: float,
    newton: Callable[[float], NewtonTrial[P]],
    fallback: Callable[[], P | None],
    state: dict[str, Any],
) -> P | None:
    """Return the point after one whose |F| is `residual`. `newton` takes μ.

    `state["damping"]` is λ, which the caller sets first. Its inverse bounds a step's length.
    """
    recent = state["residuals"] = [*state.get("residuals", ())[1 - WINDOW :], residual]
    trial = newton(state["damping"] * residual)
    taken = trial.residual <= _SHRINK * max(recent) if trial.accepted is None else trial.accepted
    if taken and (trial.ratio >= 0.5 or trial.residual <= residual / 2):
        state["damping"] = max(state["damping"] / 4, 1e-30)
    elif not (taken and trial.ratio >= 0.1):
        state["damping"] = min(state["damping"] * (2 if taken else 8), 1e30)
    state["newton"] = taken
    return trial.point if taken else fallback()


def monotone_ratio(residual: Tensor, step: Tensor, mu: float) -> float:
    """Return -F·d / μ|d|² at the end of a step d, which is 1 where F is linear."""
    return -float(residual.dot(step)) / (mu * float(step.dot(step)) or 1.0)
