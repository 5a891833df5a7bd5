"""Derivatives by finite differences, with steps chosen from the measured noise.

Lengths and derivatives are in units of each variable's scale.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation


class Slopes(NamedTuple):
    """Derivatives, with a row for each output and a column for each variable."""

    values: Array
    rounding: Array
    """What noise may have added to each."""
    steps: Array
    curvatures: Array | None
    """Second derivatives, if the differences were central."""

    @property
    def hidden(self) -> Any:
        """The variables whose steps have changed no output."""
        seen = self.values if self.curvatures is None else abs(self.values) + abs(self.curvatures)
        return ~seen.any(0)

    def error(self, weights: Array, curvature: Array) -> Array:
        """Estimate the error of a weighted sum of rows, with third derivatives like the second."""
        noise = np.linalg.norm(weights[:, None] * self.rounding, axis=0)
        if self.curvatures is None:
            return noise + self.steps * curvature
        return noise + self.steps**2 * (abs(weights) @ abs(self.curvatures)) / 3


class Differences:
    """Takes the differences, and keeps the estimate of the noise.

    Attributes:
        noise: The standard deviation of each output.
        noisy: Whether the noise is well above rounding.
    """

    def __init__(self, box: BlackBox, scale: Array) -> None:
        self._box, self._scale = box, scale
        self.free = box.free
        self.central = self.noisy = False
        self._random = np.random.default_rng(0)
        self._last: Slopes | None = None
        self.noise = np.zeros(1)

    def measure_noise(self, at: Evaluation, spacing: float = 1e-5) -> None:
        """Estimate the noise from third differences along a short line, which vanish for a smooth
        function. An output that does not change there is rounded, so its line grows."""
        box, x = self._box, at.x
        direction = self._random.choice([-1, 1], len(x)) * self._random.uniform(0.5, 1, len(x))
        spacing, self.measured_at = max(spacing, 30 * box.layout.eps), at
        self.noise, rough = np.zeros_like(at.values), np.zeros(len(at.values), bool)
        pending, levels, shortest = ~rough, at.values[None], spacing
        while pending.any() and spacing < 1:
            step = direction * np.minimum(spacing * self._scale, (box.upper - box.lower) / 16)
            step *= np.where((x + 7 * step < box.lower) | (x + 7 * step > box.upper), -1, 1)
            for count in (3, 7)[self.noisy :]:
                line = [at, *box.at_all([x + k * step for k in range(1, count + 1)])]
                table = np.array([s.values if s.finite else np.nan * at.values for s in line])
                third = np.diff(table, 3, axis=0)
                third = third[np.isfinite(third[:, 0])]
                noise = np.sqrt(np.square(third).sum(0) / (20 * max(len(third), 1)))
                changing = (np.diff(table, axis=0) != 0).all(0)
                if len(levels) > 1:
                    # Rounded values can lie on a line by chance, and a long line also bends.
                    gap, quantum = _gaps(np.vstack([levels, table]))
                    noise = np.minimum(np.maximum(noise, changing * quantum / 12**0.5), gap)
                change = np.nanmax(abs(table - at.values), 0)
                least = 1e-11 * abs(at.values) + 1e-3 * shortest * change
                self.noise[pending], rough[pending] = noise[pending], (noise > least)[pending]
                if len(third) and not rough[pending].any():
                    break
            pending, levels, spacing = pending & ~changing, np.vstack([levels, table]), 30 * spacing
        self.noisy = bool(rough.any())
        self.central |= self.noisy

    def is_outdated(self, at: Evaluation, weights: Array, tol: float) -> bool:
        """Whether the values have changed so much that their noise should be measured again."""
        if not self.noisy:
            return False
        now, then = (abs(s.values) + 1e-300 for s in (at, self.measured_at))
        matters = (weights != 0) | np.r_[False, self._box.excess(at.values[1:]) != 0]
        fallen = matters & (then > 30 * np.maximum(now, self.noise)) & (self.noise > tol / 4)
        return bool(fallen.any()) or not then[0] / 5 < now[0] < 5 * then[0]

    def is_rounding(self, at: Evaluation, curvature: Array) -> bool:
        """Whether the objective's noise is no more than the rounding of its terms."""
        assert self._last is not None
        terms = abs(at.values[0]) + abs(self._last.values[0]).sum() + curvature.sum()
        return not self.noisy or bool(self.noise[0] <= 10 * self._box.eps * terms)

    def deviations(self, at: Evaluation) -> Array:
        """Return each output's noise, or the rounding error of its terms if that is larger."""
        terms = abs(at.values)
        if self._last is not None:
            terms = terms + abs(self._last.values) @ abs(at.x / self._scale)[self.free] / 4
        return np.maximum(self.noise, self._box.eps * terms / 2)

    def slopes(self, at: Evaluation, weights: Array, curvature: Array) -> Slopes:
        """Differentiate, with steps that suit the sum with these `weights` and `curvature`."""
        deviations, steps = self.deviations(at), self._steps(at, weights, curvature)
        values, curvatures = np.zeros((2, len(at.values), len(self.free)))
        improvements, left = np.full(len(self.free), math.inf), np.arange(len(self.free))
        for attempt in range(6):  # where the function fails, the other side and then closer
            shorter = steps[left] * (-1) ** attempt / 5 ** (attempt // 2)
            if self.central and attempt in (1, 3):
                offsets = self._offsets(at, left, shorter * (-1) ** (attempt // 2), True)
            else:
                offsets = self._offsets(at, left, shorter, False)
            unit = np.eye(len(at.x))[self.free[left]] * self._scale
            samples = self._box.at_all(
                [at.x + t * e for row in offsets for t, e in zip(row, unit, strict=True)]
            )
            for k, i in enumerate(left):
                finite, j = [s for s in samples[k :: len(left)] if s.finite], self.free[i]
                ends = {(s.x[j] - at.x[j]) / self._scale[j]: s.values - at.values for s in finite}
                ends.pop(0.0, None)
                if len(ends) == 2:
                    (a, first), (b, second) = ends.items()
                    values[:, i] = (first * b / a - second * a / b) / (b - a)
                    curvatures[:, i] = 2 * (second / b - first / a) / (b - a)
                    improvements[i] = math.hypot(b / a / (b - a), a / b / (b - a), 1 / a + 1 / b)
                elif ends:
                    ((a, first),) = ends.items()
                    values[:, i], improvements[i] = (
                        first / a,
                        (1e3 if self.central else 1.5) / abs(a),
                    )
            if not len(left := np.flatnonzero(improvements == math.inf)):
                break
        rounding = np.outer(deviations + 1e-300, improvements.clip(max=1e300))
        rounding[:, left] = 1e100
        self._last = Slopes(values, rounding, steps, curvatures if self.central else None)
        return self._last

    def _steps(self, at: Evaluation, weights: Array, curvature: Array) -> Array:
        """Return the steps that balance noise against the truncation error."""
        deviations, last = self.deviations(at), self._last
        noise = float(np.linalg.norm(weights * deviations))
        if last is None:
            fraction = (deviations / np.maximum(abs(at.values), 1)).max() * np.ones(len(self.free))
        else:
            sizes = np.linalg.norm(last.values, axis=1)
            curvatures = (
                abs(weights) @ abs(last.curvatures) if last.curvatures is not None else curvature
            )
            fraction = (
                noise
                / (curvatures + 1e-2 * (abs(weights) @ sizes) + 1e-300)
                * np.ones(len(self.free))
            )
            near = (abs(self._box.excess(at.values[1:])) > 0) & (sizes[1:] > 0)
            fraction = fraction.clip((deviations[1:][near] / sizes[1:][near]).max(initial=0))
        steps = np.cbrt(3 * fraction) if self.central else 2 * np.sqrt(fraction)
        unit = max(1e-6 if self.central else 1e-9, 100 * self._box.layout.eps)
        least = np.maximum(unit, 100 * self._box.layout.eps * abs(at.x / self._scale)[self.free])
        return steps.clip(least, np.maximum(least, 0.2 if self.noisy else 1e-3))

    def _offsets(self, at: Evaluation, chosen: np.ndarray, steps: Array, staggered: bool) -> Array:
        """Return one offset for each variable, or two if central, inside its bounds."""
        box, variables = self._box, self.free[chosen]
        below, above = (
            (side - at.x)[variables] / self._scale[variables] for side in (box.lower, box.upper)
        )
        count = 1 + self.central
        fits = (below <= count * steps) & (count * steps <= above)
        inward = np.where(above >= -below, 1, -1) * np.minimum(
            abs(steps), np.maximum(above, -below) / count
        )
        first = np.where(fits, steps, inward)
        if not self.central:
            return first[None]
        both = (abs(steps) <= np.minimum(above, -below)) & (not staggered)
        return np.array([np.where(both, steps, first), np.where(both, -steps, 2 * first)])


def _gaps(table: Array) -> tuple[Array, Array]:
    """Return for each column the least gap between its values, and a guess at what they are
    rounded to, which also counts the differences between gaps."""
    gaps = np.diff(np.sort(table, 0), axis=0)
    both = np.vstack([gaps, np.diff(np.sort(gaps, 0), axis=0)])
    least = np.where(gaps > 0, gaps, np.inf).min(0)
    quantum = np.where(both > 1e-3 * least, both, np.inf).min(0)
    return least, np.where(quantum < np.inf, quantum, 0)
