"""Nonlinear conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.line_search import first_step, search
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.smooth import Point, Problem


@dataclass(frozen=True, kw_only=True)
class NonlinearCGRule(Rule):
    variant: str = "hager-zhang"

    def __post_init__(self) -> None:
        checks.choice("variant", self.variant, ("hager-zhang", "polak-ribiere", "fletcher-reeves"))

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        g, direction, step = point.gradient, -point.gradient, first_step(point)
        if "direction" in state:
            beta = self._beta(g, state["gradient"], state["direction"])
            conjugate = direction.add(state["direction"], alpha=beta)
            if conjugate.dot(g) < 0:
                direction = conjugate
            # Expect the same first-order decrease as last time.
            step = state["decrease"] / (float(g.dot(direction)) or -1.0)
        trial = search(problem, point, direction, step, "strong-wolfe", wolfe_curvature=0.1)
        if trial is None:
            return None
        state.update(gradient=g, direction=direction, decrease=trial.step * float(g.dot(direction)))
        return trial.point

    def _beta(self, g: Tensor, previous: Tensor, direction: Tensor) -> float:
        change, square = g - previous, float(previous.dot(previous))
        curvature = float(direction.dot(change))
        if curvature <= 0 or square == 0:
            return 0.0
        if self.variant == "fletcher-reeves":  # restarted by Powell's test, or it jams
            return float(g.dot(g)) / square if abs(g.dot(previous)) < 0.2 * g.dot(g) else 0.0
        if self.variant == "polak-ribiere":
            return max(0.0, float(g.dot(change)) / square)
        correction = 2 * float(change.dot(change)) / curvature * float(g.dot(direction))
        least = -1 / (norm(direction) * min(0.01, norm(previous)))
        return max(least, (float(g.dot(change)) - correction) / curvature)


class NonlinearCG(RuleOptimizer):
    """Nonlinear conjugate gradients with a strong Wolfe search.

    Args:
        params, lr, process_group: As for `LBFGS`.
        variant: "hager-zhang" (the default), "polak-ribiere" or "fletcher-reeves".

    The default direction is that of Hager and Zhang, "A new conjugate gradient method with
    guaranteed descent and an efficient line search" (2005), but the search is not theirs. The
    others are after Nocedal and Wright, "Numerical Optimization" (2006).
    """

    rule = NonlinearCGRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        variant: str = "hager-zhang",
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(variant=variant)
        super().__init__(params, lr, rule, process_group)
