"""Limited-memory BFGS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checks
from torchopt2.core.flat import Operator
from torchopt2.core.records import State
from torchopt2.linalg.quasi_newton import Limited, Pair
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.smooth.bfgs import QuasiNewtonRule


@dataclass(frozen=True, kw_only=True)
class LBFGSRule(QuasiNewtonRule):
    history: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.history is not None:
            checks.count("history", self.history)

    def direction(
        self, gradient: Tensor, pair: Pair | None, state: State, first: Operator | None = None
    ) -> Tensor | None:
        if pair is None and "pairs" not in state:
            return None
        memory = Limited(state, gradient, self.history)
        if first is None:
            return memory.descend(gradient, pair)
        if pair is not None:
            memory.learn(pair)
            state["pair_scale"] = pair.sy / (float(pair.y.dot(first(pair.y))) or pair.yy)
        return -memory.multiply_from(first, gradient)


class LBFGS(RuleOptimizer):
    """Limited-memory BFGS.

    `step(closure)` takes one iteration, and returns what the closure returned at the point before
    it. The other full-batch optimizers do the same.

    Args:
        params: Tensors or parameter groups.
        lr: A multiplier of the step that the method chose. A group may set its own.
        history: The number of pairs kept. By default from 100 for small problems down to 10.
        line_search: "strong-wolfe" (the default), "weak-wolfe" or "armijo".
        process_group: The processes that train this model together, or None for this one alone.
            "auto" takes them from the model's DDP wrapper.

    After Nocedal and Wright, "Numerical Optimization" (2006), chapter 7.
    """

    rule = LBFGSRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        history: int | None = None,
        line_search: str = "strong-wolfe",
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(history=history, line_search=line_search)
        super().__init__(params, lr, rule, process_group)
