"""Douglas-Rachford splitting for |Bz|²/2 - q·z plus a separable term: the lasso and the SVM's dual.

From ABIP it takes a slight barrier in the prox, and a linear system as small as the shorter side of
the data. It has no embedding, since both problems always have a solution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.devices import widest_float
from torchopt2.core.flat import norm
from torchopt2.core.layout import Layout
from torchopt2.core.result import SplittingResult, Status, Stop
from torchopt2.linalg.gram import Gram
from torchopt2.linalg.halpern import Halpern, reweigh
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.termination.budget import Limits
from torchopt2.termination.check import Evidence, Finding, check
from torchopt2.termination.monitor import Monitor
from torchopt2.termination.progress import Progress
from torchopt2.termination.tolerances import tolerances_for


@dataclass(frozen=True)
class PrimalDual:
    """A primal and a dual point, with the objective's value and a lower bound on the optimum."""

    x: Tensor
    dual: Tensor
    value: float
    bound: float

    @property
    def gap(self) -> float:
        return abs(self.value - self.bound) / (max(abs(self.value), abs(self.bound)) or 1.0)


@dataclass(frozen=True)
class SeparableQP:
    """A problem for the splitting, in its variable z.

    Attributes:
        prox: The prox of the separable term and its barrier, given the point, β and μ.
        with_dual: Maps z to a primal and a dual point in the user's terms.
        value: The objective, at a point in the user's variables.
        is_exact: Whether such a point is a solution but for rounding, whatever the gap says.
        normal: z is held orthogonal to this.
        room: How far each entry is from a bound. With it, each gets a β of its own.
    """

    B: Tensor | SparseMatrix
    q: Tensor
    prox: Callable[[Tensor, Any, float], Tensor]
    with_dual: Callable[[Tensor], PrimalDual]
    value: Callable[[Tensor], float]
    is_exact: Callable[[Tensor], bool] = lambda x: False
    normal: Tensor | None = None
    room: Callable[[Tensor], Tensor] | None = None


def solve_separable(
    pose: Callable[[Any, Tensor], SeparableQP],
    matrix: Tensor | SparseMatrix,
    targets: Tensor,
    layout: Layout,
    limits: Limits,
) -> SplittingResult:
    """Solve the problem that `pose` makes of the data.

    In single precision the bound on the optimum can be too noisy to close the gap, even at the
    solution. Once the gap stops falling, the iteration therefore goes on in double precision.
    """
    monitor, qp = Monitor(layout, limits, "splitting"), pose(matrix, targets)
    best, halpern = qp.with_dual(0 * qp.q), Halpern(0 * qp.q)
    dtype, wide = targets.dtype, widest_float(targets.device)
    tolerances = tolerances_for(layout.eps)

    def iterate(qp: SeparableQP) -> bool:
        """Go on until the gap stops falling, and return whether only rounding keeps it open."""
        nonlocal best
        progress, widened = Progress(), qp.q.dtype != dtype
        for exact, resting in _iterates(qp, halpern):
            answer = exact
            if widened:
                x = exact.x.to(dtype)
                answer = PrimalDual(x, exact.dual.to(dtype), qp.value(x.to(wide)), exact.bound)
            best = min(best, answer, key=lambda pair: pair.gap)
            monitor.log(answer.x, answer.value, answer.gap, nit=halpern.total)
            finding = check(Evidence(optimality=best.gap, probed=True), tolerances, monitor.tol)
            if finding is not Finding.UNFINISHED:
                raise finding.stop(f"The relative gap is within {monitor.tol:.3g}.")
            if not math.isfinite(answer.gap):
                raise Stop(Status.numerical_error, "The objective overflows: rescale the data.")
            monitor.check_limits(halpern.total)
            progress.count(answer.gap)
            stalled = progress.stalled
            if stalled and qp.q.dtype != wide:
                break
            if exact.gap <= monitor.tol / 100 or (stalled and qp.is_exact(exact.x)):
                best = answer
                return True
            if stalled and resting:
                break
        return False

    def loop() -> None:
        solved = iterate(qp)
        if dtype != wide:
            halpern.restart(0 * halpern.point.to(wide))
            solved = iterate(pose(matrix.to(wide), targets.to(wide)))
        evidence = Evidence(
            error=0.0 if solved else math.inf, step=math.inf, stalled=True, probed=True
        )
        advice = "Rounding keeps the gap open. Bring the features to one scale."
        finding = check(evidence, tolerances, limits.tol)
        raise finding.stop(advice if finding is Finding.STALLED else "")

    status, message = monitor.run(loop)
    result = monitor.result(best.x, best.value, best.gap, status, message)
    return SplittingResult.of(result, dual=best.dual, nit=halpern.total)


def _column_weights(B: Tensor | SparseMatrix, gram: Gram) -> Tensor | float:
    """Return each column's squared length over their mean, if their units differ widely."""
    squares = B.T.square() @ torch.ones(B.shape[0], dtype=B.dtype, device=B.device)
    used = squares[squares > 0].sort().values
    if gram.cost_of_weights == math.inf or not len(used) or used[-1] <= 1e6 * used[len(used) // 4]:
        return 1.0
    return squares.clamp(min=used[0]) / squares.mean()


def _iterates(qp: SeparableQP, halpern: Halpern) -> Iterator[tuple[PrimalDual, bool]]:
    """Yield some of the iterates, each with whether the steps have shrunk to rounding errors."""
    yield (first := qp.with_dual(0 * qp.q)), False
    gram, normal = Gram(qp.B), qp.normal
    beta, mu = gram.mean_eigenvalue, 1e-4 * first.value / len(qp.q)
    x = anchor = last_gradient = across = 0 * qp.q
    least = 1e3 * torch.finfo(x.dtype).eps * beta * len(x) ** 0.5
    weights: Tensor | float = 1.0 if qp.room else _column_weights(qp.B, gram)
    stale, weighed = True, 0
    while True:
        if stale:
            metric, root, stale = beta * weights, weights**0.5, False
            gram.shift(metric)
            for _ in range(0 if normal is None else 4):  # an iterative solve gains with each
                across = gram.solve(normal, across)  # type: ignore[arg-type]
        w = halpern.point
        z = qp.prox(w, metric, mu)
        x = gram.solve(qp.q + metric * (2 * z - w), x)
        step = (x if normal is None else x - across * (normal.dot(x) / normal.dot(across))) - z
        halpern.advance(step)
        if halpern.count % 10 != 1:
            continue
        resting = norm(step * root) <= 1e4 * torch.finfo(z.dtype).eps * norm(z * root)
        yield qp.with_dual(qp.prox(w, metric, 0.0)), resting
        residual = norm(step * root)
        mu = min(mu, 1e-4 * beta * residual**2 / len(z))
        if halpern.is_due(residual):
            gradient = metric * (w - z)
            moves = norm((gradient - last_gradient) / root), norm((z - anchor) * root)
            ratio = moves[0] / (moves[1] or math.inf) / beta
            if ratio and not 0.25 < ratio < 4:
                beta, stale = max(least, beta * min(max(ratio, 1e-2), 1e2) ** 0.5), True
            if qp.room is not None and halpern.total >= weighed + 3 * gram.cost_of_weights:
                # An entry that is clearly at a bound should be hard to move.
                pair = gradient.abs() / beta, qp.room(z)
                movement = math.hypot(moves[0] / beta, moves[1])
                weights = reweigh(weights, *pair, movement * movement).clamp(least / beta)
                stale, weighed = True, halpern.total
            anchor, last_gradient = z, gradient
            halpern.restart(z + gradient / (beta * weights))
