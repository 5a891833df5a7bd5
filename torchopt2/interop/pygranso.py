"""Programs written for PyGRANSO, run by `PenaltySQP`'s method with only the import changed:

from torchopt2.interop.pygranso import pygranso, pygransoStruct
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torchopt2.api.minimize import minimize
from torchopt2.core import checks
from torchopt2.core.layout import Layout
from torchopt2.core.result import Iterate, MinimizeResult, Result, Status
from torchopt2.problems.constraints import Constrained

_RENAMED = {
    "maxclocktime": "time_limit",
    "mu0": "mu",
    "steering_c_viol": "steering",
    "steering_c_mu": "mu_factor",
    "evaldist": "sampling_radius",
}
_TOLERANCES = ("opt_tol", "viol_ineq_tol", "viol_eq_tol")
_OWN = (
    *("x0", "torch_device", "double_precision", "maxit", "fvalquit", "limited_mem_size"),
    *("print_level", "print_frequency", "globalAD", *_TOLERANCES),
)
_IGNORED = (
    *("QPsolver", "print_ascii", "print_use_orange", "print_width", "quadprog_info_msg"),
    *("prescaling_info_msg", "debug_mode"),
)
"""These choose PyGRANSO's QP library or dress its output, and change no result."""
_CODES = {Status.converged: 0, Status.iteration_limit: 4, Status.time_limit: 5, Status.unbounded: 8}


class pygransoStruct(SimpleNamespace):
    """Holds variables, constraints, options or results as attributes."""


def getNvarTorch(parameters: Iterable[Tensor]) -> int:
    """Return the total number of entries in these tensors."""
    return sum(p.numel() for p in parameters)


def pygranso(
    var_spec: Mapping[str, Any] | nn.Module,
    combined_fn: Callable[[Any], Any],
    user_opts: Any = None,
) -> pygransoStruct:
    """Minimize f subject to ci <= 0 and ce == 0.

    Args:
        var_spec: The shape of each variable by name, or a module whose parameters are the
            variables. The module is left at the final iterate.
        combined_fn: Gets a struct of the variables, or the module, and returns `[f, ci, ce]`.
            Each of the last two is a struct of tensors, or None.
        user_opts: A struct of options. docs/constrained.md lists them.

    Returns:
        A struct with the `final`, `best` and `most_feasible` iterates, `termination_code`,
        `iters`, `fn_evals` and `stat_value`, and our own `result`.

    Reference: Curtis, Mitchell and Overton, "A BFGS-SQP Method for Nonsmooth, Nonconvex,
    Constrained Optimization and its Evaluation using Relative Minimization Profiles".
    """
    checks.function("combined_fn", combined_fn)
    opts = {} if user_opts is None else dict(getattr(user_opts, "__dict__", user_opts))
    checks.known_options("pygranso", opts, [*_OWN, *_RENAMED, *_IGNORED])
    if not opts.get("globalAD", True):
        raise ValueError("globalAD=False cannot be honoured: return [f, ci, ce] without gradients")
    template, call = _variables(var_spec, combined_fn, opts)
    layout = Layout(template, "var_spec")
    x0 = opts.get("x0")
    if x0 is not None:
        if not isinstance(x0, Tensor) or x0.numel() != layout.size:
            raise ValueError(f"x0 must be a tensor of shape ({layout.size}, 1)")
        template = layout.unflatten(x0.detach().to(layout.device).reshape(-1))

    def joined(x: dict[str, Tensor]) -> Constrained:
        returned = call(x)
        if not isinstance(returned, list | tuple) or len(returned) != 3:
            raise TypeError("combined_fn must return [f, ci, ce], with None for what is absent")
        return Constrained(returned[0], _fields(returned[1]), _fields(returned[2]))

    tol = _tolerance(opts)
    result = minimize(joined, template, "sqp", tol=tol, **_options(opts, tol))
    solution = _solution(result, joined, layout, tol, opts)
    if isinstance(var_spec, nn.Module):
        last = (result.final or result).x
        with torch.no_grad():
            for name, p in var_spec.named_parameters():
                p.copy_(last.get(name, p))
    if opts.get("print_level"):
        print(f"{result.status}: {result.message}")
    return solution


