"""Running a batch: in chunks that fit in memory, and without the problems that have ended."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import memory
from torchopt2.core.result import Result, Status, Stop
from torchopt2.termination.budget import Limits

Rows = dict[str, Tensor]
"""Tensors by name, each with a row for every problem."""

STATUSES = list(Status)
RUNNING = -1
CODES = {status: code for code, status in enumerate(STATUSES)}
_CPU_BYTES = 1 << 27  # larger chunks only fall out of the cache


def chunks(count: int, numbers: float, device: torch.device) -> Iterator[slice]:
    """Cut a batch into parts of about equal size, given the `numbers` that one problem needs."""
    room = memory.usable_bytes() // 4
    if device.type == "cuda":
        room = torch.cuda.mem_get_info(device)[0] // 2
    if 8 * numbers > 2 * room:
        raise ValueError("one problem of the batch is too large for the memory: solve each apart")
    room = min(room, _CPU_BYTES) if device.type == "cpu" else room
    size = math.ceil(count / math.ceil(count / max(1, room // (8 * numbers))))
    return (slice(first, first + size) for first in range(0, count, size))


def joined(parts: Sequence[Rows]) -> Rows:
    return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}


def mark(codes: Tensor, condition: Tensor, status: Status) -> Tensor:
    """Return the codes, with this status for the running problems that meet the condition."""
    return codes.masked_fill((codes == RUNNING) & condition.reshape(codes.shape), CODES[status])


class BatchDriver:
    """Iterates on chunk after chunk, under one set of limits.

    Args:
        default_max_iter: Is far below that of a single solve, since one straggler holds up all.
    """

    def __init__(self, limits: Limits, default_max_iter: int) -> None:
        for name in ("callback", "progress"):
            if getattr(limits, name):
                raise ValueError(f"{name} cannot be honoured in a batch")
        self.tol = limits.tol
        most = default_max_iter if limits.max_iter is None else limits.max_iter
        self._max_calls = (limits.max_evals or math.inf) - 1
        self._max_iter = min(most, self._max_calls)
        allowed = math.inf if limits.time_limit is None else limits.time_limit
        self._deadline, self._interrupted = time.perf_counter() + allowed, False

    def in_chunks(self, solve: Callable[[slice], Rows], start: Tensor, numbers: float) -> Rows:
        """Solve one chunk after another, given the `numbers` that one problem needs.

        Those that a limit leaves unbegun keep their `start` as "x", and have NaN for all else.
        """
        parts: list[Rows] = []
        for chosen in chunks(len(start), numbers, start.device):
            try:
                if not (parts and self._limit(-1)):
                    parts.append(solve(chosen))
                    continue
            except KeyboardInterrupt:
                self._interrupted = True
            break
        ends = joined(parts or [solve(slice(0, 1))])
        if (begun := len(ends["x"])) == len(start):
            return ends
        rest = {
            key: rows.new_full((len(start) - begun, *rows.shape[1:]), _blank(rows))
            for key, rows in ends.items()
        }
        rest["x"] = start[begun:].to(ends["x"])
        rest["code"] += CODES[self._limit(-1) or Status.interrupted]
        ends = joined([ends, rest])
        for rows in (rows for rows in ends.values() if rows.requires_grad):
            rows.register_hook(partial(_refuse_unbegun, begun))
        return ends

    def run(
        self,
        state: Rows,
        check: Callable[[Rows], Tensor],
        advance: Callable[[Rows], Rows],
        wanted: Sequence[str] | None = None,
    ) -> Rows:
        """Return the `wanted` tensors of each problem's last state, with its "code" and "nit".

        Args:
            check: Gives each problem's code, and may add to the state.
            advance: Gives the state after an iteration, as a new dict.
        """
        codes = check(state)
        places = torch.arange(len(codes), device=codes.device)
        ended: list[Rows] = []
        nit = 0
        while True:
            if limit := self._limit(nit):
                codes = codes.masked_fill(codes == RUNNING, CODES[limit])
            done = (codes != RUNNING).nonzero()[:, 0]
            if len(done):
                last = {key: state[key] for key in wanted or state} | {
                    "code": codes,
                    "place": places,
                }
                ended.append(among(last, done) | {"nit": torch.full_like(done, nit)})
                if len(done) == len(codes):
                    break
                going = (codes == RUNNING).nonzero()[:, 0]
                state, places, codes = among(state, going), places[going], codes[going]
            try:
                following = advance(state)
                state, codes, nit = following, check(following), nit + 1
            except KeyboardInterrupt:
                self._interrupted = True
        ends = joined(ended)
        return among(ends, ends.pop("place").argsort())

    def is_spent(self, nit: Tensor, calls: Tensor) -> Tensor:
        """Return which problems have used up their iterations, or their calls beyond the first."""
        return (nit >= self._max_iter) | (calls >= self._max_calls)

    def probing(self, probe: Callable[[], None]) -> Status | None:
        """Run probes between iterations, and return the limit that ended them, if any did."""
        try:
            probe()
        except Stop as stop:
            return stop.status
        except KeyboardInterrupt:
            self._interrupted = True
            return Status.interrupted
        return None

    def allow_call(self, calls: Tensor) -> None:
        """Raise `Stop` unless problems that have made these calls may make another."""
        spent = self._max_calls < math.inf and bool((calls >= self._max_calls).any())
        if limit := Status.iteration_limit if spent else self._limit(-1):
            raise Stop(limit, "")

    def _limit(self, nit: int) -> Status | None:
        if self._interrupted:
            return Status.interrupted
        if nit >= self._max_iter:
            return Status.iteration_limit
        return Status.time_limit if time.perf_counter() > self._deadline else None


def _blank(rows: Tensor) -> float:
    return math.nan if rows.is_floating_point() or rows.is_complex() else 0


def _refuse_unbegun(begun: int, gradient: Tensor) -> None:
    if gradient[begun:].any():
        raise RuntimeError(
            f"x has no gradient, since problem {begun} was not solved. In a batch, leave such "
            "problems out of the loss with result.x[result.has_gradient]"
        )


def among(rows: Rows, index: Tensor) -> Rows:
    """Return the rows of some of the problems."""
    return {key: tensor.index_select(0, index) for key, tensor in rows.items()}


def result(ends: Rows, x: Any, method: str) -> Result:
    """Return the result of a batch, from the codes, "nit", "fun" and "optimality" of all."""
    statuses = [STATUSES[code] for code in ends["code"].tolist()]
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).most_common())
    figures: dict[str, Any] = {key: ends[key] for key in ("fun", "nit", "optimality")}
    figures |= {"status": statuses, "nfev": 0, "violation": torch.zeros_like(ends["fun"])}
    message = f"Of {len(statuses):,} in the batch: {counts}."
    return Result(x=x, message=message, method=method, **figures)
