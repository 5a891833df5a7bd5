"""Conflicts of the infeasible Netlib programs, beside those of HiGHS."""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import highspy
import numpy as np
import typer

import torchopt2 as to2
from experiments.benchmarks.common import one_thread
from experiments.runner import report


def _read(path: Path, limit: float) -> Any:
    solver = highspy.Highs()
    for key, value in {"output_flag": False, "threads": 1, "time_limit": limit}.items():
        solver.setOptionValue(key, value)
    solver.readModel(str(path))
    columns = np.arange(solver.getNumCol())
    solver.changeColsCost(len(columns), columns, 0.0 * columns)
    return solver


def by_highs(path: Path, limit: float) -> tuple[float, list[int], list[int]]:
    """Return the seconds that HiGHS takes to an irreducible set, and its rows and bounds."""
    solver, kinds = _read(path, limit), highspy.IisStrategy
    strategy = int(kinds.kIisStrategyFromLp) | int(kinds.kIisStrategyIrreducible)
    solver.setOptionValue("iis_strategy", strategy)
    solver.setOptionValue("iis_time_limit", limit)
    started, (_, found) = time.process_time(), solver.getIis()
    seconds, free = time.process_time() - started, int(highspy.IisBoundStatus.kIisBoundStatusFree)
    sides = zip(found.col_index_, found.col_bound_, strict=True)
    return seconds, list(found.row_index_), [j for j, side in sides if side != free]


def is_irreducible(path: Path, rows: list[int], bounds: list[int]) -> bool:
    """Return whether HiGHS finds the set infeasible, and feasible without any one of 30 members."""
    solver = _read(path, 10.0)
    lp, members = solver.getLp(), []
    for change, kept, low, high in (
        (solver.changeRowBounds, set(rows), lp.row_lower_, lp.row_upper_),
        (solver.changeColBounds, set(bounds), lp.col_lower_, lp.col_upper_),
    ):
        members += [(change, i, low[i], high[i]) for i in kept]
        for i in set(range(len(low))) - kept:
            change(i, -np.inf, np.inf)

    def is_feasible() -> bool:
        solver.clearSolver()
        solver.run()
        return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal

    if is_feasible():
        return False
    for change, i, low, high in members[:: 1 + len(members) // 30]:
        change(i, -np.inf, np.inf)
        if not is_feasible():
            return False
        change(i, low, high)
    return True


def main(
    data: Annotated[Path, typer.Option(help="The folder with netlib-infeasible/.")],
    time_limit: float = 30.0,
) -> None:
    """Each cell has the seconds, the rows and the bounds. A starred set fails the check."""
    one_thread()
    warnings.simplefilter("ignore")
    lines, ratios = [], []
    for path in sorted((data / "netlib-infeasible").glob("*.mps.gz")):
        lp, started = to2.read(path), time.process_time()
        found = to2.conflict(lp, time_limit=time_limit)
        ends = (time.process_time() - started, found.rows, found.bounds), by_highs(path, time_limit)
        lines.append([path.name.split(".")[0]])
        for seconds, rows, bounds in ends:
            star = "" if is_irreducible(path, rows, bounds) else "\\*"
            lines[-1].append(f"{seconds:.3f} s, {len(rows)} + {len(bounds)}{star}")
        lines[-1][1] += ", says reducible" * (not found.irreducible)
        ratios.append(ends[0][0] / ends[1][0])
    typer.echo(report.table(["Problem", "`conflict`", "HiGHS"], lines))
    median, most = np.median(ratios), max(ratios)
    typer.echo(f"\nOur time over HiGHS's: {median:.1f} in the median, and at most {most:.0f}.")


if __name__ == "__main__":
    typer.run(main)
