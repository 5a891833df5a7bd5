"""What every solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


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


@dataclass(frozen=True)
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
        dual, errors: Of a linear or conic program: the dual point, and the relative errors by name.
        fun_error: How far its `fun` may be from the optimum, by the gap and the residuals.
        dimacs: The six DIMACS errors, if it has a semidefinite block.
        violated_row: The index of its row with that `violation`, or None if no row has any.
        certificate: Its proof of `infeasible`, on the rows, or of `unbounded`, on the variables.
    """

    x: Any = field(repr=False)
    fun: float
    status: Status
    message: str
    method: str
    nit: int
    nfev: int
    optimality: float
    violation: float = 0.0
    multipliers: Any = field(default=None, repr=False)
    history: list[Iterate] = field(default_factory=list, repr=False)
    final: Iterate | None = field(default=None, repr=False)
    best: Iterate | None = field(default=None, repr=False)
    most_feasible: Iterate | None = field(default=None, repr=False)
    dual: Any = field(default=None, repr=False)
    certificate: Any = field(default=None, repr=False)
    errors: dict[str, float] | None = field(default=None, repr=False)
    dimacs: tuple[float, ...] | None = field(default=None, repr=False)
    violated_row: int | None = field(default=None, repr=False)
    fun_error: float | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.converged


class Stop(Exception):
    """Ends a solve from wherever the reason is found."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
