"""Physics-informed networks and regressions with known solutions, written as their users do."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from math import pi

import numpy as np
import torch
from torch import Tensor, nn

Field = Callable[[Tensor], Tensor]


def slopes(values: Tensor, points: Tensor) -> Tensor:
    """Return the derivatives by each coordinate, as rows."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T


def laplacian(values: Tensor, points: Tensor) -> Tensor:
    return sum((slopes(own, points)[k] for k, own in enumerate(slopes(values, points))), 0 * values)


class Equation(nn.Module):
    """A tanh network on a box. The last coordinate is the time, if the equation `evolves`.

    A subclass has the `exact` solution, which also gives the values on the boundary.
    """

    box: tuple[tuple[float, float], ...] = ((0, 1), (0, 1))
    outputs, evolves, points = 1, False, 1_000

    def __init__(
        self, seed: int = 0, width: int = 32, depth: int = 3, density: float = 1.0
    ) -> None:
        super().__init__()
        torch.manual_seed(seed)
        sizes = len(self.box), *[width] * depth, self.outputs
        layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.Tanh())]
        for layer in layers[::2]:
            nn.init.xavier_normal_(layer.weight)  # type: ignore[arg-type]
        self.network, self._density = nn.Sequential(*layers[:-1]).double(), density
        self._low, self._high = torch.tensor(self.box, dtype=torch.float64).T
        self._test = self._drawn(10_000)
        self._truth = self.exact(self._test)
        self.resample()

    def resample(self) -> None:
        self.inside = self._drawn(int(self._density * self.points))
        self.edge = self._drawn(int(self._density**0.5 * self.points / 4))
        faces = torch.arange(len(self.edge)) * (2 * len(self.box) - self.evolves) // len(self.edge)
        sides = torch.stack([self._low, self._high], 1).flatten()
        self.edge[torch.arange(len(faces)), faces // 2] = sides[faces]
        self.values = self.exact(self.edge)

    def forward(self, points: Tensor) -> Tensor:
        low, high = self._low.to(points), self._high.to(points)
        return self.network((2 * points - low - high) / (high - low)).squeeze(1)

    def residual(self) -> dict[str, Tensor]:
        """Return the terms, scaled so that their squares add up to a sum of means."""
        dtype = next(self.parameters()).dtype
        terms = self.terms(self.inside.to(dtype, copy=True).requires_grad_(), self.edge.to(dtype))
        return {name: (term / math.sqrt(len(term))).to(dtype) for name, term in terms.items()}

    def loss(self) -> Tensor:
        return torch.stack([term.square().sum() for term in self.residual().values()]).sum()

    def terms(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        return {"pde": self.pde(self(inside), inside), "boundary": self(edge) - self.values}

    @torch.no_grad()
    def error(self) -> float:
        """Return the relative L2 error at other points."""
        found = self(self._test.to(next(self.parameters()).dtype))
        return float((found - self._truth).norm() / self._truth.norm())

    def exact(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        raise NotImplementedError

    def _drawn(self, count: int) -> Tensor:
        engine = torch.quasirandom.SobolEngine(len(self.box), True, int(torch.randint(2**30, ())))
        return self._low + (self._high - self._low) * engine.draw(count, dtype=torch.float64)


class Poisson(Equation):
    def exact(self, points: Tensor) -> Tensor:
        return torch.sin(2 * pi * points[:, 0]) * torch.sin(3 * pi * points[:, 1])

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        return laplacian(u, points) / (13 * pi**2) + self.exact(points.detach())


class Wave(Equation):
    """u_tt = 4u_xx, from rest."""

    evolves = True

    def exact(self, points: Tensor) -> Tensor:
        x, t = pi * points.T
        return x.sin() * (2 * t).cos() + (2 * x).sin() * (4 * t).cos() / 2

    def terms(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        start = edge[edge[:, 1] == 0].requires_grad_()
        return super().terms(inside, edge) | {"rest": slopes(self(start), start)[1] / 10}

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = slopes(u, points)
        return (slopes(u_t, points)[1] - 4 * slopes(u_x, points)[0]) / 100


class Burgers(Equation):
    """A sine steepens into a shock, as in Raissi, Perdikaris and Karniadakis (2019). A third of the
    points lie near the shock."""

    box, evolves, viscosity, points = ((-1, 1), (0, 1)), True, 0.01 / pi, 1_500

    def resample(self) -> None:
        super().resample()
        self.inside[: len(self.inside) // 3, 0] *= 0.05

    def exact(self, points: Tensor) -> Tensor:
        """Return Cole's solution, by Gauss-Hermite quadrature."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))
        y = pi * (points[:, :1] - (4 * self.viscosity * points[:, 1:]).sqrt() * nodes)
        shares = (weights.log() - y.cos() / (2 * pi * self.viscosity)).softmax(1)
        return -(shares * y.sin()).sum(1)

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = slopes(u, points)
        return u_t + u * u_x - self.viscosity * slopes(u_x, points)[0]


class NavierStokes(Equation):
    """Kovasznay's flow at a Reynolds number of 40. The outputs are velocity and pressure."""

    box, outputs, points = ((-0.5, 1), (-0.5, 1.5)), 3, 400

    def exact(self, points: Tensor) -> Tensor:
        rate = 20 - math.sqrt(400 + 4 * pi**2)
        decay, y = (rate * points[:, 0]).exp(), 2 * pi * points[:, 1]
        fields = 1 - decay * y.cos(), rate / (2 * pi) * decay * y.sin(), (1 - decay**2) / 2
        return torch.stack(fields, 1)

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        across, along, pressure = (slopes(field, points) for field in u.T)
        momentum = [
            (u[:, :2].T * own).sum(0)
            + push
            - (slopes(own[0], points)[0] + slopes(own[1], points)[1]) / 40
            for own, push in zip((across, along), pressure, strict=True)
        ]
        return torch.stack([*momentum, across[0] + along[1]], 1)


class InverseDiffusion(Equation):
    """The diffusivity 0.1 is unknown, and the solution is measured at 50 points."""

    box, evolves = ((-1, 1), (0, 1)), True

    def __init__(self, *args: int, **options: float) -> None:
        super().__init__(*args, **options)  # type: ignore[arg-type]
        self.diffusivity = nn.Parameter(torch.ones((), dtype=torch.float64))

    def exact(self, points: Tensor) -> Tensor:
        x, t = pi * points[:, 0], 0.1 * pi**2 * points[:, 1]
        return x.sin() * (-t).exp() + (2 * x).sin() * (-4 * t).exp()

    def terms(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        seen = inside.detach()[:50]
        return super().terms(inside, edge) | {"data": self(seen) - self.exact(seen)}

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = slopes(u, points)
        return u_t - self.diffusivity * slopes(u_x, points)[0]


class Regression(Equation):
    """Genz's oscillatory function with a bump, in three dimensions."""

    box, points = ((0, 1),) * 3, 1_500

    def exact(self, points: Tensor) -> Tensor:
        bump = (-8 * (points - 0.4).square().sum(1)).exp()
        return (points @ points.new_tensor([5, 3, 2])).cos() + bump

    def terms(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        return {"data": self(inside.detach()) - self.exact(inside.detach())}


class KortewegDeVries(Equation):
    """Two solitons of u_t + 6uu_x + u_xxx = 0 meet."""

    box, evolves = ((-6, 6), (-0.5, 0.5)), True

    def exact(self, points: Tensor) -> Tensor:
        x, t = points.T
        a, b = (1.2 * x - 1.2**3 * t).exp(), (2 * x - 8 * t).exp()
        both = a * b * (0.8 / 3.2) ** 2
        f, f_x, f_xx = (0**k + 1.2**k * a + 2**k * b + 3.2**k * both for k in range(3))
        return 2 * (f_xx / f - (f_x / f) ** 2)

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = slopes(u, points)
        return u_t + 6 * u * u_x + slopes(slopes(u_x, points)[0], points)[0]


class AllenCahn(Equation):
    """A front of u_t = Δu/100 + 5(u - u³) travels across a square."""

    box, evolves = ((0, 1),) * 3, True

    def exact(self, points: Tensor) -> Tensor:
        along = points @ points.new_tensor([0.6, 0.8, 0]) - 0.9
        return (1 + torch.tanh(along * math.sqrt(500 / 8) + 15 / 4 * points[:, 2])) / 2

    def pde(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_y, u_t = slopes(u, points)
        return u_t - (slopes(u_x, points)[0] + slopes(u_y, points)[1]) / 100 - 5 * (u - u**3)


class Potential(Equation):
    """Müller and Brown's surface in hundreds, from its energies and forces."""

    box, points = ((-1.2, 0.8), (-0.2, 1.6)), 500

    def exact(self, points: Tensor) -> Tensor:
        wells = [
            (-2, -1, 0, -10, 1, 0),
            (-1, -1, 0, -10, 0, 0.5),
            (-1.7, -6.5, 11, -6.5, -0.5, 1.5),
        ]
        depth, a, b, c, x0, y0 = points.new_tensor([*wells, (0.15, 0.7, 0.6, 0.7, -1, 1)]).T
        x, y = points[:, :1] - x0, points[:, 1:] - y0
        return (a * x * x + b * x * y + c * y * y).exp() @ depth

    def terms(self, inside: Tensor, edge: Tensor) -> dict[str, Tensor]:
        energy, truth = self(inside), self.exact(inside)
        forces = slopes(energy, inside) - slopes(truth, inside).detach()
        return {"energy": energy - truth.detach(), "forces": forces.T / 5}


DEVELOPED = Poisson, Wave, Burgers, NavierStokes, InverseDiffusion, Regression
HELD_OUT = KortewegDeVries, AllenCahn, Potential
