"""`starts=` for the methods that do not have it themselves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from torchopt2.core.flat import noise_like, norm
from torchopt2.core.layout import Layout
from torchopt2.core.result import Result, Status
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.termination.budget import Limits

_NAMES = [option.name for option in fields(ConstrainedRule) if option.name != "rescale"]
_ENDS = (Status.time_limit, Status.interrupted, Status.unbounded)


def taken(options: dict[str, Any]) -> ConstrainedRule:
    """Take `starts` and its options out of the others, and check them."""
    names = _NAMES if "starts" in options else []
    return ConstrainedRule(**{name: options.pop(name) for name in names if name in options})


def best_of(
    how: ConstrainedRule,
    solve: Callable[[Any, Limits], Result],
    x0: Any,
    layout: Layout,
    limits: Limits,
) -> Result:
    """Solve briefly from x0 and from random points around it, and go on from the lowest end."""
    if how.starts == 1:
        return solve(x0, limits)
    started, flat = time.perf_counter(), layout.flatten(x0).detach()
    spread, best = how.spread or norm(flat) / math.sqrt(len(flat)) or 1.0, None

    def left(**changes: Any) -> Limits:
        spent = time.perf_counter() - started
        seconds = limits.time_limit and max(0.0, limits.time_limit - spent)
        return replace(limits, time_limit=seconds, **changes)

    steps = min(how.start_iterations, math.inf if limits.max_iter is None else limits.max_iter)
    for k in range(how.starts):
        start = flat + spread * noise_like(flat, (how.seed << 20) + k) if k else flat
        end = solve(layout.unflatten(start), left(max_iter=steps, callback=None, progress=False))
        if best is None or end.fun < best.fun or math.isnan(best.fun):
            best = end
        if end.status in _ENDS or end.nfev >= (limits.max_evals or math.inf):
            status = Status.iteration_limit if end.success else end.status
            return replace(best, status=status, message=end.message, nfev=end.nfev)
    assert best is not None
    return solve(best.x, left())
