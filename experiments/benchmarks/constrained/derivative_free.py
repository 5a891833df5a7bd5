"""The Hock-Schittkowski problems from values alone, with and without noise, beside SciPy."""

from __future__ import annotations

import time
import warnings
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy.optimize
import typer
from matplotlib.figure import Figure

import torchopt2 as to2
from experiments.benchmarks import s2mpj
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.constrained import hock_schittkowski
from experiments.benchmarks.s2mpj import Constraints
from experiments.runner import report

TALK = [f"HS{k}" for k in (11, 26, 28, 38, 40, 46, 56, 78, 79, 80, 81, 84, 93, 106)]
BUDGET, NOISE = 1000, 1e-4
VARIANTS = {"solnp": "sqp", "solnp-alm": "alm"}
SOLVERS = (*VARIANTS, "COBYQA", "COBYLA", "SLSQP")


class BudgetSpent(Exception):
    """The simulator has been evaluated `BUDGET` times."""


class Simulator:
    """A problem's values, counted once a point. With a seed they carry relative noise."""

    def __init__(self, problem: Any, seed: int | None) -> None:
        self.problem, self.seconds = problem, 0.0
        self.kinds = Constraints(problem, "ub"), Constraints(problem, "eq")
        own = [zlib.crc32(problem.name.encode()), seed or 0]
        self._random, self._noise = np.random.default_rng(own), NOISE * (seed is not None)
        self.seen: dict[bytes, to2.Constrained] = {}
        self.truth: list[tuple[float, float]] = []

    def exact(self, x: Any) -> tuple[list[Any], float]:
        values = [self.problem.fun(x), *(kind.values(x) for kind in self.kinds)]
        outside = np.r_[values[1], abs(values[2]), self.problem.xl - x, x - self.problem.xu]
        return values, outside.max(initial=0)

    def __call__(self, x: Any) -> to2.Constrained:
        if (key := x.tobytes()) not in self.seen:
            if len(self.seen) == BUDGET:
                raise BudgetSpent
            start = time.process_time()
            values, violation = self.exact(x)
            self.truth.append((values[0], violation))
            noisy = (v * (1 + self._noise * self._random.normal(size=np.shape(v))) for v in values)
            self.seen[key] = to2.Constrained(*noisy)
            self.seconds += time.process_time() - start
        return self.seen[key]


class Run(NamedTuple):
    value: float
    violation: float
    truth: Any
    overhead: float


def _by_scipy(simulator: Simulator, method: str) -> Any:
    problem, last = simulator.problem, [simulator.problem.x0]
    constraints = [
        scipy.optimize.NonlinearConstraint(lambda x, k=k: simulator(x)[k], low, 0)
        for k, low in ((1, -np.inf), (2, 0))
        if simulator.kinds[k - 1].size
    ]
    with suppress(BudgetSpent):
        return scipy.optimize.minimize(
            lambda x: simulator(x).loss,
            problem.x0,
            method=method,
            bounds=scipy.optimize.Bounds(problem.xl, problem.xu),
            constraints=constraints,
            callback=lambda x: last.append(x.copy()),
            options={"maxfev" if method == "COBYQA" else "maxiter": BUDGET},
        ).x
    return last[-1]


def solve(problem: Any, solver: str, seed: int | None) -> Run:
    simulator, start = Simulator(problem, seed), time.process_time()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if solver in VARIANTS:
            options: dict[str, Any] = {"max_evals": BUDGET, "variant": VARIANTS[solver]}
            x = to2.minimize(
                simulator, problem.x0, "solnp", bounds=(problem.xl, problem.xu), **options
            ).x
        else:
            x = _by_scipy(simulator, solver)
        overhead = time.process_time() - start - simulator.seconds
        values, violation = simulator.exact(x)
    return Run(values[0], violation, np.array(simulator.truth), overhead)


def optimum(name: str, problem: Any) -> float:
    """Return the lowest value of SLSQP and IPOPT with exact derivatives, or a recorded one."""
    found = []
    for solver in ("SciPy SLSQP", "IPOPT"):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if problem.maxcv(x := hock_schittkowski.SOLVERS[solver](problem)) <= 1e-6:
                found.append(problem.fun(x))
    return min(found or hock_schittkowski.recorded(name) or [np.inf])


def measure(solvers: list[str], seeds: int, name: str) -> dict[tuple[str, bool], list[list[float]]]:
    """Return rows of: solved, evaluations, those until a solution over n + 1, and overhead."""
    problem, rows = s2mpj.load(name), {}
    best = optimum(name, problem)
    for solver in solvers:
        for noisy, (feasible, close) in {False: (1e-4, 1e-4), True: (1e-3, 1e-2)}.items():
            limit, own = (feasible, best + close * max(1, abs(best))), []
            for seed in range(seeds) if noisy else [None]:
                run = solve(problem, solver, seed)
                hits = np.flatnonzero((run.truth[:, ::-1] <= limit).all(1))
                first = (hits[0] + 1) / (problem.n + 1) if len(hits) else np.inf
                solved = run.violation <= limit[0] and run.value <= limit[1]
                own.append([solved, len(run.truth), first, run.overhead])
            rows[solver, noisy] = own
    return rows


def _figures(clean: Any, noisy: Any) -> list[str]:
    """Return the cells for some problems: those solved and the evaluations, twice, and overhead."""
    cells, both = [], np.concatenate([clean, noisy], 1).sum((0, 1))
    for own in (clean, noisy):
        evaluations = np.exp(np.log(own[..., 1]).mean())
        cells += [f"{own[..., 0].sum():.0f} of {own[..., 0].size}", f"{evaluations:.0f}"]
    return [*cells, f"{1e3 * both[3] / both[1]:.2f}"]


def main(
    whole: Annotated[bool, typer.Option(help="All problems, not the 14 of the talk.")] = False,
    solvers: str = ",".join(SOLVERS),
    seeds: int = 3,
    plot: Annotated[Path | None, typer.Option(help="Where to draw the data profiles.")] = None,
    workers: WorkersOption = 1,
) -> None:
    names, chosen = hock_schittkowski.names() if whole else TALK, solvers.split(",")
    results = in_parallel(partial(measure, chosen, seeds), names, workers)
    figure, lines = Figure(figsize=(9, 3.6), layout="constrained"), []
    panels = figure.subplots(1, 2, sharey=True)
    aside = np.arange(len(names)) % 3 == 2
    parts = {"Held out": aside, "The others": ~aside} if whole else {"The talk's": aside | True}
    for solver in chosen:
        clean, noisy = (np.array([r[solver, n] for r in results]) for n in (False, True))
        for part, own in parts.items():
            lines.append([part, solver, *_figures(clean[own], noisy[own])])
        for axes, own in zip(panels, (clean, noisy), strict=True):
            budgets = np.geomspace(1, 300, 200)
            axes.semilogx(budgets, (own[..., 2].reshape(-1, 1) <= budgets).mean(0), label=solver)
    for axes, title in zip(panels, ("Without noise", f"Relative noise {NOISE:g}"), strict=True):
        axes.set(title=title, xlabel="Evaluations / (n + 1)")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="Share with a solution evaluated", ylim=(0, 1))
    report.legend(panels[0], shared=True)
    if plot is not None:
        report.save(figure, plot)
    counts = ["Solved", "Evaluations", "Solved with noise", "Evaluations with noise"]
    typer.echo(
        report.table(
            ["Problems", "Solver", *counts, "Overhead (ms)"],
            sorted(lines, key=lambda line: line[0]),
        )
    )


if __name__ == "__main__":
    typer.run(main)
