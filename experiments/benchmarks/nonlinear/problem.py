"""What a family of problems produces, and how an answer to one of its problems is judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.benchmarks.rescaled import Outcome, outcome

Function = Callable[[Tensor], Tensor]


class Draws:
    """The random parts of one problem. A third of the problems are in float32.

    Every number is exact in float32, so a function means the same in both precisions.
    """

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self.dtype = torch.float32 if self._rng.random() < 1 / 3 else torch.float64
        self.single = self.dtype is torch.float32
        self.n = int(self._rng.integers(2, 7))

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.tensor(self._rng.uniform(low, high, shape or self.n)).float().double()

    def normal(self, *shape: int) -> Tensor:
        return torch.tensor(self._rng.normal(size=shape or self.n)).float().double()

    def decades(self, low: float, high: float) -> float:
        """Return a number between two powers of ten."""
        return float(np.float32(10 ** self._rng.uniform(low, high)))

    def choice(self, *options: Any) -> Any:
        return options[self._rng.integers(len(options))]

    def full(self, *values: float) -> Tensor:
        """Return a vector whose entries all are one of the values."""
        return torch.full((self.n,), self.choice(*values), dtype=torch.float64)


@dataclass(frozen=True)
class Problem:
    """A problem on which every local minimum has the value `best`.

    Attributes:
        fun: The objective, or for a `fit` the residual.
        scale: What errors in the objective are relative to, if that is not `best`.
        row_scale: What violations are relative to.
        status: The true one.
        decimals: Solvers see only values of the objective, rounded to so many decimals.
        sphere: The equality says that x has length 1, so methods on manifolds apply.
        l1: The weight of an l1 norm that is added to the objective.
    """

    fun: Function
    x0: Tensor
    best: float = 0.0
    scale: float | None = None
    ineq: Function | None = None
    eq: Function | None = None
    bounds: tuple[Any, Any] | None = None
    row_scale: float = 1.0
    status: str = "converged"
    fit: bool = False
    decimals: int | None = None
    sphere: bool = False
    l1: float | None = None

    def twin(self, status: str, **changes: Any) -> Problem:
        """Return a variant that has no solution."""
        return replace(self, status=status, **changes)

    def loss(self, x: Tensor) -> Tensor:
        """Return the smooth part of the objective."""
        return self.fun(x).square().sum() / 2 if self.fit else self.fun(x)

    def violation(self, x: Tensor) -> float:
        rows = [x.new_zeros(1)]
        rows += [] if self.ineq is None else [self.ineq(x).reshape(-1) / self.row_scale]
        rows += [] if self.eq is None else [self.eq(x).abs().reshape(-1) / self.row_scale]
        return float(torch.cat(rows).max())

    def judge(self, status: str, x: Any, single: bool) -> Outcome:
        """Judge an answer in float64, to 1e-4, or to 1e-2 if it was found in `single` precision."""
        x, accuracy = torch.as_tensor(x).double(), 1e-2 if single else 1e-4
        if self.status != "converged":
            return outcome(status, self.status, True)
        value = float(self.loss(x) + (self.l1 or 0) * x.abs().sum())
        allowed = accuracy * (self.scale or abs(self.best))
        allowed += 0 if self.decimals is None else 2 * 10.0**-self.decimals
        right = abs(value - self.best) <= allowed and self.violation(x) <= accuracy
        # Rounding is noise, under which `stalled` at the right point is as true as `converged`.
        if self.decimals is not None and right and status == "stalled":
            return Outcome.solved
        return outcome(status, "converged", right)
