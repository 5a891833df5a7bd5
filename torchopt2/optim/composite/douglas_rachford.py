"""The sum of two regularizers, by semismooth Newton on the Douglas-Rachford residual.

    F(z) = x - y,    with x = prox_h(z) and y = prox_f(2x - z).

Its Jacobian Dh - Df(2Dh - I) is not symmetric, so CG runs on the normal equations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Result, Status, Stop
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.semismooth import NewtonTrial, monotone_ratio, semismooth_step
from torchopt2.optim.composite.state import ProximalState
from torchopt2.prox.base import Regularizer
from torchopt2.prox.composite import Composite
from torchopt2.termination.budget import Budget, Limits
from torchopt2.termination.check import Evidence, check
from torchopt2.termination.measures import present_sizes, relative
from torchopt2.termination.monitor import Monitor
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for


@dataclass(frozen=True)
class ProxPair:
    """A point z, its two proxes, and the distance between them."""

    z: Tensor
    x: Tensor
    y: Tensor
    residual: float


class DouglasRachford:
    """The residual of f + h for a fixed step, and Newton's iteration on it."""

    def __init__(self, f: Composite, h: Composite, layout: Layout, step: float) -> None:
        self.layout, self.budget = layout, Budget()
        self._f, self._h, self._step = f, h, step

    def at(self, z: Tensor) -> ProxPair:
        self.budget.spend()
        x = self._h.prox(z, self._step)
        y = self._f.prox(2 * x - z, self._step)
        return ProxPair(z, x, y, norm(x - y))

    def figures(self, point: ProxPair) -> tuple[float, float]:
        """Return the objective, and the larger of the residual as a distance and as a slope."""
        if not math.isfinite(point.residual):
            return math.nan, math.nan
        gap = self.layout.largest(point.x - point.y)
        return self._f.value(point.y) + self._h.value(point.x), gap / min(1.0, self._step)

    def terms(self, point: ProxPair) -> Tensor:
        """Return the largest entry of x, and that of the two subgradients times the step."""
        subgradients = torch.cat([point.z - point.x, 2 * point.x - point.z - point.y])
        return torch.stack([point.x.abs().max(), subgradients.abs().max()])

    def iterate(self, point: ProxPair, state: ProximalState) -> ProxPair:
        F = point.x - point.y

        def newton(mu: float) -> NewtonTrial[ProxPair]:
            Dh = self._h.jacobian(point.z, self._step)
            Df = self._f.jacobian(2 * point.x - point.z, self._step)

            def apply(first: Any, second: Any, v: Tensor) -> Tensor:
                self.budget.check_time()
                mapped = first(v)
                return mapped - second(2 * mapped - v) + mu * v

            d = conjugate_gradient(
                lambda v: apply(Df, Dh, apply(Dh, Df, v)),
                -apply(Df, Dh, F),
                rtol=min(1e-2, mu),
                max_iter=200,
            ).x
            end = self.at(point.z + d)
            return NewtonTrial(end, end.residual, monotone_ratio(end.x - end.y, d, mu))

        return (
            semismooth_step(point.residual, newton, lambda: self.at(point.z - F), state.saved)
            or point
        )


def _first_step(f: Composite, h: Composite, x0: Tensor) -> float:
    """Return 1, unless a prox of that step moves the start by next to nothing, or all the way."""
    x, step = f.enter(h.enter(x0)), 1.0
    nonzero = [c for c in (f, h) if c.value(x) != 0]
    for _ in range(20 if nonzero else 0):
        moves = [max(norm(c.prox(x, t) - x) for c in nonzero) for t in (step, step / 100)]
        if (moves[0] < 1e-3 * norm(x) and moves[1] < moves[0] / 2) or moves[0] == 0:
            step *= 16
        elif moves[1] > moves[0] / 2:
            step /= 16
        else:
            return step
    return 1.0


@torch.no_grad()
@at_full_precision
def douglas_rachford(
    f: Regularizer,
    parts: Sequence[Regularizer | None],
    layout: Layout,
    x0: Tensor,
    limits: Limits,
    options: dict[str, Any],
) -> Result:
    """Minimize f plus the regularizers in `parts`, one for each tensor, and return the result."""
    checks.known_options("method='ssn' on two regularizers", options, ["step"])
    step = checks.number("step", options.get("step", 1.0), positive=True)
    if not bool(x0.isfinite().all()):
        raise ValueError("x0 must be finite")
    both = Composite([f] * len(parts), layout), Composite(parts, layout)
    for composite in both:
        composite.enter(x0)
    step = step if "step" in options else _first_step(*both, x0)
    problem, tolerances = DouglasRachford(*both, layout, step), tolerances_for(layout.eps)
    schedule = Schedule(tolerances)
    monitor = Monitor(layout, limits, "ssn", problem.budget)
    best = point = problem.at(x0.clone())
    state = ProximalState()
    state.damping = 0.1 / (point.residual or 1.0)

    def loop() -> None:
        nonlocal best, point
        while True:
            value, optimality = problem.figures(point)
            schedule.see(terms := problem.terms(point), 0.0, point.residual)
            sizes = present_sizes(terms, schedule.sizes, tolerances)
            error = relative((point.x - point.y).abs().max(), sizes)
            # The sum is convex, so there is nothing to probe.
            evidence = Evidence(optimality=optimality, error=error, probed=True)
            evidence.stalled = schedule.paused
            finding = check(evidence, tolerances, limits.tol)
            solved = finding.claims
            best = point if solved or point.residual < best.residual else best
            monitor.log(point.x, value, optimality)
            if solved:
                raise finding.stop()
            if not math.isfinite(optimality):
                raise Stop(Status.numerical_error, "A prox is not finite.")
            if schedule.stalled:
                raise finding.stop("The two proxes come no closer. Do their domains meet?")
            monitor.check_limits()
            point = problem.iterate(point, state)

    status, message = monitor.run(loop)
    return monitor.result(best.x, *problem.figures(best), status, message)
