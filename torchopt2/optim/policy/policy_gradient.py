"""A policy-gradient loss whose curvature is that of the expected return.

With wₜ the likelihood ratio of an episode's actions up to step t, the return under another policy
is E[Σ wₜrₜ] = E[G₀ + Σ (wₜ - wₜ₋₁)Gₜ], for the rewards to go G. Given the past, wₜ - wₜ₋₁ has
mean zero under every policy. So a baseline may be taken from Gₜ and no derivative gains a bias.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.devices import widest_float


def policy_gradient_loss(
    log_probs: Tensor,
    old_log_probs: Tensor,
    returns: Tensor,
    *,
    baseline: Tensor | float = 0.0,
    ends: Tensor | None = None,
    reduction: str = "mean",
) -> Tensor:
    """Return minus the gain in return over the policy that acted, estimated from its episodes.

    At that policy its gradient is that of `-(log_probs * (returns - baseline)).mean()`. Unlike
    that loss, it also has the right second derivative, and the right values nearby.

    Args:
        log_probs: Of the actions taken, under the present parameters. The first axis is time, and
            any others are environments. Sum over the dimensions of an action first.
        old_log_probs: The same when the actions were taken. Compute them outside the closure.
        returns: The rewards to go, or advantages. Multiply step t's by γᵗ for the exact
            derivatives of a discounted return.
        baseline: Any function of the state, such as a learned value.
        ends: True at the last step of each episode, be it terminated or truncated. Without it
            each column is one episode.
        reduction: "mean" or "sum", over all steps.

    Returns:
        A scalar tensor to minimize.

    After Farquhar, Whiteson and Foerster, "Loaded DiCE" (2019), with likelihood ratios in place of
    their operator, so that the values are right too.
    """
    checks.choice("reduction", reduction, ("mean", "sum"))
    given = {"log_probs": log_probs, "old_log_probs": old_log_probs, "returns": returns}
    given |= {} if ends is None else {"ends": ends}
    given |= {"baseline": baseline} if isinstance(baseline, Tensor) and baseline.dim() else {}
    for name, value in given.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
        if value.shape != log_probs.shape or not value.dim() or not value.numel():
            raise ValueError(
                f"{name} must have an entry for each step, with time first, like log_probs "
                f"{tuple(log_probs.shape)}: got shape {tuple(value.shape)}"
            )
    # Wide, since one running sum serves all the episodes of a column.
    log_ratios = (log_probs - old_log_probs.detach()).to(widest_float(log_probs.device))
    earlier = log_ratios.cumsum(0) - log_ratios
    if ends is not None:
        steps = torch.arange(len(log_ratios), device=log_ratios.device).reshape(
            -1, *[1] * (log_ratios.dim() - 1)
        )
        earlier = earlier - earlier.gather(0, (steps * ends.bool().roll(1, 0)).cummax(0).values)
    improvements = earlier.exp() * log_ratios.expm1() * (returns - baseline).detach()
    return -(improvements.mean() if reduction == "mean" else improvements.sum()).to(log_probs.dtype)
