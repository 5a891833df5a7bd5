"""The front doors for smooth problems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchopt2 import optim
from torchopt2.core import checks
from torchopt2.core.function_problem import FunctionProblem, ResidualProblem
from torchopt2.core.layout import Layout
from torchopt2.core.result import Iterate, Result
from torchopt2.core.stopping import Limits
from torchopt2.optim.driver import solve
from torchopt2.optim.rule import DENSE_BY_DEFAULT, Rule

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
        method: "trust-region", "lbfgs", "bfgs", "newton", "cubic", "drsom", "cg", "gd" or "bcd".
            By default the first for up to 100 variables, and the second for more.
        ineq, eq, bounds, regularizer, manifold: No method takes these yet, so each is an error.
        tol: Bounds the largest entry of the gradient. 1e-6 in float64 and 1e-4 in float32.
        max_iter, max_evals, time_limit: Limits on iterations (50,000 by default), on calls of
            `fun`, and on seconds.
        callback: Gets an `Iterate` after each iteration, and returns True to stop.
        progress: Show a progress bar.
        second_order: Stop only where Lanczos finds no eigenvalue of the Hessian below -√tol, and
            otherwise follow it. On by default for the methods that use curvature.
        options: Those of the method's Optimizer class.
    """
    structure = {
        "ineq": ineq,
        "eq": eq,
        "bounds": bounds,
        "regularizer": regularizer,
        "manifold": manifold,
    }
    for name, value in structure.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot be honoured: every method is for unconstrained, smooth problems"
            )
    if second_order is not None:
        checks.flag("second_order", second_order)
    limits, layout = (
        Limits(tol, max_iter, max_evals, time_limit, callback, progress),
        Layout(x0, "x0"),
    )
    method, rule = choose(method, layout.size, options)
    problem = FunctionProblem(_required("fun", fun), layout)
    return solve(problem, rule, layout.flatten(x0).detach(), limits, method, second_order)


def choose(method: str | None, size: int, options: dict[str, Any]) -> tuple[str, Rule]:
    if method is None:
        curved = size <= DENSE_BY_DEFAULT or not options.keys().isdisjoint({"hessian", "curvature"})
        method = "trust-region" if curved else "lbfgs"
    checks.choice("method", method, METHODS)
    return method, METHODS[method].build(f"method={method!r}", options)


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
