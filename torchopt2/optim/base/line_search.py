"""The line searches. A point where the function is not finite counts as too far."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.problems.smooth import Point, Problem

SEARCHES = ("armijo", "weak-wolfe", "strong-wolfe")
_TRIALS = 60


class Trial(NamedTuple):
    step: float
    value: float
    slope: float
    point: Any
    moved: Callable[[], bool] = lambda: True

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)


def first_step(point: Point) -> float:
    """Return a first step size along the gradient, for a function of unknown scale."""
    return max(1.0, 0.01 * norm(point.x)) / norm(point.gradient)


def search(
    problem: Problem, start: Point, direction: Tensor, step: float, kind: str, **options: Any
) -> Trial | None:
    """Search along a straight line, as `search_path` does along any path."""

    def visit(step: float) -> Trial:
        step = min(step, torch.finfo(direction.dtype).max)
        point = problem.evaluate(start.x.add(direction, alpha=step))
        value, slope = point.value if point.finite else math.nan, point.gradient.dot(direction)
        return Trial(step, value, float(slope), point, lambda: not torch.equal(point.x, start.x))

    origin = Trial(0.0, start.value, float(start.gradient.dot(direction)), start)
    # Slopes from differences may not agree with the values, however narrow the bracket gets.
    narrowest = 1e-2 if problem.has_differences else problem.eps
    return search_path(visit, origin, step, kind, problem.noise(start.value), narrowest, **options)


def search_path(
    visit: Callable[[float], Trial],
    start: Trial,
    step: float,
    kind: str,
    noise: float,
    eps: float,
    *,
    decrease: float = 1e-4,
    wolfe_curvature: float = 0.9,
    reference: float | None = None,
) -> Trial | None:
    """Find a step along a descent direction, starting with `step`.

    Every kind asks for f(x + t·d) <= reference + decrease·t·slope, where `reference` is f(x)
    unless given. Once rounding hides the change in f, Hager and Zhang's test on the slopes stands
    in for this. The Wolfe searches also ask that the slope rise to `wolfe_curvature` times the
    first, and the strong one that it not overshoot by more. The weak one bisects, so it also serves
    nonsmooth functions.

    Returns the best sufficient trial if no step meets everything, and None if there was none.
    """
    slope = start.slope
    if not -math.inf < slope < 0:
        return None
    reference = start.value if reference is None else reference
    low, high, best = start, None, None
    for _ in range(_TRIALS):
        trial = visit(step)
        step, wanted = trial.step, -decrease * trial.step * slope
        if max(abs(trial.value - start.value), wanted) > noise or not trial.finite:
            enough = trial.finite and trial.value <= reference - wanted
        elif trial.moved():
            enough = trial.slope <= (2 * decrease - 1) * slope
        elif high is None:  # the step has rounded away
            step *= 100
            continue
        else:
            break

        if enough:
            flat = trial.slope >= wolfe_curvature * slope
            if kind == "strong-wolfe":
                flat = flat and trial.slope <= -wolfe_curvature * slope
            if flat or kind == "armijo":
                return trial
            if best is None or trial.value <= best.value:
                best = trial
        previous = low
        if enough and trial.slope < 0 and trial.value <= low.value + noise:
            low = trial
        else:
            high = trial

        if high is None:
            step = _clamp(_minimizer(previous, low, noise), 1.5 * step, 10 * step)
            continue
        width = high.step - low.step
        # Up to the edge of the domain the slope may never rise, and the edge is no place to go on.
        if width <= (eps * high.step if high.finite else low.step / 8):
            break
        if not high.finite:
            step = low.step + width * (0.5 if low.step else 0.1)
        elif kind == "weak-wolfe" and low.step:
            step = low.step + width / 2
        else:
            most = 0.5 if kind != "strong-wolfe" else 0.9
            step = _clamp(
                _minimizer(low, high, noise), low.step + width / 10, low.step + width * most
            )
    return best


def _minimizer(a: Trial, b: Trial, noise: float) -> float:
    """Return the minimizer of the cubic through two trials, or infinity if it has none."""
    width, rise = b.step - a.step, b.value - a.value
    if abs(rise) <= noise:  # only the slopes can be trusted
        return a.step - width * a.slope / (b.slope - a.slope) if b.slope > a.slope else math.inf
    mixed = a.slope + b.slope - 3 * rise / width
    scale = max(abs(mixed), abs(a.slope), abs(b.slope))
    square = (mixed / scale) ** 2 - (a.slope / scale) * (b.slope / scale)
    if not square >= 0:
        return math.inf
    root = scale * math.sqrt(square)
    denominator = b.slope - a.slope + 2 * root
    return b.step - width * (b.slope + root - mixed) / denominator if denominator > 0 else math.inf


def _clamp(value: float, low: float, high: float) -> float:
    return max(low, value) if value <= high else high
