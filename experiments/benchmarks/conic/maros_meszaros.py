"""The convex quadratic programs of Maros and Mészáros, beside Clarabel."""

from __future__ import annotations

import csv
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import scipy.sparse
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.conic import lp_checks
from experiments.runner import report

ACCURACY = 1e-4


def ours(qp: to2.LinearProgram, limit: float, method: str) -> Any:
    result = to2.solve(qp, method, time_limit=limit)
    assert result.status not in ("infeasible", "unbounded"), "a false status"
    return result.x.numpy() if result.success else None


def by_clarabel(qp: to2.LinearProgram, limit: float) -> Any:
    """Return the point that Clarabel finds at its defaults, even if it calls it almost solved."""
    import clarabel

    assert qp.P is not None
    c, A, b, zeros = lp_checks.as_conic(qp)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, limit, 1
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(len(b) - zeros)]
    P = scipy.sparse.triu(qp.P.to_scipy(), format="csc")
    found = clarabel.DefaultSolver(P, c, A, b, cones, settings).solve()
    return np.array(found.x) if str(found.status).endswith("Solved") else None


SOLVERS: dict[str, Any] = {
    "auto": partial(ours, method="auto"),
    "abip": partial(ours, method="abip"),
    "Clarabel": by_clarabel,
}


def solved_in(names: list[str], limit: float, case: tuple[Path, float]) -> list[float]:
    """Return each solver's time: infinity if it has no answer, and NaN if it has a wrong one."""
    qp, optimum, times = to2.read(case[0]), case[1], []
    for name in names:
        start = time.process_time()
        x = SOLVERS[name](qp, limit)
        seconds = time.process_time() - start
        if x is None or seconds > limit:
            times.append(np.inf)
            continue
        error = abs((qp.c.numpy() + qp.P.to_scipy() @ x / 2) @ x + qp.constant - optimum)
        good = lp_checks.feasible(qp, x, ACCURACY) and error <= ACCURACY * max(1, abs(optimum))
        times.append(seconds if good else np.nan)
    return times


def main(
    data: Annotated[Path, typer.Option(help="The folder with maros-meszaros/.")],
    solvers: Annotated[list[str], typer.Option("--solver")] = ["auto", "Clarabel"],  # noqa: B006
    time_limit: float = 30.0,
    workers: WorkersOption = 1,
) -> None:
    """The mean is geometric and shifted by 1 s. A failure counts as the time limit."""
    for name in set(solvers) - set(SOLVERS):
        raise typer.BadParameter(f"{name!r} is none of {', '.join(SOLVERS)}")
    with (data / "maros-meszaros/optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    cases = [(data / f"maros-meszaros/{name}.qps.gz", value) for name, value in optima.items()]
    times = np.array(in_parallel(partial(solved_in, solvers, time_limit), cases, workers)).T
    names, aside, lines = np.array(list(optima)), np.arange(len(cases)) % 3 == 2, []
    for part, chosen in (("Held out", aside), ("The others", ~aside)):
        for solver, own in zip(solvers, times[:, chosen], strict=True):
            counted = np.where(np.isfinite(own), own, time_limit)
            figures = np.expm1(np.log1p(counted).mean()), np.median(counted)
            failures = (" ".join(names[chosen][test(own)]) for test in (np.isinf, np.isnan))
            solved = f"{np.isfinite(own).sum()} of {len(own)}"
            lines.append([part, solver, solved, *(f"{v:.3f}" for v in figures), *failures])
    header = ["Problems", "Solver", "Solved", "Mean (s)", "Median (s)", "Missed", "Wrong"]
    typer.echo(report.table(header, lines))


if __name__ == "__main__":
    typer.run(main)
