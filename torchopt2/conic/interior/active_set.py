"""Steps from an earlier solution of a linear or quadratic program, on its active constraints.

Each takes the active inequalities as equalities and drops the others. Then those that are violated
join, and those with a negative multiplier leave (Hintermüller, Ito and Kunisch, 2002). After a
small change of the data that ends in a few steps, each cheaper than one of the interior-point
method. It need not end at all, so it gives up as soon as the changes stop dwindling.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.interior.system import Systems
from torchopt2.conic.termination.check import Termination

_SHIFT, _DROPPED, _ROUNDING, _EXACT = 1e-9, 1e30, 1e-11, 1e-16
_MOST_STEPS, _REFINEMENTS = 8, 4


def run(termination: Termination, systems: Systems, start: tuple[Tensor, Tensor]) -> None:
    """Iterate until the termination check stops it, or return."""
    data, system, matrix = termination.data, systems.direct(), systems.matrix
    n, first = len(data.c), len(data.c) + data.cone.zeros
    point, right = torch.cat(start).numpy(), np.concatenate([-data.c, data.b])
    residual, active = right - matrix @ point, np.ones(len(right), bool)
    active[first:] = point[first:] > residual[first:]
    fewest, misses = len(right), 0
    with suppress(torch.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            termination.monitor.check_limits(termination.iterations)
            termination.iterations += 1
            system.refactor(_SHIFT, np.where(active[n:], _SHIFT, _DROPPED))
            point, size = point * active, np.inf
            residual = right - matrix @ point
            for _ in range(_REFINEMENTS):
                point += system.solve_array(residual * active) * active
                residual, last = right - matrix @ point, size
                size = np.abs(residual * active).max()
                wrong = np.where(active, point, residual)[first:] < -max(_ROUNDING, 1e3 * size)
                if size < _EXACT or size > last / 10 or wrong.any():
                    break
            if not (changes := int(wrong.sum())):
                point[first:].clip(0, out=point[first:])
                if np.isfinite(size):
                    x, y = torch.from_numpy(point).split([n, len(data.b)])
                    termination.observe(x, y, 1.0, 0.0)
                return
            fewest, misses = min(fewest, changes), misses + (changes >= fewest)
            if misses > 1 or size > 1e-3:
                return
            active[first:] ^= wrong
