"""The Jacobian by finite differences, for a function that autograd cannot differentiate.

Each variable has a step of its own, which starts as a small fraction of its size. That is too long
for a feature that is narrow beside its position, and too short for values that are noisy or
rounded. Where three points leave a doubt, steps of other lengths are therefore compared, and the
one that agrees best with its neighbour is kept.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, host
from torchopt2.problems.domain import tentatively

MOST_VARIABLES = 10_000
_RATIO = 8.0  # between the steps that are compared
# The two sides differ in length, so that rounded values do not lie on a line by chance.
_MULTIPLES = (1.0, -(0.5**0.25), 2.0, -2.0)
_DISAGREEMENT = 0.5
_AGREEMENT = 1e-2  # steps that differ by less are neither lost in noise nor past the feature
_CAUSE = (
    "Autograd gives a NaN or infinite gradient where the value is finite, as it does for a root, "
    "a power or a logarithm of zero"
)
_MEND = "Adding a tiny number to that zero mends it."


def announce(size: int) -> None:
    """Warn that differences take over, or raise `Stop` if the variables are too many."""
    if size > MOST_VARIABLES:
        message = f"{_CAUSE}, and {size:,} variables are too many for differences. {_MEND}"
        raise Stop(Status.numerical_error, message)
    cost = f"Differences serve instead, at {2 * size} more calls for each gradient."
    warnings.warn(f"{_CAUSE}. {cost} {_MEND}", UserWarning, stacklevel=2)


def refuse_many(size: int) -> None:
    """Refuse a function without derivatives that has too many variables."""
    if size > MOST_VARIABLES:
        raise ValueError(
            f"{size:,} variables are too many for differences: write the functions with torch, "
            "or give jac"
        )


class _Parabola(NamedTuple):
    """The derivatives of the outputs by one variable, from points a step to either side."""

    step: float
    slope: Any
    curvature: Any

    @property
    def change(self) -> float:
        return self.step * (_length(self.slope) + self.step * _length(self.curvature))

    def disagreement(self, shorter: _Parabola, noise: float) -> float:
        """Return how much the derivatives of a shorter step differ, relative to these.

        They may differ by the `noise` of the values, even if they happen not to.
        """
        if not (self.change and shorter.change):
            return math.inf
        curved = shorter.step * _length(self.curvature - shorter.curvature)
        error = self.step * (_length(self.slope - shorter.slope) + curved)
        return max(error, noise) / self.change


class FiniteDifferences:
    """Takes central differences, or at a bound or the domain's edge one-sided ones as exact.

    Args:
        layout: Describes the variables, whose dtypes round each point.
        x0: The start, which shows their sizes.

    Attributes:
        steps: The latest of each variable.
    """

    def __init__(self, layout: Layout, x0: Tensor, bounds: tuple[Tensor, Tensor] | None) -> None:
        self._layout, self._like, start = layout, x0, host(x0)
        everywhere = np.full(len(start), math.inf)
        self._lower: Array = host(bounds[0]) if bounds else -everywhere
        self._upper: Array = host(bounds[1]) if bounds else everywhere
        self._sizes, self._factors = np.where(start == 0, 1, abs(start)), np.ones(len(start))
        self._least = np.where(start == 0, 1, abs(start) / 100)
        self.steps = np.full(len(start), math.inf)
        self._compared: dict[int, tuple[_Parabola, float]] = {}

    def begin_with(self, relative: Any) -> None:
        """Take these steps, relative to the variables' sizes, until others prove better."""
        steps = np.asarray(relative, float).ravel()
        if len(steps) not in (1, len(self._sizes)) or not ((steps > 0) & (steps < math.inf)).all():
            raise ValueError("diff_step must be a positive number, or one for each variable")
        self._factors[:] = steps / self._layout.eps ** (1 / 3)

    def jacobian(self, function: Callable[[Array], Any], x: Array, values: Any, eps: float) -> Any:
        """Return the Jacobian of a function with these `values` at x, and this rounding unit."""
        usual = eps ** (1 / 3) * np.maximum(abs(x), self._least)
        columns = np.zeros((len(x), len(values)), np.result_type(values, float))
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            columns[i] = self._column(
                partial(self._parabola, function, x, values, i),
                i,
                x[i],
                usual[i],
                _length(values),
                eps,
            )
        return columns.T

    def _column(
        self,
        measure: Callable[[float], _Parabola],
        i: int,
        x: float,
        usual: float,
        size: float,
        eps: float,
    ) -> Any:
        """Return the derivatives by variable i, whose `usual` step follows its value x."""
        shortest, accuracy = 4 * eps * abs(x), 10 * math.sqrt(eps)
        longest = min(max(abs(x), self._sizes[i]) / 2, (self._upper[i] - self._lower[i]) / 4)
        step = min(max(self._factors[i] * usual, _RATIO * shortest), longest)
        first, self.steps[i] = measure(step), step
        if not 0 < step < math.inf:
            return first.slope
        noise = eps * (size + abs(x) * _length(first.slope))
        if self._serves(i, first, noise, accuracy):
            return first.slope

        @cache
        def parabola(power: int) -> _Parabola:
            nothing = _Parabola(step, 0 * first.slope, 0 * first.slope)
            return tentatively(partial(measure, step * _RATIO**power), nothing) if power else first

        least, most = (math.log(max(limit / step, 1e-300), _RATIO) for limit in (shortest, longest))
        best = parabola(_best_power(parabola, least, most, noise, accuracy))
        self._compared[i] = best, noise
        self._factors[i], self.steps[i] = best.step / usual, best.step
        return best.slope

    def _serves(self, i: int, parabola: _Parabola, noise: float, accuracy: float) -> bool:
        """Return whether a step is right: the function is nearly straight over it and changes by
        far more than rounding, or it is much as it was when steps were last compared."""
        slope, second_order = _length(parabola.slope), parabola.step * _length(parabola.curvature)
        if noise < accuracy * parabola.change and second_order <= math.sqrt(accuracy) * slope:
            return True
        then, former_noise = self._compared.get(i, (None, 0.0))
        if then is None or bool(parabola.change) != bool(then.change):
            return False
        if self._factors[i] > 1 and noise < former_noise / _RATIO**3:  # it was widened for that
            return False
        same_step = 1 / _RATIO < parabola.step / then.step < _RATIO
        allowed = _RATIO * (parabola.step * _length(then.curvature) + noise / parabola.step)
        return same_step and second_order <= allowed

    def _parabola(
        self, function: Callable[[Array], Any], x: Array, values: Any, i: int, step: float
    ) -> _Parabola:
        tried: list[tuple[float, Any]] = []
        for multiple in _MULTIPLES:
            nearby = x.copy()
            nearby[i] += multiple * step
            if self._layout.eps > 1e-10:
                nearby = host(self._layout.join(self._layout.split(self._like.new_tensor(nearby))))
            if self._lower[i] <= nearby[i] <= self._upper[i] and (move := nearby[i] - x[i]):
                there = function(nearby)
                if there.shape == values.shape and np.isfinite(there).all():
                    tried.append((move, (there - values) / move))
            if len(tried) == 2:
                break
        zero = np.zeros_like(values)
        (a, first), (b, second) = (tried[0], tried[-1]) if tried else ((0, zero), (0, zero))
        if a == b:
            return _Parabola(step, first, zero)
        return _Parabola(step, (b * first - a * second) / (b - a), 2 * (second - first) / (b - a))


def _best_power(
    parabola: Callable[[int], _Parabola], least: float, most: float, noise: float, accuracy: float
) -> int:
    """Return the power of the ratio whose step agrees best with the next shorter one.

    Far from that step they disagree wholly on both sides, so both are searched to their ends.
    """

    def error(power: int) -> float:
        return parabola(power).disagreement(parabola(power - 1), noise)

    best = 0
    for powers in (range(-1, max(math.ceil(least), -16), -1), range(1, math.floor(most) + 1)):
        for power in powers:
            if error(best) <= accuracy or (power < 0 and not parabola(power).change):
                break
            # Among steps that see little but rounding, the longer one sees more.
            if error(power) < error(best) / 2 or (
                power > best >= 0 and error(best) > _DISAGREEMENT and parabola(power).change
            ):
                best = power
            elif error(best) < _AGREEMENT:
                break
        if best and error(best) < _AGREEMENT:
            break
    return best


def _length(values: Any) -> float:
    return float(abs(values).max(initial=0))
