"""The families of methods behind `minimize`: which one a request goes to, and what each refuses."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt2 import optim
from torchopt2.api import several_starts
from torchopt2.core import checks
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import MinimizeResult, Multipliers, Result, Status, Stop
from torchopt2.core.vector import host
from torchopt2.dfo import solve as dfo
from torchopt2.optim.base.descent import Descent
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.base.rule import Rule
from torchopt2.optim.composite.douglas_rachford import douglas_rachford
from torchopt2.optim.composite.proximal import SemismoothRule
from torchopt2.optim.constrained.driver import ConstrainedDriver
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.optim.constrained.state import CommonState
from torchopt2.optim.pdal.optimizer import AugmentedLagrangianRule
from torchopt2.optim.smooth.projected import ProjectedLBFGSRule
from torchopt2.problems.autodiff import looks_smooth
from torchopt2.problems.base import BaseProblem
from torchopt2.problems.bounded import BoundedProblem
from torchopt2.problems.constrained import ConstrainedProblem
from torchopt2.problems.constraints import Bounds, Joined
from torchopt2.problems.differences import FiniteDifferences
from torchopt2.problems.function import FunctionProblem
from torchopt2.problems.linear_loss import LinearLoss, LinearProblem
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Problem
from torchopt2.prox import Box, Regularizer
from torchopt2.prox.composite import for_each
from torchopt2.termination.budget import Budget, Limits

METHODS: dict[str, type[Rule]] = {
    "drsom": optim.DRSOM.rule,
    "gd": optim.GradientDescent.rule,
    "cg": optim.NonlinearCG.rule,
    "bfgs": optim.BFGS.rule,
    "lbfgs": optim.LBFGS.rule,
    "newton": optim.Newton.rule,
    "trust-region": optim.TrustRegion.rule,
    "cubic": optim.CubicNewton.rule,
    "bcd": optim.BlockCoordinateDescent.rule,
}
CONSTRAINED: dict[str, type[ConstrainedRule]] = {
    "sqp": optim.PenaltySQP.rule,
    "pdal": optim.AugmentedLagrangian.rule,
}
RIEMANNIAN: dict[str, type[Rule]] = {
    "arnt": optim.ARNT.rule,
    "rdrsom": optim.RiemannianDRSOM.rule,
    "rlbfgs": optim.RiemannianLBFGS.rule,
}
NAMES = (*METHODS, *CONSTRAINED, *RIEMANNIAN, "projected-lbfgs", "ssn", "solnp")
P = TypeVar("P", bound=BaseProblem)
_NEWTON_SIZES = range(31, 1001)
_CONSTRAINTS = ("ineq", "eq", "bounds")


@dataclass
class Request:
    """The arguments of `minimize`.

    Attributes:
        has_derivatives: None of the functions needs differences.
        multipliers: Those of `start`.
    """

    fun: Any
    x0: Any
    layout: Layout
    method: str | None
    ineq: Callable[[Any], Any] | None
    eq: Callable[[Any], Any] | None
    bounds: Any
    regularizer: Any
    manifold: Any
    second_order: bool | None
    limits: Limits
    options: dict[str, Any]
    budget: Budget = field(default_factory=Budget)
    differences: FiniteDifferences | None = None
    has_derivatives: bool = True
    multipliers: Multipliers | None = None

    def counted(self, problem: P) -> P:
        """Return the problem, which now counts its evaluations in this request's budget."""
        problem.budget, problem.foreign_differences = self.budget, self.differences
        return problem

    @property
    def start(self) -> Tensor:
        return self.layout.flatten(self.x0).detach()

    def given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def refuse(self, names: Collection[str], reason: str) -> None:
        for name in self.given(*names):
            if getattr(self, name) is not False:
                raise ValueError(f"{name} cannot be honoured {reason}")

    def require(self, methods: Collection[str], name: str, mend: str) -> None:
        if self.method is not None and self.method not in methods:
            raise ValueError(f"{name} cannot be honoured by method={self.method!r}: use {mend}")


