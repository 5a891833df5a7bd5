"""The front doors for problems given as functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

from torchopt2.api import (
    batches,
    calling,
    families,
    fitting,
    gradients,
    live,
    scipy_arguments,
    several_starts,
)
from torchopt2.api.bounds import lower_and_upper
from torchopt2.api.calling import Call, Function
from torchopt2.api.foreign import Foreign
from torchopt2.api.starts import Start, resumed
from torchopt2.core import checks, inference
from torchopt2.core.result import Iterate, LeastSquaresResult, MinimizeResult, Result
from torchopt2.dfo import solve as dfo
from torchopt2.implicit.solution import is_asked
from torchopt2.optim.base.descent import Descent
from torchopt2.optim.smooth.least_squares.rule import (
    BoundedLevenbergMarquardtRule,
    LevenbergMarquardtRule,
)
from torchopt2.problems.bounded import BoundedResidualProblem
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.function import ResidualProblem
from torchopt2.termination.budget import Limits

_MOST_DIFFERENCED_SINGLY = 500  # variables, beyond which the search for a pattern pays at once


@inference.left
def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    method: str | None = None,
    *,
    start: Result | None = None,
    args: Any = (),
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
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
    batched: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Find a local minimum of a function written with torch or with NumPy.

    Args:
        fun: Maps a point to one number. It may return NaN or infinity outside its domain.
        x0: The start: a real or complex tensor of any shape, a number, a list, a NumPy array, or a
            dict of those. Never changed. Unless it holds tensors, the functions get NumPy arrays
            if they take them, and the result has those too.
        method: "bfgs", "lbfgs", "trust-region", "newton", "cubic", "drsom", "cg", "gd" or "bcd".
            By default the first for up to 100 variables, and the second for more. With
            bounds alone: "projected-lbfgs". With constraints: "sqp", which also takes kinks, or
            "pdal", the default for a sparse problem of more than 100 variables, and for a dense
            one of 31 to 1,000 if nothing has a kink. "solnp" needs values only, and is the default
            for NumPy functions of up to 1,000 variables. Other methods take their differences.
        start: An earlier result. Its point takes the place of x0, which may be left out, and
            "pdal" also begins from its multipliers.
        args: A tuple of further arguments for `fun`, `ineq` and `eq`.
        ineq, eq: Functions whose values must be at most zero, and zero. Each returns a tensor, or
            a list or dict of them. With `method` named, `fun` may return a `Constrained` instead.
        bounds: `(lower, upper)`. Each is None, a number, or tensors that broadcast to those of x0.
            Or a list with a tuple `(low, high)` for each variable, or SciPy's `Bounds`.
        regularizer: One from `to2.prox`, added to `fun` for each tensor, or a dict of them like
            x0. The method is "ssn". `fun` may then be a regularizer too.
        manifold: One of geoopt's or of `to2.manifolds` for each tensor, or a dict of them like x0.
            By default that of each `ManifoldTensor`. The methods are "arnt" (the default for up to
            100 variables), "rlbfgs" (for more) and "rdrsom".
        tol: An absolute bound on the largest entry of the gradient, or with constraints on
            that of the Karush-Kuhn-Tucker (KKT) residual, or with a regularizer of x - prox(x - g).
            Without it each entry must be negligible on its own scale, whatever the units,
            and a point where rounding hides any further reduction is a success.
        max_iter, max_evals, time_limit: Limits on iterations (50,000 by default), on calls of
            `fun`, and on seconds.
        callback: Gets an `Iterate` after each iteration, and returns True to stop.
        progress: Show a progress bar.
        second_order: Stop only where no direction that curves down, or not at all, leads lower.
            By default that is tested on up to 100 variables, and on more if the method uses
            curvature or the point looks symmetric.
        batched: Solve many smooth problems at once, with or without bounds. `fun` is written for
            one, and `x0` and the tensors in `args` have the problems as their first dimension.
        differentiable: Give `result.x` gradients to `args`, to the bounds, to a regularizer's
            weights, and to any other tensor that the functions use.
        options: Those of the method's Optimizer class, and `starts` as for `PenaltySQP`. Also
            SciPy's `jac`, `hess`, `hessp`, `constraints` and `options`.

    Options of "solnp":
        variant: "sqp", the default, or "alm" for the published iteration of SOLNP+.
        vectorized: The functions take points along a new first axis, and return a row for each.
        executor: One from `concurrent.futures`, which gets the points of a gradient together.
        log: A file for every evaluation. The same call resumes from it without paying again.
        scale: A typical change of each variable. By default its size in `x0`, and at most the room
            between its bounds. It is at least 1, unless `x0` has entries below 0.01. One
            evaluation for each variable then tells whether those show a small unit.

    Returns:
        A `MinimizeResult` with the best point found, in the form of `x0`, and why the search ended.
        Each method's Optimizer class names the work that it follows.
    """
    if second_order is not None:
        checks.flag("second_order", second_order)
    scipy_arguments.check_method(method)
    limits, options = _limits(
        Limits(tol, max_iter, max_evals, time_limit, callback, progress), options
    )
    is_asked(differentiable)
    args, multipliers = calling.as_meant(fun, args), None
    if start is not None:
        x0, multipliers = resumed(start, x0), start.multipliers
    if checks.flag("batched", batched):
        given_too = {"ineq": ineq, "eq": eq, "regularizer": regularizer, "manifold": manifold}
        batches.refuse(
            {"method": None if method == batches.METHOD else method, **given_too, **options}
        )
        return MinimizeResult.of(
            batches.solve((fun, x0, args, bounds), None, limits, differentiable)
        )
    first = Start(live.tensor_start(x0, args) if differentiable else x0)
    objective = Function.of("fun", fun, options.pop("jac", None), args)
    objective = replace(objective, step=options.pop("diff_step", None))
    given = scipy_arguments.ScipyArguments.taken(options, args)
    has_derivatives = objective.jac or given.hess or given.hessp
    bounds = (live.read_bounds if differentiable else lower_and_upper)(bounds, first.layout, False)
    if has_derivatives and method == "solnp":
        raise ValueError("jac and hess cannot be honoured by method='solnp', which has only values")
    black_box: bool | None = method == "solnp"
    if method is None and first.plain and first.layout.size <= dfo.MOST_VARIABLES:
        beyond = regularizer is not None or manifold is not None or options.keys() - dfo.OPTIONS
        if not (beyond or second_order or has_derivatives or objective.step is not None):
            black_box = True if options else None
    constraints = given.constraints(bool(objective.jac) or (first.plain and black_box is False))
    functions: list[Function | None] = [objective]
    for name, constraint_function in (("ineq", ineq), ("eq", eq)):
        functions.append(
            None
            if constraint_function is None
            else Function.of(name, constraint_function, None, args)
        )

    def run(call: Call) -> Result:
        pairs = list(zip(constraints, call.functions[3:], strict=True))
        request = families.Request(
            call.functions[0],
            call.x0,
            call.layout,
            method,
            scipy_arguments.joined(call.functions[1], pairs, equal=False),
            scipy_arguments.joined(call.functions[2], pairs, equal=True),
            bounds,
            regularizer,
            manifold,
            second_order,
            _reporting(limits, call),
            given.with_hessian(options, call.convention.arrays),
            call.budget,
            call.differences,
            call.convention.autograd or all(function.jac for function in functions if function),
            multipliers,
        )
        if differentiable:
            return gradients.run(request, call.convention.autograd)
        return families.run(request)

    functions += [constraint.function for constraint in constraints]
    return MinimizeResult.of(calling.solve(first, run, functions, bounds, black_box))


