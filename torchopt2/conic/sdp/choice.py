"""Which method a semidefinite program gets, from what an iteration of each would cost."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchopt2.conic.sdp.hdsdp import HDSDP
from torchopt2.conic.sdp.schur import Schur
from torchopt2.conic.sdp.schur_newton import SchurNewton
from torchopt2.conic.sdp.ssnsdp import SSNSDP
from torchopt2.conic.termination.check import Termination
from torchopt2.core import memory

_MOST_SCHUR = 15_000


def run(
    termination: Termination,
    method: str,
    start: tuple[Tensor, Tensor] | None,
    direct: Callable[[], bool],
    newton_steps: bool,
    ran: list[str],
) -> None:
    """Choose a method, run it, and append its name to `ran`."""
    data = termination.data
    m, batches = len(data.c), data.cone.batches
    squares, cubes = (sum(b.count * b.order**power for b in batches) for power in (2, 3))
    room = memory.fits(4 * m * m + 20 * squares)
    if method in ("hdsdp", "newton") and not room:
        raise ValueError(
            f"method={method!r} needs a dense matrix of order {m}, which does not fit in memory: "
            "use 'ssnsdp'"
        )
    if (ray := -data.c * (np.bincount(data.A.indices, minlength=m) == 0)).any():
        termination.offer(termination.tensor(ray), None)  # variables with a cost and no constraint
    # In flops of a dense product, with what a call costs however small it is.
    factor, split = m**3 / 2, 15 * cubes + 1e7
    budget = 8 * factor / split if room and m <= _MOST_SCHUR else math.inf
    if method == "ssnsdp" or (method == "auto" and budget >= 300):
        ran.append("ssnsdp")
        SSNSDP(termination, direct(), newton_steps).run(
            start, budget if method == "auto" else math.inf
        )
    termination.check_time()
    schur = Schur(data, termination.device)
    # Dual scaling takes twice the iterations, each with a fiftieth of the work on the blocks.
    dual_scaling = 100 * cubes > factor + schur.cost + 5e7
    if method == "hdsdp" or (method == "auto" and dual_scaling):
        ran.append("hdsdp")
        HDSDP(termination, schur).run(start and start[0])
        if method == "hdsdp" or termination.settled:
            return
    ran.append("newton")
    if start is not None:
        termination.observe(*start, 1.0, 0.0)
        SchurNewton(termination, schur).run(start)
    if start is None or not termination.settled:
        SchurNewton(termination, schur).run()
