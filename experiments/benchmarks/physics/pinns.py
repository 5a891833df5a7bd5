"""The errors of small networks after equal CPU times, beside the usual recipes."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.physics.equations import DEVELOPED, HELD_OUT, Equation
from experiments.runner import report

Step = Callable[[float], Any]
"""Takes a step, given the fraction of the time that has passed."""
_MARKS = 0.25, 0.5, 1.0


def _backward(equation: Equation) -> torch.Tensor:
    equation.zero_grad()
    (loss := equation.loss()).backward()
    return loss


def adam_then_lbfgs(equation: Equation) -> Step:
    """Adam has a fifth of the time. L-BFGS gets a loss so large that its tests do not end it."""
    adam = torch.optim.Adam(equation.parameters(), 3e-3)
    options: Any = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    lbfgs = torch.optim.LBFGS(equation.parameters(), max_iter=10, history_size=50, **options)

    def magnified() -> torch.Tensor:
        equation.zero_grad()
        (loss := 1e8 * equation.loss()).backward()
        return loss

    first: Any = partial(_backward, equation)
    return lambda spent: adam.step(first) if spent < 0.2 else lbfgs.step(magnified)


def soap(equation: Equation) -> Step:
    """With the settings of Wang and others (2025) for such networks, and a rate that decays."""
    from pytorch_optimizer import SOAP

    opt = SOAP(equation.parameters(), betas=(0.99, 0.999), weight_decay=0, precondition_frequency=2)

    def step(spent: float) -> None:
        opt.param_groups[0]["lr"] = 1e-2 * min(20 * spent + 0.05, 1 - spent)
        _backward(equation)
        opt.step()

    return step


def bfgs(equation: Equation) -> Step:
    opt = to2.BFGS(equation.parameters())
    return lambda spent: opt.step(equation.loss)


def levenberg_marquardt(equation: Equation) -> Step:
    opt = to2.LevenbergMarquardt(equation.parameters())
    return lambda spent: opt.step(equation.residual)


METHODS = {
    "Adam, then L-BFGS": adam_then_lbfgs,
    "SOAP": soap,
    "Our `BFGS`": bfgs,
    "`LevenbergMarquardt`": levenberg_marquardt,
}


def errors(
    seconds: float, sizes: dict[str, Any], case: tuple[type[Equation], str, int]
) -> list[float]:
    """Return the error after each of the `_MARKS`. A step that overruns one does not count."""
    kind, method, seed = case
    METHODS[method](kind(seed, 10, 2, 0.05))(0.0)  # no run pays for imports
    equation = kind(seed, **sizes)
    step, spent, found = METHODS[method](equation), 0.0, list[float]()
    while len(found) < len(_MARKS):
        before, started = [p.detach().clone() for p in equation.parameters()], time.process_time()
        step(spent / seconds)
        spent += time.process_time() - started
        while len(found) < len(_MARKS) and spent > seconds * _MARKS[len(found)]:
            earlier = kind(seed, **sizes)
            torch._foreach_copy_([p.detach() for p in earlier.parameters()], before)
            found.append(earlier.error())
    return found


def main(
    only: str = "",
    methods: str = "",
    seconds: float = 20.0,
    seeds: int = 1,
    width: int = 24,
    depth: int = 3,
    density: float = 0.7,
    workers: WorkersOption = 1,
) -> None:
    """`only` and `methods` are regular expressions. `density` multiplies the numbers of points."""
    chosen, lines = [name for name in METHODS if re.search(methods, name)], []
    run = partial(errors, seconds, {"width": width, "depth": depth, "density": density})
    for title, group in (("Developed on", DEVELOPED), ("Held out", HELD_OUT)):
        if not (kinds := [kind for kind in group if re.search(only, kind.__name__)]):
            continue
        cases = [(kind, name, seed) for kind in kinds for name in chosen for seed in range(seeds)]
        logs = np.log(in_parallel(run, cases, workers)).reshape(len(kinds), len(chosen), seeds, -1)
        names = [re.sub(r"\B([A-Z])", r" \1", kind.__name__) for kind in kinds] + [f"**{title}**"]
        for name, own in zip(names, [*logs.mean(2), logs.mean((0, 2))], strict=True):
            lines.append([name, *(" / ".join(f"{e:.0e}" for e in np.exp(row)) for row in own)])
            lines[-1].append(f"{np.exp(own[0, -1] - own[-1, -1]):,.1f}")
    typer.echo(report.table(["Problem", *chosen, "First over last"], lines))


if __name__ == "__main__":
    typer.run(main)
