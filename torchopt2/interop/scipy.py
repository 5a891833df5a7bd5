"""Our methods as the `method=` of `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from torchopt2.api import scipy_arguments
from torchopt2.api.bounds import lower_and_upper
from torchopt2.api.calling import Function
from torchopt2.api.families import CONSTRAINED, METHODS, choose
from torchopt2.api.foreign import Foreign
from torchopt2.api.minimize import minimize
from torchopt2.core import checks, masks
from torchopt2.core.layout import ArrayLayout, Layout
from torchopt2.core.result import Iterate, Status
from torchopt2.dfo.solve import OPTIONS
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.differences import FiniteDifferences
from torchopt2.termination.budget import Budget, Limits

_RULES: dict[str, Any] = {**METHODS, **CONSTRAINED, "projected-lbfgs": METHODS["lbfgs"]}
_COMMON = {"second_order", *(field.name for field in fields(Limits))}


def scipy_method(method: str | None = None, **defaults: Any) -> Callable[..., Any]:
    """Return a `method=` for `scipy.optimize.minimize`, which then takes NumPy functions as usual.

    `method` and `defaults` are as for `minimize`. SciPy's `options` may add to them, under our
    names or its own. Unknown ones are passed over with a warning. Derivatives that are not given
    come from finite differences. The result's `status` is 0 for success, and `reason` holds our
    `Status`.
    """
    scipy_arguments.check_method(method)
    if method is not None:
        checks.choice("method", method, [*_RULES, "solnp"])

    def run(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Any = None,
        **given: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult

        masks.refuse("x0", x0)
        x0, curved = np.array(x0, float), callable(hess) or hessp is not None
        if bounds is not None and not hasattr(bounds, "lb"):
            bounds = [tuple(pair) for pair in bounds]
        options = defaults | _known(given, method)
        name = method or _default(len(x0), options, curved, bounds, constraints)
        if curved and (method or (bounds is None and not constraints)):
            options |= {"hess": hess, "hessp": hessp}
        report = callback and _adapt(callback, OptimizeResult)
        jac = None if name == "solnp" else jac
        given_arguments = {
            "jac": jac,
            "bounds": bounds,
            "constraints": constraints,
            "callback": report,
        }
        result = minimize(fun, x0, name, args=args, **given_arguments, **options)
        function = Function.of("fun", fun, jac, args)
        gradient, calls = _gradient(function, result.x, x0, bounds)
        return OptimizeResult(
            jac=gradient,
            nfev=result.nfev + calls,
            status=list(Status).index(result.status),
            reason=result.status,
            maxcv=result.violation,
            **{
                key: getattr(result, key)
                for key in ("x", "fun", "success", "message", "method", "nit")
            },
        )

    return run


def _default(
    size: int, options: dict[str, Any], curved: bool, bounds: Any, constraints: Any
) -> str:
    """Return what `minimize` would choose for a torch function."""
    if constraints:
        return "sqp"
    if bounds is not None:
        return "projected-lbfgs"
    method_options = {key: value for key, value in options.items() if key not in _COMMON}
    return "trust-region" if curved else choose(None, size, method_options)[0]


def _known(given: dict[str, Any], method: str | None) -> dict[str, Any]:
    """Return SciPy's options under our names, without those that the method does not have."""
    from scipy.optimize import OptimizeWarning

    rules = [
        _RULES[name]
        for name in ([method] if method else ["lbfgs", "trust-region"])
        if name in _RULES
    ]
    known = {
        *_COMMON,
        *(field.name for rule in rules for field in fields(rule)),
        *OPTIONS * (not rules),
    }
    unknown = [key for key in given if scipy_arguments.NAMES.get(key, key) not in known]
    if named := [key for key in unknown if given[key] is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(named)}", OptimizeWarning, stacklevel=4)
    return scipy_arguments.renamed(
        {key: value for key, value in given.items() if key not in unknown}
    )


def _gradient(function: Function, x: Any, x0: Any, bounds: Any) -> tuple[Any, int]:
    """Return the gradient at x, and the calls of the function that it took."""
    point, budget = torch.tensor(x, requires_grad=True), Budget(evaluations=1)
    layout = Layout(point, "x")
    box = Bounds.of(lower_and_upper((None, None) if bounds is None else bounds, layout), layout)
    foreign = Foreign(
        function.name,
        function.call,
        function.jac,
        layout,
        ArrayLayout(x, "x"),
        torch.from_numpy(x0),
        FiniteDifferences(layout, torch.from_numpy(x0), box),
        budget,
    )
    with torch.enable_grad():
        return torch.autograd.grad(foreign(point).sum(), point)[0].numpy(), budget.evaluations


def _adapt(callback: Callable[..., Any], result_type: Any) -> Callable[[Iterate], None]:
    """Wrap a SciPy callback, whose two kinds are told apart by the name of the argument."""
    try:
        modern = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        modern = False

    def report(iterate: Iterate) -> None:
        if modern:
            callback(intermediate_result=result_type(x=iterate.x, fun=iterate.fun))
        else:
            callback(iterate.x)

    return report
