"""What a constrained method is: options, and an iteration from each point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.optim.base.rule import Method
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality


class Iteration:
    """A method's view of one point. Making it updates the state, and sets `optimality`.

    Attributes:
        order: That of the norm of the violations which restoration minimizes.
        stall_advice: What to tell the user after a stall.
        least_violation: A step has failed because that norm is stationary.
    """

    optimality: Optimality
    order: ClassVar[int]
    stall_advice: ClassVar[str]
    least_violation = False

    @property
    def affords_curvature(self) -> bool:
        """Whether second derivatives are to be had, and worth their cost at the end."""
        return True

    def step(self) -> Sample | None:
        """Return the next point, or None if there is none. May revise `optimality`."""
        raise NotImplementedError

    def onward(self) -> Sample | None:
        """Return the next point if the method, by its own measure, is far from done here."""
        return None

    def jump(self, point: Sample) -> None:
        """Prepare to go on from a point that is not the method's own."""
        raise NotImplementedError

    def retreat(self) -> None:
        """Give the objective less weight from now on, since it has led the run astray."""
        raise NotImplementedError

    def restore(self) -> None:
        """Lower the violation alone from now on."""
        raise NotImplementedError


def violation_ceiling(first: float, present: float, x: Tensor) -> float:
    """Return the scaled violation that no step may exceed, however much lower its objective is.

    It grows with x, but not with the `present` violation, or a steep objective could raise it
    step by step. `first` is the ceiling that the phase began with.
    """
    return max(first, present, 0.1 * norm(x))


@dataclass(frozen=True, kw_only=True)
class ConstrainedRule(Method):
    """The options that both constrained methods have. `PenaltySQP` describes them."""

    rescale: bool = True
    starts: int = 1
    start_iterations: int = 20
    spread: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.flag("rescale", self.rescale)
        checks.count("starts", self.starts)
        checks.count("start_iterations", self.start_iterations)
        checks.count("seed", self.seed, minimum=0)
        if self.spread is not None:
            checks.number("spread", self.spread, positive=True)

    def is_sparse(self, problem: ConstrainedProblem, sample: Sample, saved: CommonState) -> bool:
        """Return whether the method takes derivatives as sparse matrices."""
        return False

    def begin(self, problem: ConstrainedProblem, sample: Sample, state: State) -> Iteration:
        """Return the method's view of a sample."""
        raise NotImplementedError
