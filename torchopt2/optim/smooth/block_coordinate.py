"""Block coordinate descent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.layout import Layout
from torchopt2.core.records import State
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.line_search import search
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.smooth import Point, Problem


@dataclass(frozen=True, kw_only=True)
class BlockCoordinateRule(Rule):
    order: str = "cyclic"
    blocks: int | None = None
    block_solver: Callable[[Any, Any], Tensor | None] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.choice("order", self.order, ("cyclic", "random"))
        checks.function("block_solver", self.block_solver)
        checks.count("seed", self.seed, minimum=0)
        if self.blocks is not None:
            checks.count("blocks", self.blocks)

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        """Take one sweep over all blocks."""
        blocks, start = self._blocks(problem.layout), point
        sweep = state["sweep"] = state.get("sweep", 0) + 1
        rates = state["rates"] = list(state.get("rates", [0.0] * len(blocks)))
        order = list(range(len(blocks)))
        if self.order == "random":
            np.random.default_rng([self.seed, sweep]).shuffle(order)
        for i in order:
            name, block = blocks[i]
            if (x := self._solve_block(problem, point, name, block)) is not None:
                solved = problem.evaluate(x)
                if solved.finite and solved.value <= point.value + problem.noise(point.value):
                    point = solved
                    continue
            direction = torch.zeros_like(point.x)
            direction[block] = -point.gradient[block]
            step = rates[i] or 1 / (norm(direction) or 1.0)
            if trial := search(
                problem, point, direction, step, "strong-wolfe", wolfe_curvature=0.5
            ):
                point, rates[i] = trial.point, trial.step
        return None if torch.equal(point.x, start.x) else point

    def _blocks(self, layout: Layout) -> list[tuple[Any, slice]]:
        if self.blocks is None and len(layout.sizes) > 1:
            names, ends = layout.keys or range(len(layout.sizes)), list(accumulate(layout.sizes))
        else:
            count = min(self.blocks or 16, layout.size)
            names, ends = range(count), [layout.size * (i + 1) // count for i in range(count)]
        return list(zip(names, map(slice, [0, *ends], ends), strict=False))

    def _solve_block(
        self, problem: Problem, point: Point, name: Any, block: slice
    ) -> Tensor | None:
        if self.block_solver is None:
            return None
        with torch.enable_grad():
            value = self.block_solver(name, problem.unflatten(point.x))
        if value is None:
            return None
        flat = Layout(value, "the result of block_solver").flatten(value).detach()
        x = problem.outward(point.x).clone()
        if len(flat) != len(x[block]):
            raise ValueError(
                f"block_solver returned {len(flat)} numbers for block {name!r}, "
                f"which has {len(x[block])}"
            )
        x[block] = flat
        return problem.inward(x)


class BlockCoordinateDescent(RuleOptimizer):
    """Improves one block of variables at a time. A step is one sweep over all of them.

    Args:
        params, lr, process_group: As for `LBFGS`.
        order: "cyclic" (the default), or "random" for a new permutation in every sweep.
        blocks: Cut the variables into this many equal runs. By default each tensor is a block,
            and a lone tensor is cut into at most 16.
        block_solver: Called with a block's number or key and the point, it returns the block's
            new value. If it returns None, or a worse point, the block takes a gradient step.
        seed: For the random order.

    After Beck and Tetruashvili, "On the convergence of block coordinate descent type methods"
    (2013), with a line search in place of Lipschitz constants.
    """

    rule = BlockCoordinateRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        order: str = "cyclic",
        blocks: int | None = None,
        block_solver: Callable[[Any, Any], Tensor | None] | None = None,
        seed: int = 0,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(order=order, blocks=blocks, block_solver=block_solver, seed=seed)
        super().__init__(params, lr, rule, process_group)
