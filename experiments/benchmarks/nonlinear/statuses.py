"""How many generated nonlinear problems each method solves, and whether any status is false."""

from __future__ import annotations

import re
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import typer

from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.nonlinear import families, held_out
from experiments.benchmarks.nonlinear.problem import Draws
from experiments.benchmarks.nonlinear.solvers import PEER, solvers_for
from experiments.benchmarks.rescaled import Outcome
from experiments.runner import report

FAMILIES = {family.__name__: family for family in (*families.FAMILIES, *held_out.FAMILIES)}


class Solve(NamedTuple):
    """One solver's outcome on one problem, whose true status is `expected`."""

    family: str
    seed: int
    expected: str
    solver: str
    status: str
    outcome: Outcome
    seconds: float


def solves(family: str, seed: int, only: str = "") -> Iterator[Solve]:
    """Send a problem and its twins through the solvers whose names match `only`."""
    draws = Draws(seed)
    for problem in FAMILIES[family](draws):
        for name, solver in solvers_for(problem).items():
            if re.search(only, name):
                began = time.process_time()
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    try:
                        status, x = solver(problem, problem.x0.to(draws.dtype))
                    except (ArithmeticError, RuntimeError, ValueError) as error:
                        status, x = type(error).__name__, None
                seconds = time.process_time() - began
                found = Outcome.false if x is None else problem.judge(status, x, draws.single)
                yield Solve(family, seed, problem.status, name, str(status), found, seconds)


def _listed(case: tuple[str, int]) -> list[Solve]:
    return list(solves(*case))


def _line(title: str, chosen: list[Solve], itemized: bool = True) -> list[str]:
    ours, peer = ([s for s in chosen if (s.solver == PEER) == side] for side in (False, True))
    cells = [title]
    for own in (ours, peer):
        counts = Counter(s.outcome for s in own)
        cells += [f"{counts[Outcome.solved]:,} of {len(own):,}", str(counts[Outcome.false])]
    missed = Counter(s.solver for s in ours if s.outcome is not Outcome.solved and itemized)
    return [*cells, ", ".join(f"{name} {count}" for name, count in missed.most_common())]


def main(
    seeds: int = 15,
    first: Annotated[int, typer.Option(help="Seeds below 2,000 served in development.")] = 2000,
    only: Annotated[str, typer.Option(help="A regular expression for the families.")] = "",
    workers: WorkersOption = 1,
) -> None:
    """Solves `seeds` problems of each family, with their twins, by every method that takes them."""
    names = [name for name in FAMILIES if re.search(only, name)]
    cases = [(name, seed) for name in names for seed in range(first, first + seeds)]
    found = [solve for own in in_parallel(_listed, cases, workers) for solve in own]
    lines = []
    for title, group in (("Developed on", families), ("Held out", held_out)):
        own = [family.__name__ for family in group.FAMILIES if family.__name__ in names]
        for name in own:
            words = name.replace("_", " ").capitalize()
            lines.append(_line(words, [s for s in found if s.family == name]))
        lines.append(_line(f"**{title}**", [s for s in found if s.family in own], False))
    header = ["Family", "Solved", "False status", f"{PEER} solved", f"{PEER} false", "Missed by"]
    typer.echo(report.table(header, lines))
    false = [s for s in found if s.outcome is Outcome.false and s.solver != PEER]
    listed = "; ".join(f"{s.family} {s.seed}, {s.solver}: {s.status}" for s in false)
    typer.echo(f"\nOur false statuses, with their seeds: {listed or 'none'}.")


if __name__ == "__main__":
    typer.run(main)
