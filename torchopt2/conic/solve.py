"""Choosing a method for a linear or conic program, and running it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.conic import choice
from torchopt2.conic.abip.method import BARRIERS, ABIPOptions
from torchopt2.conic.cones import PSD
from torchopt2.conic.forms import Check, ConicForm, Form, LinearForm
from torchopt2.conic.interior.system import Systems
from torchopt2.conic.problem import COPIES, ConicProblem, LinearProgram, Program, vector
from torchopt2.conic.rescale import Units
from torchopt2.conic.result import ConicResult
from torchopt2.conic.sdp import choice as semidefinite
from torchopt2.conic.sdp.presolve import CONES, CURVED, SemidefiniteForm
from torchopt2.conic.termination.check import Abandoned, Termination
from torchopt2.conic.vertex.finish import at_vertex
from torchopt2.core import checks, memory
from torchopt2.core.devices import has_float64
from torchopt2.core.result import Iterate, Result, Status, Stop
from torchopt2.core.vector import host
from torchopt2.termination.budget import Limits
from torchopt2.termination.monitor import INTERRUPTED

METHODS = {
    "auto": ("start", "linear_solver", "restart", "hybrid_mu"),
    "abip": ("start", "linear_solver", "restart", "hybrid_mu", "barrier"),
    "newton": ("start",),
    "hdsdp": ("start",),
    "ssnsdp": ("start", "linear_solver", "newton_steps"),
}
"""With the options of each, beside `presolve`, `rescale` and `vertex`."""
LIMITS = ("tol", "max_iter", "time_limit", "callback", "progress")
_LEAST_SETUP = 1.0  # seconds, so that a small problem has a measured point under any limit


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    start: Any = None
    linear_solver: str = "auto"
    presolve: bool = True
    rescale: bool = True
    restart: bool = True
    hybrid_mu: bool = True
    barrier: str = "early"
    newton_steps: bool = True
    vertex: bool = False

    def __post_init__(self) -> None:
        checks.choice("linear_solver", self.linear_solver, ("auto", "direct", "indirect"))
        checks.choice("barrier", self.barrier, BARRIERS)
        for name in ("presolve", "rescale", "restart", "hybrid_mu", "newton_steps", "vertex"):
            checks.flag(name, getattr(self, name))


class Request(NamedTuple):
    """The checked arguments of a solve."""

    method: str
    options: SolveOptions
    limits: Limits
    device: torch.device


class Setup:
    """What one solve leaves for the next, on a problem with the same matrices."""

    def __init__(self) -> None:
        self.form: Form | None = None
        self.units: Units | None = None
        self.systems, self.is_convex, self.has_new_data = Systems(), False, False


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
) -> ConicResult:
    """Solve a linear, quadratic or conic program, or prove that it has no solution.

    Args:
        problem: From `read`, or a `LinearProgram` or `ConicProblem`.
        method: "abip", the ADMM-based interior-point method, takes many cheap steps. "newton"
            factorizes a matrix at every step. "hdsdp" and "ssnsdp" are for large semidefinite
            blocks. "auto" goes by what an iteration would cost, and `result.method` names what ran.
        tol: Bounds the relative primal, dual and gap errors, each row and column on its own scale.
            1e-6, or 1e-4 if `c` is float32.
        max_iter, time_limit, callback, progress: As for `minimize`.
        device: Where to iterate. By default that of `c`, where the result goes in any case.
            The CPU stands in for one without float64.
        start: An earlier result, x, or a pair of x and the dual point.
        vertex: Go on to an optimal vertex of a linear program, which is exact to rounding.
            `result.is_vertex` says whether one was reached, and a warning why not.
        linear_solver: "direct" (LDLᵀ, on the CPU), "indirect" (CG) or "auto".
        barrier: When "abip" lowers its barrier's weight: "early", the default, or as
            "published", or "none" for no barrier. `hybrid_mu=False` makes the first two the same:
            the weight is halved whenever its subproblem is solved.
        presolve, rescale, restart, hybrid_mu, newton_steps: False switches that part off.

    Returns:
        A `ConicResult` in the problem's own terms, with the `dual` point and the relative `errors`,
        and a `certificate` if the problem is infeasible or unbounded.

    References: Deng et al., "An Enhanced ADMM-based Interior Point Method for Linear and Conic
    Optimization"; Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method"; Gao, Ge
    and Ye, "HDSDP: Software for Semidefinite Programming"; Li, Wen, Yang and Yuan, "A Semi-smooth
    Newton Method for Semidefinite Programming in Electronic Structure Calculation".
    """
    started = time.perf_counter()
    limits = {"tol": tol, "max_iter": max_iter, "time_limit": time_limit}
    given = {"device": device, "callback": callback, "progress": progress, **limits, **options}
    return answer(problem, request(problem, method, **given), started, Setup())


def request(problem: Any, method: str = "auto", device: Any = None, **options: Any) -> Request:
    """Check the arguments of `solve`."""
    if not isinstance(problem, LinearProgram | ConicProblem):
        raise TypeError(
            "problem must be a LinearProgram or a ConicProblem, as to2.read(path) returns, got "
            f"{type(problem).__name__}"
        )
    checks.choice("method", method, METHODS)
    checks.known_options("solve", options, [*LIMITS, *(own.name for own in fields(SolveOptions))])
    limits = Limits(**{name: options.pop(name) for name in LIMITS if name in options})
    settings = SolveOptions(**options)
    if settings.vertex and not (isinstance(problem, LinearProgram) and problem.P is None):
        raise ValueError("vertex=True needs a LinearProgram with no quadratic term")
    place = checks.device(problem.c.device if device is None else device)
    if not has_float64(place):
        if device is not None:
            raise ValueError(f"solve needs float64, which {place} lacks: pass device='cpu'")
        place = torch.device("cpu")
    if place.type != "cpu" and settings.linear_solver == "direct":
        raise ValueError(choice.ON_THE_CPU)
    if method in ("hdsdp", "ssnsdp") and isinstance(problem, LinearProgram):
        raise ValueError(f"method={method!r} is for a ConicProblem: use 'auto', 'abip' or 'newton'")
    changed = {
        key for key, value in vars(settings).items() if value is not getattr(SolveOptions, key)
    }
    if unused := sorted(changed - {"presolve", "rescale", "vertex", *METHODS[method]}):
        others = " or ".join(repr(name) for name, known in METHODS.items() if unused[0] in known)
        raise ValueError(f"{unused[0]} cannot be honoured by method={method!r}: use {others}")
    return Request(method, settings, limits, place)


@torch.no_grad()
def answer(problem: Program, asked: Request, started: float, setup: Setup) -> ConicResult:
    """Solve, with a time limit that counts from `started`."""
    result = _run(problem, asked, started, setup)
    if result.status is Status.unbounded and isinstance(problem, LinearProgram):
        # A ray is of no use without a point to start from.
        level = copy(problem)
        level.c, level.P = 0 * problem.c, None
        options, limits = replace(asked.options, start=None), replace(asked.limits, callback=None)
        check = _run(level, asked._replace(options=options, limits=limits), started, Setup())
        if check.status is Status.infeasible:
            return check
        if check.success:
            return replace(result, x=check.x, violation=check.violation)
    if asked.options.vertex and result.success and isinstance(problem, LinearProgram):
        return at_vertex(problem, result, asked.limits, started)
    return result


def set_up(problem: Program, asked: Request, started: float, setup: Setup) -> Termination:
    """Return the problem as the solvers take it, with what `setup` holds already."""
    method, options, limits, device = asked
    allowed = math.inf if limits.time_limit is None else max(_LEAST_SETUP, limits.time_limit)

    def check() -> None:
        if time.perf_counter() - started > allowed:
            raise Stop(Status.time_limit, "Reached time_limit while setting up.")

    if (form := setup.form and setup.form.with_vectors(problem)) is None:
        setup.units = None
        form = _form(problem, method, options, device, check)
    check()
    spent = time.perf_counter() - started
    termination = Termination(form, limits, options.rescale, spent, setup.units)
    setup.form, setup.units = form, termination.units
    check()
    return termination


def _run(problem: Program, asked: Request, started: float, setup: Setup) -> ConicResult:
    method, options = asked.method, asked.options
    if crossed := _crossed(problem) if isinstance(problem, LinearProgram) else None:
        asked = asked._replace(options=replace(options, presolve=False))
    try:
        termination = set_up(problem, asked, started, setup)
    except Stop as stop:
        return _unbegun(problem, stop)
    except KeyboardInterrupt:
        return _unbegun(problem, Stop(Status.interrupted, INTERRUPTED))
    ran, form, systems = list[str](), termination.form, setup.systems

    def attempt() -> None:
        start = _entered(termination, options.start)
        systems.pose(termination.data, termination.check_time)
        if isinstance(form, SemidefiniteForm) and form.standard.cone.batches:
            direct = partial(choice.factorizes, termination, options.linear_solver, systems)
            semidefinite.run(termination, method, start, direct, options.newton_steps, ran)
        else:
            abip = ABIPOptions(options.restart, options.hybrid_mu, options.barrier)
            how = options.linear_solver, abip, ran, setup.has_new_data
            choice.run(termination, systems, method, start, *how)

    def attempts() -> None:
        if crossed:
            raise Stop(Status.infeasible, f"The lower bound of {crossed} is above its upper bound.")
        if not setup.is_convex:
            form.require_convexity(termination.check_time)
            setup.is_convex = True
        try:
            for _ in termination.attempts():
                with suppress(Abandoned):
                    attempt()
        except torch.linalg.LinAlgError as error:
            raise Stop(Status.numerical_error, f"A factorization failed: {error}.") from None

    status, message = termination.monitor.run(attempts)
    return termination.result(status, message, "+".join(dict.fromkeys(ran)) or "presolve")


def _form(
    problem: Program, method: str, options: SolveOptions, device: torch.device, check: Check
) -> Form:
    if isinstance(problem, LinearProgram):
        return LinearForm(problem, device, options.presolve, check)
    assert isinstance(problem, ConicProblem)
    semidefinite = _is_semidefinite(problem, method, options)
    if not memory.fits(COPIES * len(problem.A)):
        raise ValueError(f"cones of {len(problem.A):,} rows do not fit in the memory at hand")
    if not semidefinite:
        return ConicForm(problem, device, check)
    dualize = options.presolve and (options.start is None or method == "auto")
    return SemidefiniteForm(problem, device, options.presolve, dualize, check)


def _unbegun(problem: Program, stop: Stop) -> ConicResult:
    """Return the origin, with errors that are infinite because they were not measured."""
    x, unknown = torch.zeros_like(problem.c), dict.fromkeys(("primal", "dual", "gap"), math.inf)
    figures: dict[str, Any] = {"nit": 0, "nfev": 0, "optimality": math.inf, "violation": math.inf}
    dual = x.new_zeros(len(problem.A))
    return ConicResult(
        x, problem.constant, stop.status, str(stop), "setup", **figures, dual=dual, errors=unknown
    )


def _is_semidefinite(problem: ConicProblem, method: str, options: SolveOptions) -> bool:
    """Whether the problem suits the methods for large blocks. They lose the sparsity between many
    small blocks, and treat a second-order cone as a matrix."""
    others = [type(c).__name__ for c in problem.cones if not isinstance(c, CONES)]
    beyond = "a quadratic term P" if problem.P is not None else others and f"{others[0]} cones"
    if method in ("hdsdp", "ssnsdp"):
        if beyond:
            raise ValueError(f"method={method!r} cannot take {beyond}: use 'auto' or 'abip'")
        if not memory.fits(20 * sum(c.size**2 for c in problem.cones if isinstance(c, CURVED))):
            raise ValueError(f"the cones are too large for method={method!r} in this memory")
        return True
    orders = [cone.size for cone in problem.cones if isinstance(cone, PSD) and cone.size > 1]
    if method == "abip" or beyond or not orders or not (options.restart and options.hybrid_mu):
        return False
    curved = [cone for cone in problem.cones if isinstance(cone, CURVED)]
    if max(cone.size for cone in curved) > max(100, 2 * max(orders)):
        return False
    return (
        len(problem.c) <= 1500 or sum(cone.rows**2 for cone in curved) > choice.MOST_BLOCK_ENTRIES
    )


def _entered(termination: Termination, start: Any) -> tuple[Tensor, Tensor] | None:
    if start is None:
        return None
    problem = termination.form.problem
    x, y = (start.x, getattr(start, "dual", None)) if isinstance(start, Result) else (start, None)
    if isinstance(start, tuple | list) and len(start) == 2 and not isinstance(start[0], Real):
        x, y = start
    x = host(vector("start's x", x, len(problem.c)))
    y = host(vector("start's dual", 0.0 if y is None else y, len(problem.A)))
    if isinstance(form := termination.form, SemidefiniteForm) and form.dualized:
        # The smaller form is worth more than a start, unless that is the answer already.
        termination.record(form.assess_given(x, y))
        return None
    return termination.enter(x, y)


def _crossed(lp: LinearProgram) -> str | None:
    for kind, names, low, high in (
        ("variable", lp.column_names, lp.lower, lp.upper),
        ("row", lp.row_names, lp.row_lower, lp.row_upper),
    ):
        for i in (host(low) > host(high)).nonzero()[0][:1]:
            return f"{kind} {names[i] if names else int(i)!r}"
    return None
