"""Running SOLNP+ on a user's functions, and choosing the point to return."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchopt2.core import checks
from torchopt2.core.devices import widest_float
from torchopt2.core.layout import Layout
from torchopt2.core.result import Multipliers, Result, Status
from torchopt2.core.vector import Array, host
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.log import EvaluationLog
from torchopt2.dfo.solnp import SOLNP, VARIANTS
from torchopt2.problems.constraints import spread
from torchopt2.termination.budget import Limits
from torchopt2.termination.monitor import Monitor

OPTIONS = ("vectorized", "executor", "log", "scale", "variant")
MOST_VARIABLES = 1000


def solve(
    function: Callable[[Any], Any],
    layout: Layout,
    x0: Array,
    bounds: Any,
    limits: Limits,
    options: dict[str, Any],
) -> Result:
    checks.known_options("method='solnp'", options, OPTIONS)
    vectorized = checks.flag("vectorized", options.get("vectorized", False))
    variant = checks.choice("variant", options.get("variant", "sqp"), VARIANTS)
    executor, path = options.get("executor"), options.get("log")
    if executor is not None and (vectorized or not hasattr(executor, "submit")):
        raise TypeError("executor must be one from concurrent.futures, and excludes vectorized")
    if any(dtype.is_complex for dtype in layout.dtypes) or not np.isfinite(x0).all():
        raise ValueError("x0 must be real and finite for method='solnp'")
    if layout.size > MOST_VARIABLES:
        raise ValueError(
            f"method='solnp' takes {MOST_VARIABLES} variables at most: write the functions with "
            "torch, and use 'sqp' or 'pdal'"
        )
    layout.dtype = widest_float(layout.device)
    box = BlackBox(function, layout, bounds, vectorized, executor)
    x0 = box.allowed(x0)
    scale = _scale(options.get("scale"), x0, box)
    if path is not None:
        box.resume(EvaluationLog(path, layout.size))
    monitor = Monitor(box, limits, "solnp", box.budget)
    box.budget.max_evaluations = limits.max_evals or 1000 * (layout.size + 1)
    method = SOLNP(box, monitor, scale, limits.tol, options.get("scale") is None, variant)
    try:
        status, message = monitor.run(lambda: method.run(x0))
    except Exception as error:
        result = _result(box, monitor, method, x0, Status.interrupted, f"{error!r} was raised.")
        error.result = result  # type: ignore[attr-defined]
        error.add_note(f"This exception's `result` has the best of {result.nfev} points so far.")
        raise
    return _result(box, monitor, method, x0, status, message)


def _scale(given: Any, x0: Array, box: BlackBox) -> Array:
    """Return the given scale, or the start's size: at least 1, and within the bounds' width."""
    if given is None:
        room = box.upper - box.lower
        return np.where(room > 0, np.minimum(np.maximum(abs(x0), 1), room), 1)
    scale = host(spread(given, box.layout, 1.0, "scale"))
    if not ((scale > 0) & np.isfinite(scale)).all():
        raise ValueError("scale must be positive and finite")
    return scale


def _result(
    box: BlackBox, monitor: Monitor, method: SOLNP, x0: Array, status: Status, message: str
) -> Result:
    """Return the lowest feasible point that was seen, or else the most feasible. An iterate, which
    has multipliers, is preferred to a point that is better only by noise."""
    samples = [sample for sample in box.samples.values() if sample.finite]
    if not samples:
        monitor.log(box.tensor(x0), math.nan, math.nan, math.nan, 0)
        return monitor.result(
            box.tensor(x0), math.nan, math.nan, status, message, violation=math.nan
        )

    def rank(sample: Evaluation) -> tuple[float, float]:
        return max(method.ending.infeasibility(sample), 1), sample.values[0]

    best, estimates = min(samples, key=rank), method.estimates
    if status in (Status.converged, Status.infeasible, Status.unbounded):
        best = estimates[-1].sample
    elif status is Status.stalled and estimates:
        near = rank(best)[0] * (1 + 1e-3), best.values[0] + method.ending.margin(best)
        same = [
            e for e in estimates if rank(e.sample)[0] <= near[0] and e.sample.values[0] <= near[1]
        ]
        best = same[-1].sample if same else best
    estimate = next((e for e in reversed(estimates) if e.sample is best), None)
    optimality = estimate.optimality if estimate else math.nan
    multipliers = None
    best = box.as_given(best)
    if estimates and box.parts is not None:
        estimate, layout = estimate or estimates[-1], box.layout
        convert = (lambda v: v.copy()) if layout.arrays else lambda v: box.tensor(v.copy())
        units = np.broadcast_to(box.output_units, best.values.shape)
        halves = np.split(estimate.multipliers * units[0] / units[1:], [box.inequalities])
        ineq, eq = (p.unflatten(v, convert) for p, v in zip(box.parts, halves, strict=True))
        bounded = np.isfinite(np.r_[box.lower, box.upper]).any()
        multipliers = Multipliers(
            ineq,
            eq,
            layout.unflatten(box.tensor(estimate.of_bounds * units[0])) if bounded else None,
        )
    if not monitor.history:
        monitor.log(box.tensor(best.x), best.values[0], optimality, best.violation)
    return monitor.result(
        box.tensor(best.x),
        float(best.values[0]),
        float(optimality),
        status,
        message,
        violation=best.violation,
        multipliers=multipliers,
    )
