"""Running a method until it converges or meets a limit."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.problem import Point, Problem
from torchopt2.core.result import Result, Status, Stop
from torchopt2.core.stopping import Limits, Monitor
from torchopt2.optim.rule import Rule, State, escape


@torch.no_grad()
def solve(
    problem: Problem,
    rule: Rule,
    x0: Tensor,
    limits: Limits,
    method: str,
    second_order: bool | None = None,
) -> Result:
    """`second_order` asks for the curvature test at the end. By default it is made for methods
    that use curvature."""
    rule.prepare(problem)
    if not bool(x0.isfinite().all()):
        raise ValueError("x0 must be finite")
    monitor = Monitor(problem, limits, method)
    start = problem.evaluate(x0.clone())
    try:
        monitor.record(start)
        if not start.finite:
            what = "gradient" if math.isfinite(start.value) else "objective"
            raise Stop(Status.numerical_error, f"The {what} is not finite at x0: start elsewhere.")
        checked = rule.second_order if second_order is None else second_order
        point = _iterate(problem, rule, start, monitor, checked)
        message = f"The gradient is within {monitor.tol:.3g}"
        message += ", and no negative curvature was found." if checked else "."
        return monitor.result(point, Status.converged, message)
    except Stop as stop:
        return monitor.result(monitor.best, stop.status, str(stop))
    except KeyboardInterrupt:
        if not monitor.history:
            raise
        return monitor.result(monitor.best, Status.interrupted, "Interrupted by Ctrl-C.")
    finally:
        monitor.close()


def _iterate(
    problem: Problem, rule: Rule, point: Point, monitor: Monitor, second_order: bool
) -> Point:
    state: State = {}
    while True:
        if point.optimality <= monitor.tol:
            following = escape(problem, point, monitor.tol) if second_order else None
            if following is None:
                return point
            monitor.check_limits(point)
            state = {}
        else:
            monitor.check_limits(point)
            following = None if monitor.stuck else rule.iterate(problem, point, state)
        if following is not None:
            point.graph, point = None, following
            monitor.record(point)
        elif problem.noise_floor == 0:
            # Cancellation can make values noisier than their size suggests. Start afresh once,
            # and judge small steps by the gradient alone.
            scale = max(abs(point.value), min(1.0, abs(monitor.history[0].fun)), 1e-300)
            problem.noise_floor, state = problem.eps ** (2 / 3) * scale, {}
            monitor.forgive()
        else:
            raise Stop(
                Status.stalled,
                f"No step improves on this point, whose gradient is {monitor.best.optimality:.3g}. "
                "The tolerance may be finer than rounding allows, or the function not smooth.",
            )
