"""The iteration of Levenberg-Marquardt, the choice of its linear solver, and its end."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.records import State
from torchopt2.core.vector import host
from torchopt2.derivatives.assembly import pattern_of
from torchopt2.linalg.saddle import NotSparse
from torchopt2.linalg.spectrum import Direction, is_definite
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import Rule, refuse_dense
from torchopt2.optim.base.trust_step import trust_step
from torchopt2.optim.smooth.least_squares.cholesky import CholeskyModel
from torchopt2.optim.smooth.least_squares.linearized import SVDModel
from torchopt2.optim.smooth.least_squares.matrix_free import MatrixFreeModel, gauss_newton
from torchopt2.optim.smooth.least_squares.model import accelerated
from torchopt2.optim.smooth.least_squares.sparse import SparseModel
from torchopt2.optim.smooth.projected import BoundedNeighbourhood, BoundedRule
from torchopt2.problems.fit_structure import FitStructure
from torchopt2.problems.network.jacobian import MOST_ENTRIES, RowJacobian
from torchopt2.problems.network.samples import Samples
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem

_LARGEST_JACOBIAN = 10**8
_LARGE = 5_000  # variables, beyond which CG is tried before a sparse factor
_FEW = 30  # variables, so that a pass through the function for each of them is cheap


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardtRule(Rule):
    solver: str = "auto"

    def __post_init__(self) -> None:
        checks.choice("solver", self.solver, ("auto", "cholesky", "dense", "sparse", "cg"))

    def check_size(self, size: int) -> None:
        if self.solver == "dense":
            refuse_dense(size, 10_000, "solver='dense'", "solver='cg'")

    def iterate(self, problem: Any, point: Point, state: State) -> Point | None:
        residual = problem.residual_graph(point).output.detach()
        model = self._model(problem, point, residual, state)
        first = isinstance(model, SVDModel) and "radius" not in state
        if first and (near := _fit_linear_variables(problem, point, model)):
            return near
        if state.get("solver") != (name := type(model).__name__):  # each has a norm of its own
            state["solver"], state["radius"] = name, model.radius
        propose = partial(accelerated, problem, point, residual, model)
        radius = state.get("radius") or model.radius
        return trust_step(problem, point, state, propose, radius, soft=model.soft)

    def _model(self, problem: Any, point: Point, residual: Tensor, state: State) -> Any:
        if (J := self._network_jacobian(problem, point)) is not None:
            problem.searched = True
            return CholeskyModel(problem, point.x, J, residual, state)
        if self._sparse_jacobian(problem, point, state) is not None:
            state["pattern"] = problem.structure.derivative.saved()
            return SparseModel(problem, point, state)
        if self._is_dense(problem, len(residual)):
            return SVDModel(problem, point, state)
        return MatrixFreeModel(problem, point, state, self._tries_cg(problem, state))

    def _tries_cg(self, problem: Any, state: State) -> bool:
        """Return whether CG goes first. A large factor may cost far more than it needs in all."""
        given = getattr(problem, "sparsity", None) is not None or problem.has_differences
        decided = problem.searched or problem.shared or state.get("slow") or "residuals" in state
        return self.solver == "auto" and problem.size > _LARGE and not (given or decided)

    def _network_jacobian(self, problem: Any, point: Point) -> RowJacobian | None:
        always, J = self.solver == "cholesky", None
        large = self.solver == "auto" and problem.size > DENSE_BY_DEFAULT
        plain = not problem.shared and point.bound_multipliers is None
        if plain and (always or (large and getattr(problem, "sparsity", None) is None)):
            problem.samples = problem.samples or Samples()
            J = problem.samples.jacobian(problem, problem.residual_graph(point), always)
        if always and J is None:
            raise ValueError(
                "solver='cholesky' needs one process and no bounds, and outside linear layers a "
                f"Jacobian of at most {MOST_ENTRIES:,} entries: use solver='cg'"
            )
        return J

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
        if wanted and not (problem.shared or problem.searched or self._tries_cg(problem, state)):
            shape = len(problem.residual_graph(point).output), problem.size
            saved = state.get("pattern")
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
            return self._truncated(gauss_newton(self.problem, self.point), effort)
        kind = SVDModel if self._dense else SparseModel
        proposal = kind(self.problem, self.point, {}).within(math.inf)
        return NewtonStep(proposal.step, proposal.decrease)

    def nonpositive_directions(self, effort: int = 100) -> list[Direction]:
        """These come from the true Hessian, since the linearized residual cannot curve down.

        By differences it costs more than the fit, so it is then taken only where J loses rank.
        """
        if self.point.value == 0:
            return []
        inexact = self.problem.has_differences or self.problem.curvature == "differences"
        if inexact and self._dense:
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
