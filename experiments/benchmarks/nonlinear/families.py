"""The families that the termination test was developed on.

Each gives a problem whose answer is known in closed form, and then its twins that have none.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from experiments.benchmarks.nonlinear.problem import Draws, Problem

Problems = Iterator[Problem]


def product_under_a_budget(d: Draws) -> Problems:
    """Each factor gets an equal part of the budget."""
    prices, budget = d.uniform(0.5, 3), d.decades(0.5, 2.5)
    yield (
        problem := Problem(
            lambda x: -x.prod(),
            d.full(0, 1, 1),
            -float((budget / d.n / prices).prod()),
            ineq=lambda x: prices.to(x) @ x - budget,
            bounds=(0, None),
            row_scale=budget,
        )
    )
    yield problem.twin("infeasible", bounds=(budget, None))
    yield problem.twin("unbounded", ineq=lambda x: prices[1:].to(x) @ x[1:] - budget)


def cheapest_volume(d: Draws) -> Problems:
    """Each side costs the same."""
    prices, side = d.uniform(0.5, 3), d.decades(-0.5, 1.5)
    yield (
        problem := Problem(
            lambda x: prices.to(x) @ x,
            d.full(0, 1, 1),
            d.n * side * float(prices.prod()) ** (1 / d.n),
            ineq=lambda x: side**d.n - x.prod(),
            bounds=(0, None),
            row_scale=side**d.n,
        )
    )
    yield problem.twin("infeasible", bounds=(0, 0.8 * side))


def best_ratio(d: Draws) -> Problems:
    """Sharpe's ratio of independent assets, whose weights go with return over variance."""
    returns, variances = d.uniform(0.02, 0.2), d.uniform(0.01, 0.1)
    yield (
        problem := Problem(
            lambda x: -(returns.to(x) @ x) / (variances.to(x) @ x**2).sqrt(),
            d.full(1, 1 / d.n),
            -math.sqrt((returns**2 / variances).sum()),
            eq=lambda x: x.sum() - 1,
            bounds=(0, None),
        )
    )
    yield problem.twin("infeasible", bounds=(0, 0.9 / d.n))


def exponential_threshold(d: Draws) -> Problems:
    rates, level = d.uniform(0.3, 3), d.decades(0.5, 5)
    yield (
        problem := Problem(
            torch.sum,
            d.full(0, 1),
            math.log(level) * float((1 / rates).sum()),
            ineq=lambda x: level - (rates.to(x) * x).exp(),
            row_scale=level,
        )
    )
    yield problem.twin("infeasible", bounds=(None, math.log(level) / 4))
    yield problem.twin("unbounded", ineq=lambda x: (rates.to(x) * x).exp() - level)


def compound_interest(d: Draws) -> Problems:
    """The least waits after which each account has reached its target."""
    rates, factor = d.uniform(0.01, 0.2), d.decades(0.3, 3)
    yield (
        problem := Problem(
            torch.sum,
            d.full(0, 1),
            math.log(factor) * float((1 / rates.log1p()).sum()),
            eq=lambda x: 1000 * (rates.log1p().to(x) * x).exp() - 1000 * factor,
            row_scale=1000 * factor,
        )
    )
    yield problem.twin("infeasible", bounds=(0, 1))


def saturating_response(d: Draws) -> Problems:
    """The least doses that each reach a response."""
    middle, wanted = d.uniform(-3, 8), d.uniform(0.3, 0.99)
    yield (
        problem := Problem(
            torch.sum,
            d.full(0, 1),
            float((middle + wanted.logit()).sum()),
            scale=10.0,
            ineq=lambda x: wanted.to(x) - (x - middle.to(x)).sigmoid(),
        )
    )
    yield problem.twin("infeasible", ineq=lambda x: 1.2 - (x - middle.to(x)).sigmoid())


def growth_in_a_box(d: Draws) -> Problems:
    rates, top = d.uniform(0.5, 1), round(d.decades(1, 1.8 if d.single else 2.5))
    yield (
        problem := Problem(
            lambda x: -(rates.to(x) * x).exp().sum(),
            d.full(0, 1),
            -float((rates * top).exp().sum()),
            bounds=(0, top),
        )
    )
    yield problem.twin("unbounded", bounds=(0, None))


def distant_balls(d: Draws) -> Problems:
    """The lowest point in the lens between two unit balls, far from the origin."""
    centre = d.full(round(d.decades(1, 3.3 if d.single else 8)))

    def balls(apart: float) -> Problem:
        centres = torch.stack([centre, centre + apart * torch.eye(d.n)[0]])
        return Problem(
            lambda x: x[1] - centre[1].item(),
            d.choice(0 * centre, centre + 2),
            -math.sqrt(0.75),
            ineq=lambda x: (x - centres.to(x)).square().sum(1) - 1,
        )

    yield balls(1)
    yield balls(3).twin("infeasible")


def two_decays(d: Draws) -> Problems:
    """From a start at which both terms are alike."""
    t, (a, b) = torch.linspace(0, 1, 33).double(), d.uniform(1, 5, 2)
    y = a * (-d.decades(-0.3, 0.2) * t).exp() + b * (-d.decades(0.8, 1.1) * t).exp()

    def residual(p: Tensor) -> Tensor:
        return p[0] * (-p[1] * t.to(p)).exp() + p[2] * (-p[3] * t.to(p)).exp() - y.to(p)

    yield Problem(residual, torch.ones(4).double(), scale=0.1, fit=True)


