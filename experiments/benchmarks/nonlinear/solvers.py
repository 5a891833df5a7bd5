"""Every way to solve a generated problem. Each gives a status and a point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.nonlinear.problem import Function, Problem

MAX_ITER = 1000
PEER = "SciPy"
Solver = Callable[[Problem, Tensor], tuple[str, Any]]
_SMOOTH = ("drsom", "gd", "cg", "bfgs", "lbfgs", "newton", "trust-region", "cubic", "bcd")


def solvers_for(p: Problem) -> dict[str, Solver]:
    """Return those that take the problem, by name."""
    if p.l1 is not None:
        variants = ("newton", "fista", "proximal-gradient")
        return {f"ssn {v}": partial(_ours, "ssn", variant=v) for v in variants} | {PEER: _scipy}
    constrained = p.ineq is not None or p.eq is not None
    differenced = "sqp" if constrained else "bfgs" if p.bounds is None else "projected-lbfgs"
    found: dict[str, Solver] = {
        "solnp": partial(_ours, "solnp", arrays=True),
        "solnp alm": partial(_ours, "solnp", arrays=True, variant="alm"),
        "differences": partial(_ours, differenced, arrays=True),
        PEER: _scipy,
    }
    if p.decimals is not None:
        return found
    methods = ["sqp", "pdal"] + ["arnt", "rdrsom", "rlbfgs"] * p.sphere
    if not constrained:
        methods += _SMOOTH if p.bounds is None else ["projected-lbfgs", "ssn"]
        found["batch"] = partial(_ours, None, batched=True)
    found["pdal sparse"] = partial(_ours, "pdal", solver="sparse")
    if p.fit:
        found |= {"lm": _fit, "lm cg": partial(_fit, solver="cg")}
        found |= {"lm differences": partial(_fit, arrays=True)}
        found |= {"lm batch": partial(_fit, batched=True)}
    return found | {method: partial(_ours, method) for method in methods}


def _on_arrays(function: Function | None, decimals: int | None = None) -> Any:
    if function is None:
        return None

    def call(x: Any) -> Any:
        values = function(torch.from_numpy(np.array(x))).numpy()
        return values if decimals is None else values.round(decimals)

    return call


def _answer(result: to2.Result) -> tuple[str, Any]:
    batch = isinstance(result.status, list)
    return (result.status[0], result.x[0]) if batch else (result.status, result.x)


def _ours(
    method: str | None, p: Problem, x0: Tensor, arrays: bool = False, **options: Any
) -> tuple[str, Any]:
    fun, start = p.loss, x0[None] if options.get("batched") else x0
    options |= {"ineq": p.ineq, "eq": p.eq, "bounds": p.bounds}
    if method in ("arnt", "rdrsom", "rlbfgs"):
        import geoopt

        options |= {"eq": None, "manifold": geoopt.Sphere()}
    if p.l1 is not None:
        options["regularizer"] = to2.prox.L1(p.l1)
    if arrays:
        options |= {name: _on_arrays(options[name]) for name in ("ineq", "eq")}
        fun, start = _on_arrays(fun, p.decimals), x0.numpy()  # type: ignore[assignment]
    return _answer(to2.minimize(fun, start, method, max_iter=MAX_ITER, **options))


def _fit(p: Problem, x0: Tensor, arrays: bool = False, **options: Any) -> tuple[str, Any]:
    start = x0[None] if options.get("batched") else x0.numpy() if arrays else x0
    residual = _on_arrays(p.fun) if arrays else p.fun
    options |= {"bounds": p.bounds, "max_iter": MAX_ITER}
    return _answer(to2.least_squares(residual, start, **options))


def _scipy(p: Problem, x0: Tensor) -> tuple[str, Any]:
    """Run SciPy's default for the kind of problem, or COBYQA on rounded values.

    It works in float64 with exact derivatives. It has no status for a problem without a solution,
    and so gets credit for any failure there.
    """

    def derivative(function: Function) -> Any:
        return lambda x: torch.autograd.functional.jacobian(function, torch.tensor(x)).numpy()

    def loss(x: Tensor) -> Tensor:
        return p.loss(x) + (p.l1 or 0) * x.abs().sum()

    sides = zip(p.bounds or (None, None), (-np.inf, np.inf), strict=True)
    low, high = (np.broadcast_to(far if side is None else side, len(x0)) for side, far in sides)
    start, box = x0.double().numpy().clip(low, high), scipy.optimize.Bounds(low, high)
    if p.fit:
        end = scipy.optimize.least_squares(_on_arrays(p.fun), start, derivative(p.fun), box)
    else:
        rows = [
            scipy.optimize.NonlinearConstraint(_on_arrays(c), least, 0, derivative(c))
            for c, least in ((p.ineq, -np.inf), (p.eq, 0))
            if c is not None
        ]
        how = {"jac": derivative(loss)} if p.decimals is None else {"method": "COBYQA"}
        how |= {"constraints": rows, "bounds": p.bounds and box, "options": {"maxiter": MAX_ITER}}
        end = scipy.optimize.minimize(_on_arrays(loss, p.decimals), start, **how)
    return "converged" if end.success else "stalled" if p.status == "converged" else p.status, end.x
