"""Smooth constrained problems of hundreds of variables from CUTEst, beside IPOPT.

They are written here from their formulas, once for torch and CasADi alike, since S2MPJ's Python
takes longer for one gradient at these sizes than a solver needs for a whole iteration.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.runner import report


class Problem(NamedTuple):
    """`terms(x, library)` gives the objective's terms, and the constraints as a list of vectors."""

    terms: Callable[[Any, Any], tuple[Any, list[Any]]]
    x0: Any
    equalities: bool = True
    bounds: tuple[float, float] = (-np.inf, np.inf)


def _constant(values: Any, x: Any) -> Any:
    return x.new_tensor(values) if isinstance(x, torch.Tensor) else values


def lukvle1(n: int) -> Problem:
    def terms(x: Any, lib: Any) -> Any:
        a, b, c = x[: n - 2], x[1 : n - 1], x[2:n]
        rows = 3 * b**3 + 2 * c + 4 * b - 8 + lib.sin(b - c) * lib.sin(b + c) - a * lib.exp(a - b)
        return 100 * (x[: n - 1] ** 2 - x[1:n]) ** 2 + (x[: n - 1] - 1) ** 2, [rows]

    return Problem(terms, np.resize([-1.2, 1], n))


def cvxqp1(n: int) -> Problem:
    i = np.arange(1, n + 1)

    def terms(x: Any, lib: Any) -> Any:
        one, two, three, four, five = (x[((k * i - 1) % n).tolist()] for k in range(1, 6))
        return (one + two + three) ** 2 * _constant(i / 2, x), [
            (one + 2 * four + 3 * five - 6)[: n // 2]
        ]

    return Problem(terms, np.full(n, 0.5), bounds=(0.1, 10))


def gilbert(n: int) -> Problem:
    def terms(x: Any, lib: Any) -> Any:
        rows = [(lib.dot(x, x) - 1) / 2]
        return (x * _constant(np.arange(n, 0, -1) / n, x) - 1) ** 2 / 2, rows

    return Problem(terms, np.resize([10.0, -10], n))


def hager1(n: int) -> Problem:
    k = n // 2

    def terms(x: Any, lib: Any) -> Any:
        states, controls = x[: k + 1], x[k + 1 : 2 * k + 1]
        rows = (k - 0.5) * states[1 : k + 1] - (k + 0.5) * states[:k] - controls
        return (controls**2 + states[k] ** 2) / (2 * k), [rows, states[:1] - 1]

    return Problem(terms, np.r_[1.0, np.zeros(2 * k)])


def elec(n: int) -> Problem:
    k = n // 3
    i, j = (own.tolist() for own in np.triu_indices(k, 1))
    start = np.random.default_rng(0).normal(size=(3, k))

    def terms(x: Any, lib: Any) -> Any:
        axes = x[:k], x[k : 2 * k], x[2 * k : 3 * k]
        first, second = (torch.tensor(own) if lib is torch else own for own in (i, j))
        squares: Any = sum((own[first] - own[second]) ** 2 for own in axes)
        return squares**-0.5, [sum(own**2 for own in axes) - 1]

    return Problem(terms, (start / np.linalg.norm(start, axis=0)).ravel())


def liswet1(n: int) -> Problem:
    data = np.linspace(0, 1, n) ** 0.5 + 0.1 * np.sin(np.arange(1, n + 1))

    def terms(x: Any, lib: Any) -> Any:
        return (x - _constant(data, x)) ** 2 / 2, [2 * x[1 : n - 1] - x[: n - 2] - x[2:n]]

    return Problem(terms, np.zeros(n), equalities=False)


PROBLEMS = (lukvle1, cvxqp1, gilbert, liswet1, hager1, elec)
HELD_OUT = (hager1, elec)
FORMS = ("as given", "rescaled", "float32")


def by_ipopt(problem: Problem) -> tuple[float, float]:
    """Return IPOPT's objective and seconds, with sparse exact derivatives and without the setup."""
    import casadi

    x = casadi.SX.sym("x", len(problem.x0))
    terms, rows = problem.terms(x, casadi)
    options = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    nlp = {"x": x, "f": casadi.sum1(terms), "g": casadi.vertcat(*rows)}
    solver, began = casadi.nlpsol("solver", "ipopt", nlp, options), time.process_time()
    sides = {"lbx": problem.bounds[0], "ubx": problem.bounds[1], "ubg": 0}
    found = solver(x0=problem.x0, lbg=0 if problem.equalities else -np.inf, **sides)
    return float(found["f"]), time.process_time() - began


def by_us(problem: Problem, method: str | None, form: str, limit: float, goal: float) -> str:
    """Return the seconds of a solve that is feasible and as low as the goal, or else its status."""
    unit, money, price = (1e-4, 1e6, 1e-3) if form == "rescaled" else (1.0, 1.0, 1.0)
    dtype, accuracy = (torch.float32, 1e-3) if form == "float32" else (torch.float64, 1e-5)

    def fun(x: torch.Tensor) -> torch.Tensor:
        return money * problem.terms(x / unit, torch)[0].sum()

    def rows(x: torch.Tensor) -> list[torch.Tensor]:
        return [price * own for own in problem.terms(x / unit, torch)[1]]

    given: dict[str, Any] = {"eq" if problem.equalities else "ineq": rows, "time_limit": limit}
    if np.isfinite(problem.bounds).any():
        given["bounds"] = tuple(unit * side for side in problem.bounds)
    began = time.process_time()
    result = to2.minimize(fun, torch.tensor(unit * problem.x0, dtype=dtype), method, **given)
    seconds = time.process_time() - began
    good = (
        result.violation <= accuracy * price
        and result.fun / money <= goal + 100 * accuracy * abs(goal)
    )
    if result.success:
        return f"{seconds:.2f}" if good else f"{seconds:.2f}, elsewhere"
    return "limit" if result.status.endswith("limit") else str(result.status)


def compare(
    methods: list[str], limit: float, case: tuple[Callable[[int], Problem], int]
) -> list[str]:
    goal, seconds = by_ipopt(problem := case[0](case[1]))
    chosen = [None if method == "default" else method for method in methods]
    cells = [by_us(problem, method, form, limit, goal) for method in chosen for form in FORMS]
    name = f"{case[0].__name__.upper()}, {case[1]}" + " (held out)" * (case[0] in HELD_OUT)
    return [name, f"{seconds:.2f}", *cells]


def main(
    sizes: Annotated[list[int], typer.Option("--size")] = [60, 300],  # noqa: B006
    methods: Annotated[list[str], typer.Option("--method")] = ["sqp", "pdal"],  # noqa: B006
    time_limit: float = 5.0,
    workers: WorkersOption = 1,
) -> None:
    """Cells hold seconds. "rescaled" changes the units of variables, objective and constraints."""
    cases = [(make, size) for size in sizes for make in PROBLEMS]
    lines = in_parallel(partial(compare, methods, time_limit), cases, workers)
    header = [f"`{method}`, {form}" for method in methods for form in FORMS]
    typer.echo(report.table(["Problem", "IPOPT", *header], lines))


if __name__ == "__main__":
    typer.run(main)
