"""BFGS with a dense inverse Hessian, and the iteration that it shares with L-BFGS."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.problem import Point, Problem
from torchopt2.optim.full_batch import FullBatchOptimizer
from torchopt2.optim.line_search import SEARCHES, first_step, search
from torchopt2.optim.rule import Rule, State, refuse_dense


@dataclass(frozen=True)
class Pair:
    """A step s and the change y in the gradient over it, with s·y > 0."""

    s: Tensor
    y: Tensor
    sy: float
    yy: float


@dataclass(frozen=True, kw_only=True)
class QuasiNewtonRule(Rule):
    line_search: str = "strong-wolfe"

    def __post_init__(self) -> None:
        checks.choice("line_search", self.line_search, SEARCHES)

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        pair = None
        if "x" in state:
            s, y = point.x - state["x"], point.gradient - state["gradient"]
            sy, yy = float(s.dot(y)), float(y.dot(y))
            if 0 < sy < math.inf and 0 < yy < math.inf:
                pair = Pair(s, y, sy, yy)
        # Without positive curvature nothing is learned, so the next step must probe further.
        step = 1.0 if pair else 4 * state.get("rate", 1.0)
        direction = self.direction(point.gradient, pair, state)
        trial = None
        if direction is not None:
            trial = search(problem, point, direction, step, self.line_search)
        if trial is None:
            step = step if direction is None and "rate" in state else first_step(point)
            state.clear()
            trial = search(problem, point, -point.gradient, step, self.line_search)
        if trial is None:
            return None
        state.update(x=point.x, gradient=point.gradient, rate=trial.step)
        return trial.point

    def direction(self, gradient: Tensor, pair: Pair | None, state: State) -> Tensor | None:
        """Learn from the pair, and return -H·gradient; None while nothing has been learned."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class BFGSRule(QuasiNewtonRule):
    def check_size(self, size: int) -> None:
        refuse_dense(size, 10_000, "BFGS", "LBFGS (method='lbfgs')")

    def direction(self, gradient: Tensor, pair: Pair | None, state: State) -> Tensor | None:
        if pair is not None:
            if "inverse" not in state:
                state["inverse"] = torch.diag(torch.full_like(gradient, pair.sy / pair.yy))
            inverse = state["inverse"]
            mapped = inverse @ pair.y / pair.sy
            ratio = float(pair.y.dot(mapped))
            # BFGS is slow to mend a matrix that is too small, so that one is scaled up first.
            scale = 1 / ratio if 0 < ratio < 1 else 1.0
            other = pair.s * ((1 + scale * ratio) / (2 * pair.sy)) - scale * mapped
            inverse.addmm_(
                torch.stack((pair.s, other), 1), torch.stack((other, pair.s)), beta=scale
            )
        return -(state["inverse"] @ gradient) if "inverse" in state else None


class BFGS(FullBatchOptimizer):
    """Self-scaling BFGS, for up to 10,000 variables.

    Args:
        line_search: "strong-wolfe" (the default), "weak-wolfe" or "armijo".
    """

    rule = BFGSRule
