"""The Netlib linear programs, beside HiGHS, its PDLP and SCS."""

from __future__ import annotations

import csv
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.conic import lp_checks
from experiments.runner import report

TOL, ACCURACY = 1e-6, 1e-4


def ours(lp: to2.LinearProgram, tol: float, limit: float, method: str, **options: Any) -> Any:
    result = to2.solve(lp, method, tol=tol, time_limit=limit, **options)
    assert result.status not in ("infeasible", "unbounded"), "a false status"
    if result.success and not lp_checks.verdict(lp, result, ACCURACY):
        return np.full(len(lp.c), np.nan)
    return (
        result.x.numpy() if result.success and result.is_vertex == ("vertex" in options) else None
    )


SOLVERS: dict[str, Any] = {
    "auto": partial(ours, method="auto"),
    "vertex": partial(ours, method="auto", vertex=True),
    "abip": partial(ours, method="abip"),
    "HiGHS": lp_checks.by_highs,
    "SCS": lp_checks.by_scs,
    "PDLP": partial(lp_checks.by_highs, method="pdlp"),
}
_PUBLISHED = partial(SOLVERS["abip"], barrier="published")
ABLATION = {
    "The default": SOLVERS["abip"],
    '`barrier="none"`': partial(SOLVERS["abip"], barrier="none"),
    '`barrier="published"`': _PUBLISHED,
    **{
        f"Published, `{part}=False`": partial(_PUBLISHED, **{part: False})
        for part in ("hybrid_mu", "restart", "rescale")
    },
}


def solved_in(solvers: dict[str, Any], limit: float, case: tuple[Path, float]) -> list[float]:
    """Return each solver's time: infinity for no answer in time, and NaN for a wrong one."""
    lp, optimum, times = to2.read(case[0]), case[1], []
    assert lp_checks.same_as_highs(lp, case[0]), f"HiGHS reads {case[0].name} otherwise"
    for solver in solvers.values():
        start = time.process_time()
        x = solver(lp, TOL, limit)
        seconds = time.process_time() - start
        good = x is not None and lp_checks.feasible(lp, x, ACCURACY)
        good = good and abs(lp.c.numpy() @ x + lp.constant - optimum) <= ACCURACY * max(
            1, abs(optimum)
        )
        times.append(np.inf if x is None or seconds > limit else seconds if good else np.nan)
    return times


def certified(limit: float, path: Path) -> list[bool]:
    """Return whether `auto` and `abip` each prove that the program is infeasible."""
    warnings.simplefilter("ignore")
    lp = to2.read(path)
    results = [to2.solve(lp, method, time_limit=limit) for method in ("auto", "abip")]
    assert all(r.status not in ("converged", "unbounded") for r in results), path
    return [r.status == "infeasible" and lp_checks.verdict(lp, r, TOL) for r in results]


def _some(names: Any) -> str:
    return " ".join(names) if len(names) <= 8 else f"{len(names)} problems"


def main(
    data: Annotated[Path, typer.Option(help="The folder with netlib/ and netlib-infeasible/.")],
    time_limit: float = 10.0,
    ablation: bool = False,
    only: Annotated[list[str] | None, typer.Option("--solver", help="By default all.")] = None,
    every: int = 1,
    workers: WorkersOption = 1,
) -> None:
    """The mean is geometric and shifted by 1 s. A failure counts as the time limit."""
    with (data / "netlib/optima.csv").open() as file:
        cases = [
            (data / f"netlib/{row['name']}.mps.gz", float(row["objective"]))
            for row in csv.DictReader(file)
        ][::every]
    solvers = ABLATION if ablation else SOLVERS
    solvers = {name: own for name, own in solvers.items() if not only or name in only}
    times = np.array(in_parallel(partial(solved_in, solvers, time_limit), cases, workers)).T
    names = np.array([path.name.split(".")[0] for path, _ in cases])
    lines = [
        [
            name,
            str(np.isfinite(own).sum()),
            f"{np.expm1(np.log1p(np.fmin(own, time_limit)).mean()):.2f}",
            *(_some(names[test(own)]) for test in (np.isinf, np.isnan)),
        ]
        for name, own in zip(solvers, times, strict=True)
    ]
    header = ["Solver", f"Solved of {len(cases)}", "Mean (s)", "No answer", "Fails the check"]
    typer.echo(report.table(header, lines))
    if not ablation:
        paths = sorted((data / "netlib-infeasible").glob("*.mps.gz"))
        counts = np.sum(in_parallel(partial(certified, time_limit), paths, workers), 0)
        typer.echo(
            f"\nOf {len(paths)} infeasible ones, auto certifies {counts[0]} and abip {counts[1]}."
        )


if __name__ == "__main__":
    typer.run(main)
