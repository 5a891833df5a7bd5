"""One model that is solved again and again, with new data."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import torch

from torchopt2.conic import choice
from torchopt2.conic.problem import (
    ConicProblem,
    LinearProgram,
    Program,
    finite,
    matrix,
    quadratic,
    vector,
)
from torchopt2.conic.result import ConicResult
from torchopt2.conic.sdp.presolve import SemidefiniteForm
from torchopt2.conic.solve import LIMITS, Request, Setup, answer, request, set_up
from torchopt2.core import checks
from torchopt2.core.result import Status, Stop

_INFINITIES = {"row_lower": -math.inf, "lower": -math.inf, "row_upper": math.inf, "upper": math.inf}


class Prepared:
    """A problem with its checks, its scaling and the analysis of its matrices. See `prepare`.

    Attributes:
        problem: A copy of the problem, with all changes so far. Change it only through `solve`.
    """

    def __init__(self, problem: Program, method: str, options: dict[str, Any]) -> None:
        self._method, self._options = method, options
        self._asked = request(problem, method, **options)
        self._start = options.pop("start", None)
        self._vectors = ("c", "b") if isinstance(problem, ConicProblem) else ("c", *_INFINITIES)
        self.problem: Any = copy(problem)
        vars(self.problem).update({name: vars(problem)[name].clone() for name in self._vectors})
        self._setup = Setup()
        with suppress(Stop), torch.no_grad():  # at a time limit, the first solve does the rest
            self._analyse()

    def solve(self, **changes: Any) -> ConicResult:
        """Change the data, and solve from the last solution. The changes stay for later solves.

        Args:
            changes: New values under the names of the problem's constructor: any of its vectors,
                `constant`, `A` or `P`. A matrix with another pattern is analysed anew. `tol`,
                `max_iter`, `time_limit`, `callback`, `progress` and `start` hold for this solve
                alone, and `start=None` is a cold start.
        """
        started, names = time.perf_counter(), (*self._vectors, "A", "P", "constant")
        checks.known_options("Prepared.solve", changes, (*names, *LIMITS, "start"))
        data = {name: changes.pop(name) for name in names if name in changes}
        start, asked = changes.pop("start", self._start), self._asked
        problem = self._changed(data)
        if changes or "P" in data:
            asked = request(problem, self._method, **self._options | changes)
        setup = copy(self._setup)
        setup.has_new_data = bool(data) and start is self._start is not None
        if data.keys() & {"A", "P"}:
            setup.form, setup.is_convex = None, setup.is_convex and "P" not in data
        result = answer(problem, self._from(asked, start), started, setup)
        if result.status in (Status.stalled, Status.numerical_error):  # a presolve may help
            result = answer(
                problem,
                asked._replace(options=replace(asked.options, start=None)),
                started,
                Setup(),
            )
        self.problem, self._setup = problem, setup
        if result.success:
            self._start = result.x.clone(), result.dual.clone()
        return result

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_setup": Setup()}  # a factorization cannot be pickled

    def _from(self, asked: Request, start: Any) -> Request:
        """A linear program's presolve depends on its vectors, and so is left out."""
        presolve = asked.options.presolve and not isinstance(self.problem, LinearProgram)
        return asked._replace(options=replace(asked.options, start=start, presolve=presolve))

    def _analyse(self) -> None:
        asked, setup = self._from(self._asked, None), self._setup
        termination = set_up(self.problem, asked, time.perf_counter(), setup)
        termination.form.require_convexity(termination.check_time)
        setup.is_convex = True
        if not isinstance(termination.form, SemidefiniteForm):
            setup.systems.pose(termination.data, termination.check_time)
            choice.analyse(termination, setup.systems, asked.method, asked.options.linear_solver)

    def _changed(self, data: dict[str, Any]) -> Any:
        problem = copy(self.problem)
        for name, value in data.items():
            old = getattr(problem, name)
            if name == "constant":
                value = finite(value)
            elif name == "P":
                value = quadratic(value, len(problem.c))
            elif name == "A":
                if (value := matrix(name, value, len(problem.c))).shape != old.shape:
                    raise ValueError(f"A must keep its shape {old.shape}, got {value.shape}")
            else:
                value = vector(name, value, len(old), _INFINITIES.get(name))
                value = value.to(old, copy=True) if name == "c" else value.clone()
            setattr(problem, name, value)
        return problem


def prepare(
    problem: LinearProgram | ConicProblem, method: str = "auto", **options: Any
) -> Prepared:
    """Check, scale and analyse a problem once, to solve it many times with new data::

        prepared = to2.prepare(problem)
        result = prepared.solve(b=new_b)

    Args:
        problem, method, options: As for `solve`. The problem is copied, and stays as it is.
    """
    return Prepared(problem, method, options)
