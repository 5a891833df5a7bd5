"""SciPy's arguments, in our terms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, issparse
from torch import Tensor

from torchopt2.api.calling import Function, with_args
from torchopt2.core import masks
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.problems.constraints import leaves

NAMES = {
    "maxiter": "max_iter",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "max_nfev": "max_evals",
    "gtol": "tol",
    "disp": "progress",
    "verbose": "progress",
    "maxcor": "history",
    "finite_diff_rel_step": "diff_step",
}
_ADVICE = {
    **dict.fromkeys(
        ("ftol", "xtol", "xatol", "fatol"), "tol bounds the gradient, and can be left out"
    ),
    **dict.fromkeys(
        ("tr_solver", "tr_options"), "leave it out, or pass solver='dense', 'sparse' or 'cg'"
    ),
    **dict.fromkeys(("xdata", "ydata"), "write the residual as lambda p: f(xdata, *p) - ydata"),
    **dict.fromkeys(("nan_policy", "check_finite"), "to omit NaN, use np.ma.masked_invalid(ydata)"),
    "x_scale": "leave it out, since the variables are scaled by the Jacobian's columns",
    "eps": "leave it out, or give a relative step as diff_step",
    "workers": "leave it out, or give minimize an executor",
    "return_all": "keep the points in a callback",
    "sigma": "divide the residual by it, and pass absolute_sigma=True if it is the true noise",
    "p0": "the start is the second argument",
    "full_output": "the result has it all, with covariance=True and jacobian=True",
}
_LINEAR_METHODS = ("highs", "highs-ds", "highs-ipm", "simplex", "revised simplex", "interior-point")
_LINEAR_TOLERANCES = (
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
    "ipm_optimality_tolerance",
)
_METHODS = {
    "bfgs": "bfgs",
    "cg": "cg",
    "l-bfgs-b": "lbfgs",
    "tnc": "lbfgs",
    "newton-cg": "newton",
    "slsqp": "sqp",
    "trust-constr": "pdal",
    **dict.fromkeys(("dogleg", "trust-ncg", "trust-exact", "trust-krylov"), "trust-region"),
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "solnp"),
}


def check_method(method: Any) -> None:
    """Refuse one of SciPy's methods with the name of ours that is nearest to it."""
    if isinstance(method, tuple):
        raise TypeError("the third argument is the method: pass further arguments as args=")
    if (nearest := _METHODS.get(str(method).lower(), method)) != method:
        raise ValueError(
            f"method={method!r} is SciPy's: use {nearest!r}, or leave the choice to us"
        )


