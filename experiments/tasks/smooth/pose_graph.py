"""A robot's path through a city, from its odometry and from the corners that it recognizes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from experiments.runner import report
from experiments.tasks.base import Task

MOVE_NOISE, TURN_NOISE = 0.05, 0.01


class Walk(NamedTuple):
    """Positions are complex numbers.

    Attributes:
        a, b, move, turn: Each pose b as it was measured from the pose a.
        start: The east, north and heading of each pose, by dead reckoning.
    """

    places: Any
    a: Any
    b: Any
    move: Any
    turn: Any
    start: Any


def walk(count: int, seed: int, reach: float = math.inf) -> Walk:
    """Return a random walk along blocks of four steps, which turns back beyond some `reach`."""
    random, quarters, here = np.random.default_rng(seed), [0], 0j
    for choice in (random.choice([-1, 0, 1], count) * (np.arange(count) % 4 == 0)).tolist():
        ahead = here + 1j ** ((quarters[-1] + choice) % 4)
        quarters.append(quarters[-1] + choice + 2 * (max(abs(ahead.real), abs(ahead.imag)) > reach))
        here += 1j ** (quarters[-1] % 4)
    heading = np.array(quarters[1:]) * np.pi / 2
    place = np.r_[0, np.cumsum(np.exp(1j * heading[:-1]))]
    seen: dict[complex, int] = {}
    pairs = [(i, i + 1) for i in range(count - 1)]
    for i, corner in enumerate(place.round().tolist()):
        pairs += [(seen[corner], i)] if corner in seen else []
        seen[corner] = i
    a, b = np.array(pairs).T.copy()
    noise = random.normal(size=(3, len(a)))
    move = (place[b] - place[a]) * np.exp(-1j * heading[a]) + MOVE_NOISE * (
        noise[0] + 1j * noise[1]
    )
    turn = heading[b] - heading[a] + TURN_NOISE * noise[2]
    angles = heading[0] + np.r_[0, np.cumsum(turn[: count - 1])]
    path = np.r_[0, np.cumsum(move[: count - 1] * np.exp(1j * angles[:-1]))]
    return Walk(place, a, b, move, turn, np.stack([path.real, path.imag, angles]))


class PoseGraph(Task):
    """Only differences are measured, so the whole map is free to shift and to turn."""

    error_name = "Distance from the true path"

    def __init__(self, poses: int, seed: int) -> None:
        self._walk = Walk(*map(torch.from_numpy, walk(poses, seed, reach=40)))
        self.x0 = self._walk.start

    def residual(self, x: Tensor) -> list[Tensor]:
        _, a, b, move, turn, _ = self._walk
        (east, north, angle), cos, sin = x[:, b] - x[:, a], x[2, a].cos(), x[2, a].sin()
        ahead, left = cos * east + sin * north - move.real, cos * north - sin * east - move.imag
        return [ahead / MOVE_NOISE, left / MOVE_NOISE, (angle - turn) / TURN_NOISE]

    def loss(self, x: Tensor) -> Tensor:
        return torch.cat(self.residual(x)).square().sum() / 2

    def error(self, x: Tensor) -> float:
        return (self._aligned(x) - self._walk.places).abs().square().mean().sqrt().item()

    def draw(self, axes: Axes, x: Tensor) -> None:
        for label, colour, poses in (("dead reckoning", "0.75", self.x0), ("found", "C0", x)):
            path = self._aligned(poses)
            axes.plot(path.real, path.imag, color=colour, lw=0.6, label=label)
        axes.set_aspect("equal")
        report.legend(axes)

    def _aligned(self, x: Tensor) -> Tensor:
        """Return the path, shifted and turned to lie nearest to the true one."""
        path, truth = torch.complex(x[0] - x[0].mean(), x[1] - x[1].mean()), self._walk.places
        return path * torch.vdot(path, truth).sgn() + truth.mean()
