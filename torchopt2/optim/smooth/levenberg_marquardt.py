"""Levenberg-Marquardt, in Moré's form: the Gauss-Newton model within a trust region."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.core import checks
from torchopt2.core.flat import Operator, norm
from torchopt2.core.records import State
from torchopt2.core.vector import host
from torchopt2.derivatives.assembly import pattern_of
from torchopt2.linalg.saddle import NotSparse
from torchopt2.linalg.spectrum import Direction, is_definite
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import Rule, forcing, refuse_dense
from torchopt2.optim.base.trust_step import Proposal, first_radius, steihaug, trust_step
from torchopt2.optim.smooth.linearized import SVDModel, projected
from torchopt2.optim.smooth.projected import BoundedNeighbourhood, BoundedRule
from torchopt2.optim.smooth.sparse_model import SparseModel
from torchopt2.problems.autodiff import NoDoubleBackward, differentiate
from torchopt2.problems.base import Graph
from torchopt2.problems.fit_structure import FitStructure
from torchopt2.problems.function import flat_residual
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem

_LARGEST_JACOBIAN = 10**8
_FEW = 30  # variables, so that a pass through the function for each of them is cheap


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardtRule(Rule):
    solver: str = "auto"

    def __post_init__(self) -> None:
        checks.choice("solver", self.solver, ("auto", "dense", "sparse", "cg"))

    def check_size(self, size: int) -> None:
        if self.solver == "dense":
            refuse_dense(size, 10_000, "solver='dense'", "solver='cg'")

    def iterate(self, problem: Any, point: Point, state: State) -> Point | None:
        propose: Callable[[float], Proposal]
        if self._sparse_jacobian(problem, point, state) is not None:
            sparse = SparseModel(problem, point, state)
            propose, radius = sparse.propose, sparse.radius
            state["pattern"] = problem.structure.derivative.saved()
        elif self._is_dense(problem, len(problem.residual_graph(point).output)):
            model = SVDModel(problem, point, state)
            if "radius" not in state and (near := _fit_linear_variables(problem, point, model)):
                return near
            propose, radius = model.propose, model.radius
        else:
            product, radius = _gauss_newton(problem, point), first_radius(point)
            propose = steihaug(product, point, forcing(norm(point.gradient), state))
            if point.bound_multipliers is not None:
                propose = partial(projected, propose, product, problem.bounds, point)
        return trust_step(problem, point, state, propose, state.get("radius") or radius)

    def neighbourhood(self, problem: Any, point: Point, sizes: Tensor) -> Neighbourhood:
        J = self._sparse_jacobian(problem, point, {})
        dense = J is None and self._is_dense(problem, len(problem.residual_graph(point).output))
        kind = _GaussNewton if point.bound_multipliers is None else _BoundedGaussNewton
        return kind(problem, point, sizes, dense, J)

    def _sparse_jacobian(self, problem: Any, point: Point, state: State) -> csr_array | None:
        """Return the Jacobian if it is sparse and its factor affordable. An optimizer's `state`
        spares it the search at each step."""
        always = self.solver == "sparse" or getattr(problem, "sparsity", None) is not None
        wanted = self.solver in ("auto", "sparse") and (always or problem.size > DENSE_BY_DEFAULT)
        if wanted and not problem.shared and not problem.searched:
            shape, saved = (
                (len(problem.residual_graph(point).output), problem.size),
                state.get("pattern"),
            )
            if saved is not None and state["residuals"] == shape[0]:
                problem.structure = FitStructure(problem, pattern_of(saved, shape))
            elif "residuals" not in state:
                problem.structure = FitStructure.find(problem, point, always)
            problem.searched, state["residuals"] = True, shape[0]
        try:
            J = problem.structure and problem.structure.jacobian(point)
        except NotSparse:
            J = problem.structure = None
        if J is None:
            state.pop("pattern", None)
            if self.solver == "sparse":
                raise ValueError(
                    "solver='sparse' needs one process, and a Jacobian whose factor is affordable: "
                    "use solver='cg'"
                )
        return J

    def _is_dense(self, problem: Problem, residuals: int) -> bool:
        entries = residuals * problem.size
        if self.solver == "dense" and (entries > _LARGEST_JACOBIAN or problem.shared):
            raise ValueError(
                f"solver='dense' takes a Jacobian of at most {_LARGEST_JACOBIAN:,} entries on one "
                f"process, and this one is {residuals:,} by {problem.size:,}: use solver='cg'"
            )
        most = 10**7 if problem.size <= _FEW else 10**6
        small = problem.size <= 500 and entries <= most and not problem.shared
        return self.solver == "dense" or (self.solver == "auto" and small)


class _GaussNewton(Neighbourhood):
    """The surroundings of a point, modelled by the linearized residual."""

    def __init__(
        self, problem: Any, point: Point, sizes: Tensor, dense: bool, sparse: csr_array | None
    ) -> None:
        super().__init__(problem, point, sizes)
        self._dense, self._sparse = dense, sparse

    @property
    def dense(self) -> bool:
        return self._dense

    @cached_property
    def rates(self) -> Tensor:
        if self._sparse is not None:
            moduli, free = abs(self._sparse), self._free()
            free = torch.ones_like(self.sizes) if free is None else free
            return self.sizes.new_tensor(moduli @ host(self.sizes * free) @ moduli) * free
        if not self._dense:
            return self._sampled_rates()
        return self._gram.abs().to(self.sizes) @ self.sizes

    @cached_property
    def _gram(self) -> Tensor:
        """JᵀJ among the free variables."""
        problem: Any = self.problem
        J, free = problem.jacobian_of(problem.residual_graph(self.point)), self._free()
        J = J if free is None else J * free
        return J.T @ J

    def newton(self, effort: int) -> NewtonStep:
        if not self._dense and self._sparse is None:
            return self._truncated(_gauss_newton(self.problem, self.point), effort)
        kind = SVDModel if self._dense else SparseModel
        proposal = kind(self.problem, self.point, {}).within(math.inf)
        return NewtonStep(proposal.step, proposal.decrease)

    def nonpositive_directions(self, effort: int = 100) -> list[Direction]:
        """These come from the true Hessian, since the linearized residual cannot curve down.

        By differences it costs more than the fit, so it is then taken only where J loses rank.
        """
        if self.point.value == 0:
            return []
        if self.problem.has_differences and self._dense:
            free = (
                torch.ones_like(self.sizes, dtype=torch.bool)
                if self.bounds is None
                else self._free()
            )
            if is_definite(self._gram[None], free[None], self.tolerances.curvature):  # type: ignore[index]
                return []
        return super().nonpositive_directions(effort)


class _BoundedGaussNewton(_GaussNewton, BoundedNeighbourhood):
    """The same within bounds."""


@dataclass(frozen=True, kw_only=True)
class BoundedLevenbergMarquardtRule(LevenbergMarquardtRule, BoundedRule):
    """The same for a `BoundedResidualProblem`."""


def _fit_linear_variables(problem: Any, point: Point, model: SVDModel) -> Point | None:
    """Return the fit of the linear variables. A robust loss hides them, so it is left out."""
    if problem.size > _FEW:
        return None
    if (shrink := getattr(problem, "shrink", None)) is None:
        return model.fit_linear_variables()
    try:
        problem.shrink = None
        near = SVDModel(problem, problem.evaluate(point.x), {}).fit_linear_variables()
    finally:
        problem.shrink = shrink
    near = near and problem.evaluate(near.x)
    return near if near and near.finite and near.value < point.value else None


def _gauss_newton(problem: Any, point: Point) -> Operator:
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


class LevenbergMarquardt(RuleOptimizer):
    """Minimizes half the squared norm of the residual that the closure returns.

    The residual is a real or complex tensor, or a list or dict of them. The closure need not call
    `backward()`, and `step` returns the half squared norm.

    Args:
        params, lr, process_group: As for `LBFGS`.
        solver: "dense", "sparse", "cg" (matrix-free), or "auto". That is sparse for more than 100
            variables if the Jacobian is, and otherwise dense for up to 500 variables and a million
            entries of the Jacobian, or 30 variables and ten million.

    After Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978), with an SVD
    in place of QR. "sparse" finds the step in a subspace, from a sparse factor on the host.
    "cg" takes truncated steps, and does not scale by the Jacobian's columns.
    Where the data dwarf the model at the start, "dense" first fits the linear variables alone.
    """

    rule = LevenbergMarquardtRule

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, solver: str = "auto", process_group: Any = "auto"
    ) -> None:
        rule = self.rule(solver=solver)
        super().__init__(params, lr, rule, process_group)

    def _begin(self, closure: Closure | None) -> Closure:
        return Adapter(
            closure, self._context, "the residual", flat_residual, lambda r: r.dot(r) / 2
        )
