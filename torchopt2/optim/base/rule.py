"""What a full-batch method is: options, and a function from one point to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.records import State
from torchopt2.core.scalars import squared
from torchopt2.optim.base.neighbourhood import Neighbourhood
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem
from torchopt2.problems.units import nudge, variable_units


@dataclass(frozen=True, kw_only=True)
class Method:
    """A full-batch method. Subclasses are dataclasses whose fields are the method's options."""

    second_order: ClassVar[bool] = False
    """Whether the method uses curvature, and so can look for saddle points at any size."""

    @classmethod
    def build(cls, name: str, options: dict[str, Any]) -> Self:
        """Return the method with these options. An unknown one is an error that gives `name`."""
        checks.known_options(name, options, [field.name for field in fields(cls)])
        return cls(**options)

    def check_size(self, size: int) -> None:
        """Refuse a problem that is too large, before anything is allocated."""

    def prepare(self, problem: Any) -> None:
        """Check a problem, and tell it how the method wants its derivatives."""
        self.check_size(problem.size)


@dataclass(frozen=True, kw_only=True)
class Rule(Method):
    """A method without constraints, given as a function from one point to the next."""

    optimality_name: ClassVar[str] = "gradient"

    def first(self, problem: Problem, x: Tensor, known: Point | None = None) -> Point:
        """Return the point to start from. `known` is the problem at x, if already evaluated."""
        return known or problem.evaluate(x)

    def nudged(self, problem: Problem, point: Point, seed: int) -> Point:
        """Return a point a small random step away, for a start that has no gradient."""
        return self.first(problem, point.x + nudge(point.x, problem.eps, seed))

    def units(self, problem: Problem, start: Point) -> Tensor | None:
        """Return units for the variables, if the start calls for them and no option is a length in
        the user's own."""
        if not problem.takes_units or getattr(self, "radius", None) is not None:
            return None
        return variable_units(start.x, start.gradient[None])

    def neighbourhood(self, problem: Problem, point: Point, sizes: Tensor) -> Neighbourhood:
        return Neighbourhood(problem, point, sizes)

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        """Return the next point, or None if no better one was found. Changes `state` in place."""
        raise NotImplementedError

    def partway(
        self, problem: Problem, start: Point, end: Point, factors: Sequence[float]
    ) -> Tensor:
        """Return the point at which each tensor has gone its factor's fraction of the way."""
        return problem.layout.between(start.x, end.x, factors)


@dataclass(frozen=True, kw_only=True)
class CurvatureRule(Rule):
    second_order: ClassVar[bool] = True
    curvatures: ClassVar[tuple[str, ...]] = ("auto", "exact", "differences")

    curvature: str = "auto"
    hessian: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        checks.choice("curvature", self.curvature, self.curvatures)
        checks.function("hessian", self.hessian)
        if self.hessian is not None and self.curvature != "auto":
            raise ValueError("hessian takes the place of curvature: give only one of them")

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        problem.curvature, problem.user_hessian = self.curvature, self.hessian
        problem.wants_curvature = self.hessian is None


@dataclass(frozen=True, kw_only=True)
class SolverRule(CurvatureRule):
    """A method with a dense form and a matrix-free one."""

    solvers: ClassVar[tuple[str, str]]

    solver: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("solver", self.solver, ("auto", *self.solvers))

    def is_dense(self, size: int) -> bool:
        return size <= DENSE_BY_DEFAULT if self.solver == "auto" else self.solver == self.solvers[0]

    def check_size(self, size: int) -> None:
        if self.is_dense(size):
            refuse_dense(size, 5_000, f"solver={self.solver!r}", f"solver={self.solvers[1]!r}")


def refuse_dense(size: int, limit: int, method: str, instead: str) -> None:
    if size > limit:
        raise ValueError(
            f"{method} keeps a dense matrix and takes at most {limit:,} variables, "
            f"got {size:,}: use {instead}"
        )


def forcing(length: float, state: State) -> float:
    """Return the relative accuracy for an inner solve.

    It falls with the gradient's `length`, which keeps the outer convergence quadratic, and does
    not depend on the scale of the function.
    """
    largest = state["largest_gradient"] = max(state.get("largest_gradient", 0.0), length)
    previous, state["last_gradient"] = state.get("last_gradient", length), length
    # While the gradient falls slowly the model is poor, and solving it well would be wasted.
    fraction = length / largest
    return max(
        1e-10, min(0.1, math.sqrt(fraction), max(fraction, 0.5 * squared(length / previous)))
    )
