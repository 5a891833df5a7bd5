"""The families that were written after the design stood, and that nothing was changed for."""

from __future__ import annotations

import math

import torch

from experiments.benchmarks.nonlinear.families import Problems
from experiments.benchmarks.nonlinear.problem import Draws, Problem


def production(d: Draws) -> Problems:
    """Cobb-Douglas output under a budget, which is spent in proportion to the exponents."""
    powers, prices, budget = d.uniform(0.1, 0.6), d.uniform(1, 9), d.decades(1, 5)
    amounts = budget * powers / powers.sum() / prices
    yield (
        problem := Problem(
            lambda x: -(x ** powers.to(x)).prod(),
            d.full(1),
            -float((amounts**powers).prod()),
            ineq=lambda x: prices.to(x) @ x - budget,
            bounds=(2**-10, None),
            row_scale=budget,
        )
    )
    yield problem.twin("infeasible", bounds=(budget, None))
    yield problem.twin("unbounded", ineq=lambda x: x[0] - budget)


def box_in_a_ball(d: Draws) -> Problems:
    """The largest box inside a ball is a cube."""
    radius = d.decades(-1, 1.5)
    yield (
        problem := Problem(
            lambda x: -x.prod(),
            d.full(0, 1),
            -((radius / math.sqrt(d.n)) ** d.n),
            ineq=lambda x: x @ x - radius**2,
            row_scale=radius**2,
        )
    )
    yield problem.twin("infeasible", bounds=(radius, None))


def parallel_resistors(d: Draws) -> Problems:
    """The most conductance is limited, so each size goes with the inverse root of its price."""
    prices, most = d.uniform(0.5, 5), d.decades(-4, 1)
    yield (
        problem := Problem(
            lambda x: prices.to(x) @ x,
            d.full(1),
            float(prices.sqrt().sum()) ** 2 / most,
            ineq=lambda x: (1 / x).sum() - most,
            bounds=(2**-10, None),
            row_scale=most,
        )
    )
    yield problem.twin("infeasible", bounds=(2**-10, 1 / most))


def signal_to_noise(d: Draws) -> Problems:
    """A Rayleigh quotient, which no scaling of x changes, from all ones."""
    A = d.normal(d.n, d.n)
    A = ((A + A.T) * d.decades(-3, 3)).float().double()
    values = torch.linalg.eigvalsh(A)
    yield Problem(
        lambda x: x @ A.to(x) @ x / (x @ x), d.full(1), float(values[0]), float(values.abs().max())
    )


def most_entropy(d: Draws) -> Problems:
    """Gibbs's distribution has the least free energy."""
    energies = d.normal() * d.choice(0.5, 2)
    yield (
        problem := Problem(
            lambda x: x @ (x.log() + energies.to(x)),
            d.full(1, 1 / d.n),
            -float((-energies).logsumexp(0)),
            scale=1.0,
            eq=lambda x: x.sum() - 1,
            bounds=(2**-30, None),
        )
    )
    yield problem.twin("infeasible", bounds=(0.75, None))


def largest_polygon(d: Draws) -> Problems:
    """Of the polygons in a half circle, that with equal angles has the largest area."""
    yield (
        problem := Problem(
            lambda x: -x.sin().sum() / 2,
            d.uniform(0.1, 1),
            -d.n * math.sin(math.pi / d.n) / 2,
            eq=lambda x: x.sum() - math.pi,
            bounds=(0, 3),
        )
    )
    yield problem.twin("infeasible", bounds=(0, 2**-6))


def diminishing_returns(d: Draws) -> Problems:
    """A saturating return less a price for each unit. A subsidy removes the limit."""
    gains, price = d.uniform(2, 20), d.decades(-3, 0)
    doses = (gains / price).sqrt().acosh()
    yield (
        problem := Problem(
            lambda x: price * x.sum() - gains.to(x) @ x.tanh(),
            d.full(0, 1, 20),
            float(price * doses.sum() - gains @ doses.tanh()),
            bounds=(0, None),
        )
    )
    yield problem.twin("unbounded", fun=lambda x: -price * x.sum() - gains.to(x) @ x.tanh())