def run(request: Request) -> Result:
    method, parts = request.method, request.layout.parts(request.x0)
    if method is not None:
        checks.choice("method", method, NAMES)
    if request.manifold is None and any(map(is_curved, parts)):
        request.manifold = [getattr(part, "manifold", None) for part in parts]
    if request.layout.arrays or method == "solnp":
        return _derivative_free(request)
    if request.manifold is not None or method in RIEMANNIAN:
        if "starts" in request.options:
            raise ValueError("starts cannot be honoured on a manifold: loop over manifold.random")
        return _riemannian(request)
    if "starts" in request.options and not (request.given("ineq", "eq") or method in CONSTRAINED):
        options = dict(request.options)
        return several_starts.best_of(
            several_starts.taken(options),
            lambda x0, limits: run(replace(request, x0=x0, limits=limits, options=options)),
            request.x0,
            request.layout,
            request.limits,
        )
    if request.regularizer is not None or method == "ssn":
        return _composite(request)
    alone = request.given(*_CONSTRAINTS) == ["bounds"]
    by_default = method is None and request.options.keys() <= {"history"}
    if method == "projected-lbfgs" or (alone and (by_default or method == "lbfgs")):
        return _bounded(request)
    if request.given(*_CONSTRAINTS) or method in CONSTRAINED:
        return _constrained(request)
    return _smooth(request)


def choose(method: str | None, size: int, options: dict[str, Any]) -> tuple[str, Rule]:
    """Return the name and the rule of a method for a smooth function without constraints."""
    if method is None:
        method = "bfgs" if size <= DENSE_BY_DEFAULT and "history" not in options else "lbfgs"
        if options.keys() & {"hessian", "curvature", "solver", "radius"}:
            method = "trust-region"
    checks.choice("method", method, METHODS)
    return method, METHODS[method].build(f"method={method!r}", options)


def _smooth(r: Request) -> Result:
    method, rule = choose(r.method, r.layout.size, r.options)
    driver = Descent(
        r.counted(FunctionProblem(r.fun, r.layout)), rule, r.limits, method, r.second_order
    )
    return driver.solve(r.start)


def _riemannian(r: Request) -> Result:
    r.require(RIEMANNIAN, "manifold", "'arnt' or 'rdrsom'")
    r.refuse(
        [*_CONSTRAINTS, "regularizer"], "on a manifold: state the manifold as eq, and use 'sqp'"
    )
    large = r.layout.size > DENSE_BY_DEFAULT and r.options.keys() <= {"history", "preconditioner"}
    method = r.method or ("rlbfgs" if large else "arnt")
    options = {**r.options, "manifold": r.layout.each("manifold", r.manifold)}
    rule = RIEMANNIAN[method].build(f"method={method!r}", options)
    driver = Descent(
        r.counted(FunctionProblem(r.fun, r.layout)), rule, r.limits, method, r.second_order
    )
    return driver.solve(r.start)


def _composite(r: Request) -> Result:
    r.require(["ssn"], "regularizer", "'ssn'")
    r.refuse(["ineq", "eq"], "by method='ssn': add the regularizer's value to fun, and use 'sqp'")
    r.refuse(["second_order"], "by method='ssn'")
    regularizer, layout = r.regularizer, r.layout
    if regularizer is not None:
        r.refuse(["bounds"], "beside a regularizer: write one Regularizer for both")
    elif r.bounds is not None:
        sides = map(layout.split, Bounds.of(r.bounds, layout))
        regularizer = [Box(*pair) for pair in zip(*sides, strict=True)]
    parts = for_each(regularizer, layout)
    if isinstance(r.fun, Regularizer):
        return douglas_rachford(r.fun, parts, layout, r.start, r.limits, r.options)
    rule = SemismoothRule.build("method='ssn'", {**r.options, "regularizer": parts})
    known = isinstance(r.fun, LinearLoss) and rule.hessian is None and rule.curvature == "auto"
    problem: Problem = (
        LinearProblem(r.fun, layout, r.x0) if known else FunctionProblem(r.fun, layout)
    )
    return Descent(r.counted(problem), rule, r.limits, "ssn", r.second_order).solve(r.start)


