"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchopt2.compat.results import with_released_fields


class Status(StrEnum):
    """Why a solver stopped. Only `converged` says that the point is a solution."""

    converged = "converged"
    infeasible = "infeasible"
    unbounded = "unbounded"
    iteration_limit = "iteration_limit"
    time_limit = "time_limit"
    stalled = "stalled"
    numerical_error = "numerical_error"
    interrupted = "interrupted"


@dataclass(frozen=True)
class Iterate:
    """The state of a solve after an iteration, as callbacks and `Result.history` give it.

    Attributes:
        nit, nfev, seconds: The iterations, calls of the user's function, and time so far.
        fun, optimality, violation: As in `Result`.
        x: The point. It is given to callbacks, and left out of the history.
    """

    nit: int
    fun: float
    optimality: float
    nfev: int
    seconds: float
    x: Any = None
    violation: float = 0.0


class Multipliers(NamedTuple):
    """The Lagrange multipliers, shaped like their constraints, and `bounds` like x. At a solution

        ∇f + Σ ineq·∇c + Σ eq·∇h + bounds = 0,

    with `ineq` at least 0, and `bounds` negative at a lower bound and positive at an upper one.
    """

    ineq: Any = None
    eq: Any = None
    bounds: Any = None


@with_released_fields
@dataclass(frozen=True, repr=False)
class Result:
    """The best point found, and why the search ended.

    Attributes:
        x: The point, in the form of `x0`.
        fun: The objective there.
        status, message: Why the search ended, as a `Status` and in words.
        success: Whether the status is `converged`.
        method: The name of the method that ran.
        optimality: The largest entry of the gradient or KKT residual there, in the user's units.
            A given `tol` bounds it.
        nit: Iterations.
        nfev: Calls of the user's function.
        violation: The largest violation of a constraint.
        multipliers: Those of the constraints, if there are any.
        history: The start, and every iteration.
        has_gradient: With `differentiable=True`: whether x can be differentiated.

    For a batch, `status` is a list, and the numbers and `success` are tensors with an entry for
    each problem. Each family of solvers returns a subclass with more fields. Those of the other
    families read as None.
    """

    x: Any
    fun: float
    status: Status
    message: str
    method: str
    nit: int
    nfev: int
    optimality: float
    violation: float = 0.0
    multipliers: Multipliers | None = None
    history: list[Iterate] = field(default_factory=list)
    has_gradient: bool | Tensor | None = None

    @classmethod
    def of(cls, result: Result, **more: Any) -> Self:
        """Return a result as one of this class, with these further fields."""
        return cls(**vars(result) | more)

    @property
    def success(self) -> Any:
        if isinstance(self.status, list):
            solved = [status is Status.converged for status in self.status]
            return torch.tensor(solved, device=self.fun.device)
        return self.status is Status.converged

    def __repr__(self) -> str:
        """Return a summary of a few lines, however large the problem is."""
        shown = self._of_a_batch() if isinstance(self.status, list) else self._of_one()
        return "\n".join(f"{name:>10}  {text}" for name, text in shown.items())

    def _of_a_batch(self: Any) -> dict[str, str]:
        shown = {"status": self.message, "fun": _abridged(self.fun), "x": _abridged(self.x)}
        return shown | {"method": f"{self.method}, up to {int(self.nit.max()):,} iterations"}

    def _of_one(self) -> dict[str, str]:
        return {
            "status": f"{self.status}: {self.message}",
            "fun": f"{self.fun:.10g}",
            "x": _abridged(self.x),
            "optimality": f"{self.optimality:.2g}",
            **({"violation": f"{self.violation:.2g}"} if self.violation else {}),
            "method": f"{self.method}, {self.nit:,} iterations"
            + (f", {self.nfev:,} evaluations" if self.nfev else ""),
        }


@dataclass(frozen=True, repr=False, kw_only=True)
class MinimizeResult(Result):
    """The `Result` of `minimize`. These fields are None without constraints or bounds, for "solnp",
    and in a batch.

    Attributes:
        final: The last iterate.
        best: The lowest iterate that is feasible within `tol`, or None if none is.
        most_feasible: The iterate of least violation.
    """

    final: Iterate | None = None
    best: Iterate | None = None
    most_feasible: Iterate | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class LeastSquaresResult(Result):
    """The `Result` of `least_squares`.

    Attributes:
        residual: What the function returns at x.
        jacobian, covariance: The residual's Jacobian and the variables' covariance, if they were
            asked for. They are NumPy arrays if x is.
    """

    residual: Any = None
    jacobian: Tensor | None = None
    covariance: Tensor | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class SplittingResult(Result):
    """The `Result` of `admm`, `lasso` and `svm`.

    Attributes:
        dual: The dual point, as each of them describes it.
    """

    dual: Tensor


def _abridged(value: Any) -> str:
    """Format the first entries of an array, or of the first arrays in a dict or a list."""
    if isinstance(value, dict | list | tuple):
        names = [f"{key}: " for key in value] if isinstance(value, dict) else [""] * len(value)
        parts = list(zip(names, value.values() if isinstance(value, dict) else value, strict=True))
        lines = [name + _abridged(part) for name, part in parts[:6]] + ["..."] * (len(parts) > 6)
        return ("\n" + " " * 12).join(lines)
    if not hasattr(value, "reshape"):
        return repr(value)
    flat = value.reshape(-1)
    text = ", ".join([f"{entry:.6g}" for entry in flat[:6].tolist()] + ["..."] * (len(flat) > 6))
    shape = f" of shape {tuple(value.shape)}" if len(flat) > 6 or value.ndim > 1 else ""
    return f"[{text}]{shape}" if value.ndim else text


class Stop(Exception):
    """Ends a solve from wherever the reason is found."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
