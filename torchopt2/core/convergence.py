"""The stopping rule for when no `tol` is given, which does not depend on units.

A residual counts as zero if it is no more than a tiny relative change of the variables would make
of it. That is a componentwise backward error: each entry of the residual over the rate at which it
changes as every variable changes by its own size. `Convergence.fine` bounds it while a method
still makes progress, and `Convergence.coarse` once rounding has ended that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt2.core.flat import noise_like
from torchopt2.core.records import Entry, Record, State

Value = TypeVar("Value", float, Tensor)
ROUNDING = "Rounding hides any further gain."


def value_noise(value: Value, eps: float) -> Value:
    """Return the rounding error to expect in a difference of two values of this size."""
    return 50 * eps * abs(value)


def hidden_gain(value: Value, eps: float, dtype: torch.dtype) -> Value:
    """Return the decrease that rounding or underflow can hide at a value of this size."""
    return value_noise(value, eps) + 100 * torch.finfo(dtype).tiny


def curvature_noise(eps: float) -> float:
    """Return the share of the spectrum's spread by which rounding can make curvature negative."""
    return max(1e-7, 300 * eps)


class Progress(Record):
    """The stall rule of every method: count the iterations since anything improved.

    Attributes:
        least_residual: The last residual that counted as an improvement.
        idle: The iterations since then, or since the value was last lowered.
    """

    least_residual = Entry(math.inf, key="record")
    idle = Entry(0)

    def note(
        self, residual: float, *, lower: bool = False, factor: float = 0.9, cost: int = 1
    ) -> bool:
        """Take note of an iteration, and return whether its residual is an improvement.

        Args:
            lower: The iteration lowered the value.
            factor: The share of `least_residual` that a residual must get below.
            cost: What an iteration without improvement adds to `idle`.
        """
        if improved := residual < factor * self.least_residual:
            self.least_residual = residual
        self.idle = 0 if improved or lower else self.idle + cost
        return improved

    def stalled(self, patience: int) -> bool:
        """Return whether more than `patience` iterations have improved nothing."""
        return self.idle > patience


class Convergence(Progress):
    """Follows a solve, and says when its point is worth the test, which costs evaluations.

    Attributes:
        fine: 1e-8 in float64, and 2e-6 in float32.
        coarse: 1e-6 in float64, and 3e-4 in float32.
        sizes: The largest modulus that each variable has had.
        next_test: The residual at which the next test is due, once one has been set.
    """

    least_residual = Entry(math.inf, key="test.least")
    idle = Entry(0, key="test.idle")
    patience = Entry(5, key="test.patience")
    sizes = Entry[Tensor](key="test.sizes")
    lowest_value = Entry(math.inf, key="test.lowest")
    largest_residual = Entry(0.0, key="test.steepest")
    next_test = Entry[float | None](None, key="test.target")

    def __init__(self, eps: float, state: State | None = None) -> None:
        super().__init__(state)
        self.allow_for(eps)

    def allow_for(self, eps: float) -> None:
        """Set the bounds for a function with this rounding unit."""
        self.fine = min(max(1e-8, 16 * eps), 0.05)
        self.coarse = min(max(1e-6, 2500 * eps), 0.1)
        self._eps = eps

    @property
    def target(self) -> float:
        """The residual at which the next test is due."""
        return self.coarse * self.largest_residual if self.next_test is None else self.next_test

    @property
    def is_idle(self) -> bool:
        """Whether the last few iterations have lowered neither the value nor the residual."""
        return self.stalled(self.patience - 1)

    def present_sizes(self, x: Tensor, floor: float) -> Tensor:
        """Return the moduli of x, or that share of `sizes` for the variables that tend to zero."""
        return torch.maximum(x.abs(), floor * self.sizes)

    def see(self, x: Tensor, value: float, residual: float) -> None:
        """Take note of an iterate."""
        self.sizes = torch.maximum(x.abs(), self.sizes) if hasattr(self, "sizes") else x.abs()
        if lower := value < self.lowest_value - value_noise(value, self._eps):
            self.lowest_value = value
        self.largest_residual = max(self.largest_residual, residual)
        self.note(residual, lower=lower, factor=0.7)

    def postpone(self, residual: float, error: float, wanted: float) -> None:
        """After a test that found this `error`, wait until it should be as `wanted`."""
        if self.is_idle:
            self.idle, self.patience = 0, 2 * self.idle
        share = 0.5 * wanted / error if error > wanted else 0.9
        self.next_test = residual * max(share, 1e-4)

    def verdict(self, claim: str, tol: float | None, residual: float, error: float) -> str | None:
        """Say why an iterate with this residual and backward error is a solution, if it is."""
        if tol is not None:
            return f"{claim} within {tol:.3g}." if residual <= tol else None
        if error <= self.fine:
            return f"{claim} within {self.fine:.1g} of their own scales."
        return ROUNDING if self.is_idle and error <= self.coarse else None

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
    level = (rates * sizes * counted).amax(-1, keepdim=True)
    return rates + share * level / torch.where(sizes > 0, sizes, math.inf)


def ratios(residual: Tensor, scales: Tensor | float) -> Tensor:
    """Return the modulus of each entry of a residual over its scale. Zero over zero is zero."""
    return torch.where(residual == 0, 0.0, residual.abs() / scales).nan_to_num(math.inf, math.inf)


def relative(residual: Tensor, scales: Tensor) -> float:
    """Return the largest of the `ratios`, or zero if there are none."""
    return float(ratios(residual, scales).max()) if residual.numel() else 0.0
