"""The linearized residual from products alone, by truncated conjugate gradients."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.records import State
from torchopt2.optim.base.rule import forcing
from torchopt2.optim.base.trust_step import Proposal, first_radius, steihaug
from torchopt2.optim.smooth.least_squares.linearized import projected
from torchopt2.optim.smooth.least_squares.model import Model
from torchopt2.problems.autodiff import NoDoubleBackward, differentiate
from torchopt2.problems.base import Graph
from torchopt2.problems.smooth import Point

_SLOW = 100  # products in one iteration, which cost about as much as the search for a pattern


class MatrixFreeModel(Model):
    """Its steps are not corrected, since a correction would cost as much as a new step.

    Args:
        on_trial: A sparse factor takes over if CG proves slow, so no solve need be long.
    """

    def __init__(self, problem: Any, point: Point, state: State, on_trial: bool) -> None:
        self._problem, self._point, self.radius = problem, point, first_radius(point)
        self._state, self._plain, self._count = state, gauss_newton(problem, point), 0
        rtol = forcing(norm(point.gradient), state)
        self._within = steihaug(self._product, point, rtol, _SLOW if on_trial else None)

    def _product(self, vector: Tensor) -> Tensor:
        self._count += 1
        self._state["products"] = self._state.get("products", 0) + 1
        self._state["slow"] = self._count >= _SLOW or self._state["products"] >= 10 * _SLOW
        return self._plain(vector)

    def propose(self, radius: float) -> Proposal:
        if self._point.bound_multipliers is None:
            return self._within(radius)
        return projected(self._within, self._product, self._problem.bounds, self._point, radius)


def gauss_newton(problem: Any, point: Point) -> Operator:
    """Return the function that multiplies a vector by JᵀJ, on the variables that are free."""
    free = None if point.bound_multipliers is None else problem.free(point)
    graphs: list[Graph] = []

    def product(vector: Tensor) -> Tensor:
        problem.budget.check_time()
        graph = problem.residual_graph(point)
        try:
            if not graphs or graphs[0] is not graph:
                graphs[:] = graph, problem.transposed(graph)
            (image,) = differentiate([graphs[1].output], graphs[1].inputs, [vector])
        except NoDoubleBackward as error:
            raise ValueError(
                "solver='cg' needs a residual with a double backward: use solver='dense'"
            ) from error
        return problem.finite(problem.average(problem.pull(graph, image)))

    return product if free is None else lambda vector: free * product(free * vector)
