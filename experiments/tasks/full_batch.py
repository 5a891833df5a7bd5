"""Running each method of a full-batch config, and recording the results."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import torchopt2 as to2
from experiments import InputError
from experiments.runner import config, folder, report
from experiments.runner.folder import Row
from experiments.runner.settings import FullBatch, Method
from experiments.tasks.base import Task
from experiments.tasks.composite.completion import Completion, LowRank
from experiments.tasks.composite.logistic import Logistic
from experiments.tasks.composite.pruning import Pruning
from experiments.tasks.conic.hubbard import Hubbard
from experiments.tasks.conic.maxcut import MaxCut
from experiments.tasks.conic.molecule import Molecule
from experiments.tasks.constrained.dictionary import Dictionary
from experiments.tasks.constrained.rnn import OrthogonalRNN
from experiments.tasks.constrained.svm import SupportVectors
from experiments.tasks.constrained.topology import Beam, WholeBeam
from experiments.tasks.constrained.trajectory import Flight
from experiments.tasks.constrained.tumour import Tumour
from experiments.tasks.smooth.cryo_em import Orientations
from experiments.tasks.smooth.hartree_fock import HartreeFock
from experiments.tasks.smooth.localization import Localization
from experiments.tasks.smooth.phase import Photograph
from experiments.tasks.smooth.pinn import Poisson
from experiments.tasks.smooth.pose_graph import PoseGraph
from experiments.tasks.smooth.quantum import Condensate, KohnSham

TASKS: dict[str, Callable[..., Task]] = {
    "localization": Localization,
    "pinn": Poisson,
    "phase": Photograph,
    "dictionary": Dictionary,
    "svm": SupportVectors,
    "rnn": OrthogonalRNN,
    "topology": Beam,
    "topology-whole": WholeBeam,
    "logistic": Logistic,
    "completion": Completion,
    "pruning": Pruning,
    "kohn-sham": KohnSham,
    "condensate": Condensate,
    "low-rank": LowRank,
    "maxcut": MaxCut,
    "hubbard": Hubbard,
    "molecule": Molecule,
    "hartree-fock": HartreeFock,
    "cryo-em": Orientations,
    "tumour": Tumour,
    "trajectory": Flight,
    "pose-graph": PoseGraph,
}
_LIMITS = (to2.Status.iteration_limit, to2.Status.time_limit)


def build(settings: FullBatch) -> Task:
    """Return the task that the settings describe."""
    own = settings.model_dump(exclude={*FullBatch.model_fields})
    return TASKS[settings.task](**own, seed=settings.seed)


def solve(task: Task, spec: Method, **limits: Any) -> to2.Result:
    """Solve the task with one method of a config, within the given limits."""
    return task.solve(spec.method, **limits, **spec.options)


def run(
    settings: FullBatch, output: Path, *, only: Collection[str], restart: bool, bar: bool
) -> str:
    """Solve with the methods that `output` lacks, write the metrics and the plot, and return a
    table of all that it holds."""
    limits = settings.model_dump(include={"tol", "max_iter", "time_limit"})
    chosen = {
        label: settings.optimizers[label].model_dump(mode="json") | limits
        for label in config.chosen_labels(settings.optimizers, only)
    }
    problem = settings.model_dump(mode="json", exclude={"optimizers", "threads", *limits})
    results = folder.Results(output, problem, chosen, restart)
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    task = build(settings)
    for label in results.pending:
        try:
            solve(task, settings.optimizers[label], max_iter=0)
        except (TypeError, ValueError) as error:
            raise InputError(f"optimizers.{label}: {error}") from None

    # torch imports much on its first Hessian-vector product, and no method should be charged that.
    to2.minimize(lambda x: x.cosh().sum(), torch.ones(2), "newton", solver="cg")
    points = {}
    for label in results.pending:
        result, shown, rows = _recorded(
            task, label, settings.optimizers[label], progress=bar, **limits
        )
        if result.status is to2.Status.interrupted:
            results.add(label, rows, None)
            raise KeyboardInterrupt
        points[label] = shown.x
        outcome = {"status": result.status, "nit": result.nit, "seconds": rows[-1]["seconds"]}
        violation = shown.violation if result.multipliers else None
        results.add(label, rows, outcome | {"error": task.error(shown.x), "violation": violation})
    try:
        _plot(task, results, points, output / folder.PICTURE)
    except KeyboardInterrupt:  # the picture needs a point, and points are not saved
        results.forget(label)
        raise
    return _table(task, results.outcomes)


def _recorded(
    task: Task, label: str, spec: Method, **limits: Any
) -> tuple[to2.Result, to2.Result | to2.Iterate, list[Row]]:
    """Solve, and return the result, the point to show, and a row for each iteration."""
    start, rows = time.perf_counter(), list[Row]()
    last: to2.Result | to2.Iterate

    def record(iterate: to2.Iterate | to2.Result) -> None:
        nonlocal start, last
        now, last = time.perf_counter(), iterate
        keys = ("nit", "nfev", "fun", "optimality", "violation")
        figures = {key: getattr(iterate, key) for key in keys}
        if task.passes is not None:
            figures["passes"] = task.passes
        rows.append(
            {"optimizer": label, **figures, "seconds": now - start, "error": task.error(iterate.x)}
        )
        start += time.perf_counter() - now  # the method is not charged for this

    result = solve(task, spec, callback=record, **limits)
    if not rows:  # callbacks do not see the start
        record(result)
    # The result of a run that was cut short is its best feasible point, which may be the start.
    return result, last if result.status in _LIMITS else result, rows


def _is_constrained(outcomes: dict[str, Any]) -> bool:
    return any(own["violation"] is not None for own in outcomes.values())


def _table(task: Task, outcomes: dict[str, Any]) -> str:
    header, lines = ["Method", "Status", "Iterations", "Time (s)", task.error_name], []
    for label, own in outcomes.items():
        figures = [str(own["nit"]), f"{own['seconds']:.2f}", f"{own['error']:.{task.digits}g}"]
        if _is_constrained(outcomes):
            figures.append("" if own["violation"] is None else f"{own['violation']:.1e}")
        lines.append([label, own["status"], *figures])
    table = report.table(header + ["Violation"] * _is_constrained(outcomes), lines)
    limited = any(own["status"] in _LIMITS for own in outcomes.values())
    return table + "\n\nA run that ended at a limit is shown at its last iterate." * limited


def _plot(task: Task, results: folder.Results, points: dict[str, Any], path: Path) -> None:
    """Draw the curves of all methods, and the best of `points`. One that converged comes first."""
    figure, outcomes = Figure(figsize=(13, 4.6), layout="constrained"), results.outcomes
    *panels, picture = figure.subplots(1, 3)
    names = {"error": task.error_name, "seconds": "Time (s)", "passes": "Passes over the data"}
    first = ("seconds", "violation" if _is_constrained(outcomes) else "optimality")
    pairs = (first if task.passes is None else ("passes", "error"), ("seconds", "error"))
    titles = {
        label: label
        + f" (not converged: {own['status'].replace('_', ' ')})" * (own["status"] != "converged")
        for label, own in outcomes.items()
    }
    for axes, (across, up) in zip(panels, pairs, strict=True):
        for label, title in titles.items():
            own = [row for row in results.rows if row["optimizer"] == label]
            x, y = np.array([[row[key] or math.nan for row in own] for key in (across, up)], float)
            axes.plot(x, np.where(y == 0, np.nan, y), ".-", lw=1, ms=2, label=title)
        if axes.dataLim.intervaly[0] > 0:  # an energy may be negative, and zeros were left out
            axes.set_yscale("log" if np.isfinite(axes.dataLim.intervaly).all() else "linear")
        axes.set(xlabel=names[across], ylabel=names.get(up, up.capitalize()))
        axes.grid(alpha=0.3)
    report.legend(panels[1], shared=True)
    best = min(points, key=lambda k: (outcomes[k]["status"] != "converged", outcomes[k]["error"]))
    task.draw(picture, points[best])
    picture.set_title(titles[best], fontsize="medium")
    report.save(figure, path)
