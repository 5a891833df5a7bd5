"""Families of curves, with noisy samples of many random members."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    """A model of the parameters and the time, for NumPy or torch, with the parameters' ranges.

    All fits begin at `start`, and a family is kept `aside` if no default was chosen on it.
    """

    model: Callable[[Any, Any, Any], Any]
    ranges: list[tuple[float, float]]
    start: list[float]
    aside: bool = False

    def sample(self, count: int, seed: int) -> tuple[Any, Any]:
        """Return 32 times, and the noisy values of `count` curves at them."""
        rng, t = np.random.default_rng(seed), np.linspace(0.1, 4, 32)
        truth = np.stack([rng.uniform(*own, (count, 1)) for own in self.ranges])
        return t, self.model(np, truth, t) + 0.02 * rng.normal(size=(count, len(t)))


FAMILIES = {
    "Decay": Family(lambda m, p, t: p[0] * m.exp(-p[1] * t) + p[2], [(0.5, 2.5)] * 3, [1, 1, 1]),
    "Gaussian peak": Family(
        lambda m, p, t: p[0] * m.exp(-(((t - p[1]) / p[2]) ** 2)),
        [(0.5, 5), (1, 3), (0.4, 1.2)],
        [1, 2, 1],
    ),
    "Logistic": Family(
        lambda m, p, t: p[0] / (1 + m.exp(p[1] * (p[2] - t))), [(1, 10), (1, 5), (1, 3)], [1, 1, 1]
    ),
    "Power law": Family(
        lambda m, p, t: p[0] * t ** p[1] + p[2], [(0.5, 3), (0.3, 2), (-2, 2)], [1, 1, 0]
    ),
    "Lorentzian peak": Family(
        lambda m, p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2),
        [(0.5, 5), (1, 3), (0.2, 1)],
        [1, 2, 1],
        aside=True,
    ),
    "Inversion recovery": Family(
        lambda m, p, t: p[0] - p[1] * m.exp(-t / p[2]),
        [(1, 3), (1.5, 6), (0.3, 2)],
        [1, 2, 1],
        aside=True,
    ),
}