@inference.left
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    jac: Any = None,
    bounds: Any = None,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    jacobian: bool = False,
    covariance: bool = False,
    absolute_sigma: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    batched: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> LeastSquaresResult:
    """Minimize half the squared norm of `residual(x)` by `LevenbergMarquardt`.

    Args:
        residual: Maps a point to a real or complex tensor or array, or a list or dict of them.
        x0, args, bounds, tol, max_iter, max_evals, time_limit, callback, progress: As for
            `minimize`.
        batched, differentiable: As for `minimize`.
        jac: Returns the Jacobian, which may be sparse, for a function that is not in torch.
        kwargs: Further keywords for `residual` and `jac`.
        loss: "soft_l1", "huber", "cauchy" or "arctan" make outliers count for less, as in SciPy.
        f_scale: The size of residual from which on they do so.
        jacobian: Give the result the residual's Jacobian, with a column for each variable. Beyond
            10⁸ entries, a sparse one is returned as such.
        covariance: Give it the variables' covariance, for noise of the size that the residual has.
        absolute_sigma: The covariance is for noise of size 1 instead, as when each residual has
            been divided by its known error.
        options: Those of `LevenbergMarquardt`, `starts`, and SciPy's `diff_step`, `max_nfev` and
            `jac_sparsity`. A large Jacobian's pattern is found without that.

    Returns:
        A `LeastSquaresResult` with the `residual`. Its `fun` is half the squared norm, or half the
        loss.
    """
    limits_differences = options.get("max_nfev") is None
    limits, options = _limits(
        Limits(tol, max_iter, max_evals, time_limit, callback, progress), options
    )
    if "method" in options:
        raise TypeError("least_squares has one method, which also takes bounds: leave method out")
    is_asked(differentiable)
    fit = fitting.Fit.of(loss, f_scale, jacobian, covariance, absolute_sigma)
    if kwargs:
        residual, jac = (partial(f, **kwargs) if callable(f) else f for f in (residual, jac))
    args = calling.as_meant(residual, args)
    if checks.flag("batched", batched):
        batches.refuse({"jac": jac, **options})
        return LeastSquaresResult.of(
            batches.solve((residual, x0, args, bounds), fit, limits, differentiable)
        )
    function = Function.of("residual", residual, jac, args)
    start = Start(live.tensor_start(x0, args) if differentiable else x0)
    sparsity = scipy_arguments.pattern(options.pop("jac_sparsity", None))
    sparse = sparsity is not None or start.layout.size > _MOST_DIFFERENCED_SINGLY
    function = replace(
        function, sparse=sparse, sparsity=sparsity, step=options.pop("diff_step", None)
    )
    bounds = (live.read_bounds if differentiable else lower_and_upper)(bounds, start.layout, True)
    kind = LevenbergMarquardtRule if bounds is None else BoundedLevenbergMarquardtRule
    starts, rule = several_starts.taken(options), kind.build("least_squares", options)

    def run(call: Call) -> Result:
        if not differentiable:
            return fitted(call)
        gradients.require_autograd(call.convention.autograd)
        cost = partial(fitting.cost, call.functions[0], fit.shrink)
        return gradients.with_gradient(fitted(call), cost, call.x0, bounds)

    def fitted(call: Call) -> Result:
        (wrapped,), layout, problems = call.functions, call.layout, list[ResidualProblem]()
        call.budget.limits_differences = limits_differences

        def solve(x0: Any, limits: Limits) -> Result:
            problem = (
                ResidualProblem(wrapped, layout)
                if bounds is None
                else BoundedResidualProblem(wrapped, layout, Bounds.of(bounds, layout))
            )
            problem.shrink, problem.budget, problem.sparsity = fit.shrink, call.budget, sparsity
            problem.foreign_differences, problems[:] = call.differences, [problem]
            if covariance:
                fitting.check_covariance(problem, layout.flatten(x0).detach())
            return Descent(problem, rule, limits, "lm").solve(layout.flatten(x0).detach())

        result = several_starts.best_of(starts, solve, call.x0, layout, _reporting(limits, call))
        if not ((jacobian or covariance) and isinstance(result, LeastSquaresResult)):
            return result
        (problem,), absent = problems, wrapped.mask.count if isinstance(wrapped, Foreign) else 0
        J = fitting.jacobian(problem, result.x)
        eps = problem.eps if call.convention.autograd or function.jac else problem.eps ** (2 / 3)
        return replace(
            result,
            nfev=problem.budget.evaluations,
            jacobian=J if jacobian else None,
            covariance=fit.covariance_of(J, result.residual, eps, absent)
            if covariance and J is not None
            else None,
        )

    return LeastSquaresResult.of(calling.solve(start, run, [function], bounds))


def _limits(limits: Limits, options: dict[str, Any]) -> tuple[Limits, dict[str, Any]]:
    """Return the limits with those that were given under SciPy's names, and the other options."""
    options = scipy_arguments.renamed(options)
    given = {
        limit.name: options.pop(limit.name) for limit in fields(Limits) if limit.name in options
    }
    return replace(limits, **given), options


def _reporting(limits: Limits, call: Call) -> Limits:
    """Return the limits, with a callback that gets the point in the form of the user's start."""
    callback = limits.callback
    return replace(limits, callback=callback and (lambda iterate: callback(call.outward(iterate))))
