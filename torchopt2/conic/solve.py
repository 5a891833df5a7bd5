"""Choosing a method for a linear or conic program, and running it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from torchopt2.conic.abip import ABIP, Strategy
from torchopt2.conic.forms import ConicForm, Form, LinearForm
from torchopt2.conic.newton import Newton, block_entries
from torchopt2.conic.problem import ConicProblem, LinearProgram, Program, vector
from torchopt2.conic.referee import Referee
from torchopt2.core import checks
from torchopt2.core.result import Iterate, Result, Status, Stop
from torchopt2.core.stopping import Limits
from torchopt2.core.vector import host
from torchopt2.linalg.kkt import factor_cost

METHODS = ("auto", "abip", "newton")
_MOST_MULTIPLICATIONS = 1e11
_MOST_BLOCK_ENTRIES = 2e6
_WARM_ITERATIONS = 300


@dataclass(frozen=True, kw_only=True)
class Options:
    start: Any = None
    linear_solver: str = "auto"
    presolve: bool = True
    rescale: bool = True
    restart: bool = True
    hybrid_mu: bool = True

    def __post_init__(self) -> None:
        checks.choice("linear_solver", self.linear_solver, ("auto", "direct", "indirect"))
        for name in ("presolve", "rescale", "restart", "hybrid_mu"):
            checks.flag(name, getattr(self, name))


@torch.no_grad()
def solve(
    problem: LinearProgram | ConicProblem,
    method: str = "auto",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    device: torch.device | str | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Solve a linear or conic program, or prove that it has no solution.

    Args:
        problem: From `read`, or a `LinearProgram` or `ConicProblem`.
        method: "abip" is first-order. "newton" factorizes at every step. "auto" takes that where
            it is cheap, and ABIP elsewhere or after it. `result.method` names what ran.
        tol: Bounds the relative primal, dual and gap errors. 1e-6, or 1e-4 if `c` is float32.
        max_iter, time_limit, callback, progress: As for `minimize`.
        device: Where to iterate. By default that of `c`, where the result goes in any case.
        start: An earlier result, or a pair of x and the dual point, for ABIP to start from.
        linear_solver: ABIP's: "direct" (LDLᵀ, on the CPU), "indirect" (CG) or "auto".
        presolve, rescale, restart, hybrid_mu: False switches that part off.
    """
    started = time.perf_counter()
    if not isinstance(problem, LinearProgram | ConicProblem):
        raise TypeError(
            "problem must be a LinearProgram or a ConicProblem, as to2.read(path) returns, got "
            f"{type(problem).__name__}"
        )
    checks.choice("method", method, METHODS)
    checks.known_options("solve", options, [field.name for field in fields(Options)])
    settings, limits = (
        Options(**options),
        Limits(tol, max_iter, None, time_limit, callback, progress),
    )
    place = checks.device(problem.c.device if device is None else device)
    if place.type != "cpu" and (method == "newton" or settings.linear_solver == "direct"):
        raise ValueError("factorizations run on the CPU: use method='abip', or device='cpu'")
    own = {key for key, value in vars(settings).items() if value is not getattr(Options, key)}
    if method == "newton" and (unused := sorted(own - {"presolve", "rescale"})):
        raise ValueError(f"{unused[0]} cannot be honoured by method='newton': use 'abip' or 'auto'")
    result = _run(problem, method, settings, limits, place, started)
    if result.status is Status.unbounded and isinstance(problem, LinearProgram):
        # A ray is of no use without a point to start from.
        level = copy(problem)
        level.c, limits = 0 * problem.c, replace(limits, callback=None)
        check = _run(level, method, replace(settings, start=None), limits, place, started)
        if check.status is Status.infeasible:
            return check
        if check.success:
            return replace(result, x=check.x, violation=check.violation)
    return result


def _run(
    problem: Program,
    method: str,
    options: Options,
    limits: Limits,
    device: torch.device,
    started: float,
) -> Result:
    if isinstance(problem, LinearProgram):
        crossed = _crossed(problem)
        form: Form = LinearForm(problem, device, options.presolve and not crossed)
    else:
        assert isinstance(problem, ConicProblem)
        crossed, form = None, ConicForm(problem, device)
    referee = Referee(form, limits, options.rescale, time.perf_counter() - started)
    ran: list[str] = []

    def attempt() -> None:
        if crossed:
            raise Stop(Status.infeasible, f"The lower bound of {crossed} is above its upper bound.")
        _attempts(referee, method, options, ran)

    status, message = referee.monitor.run(attempt)
    return referee.result(status, message, "+".join(ran) or "presolve")


def _attempts(referee: Referee, method: str, options: Options, ran: list[str]) -> None:
    """The rule from features to strategies: Newton and LDLᵀ if the factor is cheap, else CG."""
    data, problem = referee.data, referee.form.problem
    start = options.start
    if start is not None:
        x, y = (start.x, start.dual) if isinstance(start, Result) else start
        start = referee.enter(
            host(vector("start's x", x, len(problem.c))),
            host(vector("start's dual", y, len(problem.A))),
        )
    x, y = start or (referee.tensor(0 * data.c), referee.tensor(0 * data.b))
    referee.observe(x, y, 1.0, 0.0)
    if data.A.shape == (0, 0):
        return
    direct = options.linear_solver == "direct"
    if options.linear_solver == "auto" and referee.device.type == "cpu":
        direct = factor_cost(data.A, _MOST_MULTIPLICATIONS) < math.inf
    if method == "newton" and (not direct or block_entries(data.cone) > 10 * _MOST_BLOCK_ENTRIES):
        raise ValueError("method='newton' would factorize a matrix that is too large: use 'abip'")
    strategy = Strategy(direct, options.restart, options.hybrid_mu)
    if method == "newton" or (
        method == "auto" and direct and block_entries(data.cone) <= _MOST_BLOCK_ENTRIES
    ):
        if start is not None:
            ran.append("abip")
            ABIP(referee, strategy).run(start, _WARM_ITERATIONS)
        ran.append("newton")
        Newton(referee).run()
        assert referee.best is not None
        if method == "newton" or referee.proof or referee.best.error <= referee.tol:
            return
        start = referee.enter(referee.best.x, referee.best.y) if referee.best.error < 1e-2 else None
    ran.append("abip")
    ABIP(referee, strategy).run(start)


def _crossed(lp: LinearProgram) -> str | None:
    for kind, names, low, high in (
        ("variable", lp.column_names, lp.lower, lp.upper),
        ("row", lp.row_names, lp.row_lower, lp.row_upper),
    ):
        for i in (host(low) > host(high)).nonzero()[0][:1]:
            return f"{kind} {names[i] if names else int(i)!r}"
    return None