def rank_one(d: Draws) -> Problems:
    """The factor of a matrix, from the saddle at zero or from all ones."""
    v = d.normal() * (size := d.decades(-2, 2))
    yield Problem(
        lambda x: (x.outer(x) - v.outer(v).to(x)).flatten(),
        d.full(0, 0, size),
        scale=float(v @ v) ** 2,
        fit=True,
    )


def corner_of_a_box(d: Draws) -> Problems:
    """A product whose gradient vanishes at the start, as its Hessian does past two factors."""
    sides = d.uniform(0.5, 4)
    yield (
        problem := Problem(lambda x: -x.prod(), d.full(0), -float(sides.prod()), bounds=(0, sides))
    )
    yield problem.twin("unbounded", bounds=(0, None))


def distant_parabola(d: Draws) -> Problems:
    pull = d.uniform(1, 2) * 2.0 ** round(math.log2(d.decades(4, 12)))
    yield (
        problem := Problem(
            lambda x: (x * x - pull.to(x) * x).sum(), d.full(0, 1), -float(pull @ pull) / 4
        )
    )
    yield problem.twin("unbounded", fun=lambda x: x[1:] @ x[1:] - pull.to(x) @ x)


def narrow_line(d: Draws) -> Problems:
    """A resonance that is narrow beside its frequency."""
    width, height = round(d.decades(0.5, 3.5)), d.decades(-1, 3)
    centre = round(width * d.decades(2, 3 if d.single else 7))
    f = (centre + width * torch.linspace(-5, 5, 41).double()).to(d.dtype).double()

    def line(p: Tensor) -> Tensor:
        return p[2] * (-((f.to(p) - p[0]) / p[1]).square()).exp()

    y = line(f.new_tensor([centre, width, height]))
    start = f.new_tensor([centre + width / 2, 1.5 * width, 0.8 * height])
    yield Problem(lambda p: line(p) - y.to(p), start, scale=height**2, fit=True)


def printed_bowl(d: Draws) -> Problems:
    """A simulator prints a few decimals."""
    weights, centre = d.uniform(1, 4), 2 * d.normal()
    yield Problem(
        lambda x: 2 + weights.to(x) @ (x - centre.to(x)) ** 2,
        d.full(0, 1),
        2.0,
        decimals=d.choice(1, 2, 3, 5),
    )


def log_utility(d: Draws) -> Problems:
    """Spending goes with the weights. Without a budget the fall is slow, but has no end."""
    weights, budget = d.uniform(0.5, 3), d.decades(0, 6)
    yield (
        problem := Problem(
            lambda x: -(weights.to(x) @ x.log()),
            d.full(1),
            -float(weights @ (budget * weights / weights.sum()).log()),
            scale=float(weights.sum()),
            ineq=lambda x: x.sum() - budget,
            bounds=(0, None),
            row_scale=budget,
        )
    )
    yield problem.twin("unbounded", ineq=None)


def slab(d: Draws) -> Problems:
    """The difference of two variables is confined, and its terms cancel as both grow."""
    top, size = d.decades(0, 3), d.choice(d.n, 40)

    def rows(x: Tensor, width: float) -> Tensor:
        return torch.stack([1 - x[0] + x[1], x[0] - x[1] - 1 - width])

    yield (
        problem := Problem(
            lambda x: x[2:] @ x[2:] - x[0] - x[1],
            torch.zeros(size).double(),
            1 - 2 * top,
            scale=2 * top,
            ineq=lambda x: torch.cat([rows(x, 1), x[:1] - top]),
        )
    )
    yield problem.twin("infeasible", ineq=lambda x: rows(x, -1))
    yield problem.twin("unbounded", ineq=lambda x: rows(x, 1))


def well_from_its_rim(d: Draws) -> Problems:
    """At the start a Gaussian is nearly flat."""
    centre, depth, level = d.normal(), d.decades(-2, 3), d.choice(0, 1)
    centre *= d.decades(0.2, 0.5 if d.single else 0.7) / centre.norm()
    yield Problem(
        lambda x: depth * (level - (-(x - centre.to(x)).square().sum()).exp()),
        d.full(0),
        depth * (level - 1),
        scale=depth,
    )


def wrong_eigenvector(d: Draws) -> Problems:
    """The start is stationary on the sphere, and is not the lowest eigenvector."""
    values = (d.uniform(0.5, 1).cumsum(0) * d.decades(-3, 3)).float().double()
    yield Problem(
        lambda x: values.to(x) @ x**2,
        torch.eye(d.n).double()[d.choice(1, -1)],
        float(values[0]),
        eq=lambda x: x @ x - 1,
        sphere=True,
    )


def shrunk_ridge(d: Draws) -> Problems:
    """An l1 norm on a function that curves down, from the crest where their slopes cancel."""
    weight = d.choice(0.25, 0.5, 1.0)
    yield Problem(
        lambda x: (((x - 3) ** 2 - 1) ** 2 - weight * x).sum(),
        d.full(3),
        scale=1.0,
        l1=weight,
    )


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
    product_under_a_budget,
    cheapest_volume,
    best_ratio,
    exponential_threshold,
    compound_interest,
    saturating_response,
    growth_in_a_box,
    distant_balls,
    two_decays,
    rank_one,
    corner_of_a_box,
    distant_parabola,
    narrow_line,
    printed_bowl,
    log_utility,
    slab,
    well_from_its_rim,
    wrong_eigenvector,
    shrunk_ridge,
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
