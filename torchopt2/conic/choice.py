"""Which method a problem without large semidefinite blocks gets, by what a factorization costs."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.conic.abip.method import ABIP, ABIPOptions
from torchopt2.conic.newton.sparse import SparseNewton, block_entries, newton_system
from torchopt2.conic.referee import Referee
from torchopt2.linalg.kkt import Direct, Indirect

ON_THE_CPU = "sparse factorizations run on the CPU: use method='abip', or device='cpu'"
MOST_BLOCK_ENTRIES = 2e6
_MOST_SECONDS = 20.0  # of one factorization, nominally
_FIRST_ORDER_SECONDS = 0.7  # where one costs more, ABIP is tried without any
_NEWTON_STEPS = 20


def factorizes(referee: Referee, linear_solver: str, system: Direct | None = None) -> bool:
    """Return whether a first-order method is to use a factorization rather than CG."""
    if linear_solver != "auto" or referee.device.type != "cpu":
        return linear_solver == "direct"
    return (system or _plain_system(referee)).ldl.seconds <= _MOST_SECONDS


def _plain_system(referee: Referee) -> Direct:
    return Direct(referee.data.A, referee.data.P, referee.check_time)


def run(
    referee: Referee,
    method: str,
    start: tuple[Tensor, Tensor] | None,
    linear_solver: str,
    options: ABIPOptions,
    ran: list[str],
) -> None:
    """Run Newton's method if its factorization is cheap, and otherwise or afterwards ABIP."""
    data, on_cpu = referee.data, referee.device.type == "cpu"
    x, y = start or (referee.tensor(0 * data.c), referee.tensor(0 * data.b))
    referee.observe(x, y, 1.0, 0.0)
    if data.A.shape == (0, 0):
        return
    if method == "newton" and not on_cpu:
        raise ValueError(ON_THE_CPU)
    plain = _plain_system(referee) if on_cpu and linear_solver != "indirect" else None

    def first_order() -> Direct | Indirect:
        if plain and factorizes(referee, linear_solver, plain):
            return plain
        return Indirect(data.A, referee.device, data.P)

    most = MOST_BLOCK_ENTRIES * (10 if method == "newton" else 1)
    system, seconds = None, math.inf
    if plain and method != "abip" and block_entries(data.cone) <= most:
        system = plain if data.cone.linear else newton_system(referee)
        seconds = system.ldl.seconds
    if method == "newton" and seconds > 10 * _MOST_SECONDS:
        raise ValueError("method='newton' would factorize a matrix that is too large: use 'abip'")
    if system and (method == "newton" or linear_solver == "direct" or seconds <= _MOST_SECONDS):
        if method == linear_solver == "auto" and seconds > _FIRST_ORDER_SECONDS:
            ran.append("abip")
            _try_without_factorizing(referee, start, options, _NEWTON_STEPS * seconds)
            start = _best_so_far(referee)
        ran.append("newton")
        SparseNewton(referee, system).run(start)
        if start is not None and not referee.settled:  # it may have been too far off to help
            SparseNewton(referee, system).run()
        if method == "newton" or referee.settled or referee.provisional:
            return
        start = _best_so_far(referee)
    ran.append("abip")
    ABIP(referee, first_order(), options).run(start)


def _try_without_factorizing(
    referee: Referee, start: tuple[Tensor, Tensor] | None, options: ABIPOptions, budget: float
) -> None:
    """Run indirect ABIP in turns of a tenth of what Newton would cost, while each gains enough."""
    system, marks = Indirect(referee.data.A, referee.device, referee.data.P), [1.0]

    def goes_on(_: int) -> bool:
        assert referee.best is not None
        if system.seconds < 0.1 * budget * len(marks):
            return True
        marks.append(referee.best.error)
        return marks[-1] < marks[-2] / 5

    ABIP(referee, system, options).run(start, goes_on)


def _best_so_far(referee: Referee) -> tuple[Tensor, Tensor] | None:
    best = referee.best
    return referee.enter(best.x, best.y) if best and best.error < 1e-2 else None