class _Caller(nn.Module):
    """Lets `functional_call` lend a module other parameters for any use of it."""

    def __init__(self, model: nn.Module, function: Callable[[Any], Any]) -> None:
        super().__init__()
        self.model, self._function = model, [function]

    def forward(self) -> Any:
        return self._function[0](self.model)


def _variables(
    spec: Any, function: Callable[[Any], Any], opts: dict[str, Any]
) -> tuple[dict[str, Tensor], Callable[[dict[str, Tensor]], Any]]:
    if isinstance(spec, nn.Module):
        caller = _Caller(spec, function)
        start = {name: p.detach() for name, p in spec.named_parameters() if p.requires_grad}
        return start, lambda x: torch.func.functional_call(
            caller, {f"model.{name}": value for name, value in x.items()}, ()
        )
    if not isinstance(spec, Mapping) or not all(isinstance(s, list | tuple) for s in spec.values()):
        raise TypeError('var_spec must be a module, or shapes by name, as in {"x": [3, 1]}')
    dtype = torch.float64 if opts.get("double_precision", True) else torch.float32
    device = opts.get("torch_device", getattr(opts.get("x0"), "device", "cpu"))
    fill = torch.randn if opts.get("x0") is None else torch.empty
    start = {name: fill(tuple(shape), dtype=dtype, device=device) for name, shape in spec.items()}
    return start, lambda x: function(pygransoStruct(**x))


def _fields(struct: Any) -> Any:
    return vars(struct) if isinstance(struct, SimpleNamespace) else struct


def _tolerance(opts: dict[str, Any]) -> float | None:
    """Return the tightest of PyGRANSO's tolerances but for zero, which is met only by chance."""
    given = [checks.number(name, opts[name]) for name in _TOLERANCES if name in opts]
    return min(filter(None, given), default=None)


def _options(opts: dict[str, Any], tol: float | None) -> dict[str, Any]:
    options = {new: opts[old] for old, new in _RENAMED.items() if old in opts}
    if opts.get("limited_mem_size"):
        options["history"] = opts["limited_mem_size"]
    every = checks.count("print_frequency", opts.get("print_frequency", 1))

    def watch(iterate: Iterate) -> bool:
        if opts.get("print_level") and iterate.nit % every == 0:
            print(
                f"{iterate.nit:6}  objective {iterate.fun:<14.8g}  violation "
                f"{iterate.violation:.2e}  optimality {iterate.optimality:.2e}"
            )
        return iterate.fun <= opts.get("fvalquit", -math.inf) and iterate.violation <= (tol or 1e-6)

    return {**options, "max_iter": int(opts.get("maxit", 1000)), "callback": watch}


def _solution(
    result: MinimizeResult,
    function: Callable[[Any], Constrained],
    layout: Layout,
    tol: float | None,
    opts: dict[str, Any],
) -> pygransoStruct:
    def described(point: Iterate | Result) -> pygransoStruct:
        with torch.enable_grad():
            values = function({k: v.detach().requires_grad_() for k, v in point.x.items()})
        x = layout.flatten(point.x)[:, None]
        ci, ce = (
            x[:0]
            if not isinstance(c, Tensor) and not c
            else Layout(c, "c").flatten(c).detach()[:, None]
            for c in values[1:]
        )
        tvi, tve = float(ci.clamp(min=0).sum()), float(ce.abs().sum())
        feasible = result.best is not None and point.violation <= (
            tol or max(1e-6, result.best.violation)
        )
        figures = {"tv": tvi + tve, "tvi": tvi, "tve": tve, "feasible_to_tol": feasible}
        return pygransoStruct(x=x, f=point.fun, ci=ci, ce=ce, **figures)

    code = _CODES.get(result.status, 6 if result.best is not None else 7)
    if result.status is Status.interrupted:
        code = 2 if "fvalquit" in opts and result.fun <= opts["fvalquit"] else 3
    solution = pygransoStruct(termination_code=code, iters=result.nit, fn_evals=result.nfev)
    solution.final = described(result.final or result)
    solution.most_feasible = described(result.most_feasible or result)
    if result.best is not None:
        solution.best = described(result.best)
    solution.stat_value, solution.result = (result.final or result).optimality, result
    return solution