def enzyme(d: Draws) -> Problems:
    """Michaelis and Menten's saturation curve, from all ones."""
    top, half = d.decades(-3, 4), d.decades(-1, 2)
    s = (half * torch.logspace(-1, 1, 15)).double()
    y = top * s / (half + s)
    yield Problem(
        lambda p: p[0] * s.to(p) / (p[1] + s.to(p)) - y.to(p),
        torch.ones(2).double(),
        scale=top**2,
        bounds=(0, None),
        fit=True,
    )


def two_roots(d: Draws) -> Problems:
    """The roots of a parabola, from a start at which they are equal."""
    t, (a, b) = torch.linspace(-2, 2, 17).double(), (d.decades(-1, 1), -d.decades(-1, 1))
    y = (t - a) * (t - b)
    yield Problem(
        lambda p: (t.to(p) - p[0]) * (t.to(p) - p[1]) - y.to(p),
        torch.full((2,), d.choice(0.0, 1.0)).double(),
        scale=(a - b) ** 4,
        fit=True,
    )


def opposite_signs(d: Draws) -> Problems:
    """The nearest point of a hyperbola, from its centre or from the wrong quadrant."""
    size = d.decades(-2, 3)
    yield (
        problem := Problem(
            lambda x: x @ x,
            d.full(0, 1),
            2 * size,
            ineq=lambda x: x[0] * x[1] + size,
            row_scale=size,
        )
    )
    yield problem.twin("infeasible", bounds=(0, None))
    yield problem.twin("unbounded", fun=lambda x: x[1:] @ x[1:] - x[0] ** 2)


def position_fix(d: Draws) -> Problems:
    """Distances to beacons a few metres away, in map coordinates."""
    origin = round(d.decades(2, 3.5 if d.single else 6.8))
    beacons = origin + 10 * torch.tensor([[0, 0], [1, 0], [0, 1], [1, 1]]).double()
    ranges = (beacons - origin - d.uniform(2, 8, 2)).norm(dim=1)
    yield Problem(
        lambda x: (x - beacons.to(x)).norm(dim=1) - ranges.to(x),
        beacons.mean(0),
        scale=1.0,
        fit=True,
    )


def large_fixed_cost(d: Draws) -> Problems:
    """A constant dwarfs what the variables can change."""
    fixed, centre = round(d.decades(1, 2.5 if d.single else 8)), 2 * d.normal()
    yield Problem(
        lambda x: fixed + (1 + (x - centre.to(x)) ** 2).sqrt().sum(),
        d.full(0, 1),
        fixed + d.n,
        scale=1.0,
    )


def printed_yield(d: Draws) -> Problems:
    """A percentage with one or two decimals, which peaks at some settings."""
    centre, width = d.uniform(20, 80), d.uniform(30, 60)
    yield Problem(
        lambda x: -90 / (1 + ((x - centre.to(x)) / width.to(x)).square().sum()),
        d.full(50),
        -90.0,
        bounds=(0, 100),
        decimals=d.choice(1, 2),
    )


def shrunk_product(d: Draws) -> Problems:
    """Two factors under an l1 norm, from a start on their line of symmetry."""
    side, weight = d.choice(1.0, 2.0, 4.0), d.choice(0.125, 0.25)
    target = side**2 + weight / side
    yield Problem(
        lambda x: (x[0] * x[1] - target) ** 2 / 2,
        torch.ones(2).double(),
        (weight / side) ** 2 / 2 + 2 * weight * side,
        l1=weight,
    )


FAMILIES = [
    production,
    box_in_a_ball,
    parallel_resistors,
    signal_to_noise,
    most_entropy,
    largest_polygon,
    diminishing_returns,
    enzyme,
    two_roots,
    opposite_signs,
    position_fix,
    large_fixed_cost,
    printed_yield,
    shrunk_product,
]