def _bounded(r: Request) -> Result:
    r.refuse(["ineq", "eq"], "by method='projected-lbfgs': use 'sqp' or 'pdal'")
    rule = ProjectedLBFGSRule.build("method='projected-lbfgs'", r.options)
    bounds = Bounds.of((None, None) if r.bounds is None else r.bounds, r.layout)
    problem = r.counted(BoundedProblem(r.fun, r.layout, bounds))
    result = Descent(problem, rule, r.limits, "projected-lbfgs", r.second_order).solve(r.start)
    if result.status is Status.stalled and r.method is None and not r.second_order:
        return _past_a_kink(r, result, result.x)
    last = replace(result.history[-1], x=result.x, fun=result.fun, optimality=result.optimality)
    return MinimizeResult.of(result, final=last, best=last, most_feasible=last)


def _past_a_kink(r: Request, first: Result, x0: Any) -> Result:
    """Go on from x0 after a stall, with the method that takes functions which are not smooth."""
    nit, seconds, limits = first.nit, first.history[-1].seconds, r.limits
    limits = replace(
        limits,
        max_iter=limits.max_iter and max(1, limits.max_iter - nit),
        time_limit=limits.time_limit and max(0.0, limits.time_limit - seconds),
    )
    if limits.max_evals is not None and first.nfev >= limits.max_evals:
        return first
    result = _constrained(replace(r, x0=x0, method="sqp", multipliers=None, limits=limits))
    later = [
        replace(iterate, nit=nit + iterate.nit, seconds=seconds + iterate.seconds)
        for iterate in result.history
    ]
    method = f"{first.method}+{result.method}"
    return replace(result, method=method, nit=nit + result.nit, history=first.history + later[1:])


def _constrained(r: Request) -> Result:
    for name in r.given(*_CONSTRAINTS):
        r.require(CONSTRAINED, name, "'sqp' or 'pdal'")
    problem = r.counted(
        ConstrainedProblem(Joined(r.fun, r.ineq, r.eq), r.layout, r.bounds, r.limits.tol)
    )
    problem.earlier, started = r.multipliers, time.perf_counter()
    r.budget.allow(r.limits, started)
    either = r.method is None and not r.second_order and r.options.keys() <= _options("sqp")
    smooth = either and _is_smooth(r, problem)
    newton = problem.structure is not None or (smooth and r.layout.size in _NEWTON_SIZES)
    method = r.method or ("sqp" if either and not newton else "pdal")
    if method == "sqp":
        r.refuse(["second_order"], "at every size, or at a kink, by method='sqp': use 'pdal'")
        problem.structure = None
    rule = CONSTRAINED[method].build(f"method={method!r}", r.options)
    spent = time.perf_counter() - started
    driver = ConstrainedDriver(problem, rule, r.limits, method, r.second_order is not False, spent)
    result = driver.solve(r.start)
    failed = result.status in (Status.stalled, Status.numerical_error)
    # On a large smooth problem, "sqp" would only be slow to fail as well.
    hopeless = smooth and r.layout.size not in _NEWTON_SIZES
    if hopeless or not (either and method == "pdal" and failed):
        return result
    return _past_a_kink(r, result, result.x if smooth else r.x0)  # on many kinks it starts badly


def _options(method: str) -> set[str]:
    return {option.name for option in fields(CONSTRAINED[method])}


@torch.no_grad()
@at_full_precision
def _is_smooth(r: Request, problem: ConstrainedProblem) -> bool:
    """Return whether a problem that is not tiny has no operation with a kink, and give it its
    `structure` if it is sparse. That takes a call or two."""
    fits = r.layout.size >= _NEWTON_SIZES.start and r.options.keys() <= _options("pdal")
    if not fits or r.limits.max_evals in (1, 2) or not bool(r.start.isfinite().all()):
        return False
    sample = problem.sample(r.start.to(problem.layout.dtype))
    smooth = sample.graphs is not None and looks_smooth([graph.output for graph in sample.graphs])
    if sample.finite and r.has_derivatives:
        with suppress(Stop):  # the solve meets the same limit, and reports it
            AugmentedLagrangianRule().is_sparse(problem, sample, CommonState())
    return smooth


def _derivative_free(r: Request) -> Result:
    r.refuse(
        ["regularizer", "manifold", "second_order"], "by method='solnp', which has only values"
    )
    function = Joined(r.fun, r.ineq, r.eq)
    return dfo.solve(function, r.layout, host(r.start), r.bounds, r.limits, r.options)
