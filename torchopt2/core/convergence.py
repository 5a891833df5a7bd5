"""The stopping rule for when no `tol` is given, which does not depend on units.

A residual counts as zero if it is no more than a tiny relative change of the variables would make
of it. That is a componentwise backward error: each entry of the residual over the rate at which it
changes as every variable changes by its own size. `Convergence.fine` bounds it while a method
still makes progress, and `Convergence.coarse` once rounding has ended that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.problem import noise_like

ROUNDING = "Rounding hides any further gain."
_PATIENCE = 5


class Convergence:
    """Follows a solve, and says when its point is worth the test, which costs evaluations.

    Its memory is in `state`, under keys that begin with "test.".

    Attributes:
        fine: 1e-8 in float64, and 2e-6 in float32.
        coarse: 1e-6 in float64, and 3e-4 in float32.
    """

    def __init__(self, eps: float, state: dict[str, Any]) -> None:
        self.fine = min(max(1e-8, 16 * eps), 0.05)
        self.coarse = min(max(1e-6, 2500 * eps), 0.1)
        self._eps, self._state = eps, state

    @property
    def sizes(self) -> Tensor:
        """The largest modulus that each variable has had."""
        return self._state["test.sizes"]

    @property
    def target(self) -> float:
        """The residual at which the next test is due."""
        return self._state.get("test.target", self.coarse * self._state.get("test.steepest", 0.0))

    @property
    def idle(self) -> bool:
        """Whether the last few iterations have lowered neither the value nor the residual."""
        return self._state["test.idle"] >= self._state.get("test.patience", _PATIENCE)

    def present_sizes(self, x: Tensor, floor: float) -> Tensor:
        """Return the moduli of x, or that share of `sizes` for the variables that tend to zero."""
        return torch.maximum(x.abs(), floor * self.sizes)

    def see(self, x: Tensor, value: float, residual: float) -> None:
        """Take note of an iterate."""
        state, sizes = self._state, x.abs()
        if "test.sizes" in state:
            torch.maximum(sizes, state["test.sizes"], out=sizes)
        lowest, least = state.get("test.lowest", math.inf), state.get("test.least", math.inf)
        lower, flatter = value < lowest - 50 * self._eps * abs(value), residual < 0.7 * least
        state["test.sizes"] = sizes
        state["test.steepest"] = max(state.get("test.steepest", 0.0), residual)
        state["test.lowest"] = value if lower else lowest
        state["test.least"] = residual if flatter else least
        state["test.idle"] = 0 if lower or flatter else state.get("test.idle", 0) + 1

    def postpone(self, residual: float, error: float, wanted: float) -> None:
        """After a test that found this `error`, wait until it should be as `wanted`."""
        state = self._state
        if self.idle:
            state.update({"test.idle": 0, "test.patience": 2 * state["test.idle"]})
        share = 0.5 * wanted / error if error > wanted else 0.9
        state["test.target"] = residual * max(share, 1e-4)

    def verdict(self, claim: str, tol: float | None, residual: float, error: float) -> str | None:
        """Say why an iterate with this residual and backward error is a solution, if it is."""
        if tol is not None:
            return f"{claim} within {tol:.3g}." if residual <= tol else None
        if error <= self.fine:
            return f"{claim} within {self.fine:.1g} of their own scales."
        return ROUNDING if self.idle and error <= self.coarse else None

    def rates(self, change: Callable[[Tensor], Tensor | None], sizes: Tensor) -> Tensor:
        """Return how fast each entry of a vector changes, as all variables change by their sizes.

        `change` gives the difference that a step makes to the vector, or None where the function
        is not finite. The steps are long enough for a jump at a kink to count for little.
        """
        found, length = [], math.sqrt(self.fine) * (1 if self._eps < 1e-10 else 5)
        for seed in range(8):
            draws = noise_like(sizes, seed)
            difference = change(length * sizes * (draws.sign() + draws.clamp(-1, 1)) / 2)
            if difference is not None and math.isfinite(difference.sum()):
                found.append(difference.abs() / length)
            else:
                length /= 10
            if len(found) == 2:
                return torch.maximum(*found)
        return found[0] if found else sizes.new_zeros(())


def floored(rates: Tensor, sizes: Tensor, counted: Any = True, share: float = 1e-6) -> Tensor:
    """Return the rates, raised for the variables that have less than a `share` of the effect
    on the objective that the `counted` ones have."""
    level = (rates * sizes * counted).max()
    return rates + share * level / torch.where(sizes > 0, sizes, math.inf)


def ratios(residual: Tensor, scales: Tensor | float) -> Tensor:
    """Return the modulus of each entry of a residual over its scale. Zero over zero is zero."""
    return torch.where(residual == 0, 0.0, residual.abs() / scales).nan_to_num(math.inf, math.inf)


def relative(residual: Tensor, scales: Tensor) -> float:
    """Return the largest of the `ratios`, or zero if there are none."""
    return float(ratios(residual, scales).max()) if residual.numel() else 0.0