def renamed(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options under our names, with those of SciPy's `options=` among them."""
    given = {**options, **(options.get("options") or {})}
    given.pop("options", None)
    if isinstance(scale := given.get("x_scale"), str) and scale == "jac":
        del given["x_scale"]
    for name in sorted(given.keys() & _ADVICE):
        if given.pop(name) is not None:
            raise TypeError(f"there is no {name}: {_ADVICE[name]}")
    translated = {NAMES.get(name, name): value for name, value in given.items()}
    is_loud = given.keys() & {"disp", "verbose"}
    return translated | ({"progress": bool(translated["progress"])} if is_loud else {})


def for_linprog(method: Any, options: Mapping[str, Any], plain: bool) -> tuple[Any, dict[str, Any]]:
    """Return the method and the options of `solve`, for those of SciPy's `linprog`.

    Args:
        plain: It is one linear program, which ends on a vertex if SciPy's method would.
    """
    given = {name: value for name, value in renamed(options).items() if value is not None}
    if np.any(given.pop("integrality", 0)):
        raise ValueError("there are no integer variables: leave integrality out to relax them")
    if tolerances := [given.pop(name) for name in _LINEAR_TOLERANCES if name in given]:
        given.setdefault("tol", min(tolerances))
    if "x0" in given:
        given["start"] = given.pop("x0")
    if (name := str(method).lower()) not in _LINEAR_METHODS:
        return method, given
    return "auto", ({"vertex": True} if plain and name != "interior-point" else {}) | given


def pattern(jac_sparsity: Any) -> csr_array | None:
    """Return where a dense or a sparse matrix is not zero."""
    if jac_sparsity is None:
        return None
    if isinstance(jac_sparsity, Tensor):
        jac_sparsity = SparseMatrix(jac_sparsity.double()).to_scipy()
    if not issparse(jac_sparsity) and np.ndim(jac_sparsity) != 2:
        raise TypeError(f"jac_sparsity must be a matrix, got {jac_sparsity!r:.60}")
    return csr_array(jac_sparsity) != 0


@dataclass(frozen=True)
class ScipyArguments:
    """Those of SciPy's arguments that are no options of a method."""

    hess: Any
    hessp: Any
    listed: Sequence[Any]

    @classmethod
    def taken(cls, options: dict[str, Any], args: Any) -> ScipyArguments:
        """Take them out of the options."""
        curvatures = options.pop("hess", None), options.pop("hessp", None)
        hess, hessp = (
            with_args(function, args) if callable(function) else None for function in curvatures
        )
        given = options.pop("constraints", None) or ()
        return cls(hess, hessp, given if isinstance(given, list | tuple) else [given])

    def constraints(self, derivatives: bool) -> list[Constraint]:
        return [Constraint.of(constraint, derivatives) for constraint in self.listed]

    def with_hessian(self, options: dict[str, Any], arrays: bool) -> dict[str, Any]:
        """Return the options, with a `hessian` that takes tensors if any was given."""
        hess = self.hess or (options.get("hessian") if arrays else None)
        return options | (
            {"hessian": _hessian(hess, self.hessp, arrays)} if hess or self.hessp else {}
        )


def _hessian(hess: Any, hessp: Any, arrays: bool) -> Callable[[Tensor], Any]:
    """Return our option `hessian`, from functions that take NumPy `arrays` or else tensors."""

    def given(v: Tensor) -> Any:
        return v.detach().cpu().numpy() if arrays else v

    def at(x: Tensor) -> Any:
        if not callable(hess):
            return lambda v: torch.as_tensor(hessp(given(x), given(v)), dtype=x.dtype)
        matrix = hess(given(x))
        if isinstance(matrix, np.ndarray | Tensor | list | float):
            return torch.as_tensor(matrix, dtype=x.dtype)
        if callable(matrix) and not hasattr(matrix, "shape"):
            return lambda v: torch.as_tensor(matrix(given(v)), dtype=x.dtype)
        return lambda v: torch.as_tensor(matrix @ given(v), dtype=x.dtype)  # sparse, or an operator

    return at


@dataclass(frozen=True)
class Constraint:
    """One of SciPy's constraints, as lower <= function <= upper."""

    function: Function
    lower: Any
    upper: Any

    @classmethod
    def of(cls, given: Any, derivatives: bool) -> Constraint:
        """Read a dict, a `LinearConstraint` or a `NonlinearConstraint`.

        Its own `jac` counts only with `derivatives`, since autograd or SOLNP+ does without.
        """
        if isinstance(given, Mapping):
            if (kind := str(given.get("type")).lower()) not in ("eq", "ineq"):
                raise ValueError(
                    f"a constraint's type must be 'eq' or 'ineq', got {given.get('type')!r}"
                )
            call, jac, args = given.get("fun"), given.get("jac"), tuple(given.get("args", ()))
            sides = 0.0, 0.0 if kind == "eq" else np.inf
        elif hasattr(given, "A"):
            call, jac, args = partial(_product, given.A), lambda _: given.A, ()
            sides = given.lb, given.ub
        elif hasattr(given, "lb") and hasattr(given, "fun"):
            call, jac, args, sides = given.fun, given.jac, (), (given.lb, given.ub)
        else:
            raise TypeError(
                f"constraints must be SciPy's, got {type(given).__name__}. Pass a function whose "
                "values must be at most zero as ineq=, and one that must be zero as eq="
            )
        if np.any(getattr(given, "keep_feasible", False)):
            warnings.warn(
                "keep_feasible=True holds only for bounds, so fun may be called outside this "
                "constraint. Let it return NaN where it has no value, and steps there are refused",
                UserWarning,
                stacklevel=5,
            )
        masks.refuse("a constraint", [*sides, getattr(given, "A", None)])
        return cls(
            Function.of("a constraint's fun", call, jac if derivatives else None, args), *sides
        )

    def has(self, equal: bool) -> bool:
        """Return whether it has equalities, or else whether it has inequalities."""
        same = np.equal(self.lower, self.upper)
        return bool(
            (same if equal else ~same & (np.isfinite(self.lower) | np.isfinite(self.upper))).any()
        )

    def rows(self, values: Any, equal: bool) -> Any:
        """Return its equalities or its inequalities, the lower sides first, as one vector."""
        parts = list(leaves(values))
        library: Any = torch if any(isinstance(part, Tensor) for part in parts) else np
        values = library.concatenate(
            [(part if library is torch else np.asarray(part, float)).reshape(-1) for part in parts]
        )
        lower, upper = (
            np.broadcast_to(np.asarray(v, float).ravel(), len(values))
            for v in (self.lower, self.upper)
        )
        sides = []
        for sign, side in [(1, upper)] if equal else [(-1, lower), (1, upper)]:
            chosen = np.isfinite(side) & ((lower == upper) == equal)
            sides.append(
                sign
                * (
                    values[chosen]
                    - (values.new_tensor(side[chosen]) if library is torch else side[chosen])
                )
            )
        return library.concatenate(sides)


def _product(A: Any, x: Any) -> Any:
    if not isinstance(x, Tensor):
        return A @ np.ravel(x)
    if not issparse(A):
        return x.new_tensor(A) @ x.reshape(-1)
    entries = A.tocoo()  # by indexing, which unlike a sparse product can be batched
    rows, columns = (torch.as_tensor(i, device=x.device).long() for i in (entries.row, entries.col))
    return x.new_zeros(A.shape[0]).index_add(
        0, rows, x.new_tensor(entries.data) * x.reshape(-1)[columns]
    )


def joined(native: Any, pairs: Sequence[tuple[Constraint, Any]], equal: bool) -> Any:
    """Return our `eq` or `ineq`: the user's `native`, and then each constraint with its
    function."""
    chosen = [pair for pair in pairs if pair[0].has(equal)]
    return partial(_all_rows, native, chosen, equal) if chosen else native


def _all_rows(
    native: Any, pairs: Sequence[tuple[Constraint, Any]], equal: bool, x: Any
) -> list[Any]:
    rows = [constraint.rows(function(x), equal) for constraint, function in pairs]
    return [*leaves(native and native(x)), *rows]
