"""The front doors for problems given as functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from torchopt2 import optim
from torchopt2.core import checks
from torchopt2.core.constrained_problem import ConstrainedProblem
from torchopt2.core.constraints import Bounds, Constrained
from torchopt2.core.function_problem import FunctionProblem, ResidualProblem
from torchopt2.core.layout import Layout
from torchopt2.core.optimizer import is_curved
from torchopt2.core.problem import DENSE_BY_DEFAULT, Problem
from torchopt2.core.result import Iterate, Result
from torchopt2.core.stopping import Limits
from torchopt2.optim.constrained_driver import solve_constrained
from torchopt2.optim.constrained_rule import ConstrainedRule
from torchopt2.optim.driver import solve
from torchopt2.optim.linear_loss import LinearLoss, LinearProblem
from torchopt2.optim.proximal import SemismoothRule
from torchopt2.optim.rule import Rule
from torchopt2.prox import Box, Regularizer
from torchopt2.prox.composite import for_each
from torchopt2.prox.douglas_rachford import douglas_rachford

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
_NAMES = (*METHODS, *CONSTRAINED, *RIEMANNIAN, "ssn")


def minimize(
    fun: Callable[[Any], Any],
    x0: Any,
    method: str | None = None,
    *,
    ineq: Callable[[Any], Any] | None = None,
    eq: Callable[[Any], Any] | None = None,
    bounds: Any = None,
    regularizer: Any = None,
    manifold: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    second_order: bool | None = None,
    **options: Any,
) -> Result:
    """Find a local minimum of a function written with torch.

    Args:
        fun: Maps a point to a scalar tensor. It may return NaN or infinity outside its domain.
        x0: The start: a real or complex tensor of any shape, or a dict of them. Never changed.
        method: "bfgs", "lbfgs", "trust-region", "newton", "cubic", "drsom", "cg", "gd" or "bcd".
            By default the first for up to 100 variables, and the second for more. With
            constraints or bounds: "sqp" (the default), which also takes kinks, or "pdal".
        ineq, eq: Functions whose values must be at most zero, and zero. Each returns a tensor, or
            a list or dict of them. With `method` named, `fun` may return a `Constrained` instead.
        bounds: `(lower, upper)`. Each is None, a number, or tensors that broadcast to those of x0.
        regularizer: One from `to2.prox`, added to `fun` for each tensor, or a dict of them like
            x0. The method is "ssn". `fun` may then be a regularizer too.
        manifold: One of geoopt's or of `to2.manifolds` for each tensor, or a dict of them like x0.
            By default that of each `ManifoldTensor`. The methods are "arnt" (the default for up to
            100 variables), "rlbfgs" (for more) and "rdrsom".
        tol: Bounds the largest entry of the gradient, or of the KKT or prox residual. 1e-6 in
            float64 and 1e-4 in float32.
        max_iter, max_evals, time_limit: Limits on iterations (50,000 by default), on calls of
            `fun`, and on seconds.
        callback: Gets an `Iterate` after each iteration, and returns True to stop.
        progress: Show a progress bar.
        second_order: Stop only where Lanczos finds no eigenvalue of the Hessian below -√tol, and
            otherwise follow it. On by default for the methods that use curvature, and for
            the default method on up to 100 variables.
        options: Those of the method's Optimizer class.
    """
    if second_order is not None:
        checks.flag("second_order", second_order)
    limits, layout = (
        Limits(tol, max_iter, max_evals, time_limit, callback, progress),
        Layout(x0, "x0"),
    )
    _required("fun", fun)
    given = [name for name, v in (("ineq", ineq), ("eq", eq), ("bounds", bounds)) if v is not None]
    if manifold is None and any(map(is_curved, layout.parts(x0))):
        manifold = [getattr(part, "manifold", None) for part in layout.parts(x0)]
    if manifold is not None or (isinstance(method, str) and method in RIEMANNIAN):
        if method is None:
            large = layout.size > DENSE_BY_DEFAULT and options.keys() <= {"history"}
            method = "rlbfgs" if large else "arnt"
        _check_riemannian(method, given + ["regularizer"] * (regularizer is not None))
        options["manifold"] = layout.each("manifold", manifold)
        rule: Rule = RIEMANNIAN[method].build(f"method={method!r}", options)
        start = layout.flatten(x0).detach()
        return solve(FunctionProblem(fun, layout), rule, start, limits, method, second_order)
    if regularizer is not None or method == "ssn":
        _check_composite(method, [name for name in given if name != "bounds"], second_order)
        if bounds is not None:
            regularizer = _box(bounds, regularizer, layout)
        return _solve_composite(fun, x0, layout, regularizer, limits, options)
    if given or (isinstance(method, str) and method in CONSTRAINED):
        method, constrained = _choose_constrained(method, given, options, second_order)
        joint = ConstrainedProblem(_joined(fun, ineq, eq), layout, bounds, tol)
        start = layout.flatten(x0).detach()
        return solve_constrained(
            joint, constrained, start, limits, method, second_order is not False
        )
    if method is None and second_order is None and layout.size <= DENSE_BY_DEFAULT:
        second_order = True
    method, rule = choose(method, layout.size, options)
    problem = FunctionProblem(fun, layout)
    return solve(problem, rule, layout.flatten(x0).detach(), limits, method, second_order)


def choose(method: str | None, size: int, options: dict[str, Any]) -> tuple[str, Rule]:
    if method is None:
        method = "bfgs" if size <= DENSE_BY_DEFAULT and "history" not in options else "lbfgs"
        if options.keys() & {"hessian", "curvature", "solver", "radius"}:
            method = "trust-region"
    checks.choice("method", method, _NAMES)
    return method, METHODS[method].build(f"method={method!r}", options)


def _check_riemannian(method: str, given: list[str]) -> None:
    if checks.choice("method", method, _NAMES) not in RIEMANNIAN:
        raise ValueError(
            f"manifold cannot be honoured by method={method!r}: use 'arnt' or 'rdrsom'"
        )
    if given:
        raise ValueError(
            f"{given[0]} cannot be honoured on a manifold: state the manifold as eq, and use 'sqp'"
        )


def _check_composite(method: str | None, given: list[str], second_order: bool | None) -> None:
    if method is not None and checks.choice("method", method, _NAMES) != "ssn":
        raise ValueError(f"regularizer cannot be honoured by method={method!r}: use 'ssn'")
    if given:
        raise ValueError(
            f"{given[0]} cannot be honoured by method='ssn': add the regularizer's value to fun, "
            "and use 'sqp'"
        )
    if second_order:
        raise ValueError("second_order cannot be honoured by method='ssn'")


def _box(bounds: Any, regularizer: Any, layout: Layout) -> list[Regularizer]:
    if regularizer is not None:
        raise ValueError(
            "bounds cannot be honoured beside a regularizer: write one Regularizer for both"
        )
    return [
        Box(*sides) for sides in zip(*map(layout.split, Bounds.of(bounds, layout)), strict=True)
    ]


def _solve_composite(
    fun: Any, x0: Any, layout: Layout, regularizer: Any, limits: Limits, options: dict[str, Any]
) -> Result:
    parts, start = for_each(regularizer, layout), layout.flatten(x0).detach()
    if isinstance(fun, Regularizer):
        return douglas_rachford(fun, parts, layout, start, limits, options)
    rule = SemismoothRule.build("method='ssn'", {**options, "regularizer": parts})
    known = isinstance(fun, LinearLoss) and rule.hessian is None and rule.curvature == "auto"
    problem: Problem = LinearProblem(fun, layout, x0) if known else FunctionProblem(fun, layout)
    return solve(problem, rule, start, limits, "ssn")


def _choose_constrained(
    method: str | None, given: list[str], options: dict[str, Any], second_order: bool | None
) -> tuple[str, ConstrainedRule]:
    if method is None:
        own = {field.name for field in fields(CONSTRAINED["sqp"])}
        method = "sqp" if options.keys() <= own and not second_order else "pdal"
    checks.choice("method", method, _NAMES)
    if method not in CONSTRAINED:
        raise ValueError(f"{given[0]} cannot be honoured by method={method!r}: use 'sqp' or 'pdal'")
    if second_order and method == "sqp":
        raise ValueError("second_order cannot be honoured by method='sqp': use 'pdal'")
    return method, CONSTRAINED[method].build(f"method={method!r}", options)


def _joined(fun: Callable[[Any], Any], ineq: Any, eq: Any) -> Callable[[Any], Constrained]:
    checks.function("ineq", ineq)
    checks.function("eq", eq)

    def joined(x: Any) -> Constrained:
        result = fun(x)
        if not isinstance(result, Constrained):
            return Constrained(result, ineq and ineq(x), eq and eq(x))
        if ineq is not None or eq is not None:
            raise ValueError("fun returns the constraints already: leave out ineq and eq")
        return result

    return joined


def least_squares(
    residual: Callable[[Any], Any],
    x0: Any,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize half the squared norm of `residual(x)` by Levenberg-Marquardt.

    The residual is a real or complex tensor, or a list or dict of them. `options` are those of
    `LevenbergMarquardt`, and the other arguments are as for `minimize`.
    """
    limits, layout = (
        Limits(tol, max_iter, max_evals, time_limit, callback, progress),
        Layout(x0, "x0"),
    )
    rule = optim.LevenbergMarquardt.rule.build("least_squares", options)
    problem = ResidualProblem(_required("residual", residual), layout)
    return solve(problem, rule, layout.flatten(x0).detach(), limits, "lm")


def _required(name: str, function: Any) -> Callable[[Any], Any]:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return function
