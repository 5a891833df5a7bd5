"""The families that were written after the design of the termination test stood."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from experiments.benchmarks.nonlinear.families import Problems
from experiments.benchmarks.nonlinear.problem import Draws, Problem


def least_surface(d: Draws) -> Problems:
    """A closed can of a given volume is as high as it is wide."""
    volume = d.decades(-4, 4)
    yield (
        problem := Problem(
            lambda x: 2 * math.pi * x[0] * (x[0] + x[1]),
            torch.ones(2).double(),
            6 * math.pi * (volume / 2 / math.pi) ** (2 / 3),
            eq=lambda x: math.pi * x[0] ** 2 * x[1] - volume,
            bounds=(0, None),
            row_scale=volume,
        )
    )
    yield problem.twin("infeasible", bounds=(0, (volume / 10) ** (1 / 3)))


def order_quantities(d: Draws) -> Problems:
    """Each cost is a ratio plus a multiple, and the two are equal at its minimum."""
    setup, holding = d.uniform(1, 5) * 2.0 ** round(math.log2(d.decades(0, 7))), d.uniform(0.1, 2)
    yield (
        problem := Problem(
            lambda x: (setup.to(x) / x + holding.to(x) * x).sum(),
            d.full(1),
            2 * float((setup * holding).sqrt().sum()),
            bounds=(2**-10, None),
        )
    )
    yield problem.twin("unbounded", fun=lambda x: (setup.to(x) / x - x.sqrt()).sum())


def reliability(d: Draws) -> Problems:
    """Equal parts in series, each of which saturates, must work together with some probability."""
    wanted, rate = 1 - d.decades(-3, -0.5), d.decades(-1, 1)
    yield (
        problem := Problem(
            torch.sum,
            d.full(0, 1),
            -d.n * math.log(1 - wanted ** (1 / d.n)) / rate,
            ineq=lambda x: wanted - (1 - (-rate * x).exp()).prod(),
            bounds=(0, None),
            row_scale=1 - wanted,
        )
    )
    yield problem.twin("infeasible", bounds=(0, 0.5 / rate))


def cooling(d: Draws) -> Problems:
    """The shortest waits after which a sum of decaying terms is below a limit."""
    limit, sizes = d.decades(-4, -1), d.uniform(1, 50)
    yield (
        problem := Problem(
            torch.sum,
            d.full(0, 1),
            float((d.n * sizes / limit).log().sum()),
            ineq=lambda x: sizes.to(x) @ (-x).exp() - limit,
            row_scale=limit,
        )
    )
    yield problem.twin("infeasible", ineq=lambda x: sizes.to(x) @ (-x).exp() + limit)
    yield problem.twin("unbounded", fun=lambda x: x[1:].sum() - x[0])


def three_factors(d: Draws) -> Problems:
    """A product of three parameters, which all start alike and must not all be positive."""
    t, gain = torch.linspace(0, 2, 17).double(), -d.decades(-1, 2)
    yield Problem(
        lambda p: (p.prod() - gain) * t.to(p),
        torch.full((3,), d.choice(0.0, 1.0)).double(),
        scale=gain**2,
        fit=True,
    )


def inflection(d: Draws) -> Problems:
    """At the start, the first two derivatives of each term vanish."""
    depth = d.uniform(0.5, 3)
    yield (
        problem := Problem(
            lambda x: (3 * x**4 - 4 * depth.to(x) * x**3).sum(), d.full(0), -float((depth**4).sum())
        )
    )
    yield problem.twin("unbounded", fun=lambda x: -(depth.to(x) @ x**3))


def step_at_a_unix_time(d: Draws) -> Problems:
    """A reading rises within minutes. Single precision has the time since the last hour."""
    moment, width = (0 if d.single else 1.7e9) + round(d.decades(3, 3.5)), round(d.decades(1, 2.5))
    t = (moment + width * torch.linspace(-6, 6, 49).double()).to(d.dtype).double()

    def reading(p: Tensor) -> Tensor:
        return p[0] * ((t.to(p) - p[1]) / p[2]).sigmoid() + p[3]

    y = reading(t.new_tensor([height := d.decades(0, 2), moment, width, 20]))
    start = t.new_tensor([1.5 * height, moment - width, 2 * width, 18])
    yield Problem(lambda p: reading(p) - y.to(p), start, scale=height**2, fit=True)


def window_of_dates(d: Draws) -> Problems:
    """Events follow each other at least a day apart, and must all fit before a deadline."""
    first = round(d.decades(2, 4 if d.single else 10))

    def plan(days: int) -> Problem:
        return Problem(
            lambda x: (x - first).square().sum(),
            d.full(0, first),
            sum(k**2 for k in range(d.n)),
            ineq=lambda x: torch.cat([first - x[:1], 1 - x.diff(), x[-1:] - first - days]),
        )

    yield plan(d.n)
    yield plan(d.n - 2).twin("infeasible")


def printed_valley(d: Draws) -> Problems:
    """Rounded values of a function with coupled variables, within bounds that do not bind."""
    A, centre = d.normal(2 * d.n, d.n), d.uniform(-3, 3)
    yield Problem(
        lambda x: 7 + (1 + (A.to(x) @ (x - centre.to(x))) ** 2).sqrt().sum() - len(A),
        d.full(0, 1),
        7.0,
        bounds=(-10, 10),
        decimals=d.choice(2, 3, 4),
    )


FAMILIES = [
    least_surface,
    order_quantities,
    reliability,
    cooling,
    three_factors,
    inflection,
    step_at_a_unix_time,
    window_of_dates,
    printed_valley,
]
