"""The search for an irreducible infeasible set of constraints."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchopt2.conic.cones import Nonnegative
from torchopt2.conic.conflict.constraints import Constraints
from torchopt2.conic.forms import ConicForm
from torchopt2.conic.presolve import LinearArrays, activity
from torchopt2.conic.problem import ConicProblem, LinearProgram
from torchopt2.conic.result import ConicResult
from torchopt2.conic.solve import request, solve
from torchopt2.conic.termination.certificates import CERTAIN
from torchopt2.conic.vertex.finish import crossover
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import geometric_factors, scaled
from torchopt2.termination.budget import Budget
from torchopt2.termination.monitor import INTERRUPTED

_EPS, _NOISE, _SLIGHT = 2.0**-52, 1e-13, 1e-6


@dataclass(frozen=True)
class Conflict:
    """Constraints that cannot hold together. `print` writes them out.

    Attributes:
        rows: The indices of its rows. A cone that is not linear takes part with all its rows.
        bounds: The indices of the variables whose bounds take part.
        row_names, bound_names: Their names, or None if the problem has none.
        constraints: Each as a line of text, with only the side that takes part.
        irreducible: Without any one of them, the others can hold. If not, `message` says why.
    """

    rows: list[int]
    bounds: list[int]
    row_names: list[str] | None
    bound_names: list[str] | None
    constraints: list[str]
    irreducible: bool
    message: str

    def __str__(self) -> str:
        return "\n  ".join([self.message, *self.constraints])


def conflict(problem: LinearProgram | ConicProblem, *, time_limit: float | None = None) -> Conflict:
    """Find constraints of an infeasible problem that cannot hold together, but without any one can.

    A problem may have several such sets, so solve it again after mending this one.

    Args:
        problem: As for `solve`. Its objective plays no part.
        time_limit: In seconds. After it, or Ctrl-C, the set so far is returned as not irreducible.

    Raises:
        ValueError: The problem is feasible.

    References: Gleeson and Ryan, "Identifying Minimally Infeasible Subsystems of Inequalities";
    Chinneck and Dravnieks, "Locating Minimal Infeasible Constraint Sets in Linear Programs".
    """
    budget = Budget()
    budget.allow(request(problem, time_limit=time_limit).limits, time.perf_counter())
    search, why = _Search(Constraints(problem), budget), ""
    try:
        search.run()
    except (Stop, KeyboardInterrupt) as stop:
        why = str(stop) if isinstance(stop, Stop) else INTERRUPTED
    return search.result(why)


class _Search:
    """Narrows down the `_numbers` of the constraints, with the side of each in `_signs`."""

    def __init__(self, constraints: Constraints, budget: Budget) -> None:
        self._all, self._budget = constraints, budget
        self._numbers, self._is_infeasible = constraints.everything, False
        self._signs = np.zeros(len(constraints.low), int)

    def run(self) -> None:
        if len(crossed := np.flatnonzero(self._all.low > self._all.high)):
            self._numbers, self._is_infeasible = crossed[:1], True
        elif not (self._by_one_row() or self._by_vertex()):
            self._by_deletion()

    def result(self, why: str) -> Conflict:
        everything, numbers = self._all, self._numbers
        bounds = (numbers[numbers >= everything.row_count] - everything.row_count).tolist()
        rows = everything.rows(numbers)
        names = (getattr(everything.problem, key, None) for key in ("row_names", "column_names"))
        row_names, bound_names = (
            None if own is None else [own[i] for i in indices]
            for own, indices in zip(names, (rows, bounds), strict=True)
        )
        message = f"These {len(numbers):,} constraints cannot hold together"
        if not self._is_infeasible:
            message = f"{why} The set is reducible: it is the whole model, which may be feasible."
        elif why:
            message += f", but the set may be reducible. {why}"
        elif len(numbers) == 1:
            message = "This constraint cannot hold:"
        else:
            message += ", and without any one the others can:"
        lines = [everything.written(i, self._signs[i]) for i in numbers.tolist()]
        return Conflict(rows, bounds, row_names, bound_names, lines, not why, message)

    def _solve(self, problem: LinearProgram | ConicProblem) -> ConicResult:
        self._budget.check_time()
        result = solve(problem, time_limit=max(self._budget.deadline - time.perf_counter(), 1e-9))
        if result.status in (Status.time_limit, Status.interrupted):
            raise Stop(result.status, result.message)
        return result

    def _by_one_row(self) -> bool:
        """Look for a row that its variables' bounds contradict, and return whether there is one."""
        every, m = self._all, self._all.row_count
        A = every.A[:m]
        least, most = activity(A, every.low[m:], every.high[m:])
        signs = 1 * (least > every.high[:m]) - (most < every.low[:m])
        rows = np.flatnonzero(signs)
        for i in rows[np.argsort(np.diff(A.indptr)[rows], kind="stable")]:
            self._budget.check_time()
            row = A[[i]]
            weights = np.r_[signs[i], -signs[i] * row.data]
            if self._accept(np.r_[i, m + row.indices], weights):
                return True
        return False

    def _by_vertex(self) -> bool:
        """Look for a conflict among the linear constraints, and return whether there is one.

        The multipliers y >= 0 with Gᵀy = 0 and h·y < 0 show that Gx <= h is infeasible. At a vertex
        of those that sum to 1, no row can be spared. The vertex with the least h·y has the largest
        violation for each row, which favours short conflicts.
        """
        numbers, signs = self._all.sides()
        if not len(numbers):
            return False
        G, h = self._all.inequalities(numbers, signs)
        rows, columns = geometric_factors(G)
        A = scipy.sparse.vstack([scaled(G, rows, columns).T, np.ones((1, len(h)))], "csr")
        low, high = np.zeros((2, A.shape[0]))
        low[-1], high[-1] = -math.inf, 1.0
        near = self._solve(LinearProgram(h * rows, A, low, high))
        weights, duals = host(near.x), host(near.dual)
        # The vertex most likely lies among the few that have any weight, which is far less work.
        few = np.flatnonzero(weights > _SLIGHT * weights.max())
        for kept, tol in ((few, _NOISE), (np.arange(len(h)), CERTAIN)):
            if self._is_infeasible or not len(kept):
                continue
            part = A[:, kept]
            own, zeros = np.diff(part.indptr) > 0, np.zeros(len(kept))
            lp = LinearArrays(
                (h * rows)[kept], part[own], low[own], high[own], zeros, zeros + math.inf
            )
            with suppress(Stop):  # a limit is met again in what follows
                y = crossover(lp, weights[kept], duals[own], _EPS, self._budget.check_time).x
                used, y = kept[is_used := y > _NOISE * y.max()], y[is_used]
                self._accept(numbers[used], (signs * rows)[used] * y, tol)
        return self._is_infeasible

    def _accept(self, numbers: Any, multipliers: Array, tol: float = CERTAIN) -> bool:
        """Take these constraints if the multipliers pass as a certificate for them."""
        if not len(numbers):
            return False
        signs, c = np.sign(multipliers), torch.zeros_like(self._all.problem.c, device="cpu")
        few = ConicProblem(c, *self._all.inequalities(numbers, signs), [Nonnegative(len(signs))])
        ray = ConicForm(few, c.device).infeasibility(np.abs(multipliers))
        if ray and ray.error <= tol:
            self._signs[numbers] = signs
            self._numbers, self._is_infeasible = np.unique(numbers[ray.vector > 0]), True
        return self._is_infeasible

    def _by_deletion(self) -> None:
        """Drop constraints while the rest stay infeasible, in groups that are halved otherwise."""
        whole = self._solve(self._all.alone(self._numbers))
        if whole.success:
            raise ValueError("the problem is feasible, so its constraints have no conflict")
        if whole.status is not Status.infeasible:
            raise Stop(whole.status, whole.message)
        self._is_infeasible, doubts = True, 0
        groups: list[Any] = np.array_split(self._numbers, 2) if len(self._numbers) > 1 else []
        while groups:
            rest = np.setdiff1d(self._numbers, group := groups.pop())
            if (result := self._solve(self._all.alone(rest))).status is Status.infeasible:
                self._numbers = rest
            elif len(group) > 1:
                groups += np.array_split(group, 2)
            else:
                doubts += not result.success
        if doubts:
            raise Stop(Status.stalled, f"For {doubts} of them, the solve without it had no answer.")
