"""A run of model-predictive control, in which only the measured state changes between solves."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import osqp
import scipy.sparse as sp
import typer

import torchopt2 as to2
from experiments.benchmarks.common import one_thread
from experiments.benchmarks.conic.convex_models import springs
from experiments.benchmarks.conic.lp_checks import as_conic
from experiments.runner import report

Step = Callable[[Any], Any]


def horizon(masses: int, steps: int) -> to2.LinearProgram:
    """Return the program whose first rows fix the state. The inputs come after the states."""
    A, B = springs(masses)
    states, inputs = len(A) * (steps + 1), B.shape[1] * steps
    motion = sp.eye_array(states) - sp.kron(sp.eye_array(steps + 1, k=-1), A)
    rows = sp.hstack([motion, -sp.kron(sp.eye_array(steps + 1, steps, k=-1), B)], "csr")
    limit, P = np.repeat([4.0, 0.5], [states, inputs]), sp.eye_array(states + inputs)
    return to2.LinearProgram(0 * limit, rows, 0.0, 0.0, -limit, limit, P=P)


def solvers(lp: Any) -> dict[str, Step]:
    """Return functions from the right-hand side to the solution. All peers keep their setup."""
    prepared, P, first_order = to2.prepare(lp), sp.csc_matrix(lp.P.to_scipy()), osqp.OSQP()
    c, A, h, zeros = as_conic(lp)
    settings, low, high = clarabel.DefaultSettings(), lp.lower.numpy(), lp.upper.numpy()
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(len(h) - zeros)]
    interior = clarabel.DefaultSolver(P, c, A, h, cones, settings)
    sides = np.r_[h[:zeros], low], np.r_[h[:zeros], high]
    first_order.setup(P, c, A[: zeros + len(c)], *sides, eps_abs=1e-5, eps_rel=1e-5, verbose=False)

    def by_clarabel(b: Any) -> Any:
        interior.update(b=np.r_[b, h[zeros:]])
        return interior.solve().x

    def by_osqp(b: Any) -> Any:
        first_order.update(l=np.r_[b, low], u=np.r_[b, high])
        return first_order.solve(raise_error=True).x

    return {
        "`prepare`": lambda b: prepared.solve(row_lower=b, row_upper=b).x,
        "`solve`": lambda b: to2.solve(to2.LinearProgram(c, lp.A, b, b, low, high, P=lp.P)).x,
        "Clarabel": by_clarabel,
        "OSQP": by_osqp,
    }


def main(turns: int = 100, seed: int = 0) -> None:
    """Each cell has the median and the slowest milliseconds. The solvers take turns."""
    one_thread()
    lines, draws = [], np.random.default_rng(seed)
    for masses, steps, kick in ((6, 30, 0.05), (6, 30, 0.25), (2, 10, 0.15), (12, 50, 0.15)):
        (A, B), lp = springs(masses), horizon(masses, steps)
        state, each, times = draws.uniform(-1, 1, len(A)), solvers(lp), []
        for _ in range(turns):
            b, points = np.r_[state, np.zeros(len(A) * steps)], []
            for step in each.values():
                started = time.process_time()
                points.append(np.asarray(step(b)))
                times.append(1000 * (time.process_time() - started))
            assert np.ptp(points, axis=0).max() < 1e-2, "the solvers disagree"
            push = B @ points[0][len(b) :][: B.shape[1]]
            state = (A @ state + push + kick * draws.uniform(-1, 1, len(A))).clip(-2, 2)
        cells = (
            f"{np.median(own):.2f}, {own.max():.1f}" for own in np.reshape(times, (turns, -1)).T
        )
        lines.append([f"{len(lp.c):,}", f"{kick}", *cells])
    typer.echo(report.table(["Variables", "Disturbance", *each], lines))


if __name__ == "__main__":
    typer.run(main)
