"""ARNT: Newton's method on a manifold, with an adaptive regularization σ in place of a radius.

σ is the gradient's norm times a factor that follows the ratio of actual to predicted decrease.
Cheap Barzilai-Borwein steps come first, for as long as they make fast progress.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checks
from torchopt2.core.flat import Operator, norm
from torchopt2.core.records import State
from torchopt2.core.scalars import squared
from torchopt2.linalg.quasi_newton import limited_sr1
from torchopt2.manifolds.problem import ManifoldSpace, Preconditioner, Site
from torchopt2.optim.base.rule import CurvatureRule, forcing
from torchopt2.optim.riemannian.barzilai_borwein import barzilai_borwein
from torchopt2.optim.riemannian.rule import ManifoldOptimizer, ManifoldRule, newton_cg
from torchopt2.problems.function import FunctionProblem
from torchopt2.problems.smooth import Point, Problem
from torchopt2.problems.sums import QuadraticProblem, SplitPoint, SplitProblem

_WARM_REDUCTION = 1e-4
_PATIENCE = 40  # steps in which the warm start must halve the gradient


@dataclass(frozen=True, kw_only=True)
class ARNTRule(ManifoldRule, CurvatureRule):
    solver: str = "cg"
    warm_start: int | None = None
    expensive: Callable[[Any], Any] | None = None
    history: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("solver", self.solver, ("cg", "barzilai-borwein"))
        if self.warm_start is not None:
            checks.count("warm_start", self.warm_start, minimum=0)
        checks.function("expensive", self.expensive)
        checks.count("history", self.history)

    @property
    def second_order(self) -> bool:  # type: ignore[override]
        return self.expensive is None

    def space(self, problem: Problem) -> ManifoldSpace:
        if self.expensive is not None:
            problem.is_objective = False
            problem = SplitProblem(problem, FunctionProblem(self.expensive, problem.layout))
        return super().space(problem)

    def first(self, problem: Problem, x: Tensor, known: Point | None = None) -> Point:
        whole = self.space(problem).problem
        if known is not None and isinstance(whole, SplitProblem):
            known = whole.complete(known)
        return super().first(problem, x, known)

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        assert isinstance(point, Site)
        space = self.space(problem)
        if not state.get("newton") and self._warming(point, state):
            wanted, problem.wants_curvature = problem.wants_curvature, False
            following = barzilai_borwein(space, point, state)
            problem.wants_curvature = wanted
            if following is not None:
                return following
        state["newton"] = True
        state.setdefault("damping", 1.0)
        state.setdefault("reach", math.inf)
        hessian = self._euclidean_hessian(space, point, state)
        rtol = forcing(point.optimality, state)
        for _ in range(30):
            attempt = _newton_step if self.solver == "cg" else _model_descent
            following, ratio = attempt(self, space, point, hessian, rtol, state)
            factor = 0.25 if ratio > 0.75 else 1 if ratio > 0.25 else 4
            state["damping"] = min(max(factor * state["damping"], 1e-30), 1e30)
            if following is not None:
                return following
        return None

    def _warming(self, site: Site, state: State) -> bool:
        count, length = state.get("count", 0), site.optimality
        if self.warm_start is not None or self.expensive is not None:
            return count < (self.warm_start or 0)
        state["steepest"] = max(state.get("steepest", 0.0), length)
        if length < state.get("halved", math.inf) / 2:
            state.update(halved=length, halved_at=count)
        return (
            length > _WARM_REDUCTION * state["steepest"] and count - state["halved_at"] < _PATIENCE
        )

    def _euclidean_hessian(self, space: ManifoldSpace, site: Site, state: State) -> Operator:
        """Return the model's Hessian. Its secant pairs are Euclidean, and need no transport."""
        if not isinstance(site.ambient, SplitPoint):
            return space.problem.hessian(site.ambient)
        cheap, expensive = site.ambient.parts
        assert isinstance(space.problem, SplitProblem)
        exact = space.problem.first.hessian(cheap)
        secant = limited_sr1(expensive.x, expensive.gradient, self.history, state)
        return lambda v: exact(v) + secant(v)


