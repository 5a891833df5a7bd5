"""The stall rule, and when a point is worth the evaluations that its test costs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.records import Entry, Record, State
from torchopt2.core.scalars import Scalar, negated, where
from torchopt2.termination.tolerances import Tolerances


class Progress(Record):
    """The stall rule of every method, for one problem or a batch.

    An iteration makes progress if it lowers the value by more than rounding, or brings the
    residual clearly below its lowest.

    Attributes:
        least_residual: The last residual that counted as progress.
        unproductive: The iterations since the last progress.
        iterations: All that have been counted.
    """

    least_residual = Entry[Scalar](math.inf)
    unproductive = Entry[Scalar](0)
    iterations = Entry[Scalar](0)

    def count(self, residual: Scalar, lower: Scalar = False) -> Scalar:
        """Count an iteration, which may have found a `lower` value, and return whether its
        residual is progress."""
        improved = residual < Tolerances.progress * self.least_residual
        self.least_residual = where(improved, residual, self.least_residual)
        self.unproductive = (self.unproductive + 1) * negated(improved | lower)
        self.iterations = self.iterations + 1
        return improved

    @property
    def paused(self) -> Scalar:
        """Whether a method that converges as Newton's does has stalled."""
        return self.unproductive >= Tolerances.pause

    @property
    def stalled(self) -> Scalar:
        """Whether any method has."""
        productive = self.iterations - self.unproductive
        return self.unproductive >= Tolerances.patience + productive / 4

    def reset(self) -> None:
        """Forget the residuals and the counts."""
        del self.least_residual, self.unproductive, self.iterations


class Schedule(Progress):
    """Follows the iterates of a single solve, and says when the next test is due.

    Attributes:
        sizes: The largest modulus that each variable has had.
        next_test: The residual at which a test is due, once one has failed.
        wait: The iterations without progress that a test waits for, beyond a pause.
    """

    prefix = "test."

    least_residual = Entry[Scalar](math.inf)
    unproductive = Entry[Scalar](0)
    iterations = Entry[Scalar](0)
    sizes = Entry[Tensor]()
    lowest_value = Entry(math.inf)
    largest_residual = Entry(0.0)
    next_test = Entry[float | None](None)
    wait = Entry(0)

    def __init__(self, tolerances: Tolerances, state: State | None = None) -> None:
        super().__init__(state)
        self.tolerances = tolerances

    @property
    def target(self) -> float:
        """The residual at which the next test is due."""
        first = self.tolerances.reduced_stationarity * self.largest_residual
        return first if self.next_test is None else self.next_test

    @property
    def has_waited(self) -> bool:
        """Whether a test is due for lack of progress."""
        return self.unproductive >= self.tolerances.pause + self.wait

    def see(self, x: Tensor, value: float, residual: float, noise: float = 0.0) -> None:
        """Take note of an iterate, whose value may have `noise` beyond its rounding."""
        self.sizes = torch.maximum(x.abs(), self.sizes) if hasattr(self, "sizes") else x.abs()
        if lower := value < self.lowest_value - max(noise, self.tolerances.noise(value)):
            self.lowest_value = value
        self.largest_residual = max(self.largest_residual, residual)
        self.count(residual, lower)

    def postpone(self, residual: float, excess: float) -> None:
        """After a test whose error was `excess` times its tolerance, wait until it should pass."""
        if self.has_waited:
            self.wait = 2 * self.unproductive
        factor = 0.5 / excess if excess > 1 else self.tolerances.progress
        self.next_test = residual * max(factor, 1e-4)
