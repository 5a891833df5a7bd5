"""Which method a problem without large semidefinite blocks gets, by what a factorization costs."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.conic.abip.method import ABIP, ABIPOptions
from torchopt2.conic.interior import active_set
from torchopt2.conic.interior.sparse import SparseNewton
from torchopt2.conic.interior.system import Systems, block_entries
from torchopt2.conic.termination.check import Termination
from torchopt2.linalg.kkt import Direct, Indirect

ON_THE_CPU = "sparse factorizations run on the CPU: use method='abip', or device='cpu'"
MOST_BLOCK_ENTRIES = 2e6
_MOST_SECONDS = 20.0  # of one factorization, nominally
_FIRST_ORDER_SECONDS = 0.7  # where one costs more, ABIP is tried without any
_NEWTON_STEPS = 20


def factorizes(termination: Termination, linear_solver: str, systems: Systems) -> bool:
    """Return whether a first-order method is to use a factorization rather than CG."""
    if linear_solver != "auto" or termination.device.type != "cpu":
        return linear_solver == "direct"
    return systems.direct().ldl.seconds <= _MOST_SECONDS


def analyse(termination: Termination, systems: Systems, method: str, linear_solver: str) -> None:
    """Order and analyse the matrix that `run` is sure to factorize, if there is one."""
    data = termination.data
    if termination.device.type != "cpu" or linear_solver == "indirect" or not len(data.b):
        return
    if block_entries(data.cone) <= MOST_BLOCK_ENTRIES:
        systems.direct(blocks=method != "abip").analyse(_FIRST_ORDER_SECONDS)


def run(
    termination: Termination,
    systems: Systems,
    method: str,
    start: tuple[Tensor, Tensor] | None,
    linear_solver: str,
    options: ABIPOptions,
    ran: list[str],
    is_new: bool,
) -> None:
    """Run Newton's method if its factorization is cheap, and otherwise or afterwards ABIP.

    Args:
        is_new: The start is known to belong to other data, so it is not worth a check.
    """
    data, on_cpu = termination.data, termination.device.type == "cpu"
    x, y = start or (termination.tensor(0 * data.c), termination.tensor(0 * data.b))
    if data.A.shape == (0, 0) or not is_new:
        termination.observe(x, y, 1.0, 0.0)
    else:
        termination.pass_over(x, y, 1.0, 0.0, math.inf)
    if data.A.shape == (0, 0):
        return
    if method == "newton" and not on_cpu:
        raise ValueError(ON_THE_CPU)
    may_factorize = on_cpu and linear_solver != "indirect"

    def first_order() -> Direct | Indirect:
        if may_factorize and factorizes(termination, linear_solver, systems):
            return systems.direct()
        return Indirect(data.A, termination.device, data.P)

    most = MOST_BLOCK_ENTRIES * (10 if method == "newton" else 1)
    has_system = may_factorize and method != "abip" and block_entries(data.cone) <= most
    seconds = systems.direct(blocks=True).ldl.seconds if has_system else math.inf
    if method == "newton" and seconds > 10 * _MOST_SECONDS:
        raise ValueError("method='newton' would factorize a matrix that is too large: use 'abip'")
    if has_system and (method == "newton" or linear_solver == "direct" or seconds <= _MOST_SECONDS):
        is_costly = method == linear_solver == "auto" and seconds > _FIRST_ORDER_SECONDS
        if is_costly:
            ran.append("abip")
            _try_without_factorizing(termination, start, options, _NEWTON_STEPS * seconds)
            start = _best_so_far(termination)
        ran.append("newton")
        if start is not None and data.cone.linear and not is_costly:
            active_set.run(termination, systems, start)
        SparseNewton(termination, systems).run(start)
        if start is not None and not termination.settled:  # it may have been too far off to help
            SparseNewton(termination, systems).run()
        if method == "newton" or termination.settled or termination.provisional:
            return
        start = _best_so_far(termination)
    ran.append("abip")
    ABIP(termination, first_order(), options).run(start)


def _try_without_factorizing(
    termination: Termination,
    start: tuple[Tensor, Tensor] | None,
    options: ABIPOptions,
    budget: float,
) -> None:
    """Run indirect ABIP in turns of a tenth of what Newton would cost, while each makes enough
    progress."""
    system, marks = Indirect(termination.data.A, termination.device, termination.data.P), [1.0]

    def goes_on(_: int) -> bool:
        termination.catch_up()
        assert termination.best is not None
        if system.seconds < 0.1 * budget * len(marks):
            return True
        marks.append(termination.best.error)
        return marks[-1] < marks[-2] / 5

    ABIP(termination, system, options).run(start, goes_on)


def _best_so_far(termination: Termination) -> tuple[Tensor, Tensor] | None:
    termination.catch_up()
    best = termination.best
    return termination.enter(best.x, best.y) if best and best.error < 1e-2 else None
