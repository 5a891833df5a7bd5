"""The factorizations of Netlib and Maros-Mészáros solves, replayed with other libraries."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any
from unittest import mock

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import typer

import torchopt2 as to2
from experiments.benchmarks.common import in_parallel
from experiments.runner import report
from torchopt2.linalg import kkt
from torchopt2.linalg.ldl import LDL

Solve = Callable[[Any], Any]
Factor = Callable[[Any], Solve]
"""Takes the upper triangle. It may keep its analysis for the next matrix, of the same pattern."""
FACTORIZATIONS, SOLVES = 5, 12  # of each problem, and with each factor
PATIENCE = 10  # seconds for those, after which a library is stopped


@dataclass
class Record:
    """The pattern of a Newton system, and its values at each iteration."""

    rows: Any
    columns: Any
    signs: Any
    values: list[Any] = field(default_factory=list)

    def upper(self, values: Any) -> Any:
        diagonal = np.arange(len(self.signs))
        places = np.r_[diagonal, self.rows], np.r_[diagonal, self.columns]
        return scipy.sparse.csr_matrix((values, places), (len(diagonal),) * 2)


def recorded(path: Path) -> Record | None:
    """Return the system that a solve factorized most often."""
    records = []

    class Recording(LDL):
        def __init__(self, rows: Any, columns: Any, signs: Any, check: Any) -> None:
            super().__init__(rows, columns, signs, check)
            self.record = Record(rows, columns, signs)
            records.append(self.record)

        def factor(self, values: Any, exact: bool = False) -> None:
            self.record.values.append(values.copy())
            super().factor(values, exact)

    with mock.patch.object(kkt, "LDL", Recording):
        to2.solve(to2.read(path, relax=True), "newton", time_limit=PATIENCE)
    return max((r for r in records if r.values), key=lambda r: len(r.values), default=None)


def whole(upper: Any) -> Any:
    return (upper + scipy.sparse.triu(upper, 1).T).tocsc()


def qdldl() -> Factor:
    import qdldl

    kept: list[Any] = []

    def factor(upper: Any) -> Solve:
        if kept:
            kept[0].update(upper.tocsc(), upper=True)
        else:
            kept.append(qdldl.Solver(upper.tocsc(), upper=True))
        return kept[0].solve

    return factor


def superlu() -> Factor:
    options = {"SymmetricMode": True}
    return lambda upper: (
        scipy.sparse.linalg.splu(whole(upper), "MMD_AT_PLUS_A", 0.0, options=options).solve
    )


def cholmod() -> Factor:
    from cvxopt import cholmod, matrix, spmatrix

    cholmod.options["supernodal"] = 0  # its supernodal method takes only definite matrices
    kept: list[Any] = []

    def solve(b: Any) -> Any:
        cholmod.solve(kept[0], x := matrix(b))
        return x

    def factor(upper: Any) -> Solve:
        entries = upper.tocoo()
        lower = spmatrix(
            *(matrix(v) for v in (entries.data, *np.array([entries.col, entries.row], int)))
        )
        kept[:] = kept or [cholmod.symbolic(lower)]
        cholmod.numeric(lower, kept[0])
        return solve

    return factor


def pardiso() -> Factor:
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=-2)
    phases = iter([12])  # the first call also analyses

    def call(phase: int, upper: Any, b: Any) -> Any:
        solver.set_phase(phase)
        return solver._call_pardiso(upper, b)

    def factor(upper: Any) -> Solve:
        call(next(phases, 22), upper, np.zeros(upper.shape[0]))
        return partial(call, 33, upper)

    return factor


LIBRARIES = {"qdldl": qdldl, "SuperLU": superlu, "CHOLMOD": cholmod, "PARDISO": pardiso}


def patiently(action: Callable[[], float]) -> float:
    """Return what `action` gives in a child process, or NaN if it fails or takes too long."""
    context = get_context("fork")
    answer = context.Value("d", np.nan)

    def run() -> None:
        with suppress(RuntimeError, ArithmeticError):
            answer.value = action()

    (child := context.Process(target=run)).start()
    child.join(PATIENCE)
    child.kill()
    return answer.value


def measure(path: Path) -> tuple[bool, list[float]] | None:
    """Return whether ours has a dense stage, and the seconds that ours and each library take."""
    if (record := recorded(path)) is None:
        return None
    count = len(record.values)
    chosen = [record.values[i] for i in np.linspace(0, count - 1, FACTORIZATIONS).astype(int)]
    b = np.random.default_rng(0).normal(size=len(record.signs))

    def seconds(factor: Factor, matrices: list[Any], setup: float = 0.0) -> float:
        """The first two calls may analyse, and the others stand for the rest of the solve."""
        times = []
        for matrix in matrices:
            started = time.process_time()
            solve = factor(matrix)
            for _ in range(SOLVES):
                solve(b)
            times.append(time.process_time() - started)
        return setup + sum(times[:2]) + max(0, count - 2) * float(np.mean(times[2:]))

    def ours(values: Any) -> Solve:
        ldl.factor(values)
        return ldl.solve

    started = time.process_time()
    ldl = LDL(record.rows, record.columns, record.signs, lambda: None)
    times = [seconds(ours, chosen, time.process_time() - started)]
    uppers = [record.upper(values) for values in chosen]
    for library in LIBRARIES.values():
        times.append(patiently(lambda make=library: seconds(make(), uppers)))  # type: ignore[misc]
    return not ldl.is_sparse, times


def main(data: Annotated[Path, typer.Option()], workers: int = 1) -> None:
    """Each cell is the seconds for all factorizations and solves of these problems."""
    paths = sorted([*data.glob("netlib/*.gz"), *data.glob("maros-meszaros/*.gz")])
    results = [result for result in in_parallel(measure, paths, workers) if result]
    lines = []
    for title, staged in (("With a dense stage", True), ("Sparse throughout", False)):
        times = np.array([times for kind, times in results if kind == staged])
        common = times[np.isfinite(times).all(1)]
        cells = [f"{total:.1f}" for total in common.sum(0)]
        lines.append([title, f"{len(common)} of {len(times)}", *cells])
    typer.echo(report.table(["Problems", "Factorized by all", "ours", *LIBRARIES], lines))


if __name__ == "__main__":
    typer.run(main)
