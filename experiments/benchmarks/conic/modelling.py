"""Generated CVXPY models beside Clarabel: iterations, and time without CVXPY's own."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import typer

from experiments.benchmarks.common import least_time, one_thread
from experiments.benchmarks.conic.convex_models import DEVELOPED, HELD_OUT
from experiments.runner import report
from torchopt2.interop.cvxpy import Solver


def measure(problem: Any, solver: Any, **options: Any) -> tuple[float, int, float]:
    """Return the optimum, or NaN if none is claimed, the iterations and the seconds."""
    data, chain, inverse = problem.get_problem_data(solver, gp=not problem.is_dcp(), solver_opts={})
    seconds, raw = least_time(lambda: chain.solver.solve_via_data(data, False, False, options), 0.3)
    found = chain.solver.invert(raw, inverse[-1])
    return found.opt_val if found.status == "optimal" else np.nan, found.attr["num_iters"], seconds


def main(held_out: bool = True, time_limit: float = 10.0, seed: int = 0) -> None:
    """Each cell has our iterations, Clarabel's, our time, and its ratio to Clarabel's."""
    one_thread()
    warnings.simplefilter("ignore")
    lines, ratios = [], dict[bool, list[float]]()
    for family, sizes in (DEVELOPED | HELD_OUT if held_out else DEVELOPED).items():
        lines.append([family.__name__.replace("_", " ") + " (held out)" * (family in HELD_OUT)])
        for size in sizes:
            problem = family(size, np.random.default_rng(seed))
            value, nit, seconds = measure(problem, Solver(), time_limit=time_limit)
            best, peers_nit, peers = measure(problem, "CLARABEL", max_threads=1)
            failed = np.isnan(value) or abs(value - best) > 1e-4 * max(1e-2, abs(best))
            ratios.setdefault(family in HELD_OUT, []).append(np.inf if failed else seconds / peers)
            cell = f"{nit} / {peers_nit}, {1000 * seconds:.0f} ms, {seconds / peers:.1f}×"
            lines[-1].append(cell + ", unsolved" * bool(failed) + "*" * bool(np.isnan(best)))
    typer.echo(report.table(["Family", "Tiny", "Middling", "Large"], lines) + "\n")
    for aside, own in ratios.items():
        typer.echo(
            f"{'Held out' if aside else 'The others'}: {np.isfinite(own).sum()} of {len(own)} "
            f"solved, in {np.median(own):.1f} times Clarabel's time in the median."
        )


if __name__ == "__main__":
    typer.run(main)
