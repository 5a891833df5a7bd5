"""Sparse nonlinear programs of 1,000 to 100,000 variables, beside IPOPT."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.sparse import control
from experiments.benchmarks.sparse.algebra import Algebra, Program
from experiments.benchmarks.sparse.power import power_flow
from experiments.runner import report

SIZES = 1_000, 10_000, 100_000


def _sized(title: str, make: Callable[[int], Program]) -> dict[str, Callable[[], Program]]:
    return {f"{title} {size:,}": partial(make, size) for size in SIZES}


def _grids(*cases: str) -> dict[str, Callable[[], Program]]:
    return {f"Power flow {case}": partial(power_flow, case) for case in cases}


DEVELOPED = (
    _sized("Cart-pole", control.cart_pole)
    | _sized("Heated plate", control.heated_plate)
    | _sized("Rocket", control.rocket)
    | _grids("118_ieee", "300_ieee", "1354_pegase", "2869_pegase", "9241_pegase")
)
HELD_OUT = (
    _sized("Car", control.car)
    | _sized("Burgers", control.burgers)
    | _grids("793_goc", "3012wp_k", "10000_goc")
)


class Run(NamedTuple):
    solved: bool
    value: float
    iterations: int
    seconds: float
    setup: float = 0.0


def by_ipopt(program: Program, limit: float) -> Run:
    """Run IPOPT with MUMPS and exact derivatives. The `seconds` include CasADi's `setup`."""
    import casadi

    started, x = time.process_time(), casadi.SX.sym("x", len(program.x0))
    cost, ineq, eq = program.terms(x, Algebra(casadi))
    options = {"ipopt": {"print_level": 0, "sb": "yes", "max_cpu_time": limit}, "print_time": False}
    rows = casadi.vertcat(*ineq, *eq)
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": cost, "g": rows}, options)
    setup, lower = time.process_time() - started, np.zeros(rows.numel())
    lower[: sum(part.numel() for part in ineq)] = -np.inf
    answer = solver(x0=program.x0, lbx=program.lower, ubx=program.upper, lbg=lower, ubg=0)
    seconds, stats = time.process_time() - started, solver.stats()
    return Run(stats["success"], float(answer["f"]), stats["iter_count"], seconds, setup)


def solve(program: Program, limit: float, **options: Any) -> to2.Result:
    algebra = Algebra(torch)
    return to2.minimize(
        lambda x: to2.Constrained(*program.terms(x, algebra)),
        torch.tensor(program.x0),
        "pdal",
        bounds=(program.lower, program.upper),
        time_limit=limit,
        **options,
    )


def compare(limit: float, name: str) -> tuple[int, Run, Run]:
    program = (DEVELOPED | HELD_OUT)[name]()
    for solver in (by_ipopt, solve):  # neither pays for its imports
        solver(control.cart_pole(150), limit)
    started, result = time.process_time(), solve(program, limit)
    ours = Run(
        result.success and result.violation <= 1e-6,
        result.fun,
        result.nit,
        time.process_time() - started,
    )
    return len(program.x0), by_ipopt(program, limit), ours


def main(only: str = "", time_limit: float = 120.0, workers: WorkersOption = 1) -> None:
    """Times are in seconds. `only` is a regular expression for the problems' names."""
    lines = []
    for title, group in (("Developed on", DEVELOPED), ("Held out", HELD_OUT)):
        names = [name for name in group if re.search(only, name)]
        ratios = []
        for name, (size, peer, ours) in zip(
            names, in_parallel(partial(compare, time_limit), names, workers), strict=True
        ):
            ratios.append(ours.seconds / peer.seconds)
            times = [f"{run.seconds:.2f}" + ", unsolved" * (not run.solved) for run in (peer, ours)]
            above = (ours.value - peer.value) / (abs(peer.value) or 1.0)
            counts = f"{peer.iterations} / {ours.iterations}"
            cells = (
                f"{peer.setup:.2f}",
                *times,
                f"{ratios[-1]:.2f}",
                counts,
                f"{above:+.0e}" * peer.solved,
            )
            lines.append([re.sub(r" [\d,]+$", "", name), f"{size:,}", *cells])
        if ratios:
            lines.append(
                [f"**{title}**", *[""] * 4, f"{np.exp(np.log(ratios).mean()):.2f}", "", ""]
            )
    header = ["IPOPT's setup", "IPOPT in all", "Ours", "Ratio", "Iterations", "Objective above"]
    typer.echo(report.table(["Problem", "Variables", *header], lines))


if __name__ == "__main__":
    typer.run(main)
