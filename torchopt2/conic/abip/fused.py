"""ABIP's iterations on a linear program as one compiled loop. Small problems spend nine tenths of
their time between tensor operations otherwise. It mirrors `Embedding.iterate` and `Halpern`."""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np


def _compiled(function: Any) -> Any:
    how = {"fastmath": {"contract", "reassoc"}}
    try:
        return numba.njit(cache=True, **how)(function)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(**how)(function)


@_compiled
def iterate(
    w: Any, anchor: Any, count: int, times: int, factor: Any, vectors: Any, numbers: Any, first: int
) -> None:
    """Advance w in place. A negative `count` asks for relaxed steps, with no anchor."""
    starts, rows, values, diagonal, order = factor
    soft, signed, h, ray = vectors
    last, pivot, relaxation = numbers
    size = len(h)
    p, linear = np.empty(size), np.empty(size + 1)
    for turn in range(times):
        for i in range(size):
            p[i] = signed[order[i]] * w[order[i]]
        for j in range(size):
            entry = p[j]
            for k in range(starts[j], starts[j + 1]):
                p[rows[k]] -= values[k] * entry
        total = 0.0
        for j in range(size - 1, -1, -1):
            entry = p[j] / diagonal[j]
            for k in range(starts[j], starts[j + 1]):
                entry -= values[k] * p[rows[k]]
            p[j] = linear[order[j]] = entry
            total += h[order[j]] * entry
        tau = linear[size] = (last * w[size] + total) / (last + pivot)
        for i in range(size):
            linear[i] -= tau * ray[i]
        factor_of_step, anchor_weight = (
            (2.0, 1 / (count + turn + 2)) if count >= 0 else (relaxation, 0.0)
        )
        for i in range(size + 1):
            u = 2 * linear[i] - w[i]
            if i >= first:
                u = max(u, 0.0) + 2 * soft[i] / (math.sqrt(u * u + 4 * soft[i]) + abs(u))
            moved = w[i] + factor_of_step * (u - linear[i])
            w[i] = moved + anchor_weight * (anchor[i] - moved)