def _newton_step(
    rule: ARNTRule, space: ManifoldSpace, site: Site, euclidean: Operator, rtol: float, state: State
) -> tuple[Site | None, float]:
    """Search along the step of modified CG. Return the point found and the full step's ratio."""
    product, shift = space.hessian(site, euclidean), state["damping"] * site.optimality
    solution = newton_cg(
        lambda v: product(v).add_(v, alpha=shift),
        site.gradient,
        space.preconditioner(site),
        rtol,
        state["reach"],
        thorough=rule.expensive is not None,
    )
    step, slope = solution.x, float(site.gradient.dot(solution.x))
    quadratic = -2 * (solution.decrease + slope) - shift * squared(norm(step))
    if solution.downhill is not None:  # conjugate to the step, so their terms of the model add up
        direction, curvature = solution.downhill
        downhill_slope = float(site.gradient.dot(direction))
        length = -downhill_slope / max(abs(curvature), shift)
        step, slope = step + length * direction, slope + length * downhill_slope
        quadratic += squared(length) * (curvature - shift)
    fraction, ratios, size = 1.0, [], norm(step)
    for _ in range(4):
        trial = space.visit(site, fraction * step)
        ratios.append(_ratio(space, site, trial, -fraction * (slope + fraction * quadratic / 2)))
        if ratios[-1] > 0.01:
            break
        fraction /= 3
    if size:
        state["reach"] = _next_reach(state["reach"], fraction * size, ratios)
    return trial if ratios[-1] > 0.01 else None, ratios[0]


def _next_reach(reach: float, length: float, ratios: list[float]) -> float:
    """Return how far CG may go next. It would waste most products on steps too long to take."""
    if ratios[0] > 0.75:
        return max(2 * length, min(reach, 10 * length))
    return length * (2 if ratios[-1] > 0.75 else 1 if ratios[-1] > 0.25 else 0.5)


def _model_descent(
    rule: ARNTRule, space: ManifoldSpace, site: Site, euclidean: Operator, rtol: float, state: State
) -> tuple[Site | None, float]:
    """Minimize the regularized Euclidean model over the manifold by Barzilai-Borwein steps."""
    shift = state["damping"] * site.optimality
    model = ManifoldSpace(
        QuadraticProblem(space.problem, site.ambient, euclidean, shift),
        rule.manifold,
        rule.preconditioner,
    )
    end = model.site(model.problem.evaluate(site.x))
    inner: State = {}
    for _ in range(500):
        following = barzilai_borwein(model, end, inner)
        end = following or end
        if following is None or end.optimality <= rtol * site.optimality:
            break
    trial = space.site(space.problem.evaluate(end.x))
    ratio = _ratio(space, site, trial, site.value - end.value)
    return trial if ratio > 0.01 else None, ratio


def _ratio(space: ManifoldSpace, site: Site, trial: Site, predicted: float) -> float:
    if not trial.finite:
        return -math.inf
    noise = space.problem.noise(site.value)
    if max(abs(site.value - trial.value), predicted) <= noise:  # only the gradient can tell
        return 1.0 if trial.optimality < site.optimality else 0.0
    return (site.value - trial.value) / predicted if predicted > 0 else 0.0


class ARNT(ManifoldOptimizer):
    """The adaptive regularized Newton method, on `geoopt.ManifoldParameter`s and ordinary ones.

    Args:
        params, lr, process_group: As for `LBFGS`.
        solver: For the model: "cg", which follows negative curvature, or "barzilai-borwein".
        warm_start: This many Barzilai-Borwein steps come first. By default they go on until they
            slow down or the gradient has fallen by 1e4, and with `expensive` there are none.
        expensive: A function of the point, added to the loss. Its Hessian is never used.
        history: The number of steps in the secant approximation that stands in for that Hessian.
        curvature, hessian: As for `Newton`. They concern the Euclidean Hessian.
        preconditioner: A function of the point x and a tangent vector v that applies an approximate
            inverse Hessian to v. With several parameters, x and v are lists. It must be positive
            definite in the manifold's inner product, and its scale does not matter. Its result is
            projected onto the tangent space.

    After Hu, Milzarek, Wen and Yuan, "Adaptive regularized Newton method for optimization on
    Riemannian manifold". Here the regularization is a factor times the gradient's norm, and
    CG ends at a few times the length of the last step.
    """

    rule = ARNTRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        solver: str = "cg",
        warm_start: int | None = None,
        expensive: Callable[[Any], Any] | None = None,
        history: int = 20,
        curvature: str = "auto",
        hessian: Callable[[Any], Any] | None = None,
        preconditioner: Preconditioner | None = None,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(
            solver=solver,
            warm_start=warm_start,
            expensive=expensive,
            history=history,
            curvature=curvature,
            hessian=hessian,
            preconditioner=preconditioner,
        )
        super().__init__(params, lr, rule, process_group)
