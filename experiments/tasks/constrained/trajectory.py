"""The quickest flight of a planar quadrotor past obstacles, by trapezoidal collocation."""

from __future__ import annotations

import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from torch import Tensor

import torchopt2 as to2
from experiments.tasks.base import Task

Variables = dict[str, Tensor]
_GRAVITY, _ARM, _INERTIA, _MOST_THRUST = 9.81, 0.25, 0.05, 8.0  # for a mass of 1 kg
_DISCS = [(2.0, -0.5, 0.8), (5.0, 0.9, 1.0), (8.0, -0.5, 0.8)]


class Flight(Task):
    """From rest to rest over 10 m. A state is the position, the tilt, and their three rates."""

    error_name = "Seconds of flight"

    def __init__(self, knots: int, seed: int) -> None:
        self._discs = torch.tensor(_DISCS, dtype=torch.float64)
        self._goal = self._discs.new_tensor([10, 0, 0, 0, 0, 0])
        self.x0 = {
            "states": torch.linspace(0, 1, knots).double()[:, None] * self._goal,
            "thrusts": self._goal.new_full((knots, 2), _GRAVITY / 2),
            "duration": self._goal.new_tensor(5.0),
        }
        self.bounds = ({"thrusts": 0, "duration": 1}, {"thrusts": _MOST_THRUST})

    def constrained(self, v: Variables) -> to2.Constrained:
        states, (left, right) = v["states"], v["thrusts"].T
        tilt, lift, step = states[:, 2], left + right, v["duration"] / (len(states) - 1)
        forces = -lift * tilt.sin(), lift * tilt.cos() - _GRAVITY, (right - left) * _ARM / _INERTIA
        rates = torch.cat([states[:, 3:], torch.stack(forces, 1)], 1)
        defects = states.diff(dim=0) - step * (rates[1:] + rates[:-1]) / 2
        distances = (states[:, None, :2] - self._discs[:, :2]).square().sum(2)
        return to2.Constrained(
            v["duration"] + 1e-3 * step * v["thrusts"].square().sum(),
            ineq=(self._discs[:, 2] + _ARM) ** 2 - distances,
            eq=[defects, states[0], states[-1] - self._goal],
        )

    def error(self, v: Variables) -> float:
        return v["duration"].item()

    def draw(self, axes: Axes, v: Variables) -> None:
        for east, up, radius in _DISCS:
            axes.add_patch(Circle((east, up), radius, color="0.8"))
        axes.plot(*v["states"][:, :2].T, lw=0.8)
        for east, up, tilt in v["states"][:: max(1, len(v["states"]) // 20), :3]:
            ends = _ARM * torch.tensor([-1, 1])
            axes.plot(east + ends * tilt.cos(), up + ends * tilt.sin(), "k.-", ms=3)
        axes.set(aspect="equal", xlabel="Metres", ylim=(-3, 3))
