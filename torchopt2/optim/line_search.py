"""The line searches. A point where the function is not finite counts as too far."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.problem import Point, Problem, norm

SEARCHES = ("armijo", "weak-wolfe", "strong-wolfe")
_TRIALS = 60


class Trial(NamedTuple):
    step: float
    slope: float
    point: Point


def first_step(point: Point) -> float:
    """A factor for the gradient when nothing is known about the function's scale."""
    return max(1.0, 0.01 * norm(point.x)) / norm(point.gradient)


def search(
    problem: Problem,
    start: Point,
    direction: Tensor,
    step: float,
    kind: str,
    *,
    decrease: float = 1e-4,
    flatness: float = 0.9,
    reference: float | None = None,
) -> Trial | None:
    """Find a step along a descent direction, starting with `step`.

    Every kind asks for f(x + t·d) <= reference + decrease·t·slope, where `reference` is f(x)
    unless given. Once rounding hides the change in f, Hager and Zhang's test on the slopes stands
    in for this. The Wolfe searches also ask that the slope rise to `flatness` times the first,
    and the strong one that it not overshoot by more. The weak one bisects, so it also serves
    nonsmooth functions.

    Returns the best sufficient trial if no step meets everything, and None if there was none.
    """
    slope = float(start.gradient.dot(direction))
    if not -math.inf < slope < 0:
        return None
    reference = start.value if reference is None else reference
    noise, longest = problem.noise(start.value), torch.finfo(direction.dtype).max
    low, high, best = Trial(0.0, slope, start), None, None
    for _ in range(_TRIALS):
        step = min(step, longest)
        point = problem.evaluate(start.x.add(direction, alpha=step))
        trial = Trial(step, float(point.gradient.dot(direction)), point)
        wanted = -decrease * step * slope
        if max(abs(point.value - start.value), wanted) > noise or not point.finite:
            enough = point.finite and point.value <= reference - wanted
        elif not torch.equal(point.x, start.x):
            enough = trial.slope <= (2 * decrease - 1) * slope
        elif high is None:  # the step has rounded away
            step *= 100
            continue
        else:
            break

        if enough:
            flat = trial.slope >= flatness * slope
            if kind == "strong-wolfe":
                flat = flat and trial.slope <= -flatness * slope
            if flat or kind == "armijo":
                return trial
            if best is None or point.value <= best.point.value:
                best = trial
        previous = low
        if enough and trial.slope < 0 and point.value <= low.point.value + noise:
            low = trial
        else:
            high = trial

        if high is None:
            step = _clamp(_minimizer(previous, low, noise), 1.5 * step, 10 * step)
            continue
        width = high.step - low.step
        if width <= problem.eps * high.step:
            break
        if not high.point.finite:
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
    """Where the cubic through two trials has its minimum; infinite if it has none."""
    width, rise = b.step - a.step, b.point.value - a.point.value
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
