"""Running a method until it converges or meets a limit."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.problem import Point, Problem
from torchopt2.core.result import Result, Status, Stop
from torchopt2.core.stopping import Descent, Limits, Monitor
from torchopt2.optim.rule import Rule, State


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
    monitor, descent = Monitor(problem, limits, method), Descent(problem)
    start = rule.first(problem, x0.clone())
    descent.record(start)

    def loop() -> None:
        monitor.log(start.x, start.value, start.optimality)
        if not start.finite:
            what = "gradient" if math.isfinite(start.value) else "objective"
            raise Stop(Status.numerical_error, f"The {what} is not finite at x0: start elsewhere.")
        checked = rule.second_order if second_order is None else second_order
        descent.best = _iterate(problem, rule, start, monitor, descent, checked)
        ending = ", and no negative curvature was found." if checked else "."
        message = f"The {rule.optimality_name} is within {monitor.tol:.3g}{ending}"
        raise Stop(Status.converged, message)

    (status, message), point = monitor.run(loop), descent.best
    return monitor.result(point.x, point.value, point.optimality, status, message)


def _iterate(
    problem: Problem,
    rule: Rule,
    point: Point,
    monitor: Monitor,
    descent: Descent,
    second_order: bool,
) -> Point:
    state: State = {}
    while True:
        if point.optimality <= monitor.tol:
            following = rule.escape(problem, point, monitor.tol) if second_order else None
            if following is None:
                return point
            monitor.check_unbounded(point.value)
            monitor.check_limits()
            state = {}
        else:
            monitor.check_unbounded(point.value)
            monitor.check_limits()
            following = None if descent.stuck else rule.iterate(problem, point, state)
        if following is not None:
            point.graph, point = None, following
            descent.record(point)
            monitor.log(point.x, point.value, point.optimality)
        elif problem.noise_floor == 0:
            # Cancellation can make values noisier than their size suggests. Start afresh once,
            # and judge small steps by the gradient alone.
            scale = max(abs(point.value), min(1.0, abs(monitor.history[0].fun)), 1e-300)
            problem.noise_floor, state = problem.eps ** (2 / 3) * scale, {}
            descent.forgive()
        else:
            raise Stop(
                Status.stalled,
                f"No step improves on this point, whose {rule.optimality_name} is "
                f"{descent.best.optimality:.3g}. The tolerance may be finer than rounding allows, "
                "or the function not smooth.",
            )
