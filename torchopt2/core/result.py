"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import torch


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
        final, best, most_feasible: With constraints: the last iterate, the lowest of those that
            are feasible within `tol` (None if none is), and the one of least violation.
        residual, jacobian, covariance: Of a fit. The last two are there if they were asked for.
        dual, errors: Of a linear or conic program: the dual point, and the relative errors by name.
        fun_error: How far its `fun` may be from the optimum, by the gap and the residuals.
        dimacs: The six DIMACS errors, if it has a semidefinite block.
        violated_row: The index of its row with that `violation`, or None if no row has any.
        certificate: Its proof of `infeasible`, on the rows, or of `unbounded`, on the variables.
        has_gradient: With `differentiable=True`: whether x can be differentiated.

    For a batch, `status` is a list, and the numbers and `success` are tensors with an entry for
    each problem.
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
    multipliers: Any = None
    history: list[Iterate] = field(default_factory=list)
    final: Iterate | None = None
    best: Iterate | None = None
    most_feasible: Iterate | None = None
    dual: Any = None
    certificate: Any = None
    errors: dict[str, float] | None = None
    dimacs: tuple[float, ...] | None = None
    violated_row: int | None = None
    fun_error: float | None = None
    residual: Any = None
    jacobian: Any = None
    covariance: Any = None
    has_gradient: Any = None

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


def _abridged(value: Any) -> str:
    """Format the first entries of an array, or of the first arrays in a dict or a list."""
    if isinstance(value, dict | list | tuple):
        names = [f"{key}: " for key in value] if isinstance(value, dict) else [""] * len(value)
        parts = list(zip(names, value.values() if isinstance(value, dict) else value, strict=True))
        lines = [name + _abridged(own) for name, own in parts[:6]] + ["..."] * (len(parts) > 6)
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
