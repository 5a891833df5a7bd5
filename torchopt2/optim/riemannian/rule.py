"""What the methods on manifolds share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchopt2.closures.calls import Closure
from torchopt2.core import checks
from torchopt2.core.flat import Operator, noise_like, norm
from torchopt2.linalg.cg import CGResult, conjugate_gradient
from torchopt2.manifolds.factored import FactoredSpace
from torchopt2.manifolds.problem import ManifoldSpace, Preconditioner, Pullback, Site
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.neighbourhood import Neighbourhood
from torchopt2.optim.base.rule import Rule
from torchopt2.optim.stochastic import manifolds
from torchopt2.problems.function import FunctionProblem
from torchopt2.problems.probes import Outlook, has_run_away
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem
from torchopt2.problems.units import nudge
from torchopt2.termination import measures


@dataclass(frozen=True, kw_only=True)
class ManifoldRule(Rule):
    """A method on a manifold, whose points are `Site`s."""

    optimality_name = "Riemannian gradient's norm"

    manifold: Any = None
    """The manifold of each tensor."""
    preconditioner: Preconditioner | None = None

    def __post_init__(self) -> None:
        super().__post_init__()  # type: ignore[misc]
        checks.function("preconditioner", self.preconditioner)

    def space(self, problem: Problem) -> ManifoldSpace:
        problem.is_objective = False
        factored = isinstance(problem, FunctionProblem) and FactoredSpace.takes(
            problem, self.manifold
        )
        kind = FactoredSpace if factored else ManifoldSpace
        return kind(problem, self.manifold, self.preconditioner)

    def first(self, problem: Problem, x: Tensor, known: Point | None = None) -> Point:
        space = self.space(problem)
        if known is None:
            space.check(x, "x0")
            chart = space.chart(x)
            known = space.problem.evaluate(chart.move(chart.pull(torch.zeros_like(x))))
        return space.site(known)

    def nudged(self, problem: Problem, point: Point, seed: int) -> Point:
        chart = self.space(problem).chart(point.x)
        step = chart.pull(noise_like(point.x, seed))
        step *= norm(nudge(point.x, problem.eps, seed)) / (norm(chart.tangent(step)) or 1.0)
        return self.first(problem, chart.move(step))

    def units(self, problem: Problem, start: Point) -> Tensor | None:
        """Return None, since a manifold has its own metric."""
        return None

    def neighbourhood(self, problem: Problem, point: Point, sizes: Tensor) -> Neighbourhood:
        assert isinstance(point, Site)
        return _Tangent(self.space(problem), point, sizes)

    def partway(
        self, problem: Problem, start: Point, end: Point, factors: Sequence[float]
    ) -> Tensor:
        assert isinstance(start, Site) and isinstance(end, Site) and end.step is not None
        pairs = zip(factors, problem.layout.split(end.step, widened=True), strict=True)
        x = start.chart.move(problem.layout.join([factor * part for factor, part in pairs]))
        return torch.where(x.isfinite().all(), x, start.x)


def newton_cg(
    hessian: Operator,
    gradient: Tensor,
    preconditioner: Operator | None,
    rtol: float,
    radius: float,
    *,
    thorough: bool = False,
) -> CGResult:
    """Run CG for a Newton step. Unless `thorough`, or the problem is small, it also ends once its
    iterations gain little."""
    return conjugate_gradient(
        hessian,
        -gradient,
        rtol=rtol,
        max_iter=min(300, 20 + 2 * len(gradient)),
        radius=radius,
        precondition=preconditioner,
        stagnation=0.0 if thorough or len(gradient) <= DENSE_BY_DEFAULT else 0.25,
    )


class _Tangent(Neighbourhood):
    """Steps are in the site's coordinates, which have no units of their own, so only norms count.
    Their size is that of a step as long as the point has ever been."""

    dense = _has_matrix = False

    def __init__(self, space: ManifoldSpace, site: Site, sizes: Tensor) -> None:
        probe = site.chart.project(noise_like(site.gradient, 0))
        size = norm(sizes) / (norm(site.chart.tangent(probe)) or 1.0)
        super().__init__(Pullback(space, site), site, torch.full_like(probe, size))
        self._space, self._site, self.problem.is_objective = space, site, False

    @cached_property
    def stationarity(self) -> measures.Stationarity:
        length, size = self._site.optimality, self.sizes[:1]
        rate = norm(self.rates) + length if length else 0.0
        return measures.stationarity(0 * size + length, 0 * size + rate, size, self.tolerances)

    def inherit(self, earlier: Self) -> None:
        self.rates = earlier.rates

    def step_lengths(self, step: Tensor) -> list[float]:
        return [measures.relative(step, self.sizes)] * 2

    def look_ahead(self, start: Point) -> Outlook:
        """Go by the iterates alone, since a manifold has no straight rays."""
        return Outlook(has_run_away(self.trajectory_from(start), self.tolerances), False)

    def visit(self, step: Tensor) -> Point:
        return self._space.visit(self._site, self._site.chart.project(step))


class ManifoldOptimizer(RuleOptimizer):
    """Takes each parameter's manifold from the parameter. One that has none is Euclidean."""

    takes_manifolds = True

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        manifolds.check_group(group)

    def _begin(self, closure: Closure | None) -> Closure | None:
        if self.options["step"] == 0:  # they may have been initialized since
            manifolds.check_points(self.param_groups)
        return super()._begin(closure)

    def _rule(self, params: Sequence[Tensor] = ()) -> Rule:
        rule = super()._rule()
        assert isinstance(rule, ManifoldRule)
        return replace(rule, manifold=[getattr(p, "manifold", None) for p in params])
