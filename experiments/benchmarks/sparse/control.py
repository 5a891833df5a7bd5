"""Optimal control of differential equations, with about `size` variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.benchmarks.sparse.algebra import Algebra, Program, pieces

INF = np.inf


def _trapezoids(states: Sequence[Any], rates: Sequence[Any], step: Any) -> list[Any]:
    pairs = zip(states, rates, strict=True)
    return [x[1:] - x[:-1] - step / 2 * (rate[1:] + rate[:-1]) for x, rate in pairs]


def _boxes(knots: int, *ranges: tuple[float, float]) -> Any:
    """Return the lower and the upper bounds, each with a row for a state or a control."""
    return np.repeat(np.array(ranges, float).T[..., None], knots, 2)


def cart_pole(size: int) -> Program:
    """The swing-up of Kelly, "An introduction to trajectory optimization" (2017)."""
    knots, cart, pole, length, gravity = size // 5, 1.0, 0.3, 0.5, 9.81
    step, goal = 2 / (knots - 1), (1, np.pi, 0, 0)

    def terms(x: Any, lib: Algebra) -> Any:
        *states, force = pieces(x, *[knots] * 5)
        _, angle, speed, spin = states
        sin, cos = lib.sin(angle), lib.cos(angle)
        push, mass = force + length * pole * sin * spin**2, cart + pole * sin**2
        rates = [speed, spin, (push + pole * gravity * cos * sin) / mass]
        rates.append(-(push * cos + (cart + pole) * gravity * sin) / (length * mass))
        ends = [state[:1] for state in states]
        ends += [state[-1:] - end for state, end in zip(states, goal, strict=True)]
        return step * lib.total(force**2), [], [*_trapezoids(states, rates, step), *ends]

    box = _boxes(knots, (-2, 2), *[(-INF, INF)] * 3, (-20, 20))
    return Program(
        terms, np.outer([*goal, 0], np.linspace(0, 1, knots)).ravel(), *box.reshape(2, -1)
    )


def rocket(size: int) -> Program:
    """Goddard's rocket, as in the COPS set. Its final time is free."""
    knots = size // 4

    def terms(x: Any, lib: Algebra) -> Any:
        height, speed, mass, thrust, time = pieces(x, *[knots] * 4, 1)
        drag = 310 * speed**2 * lib.exp(-500 * (height - 1))
        rates = [speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust]
        return (
            -lib.total(height[-1:]),
            [],
            _trapezoids([height, speed, mass], rates, time / (knots - 1)),
        )

    box, t = _boxes(knots, (1, INF), (0, INF), (0.6, 1), (0, 3.5)), np.linspace(0, 1, knots)
    box[:, :3, 0], box[:, 2, -1] = (1, 0, 1), 0.6
    x0 = np.r_[np.ones(knots), t * (1 - t), 1 - 0.4 * t, np.full(knots, 1.75), 1]
    return Program(terms, x0, np.r_[box[0].ravel(), 0], np.r_[box[1].ravel(), INF])


def car(size: int) -> Program:
    """A car steers around three discs with the least effort."""
    knots, discs = size // 6, [(2.5, 0.3, 1.0), (5.5, -0.6, 1.2), (8.0, 0.4, 0.8)]
    step = 10 / (knots - 1)

    def terms(x: Any, lib: Algebra) -> Any:
        *states, pedal, turn = pieces(x, *[knots] * 6)
        east, north, heading, speed = states
        rates = [speed * lib.cos(heading), speed * lib.sin(heading), speed * turn, pedal]
        inside = [r * r - (east - a) ** 2 - (north - b) ** 2 for a, b, r in discs]
        return step * lib.total(pedal**2 + turn**2), inside, _trapezoids(states, rates, step)

    box = _boxes(knots, *[(-INF, INF)] * 3, (0, 1.6), (-1, 1), (-1, 1))
    box[:, :4, 0], box[:, :4, -1] = 0, (10, 0, 0, 0)
    t = np.linspace(0, 1, knots)
    x0 = np.r_[10 * t, 2.5 * np.sin(np.pi * t), 0 * t, 1 + 0 * t, 0 * t, 0 * t]
    return Program(terms, x0, *box.reshape(2, -1))


def heated_plate(size: int) -> Program:
    """Control of -Δy - y + y³ = u on a square, with limits on both, after Maurer and Mittelmann."""
    side = round((size / 2) ** 0.5)
    grid, step = np.arange(side * side).reshape(side, side), 1 / (side - 1)
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    wanted, inner = 1 + 2 * (a * (a - 1) + b * (b - 1)), grid[1:-1, 1:-1].ravel()

    def terms(x: Any, lib: Algebra) -> Any:
        y, u = pieces(x, side * side, len(inner))
        centre = lib.take(y, inner)
        around = sum(lib.take(y, inner + shift) for shift in (-1, 1, -side, side))
        cost = lib.total((y - lib.constant(wanted)) ** 2) + 1e-3 * lib.total(u**2)
        heat = 4 * centre - around + step**2 * (centre**3 - centre - u)
        return step**2 / 2 * cost, [], [heat]

    lower, upper = np.zeros((2, side * side))
    lower[inner], upper[inner] = -INF, 0.185
    lower, upper = np.r_[lower, np.full(len(inner), 1.5)], np.r_[upper, np.full(len(inner), 4.5)]
    return Program(terms, np.zeros(len(lower)), lower, upper)


def burgers(size: int) -> Program:
    """A bounded force holds a wave of Burgers' equation in place, on a budget."""
    side = round((size / 2) ** 0.5)
    grid, step = np.arange(side * side).reshape(side, side), 1 / (side - 1)
    wave, inner = np.sin(np.pi * np.linspace(0, 1, side)) ** 2, grid[1:, 1:-1].ravel()

    def terms(x: Any, lib: Algebra) -> Any:
        y, u = pieces(x, side * side, len(inner))
        left, centre, right, before = (lib.take(y, inner + k) for k in (-1, 0, 1, -side))
        flow = centre * (right - left) / 2 - 0.05 / step * (left - 2 * centre + right)
        effort = step**2 * lib.total(u**2)
        cost = step**2 * lib.total((y - lib.constant(np.tile(wave, side))) ** 2) + 1e-2 * effort
        return cost, [effort - 0.2], [centre - before + flow - step * u]

    lower, upper = np.tile(wave, (2, side))
    lower[inner], upper[inner] = -INF, INF
    limit = np.full(len(inner), 0.8)
    return Program(
        terms, np.zeros(side * side + len(inner)), np.r_[lower, -limit], np.r_[upper, limit]
    )
