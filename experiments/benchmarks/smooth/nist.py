"""NIST's nonlinear regressions, from both starts, with no tolerance given."""

from __future__ import annotations

import ast
import math
import operator
import re
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
import scipy.optimize
import torch
import typer
from torch import Tensor

import torchopt2 as to2
from experiments.runner import report

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def _value(node: Any, names: dict[str, Any]) -> Any:
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_value(node.left, names), _value(node.right, names))
    if isinstance(node, ast.UnaryOp):
        return -_value(node.operand, names)
    if isinstance(node, ast.Call):
        return names[node.func.id](_value(node.args[0], names))  # type: ignore[attr-defined]
    return names[node.id] if isinstance(node, ast.Name) else node.value


class Regression:
    """One file, with its model, two starts and certified parameters."""

    def __init__(self, path: Path) -> None:
        text = path.read_text()
        (sides,) = re.findall(r"^ +(y|log\[y\]) += (.*?)\+ +e\s*$", text, re.M | re.S)
        formula = " ".join("({1}) - {0}".format(*sides).split())
        self._formula = ast.parse(formula.replace("[", "(").replace("]", ")"), mode="eval").body
        table = np.array(re.findall(r"^ +b\d+ += +(\S+) +(\S+) +(\S+) +(\S+)", text, re.M), float)
        self.starts, self.certified, self.deviations = table.T[:2], table.T[2], table.T[3]
        header, *lines = text.rsplit("Data:", 1)[1].strip().splitlines()
        self._columns = dict(zip(header.split(), torch.tensor(np.loadtxt(lines).T), strict=True))

    def residual(self, b: Tensor) -> Tensor:
        names = {name: getattr(torch, name) for name in ("exp", "log", "sin", "cos", "arctan")}
        names |= {f"b{i}": own for i, own in enumerate(b, 1)} | {"pi": math.pi}
        return _value(self._formula, names | {k: v.to(b.dtype) for k, v in self._columns.items()})


def digits(found: Any, certified: Any) -> float:
    """Return the number of correct digits in the worst entry."""
    return -math.log10(max(abs(np.asarray(found) / certified - 1).max(), 1e-11))


def _ours(dtype: torch.dtype, fit: Regression, start: Any) -> Any:
    return to2.least_squares(fit.residual, torch.tensor(start, dtype=dtype))


def _batched(fit: Regression, start: Any) -> Any:
    fits = to2.least_squares(fit.residual, start[None], batched=True)
    return SimpleNamespace(success=bool(fits.success), x=fits.x[0])


def _by_numpy(solver: Any, fit: Regression, start: Any, **options: Any) -> Any:
    with np.errstate(all="ignore"):
        return solver(lambda b: fit.residual(torch.tensor(b)).numpy(), start, **options)


def main(data: Annotated[Path, typer.Option(help="The folder that holds nist-strd/.")]) -> None:
    """A fit is right if it reports success, and every parameter has four correct digits."""
    torch.set_num_threads(1)
    fits = {path.stem: Regression(path) for path in sorted(data.glob("nist-strd/*.dat"))}
    cases = [(f"{name}-{i + 1}", fit, fit.starts[i]) for name, fit in fits.items() for i in (0, 1)]
    solvers: dict[str, Any] = {
        "`least_squares`, float64": partial(_ours, torch.float64),
        "The same by differences": partial(_by_numpy, to2.least_squares),
        "The same as a batch of one": _batched,
        "`least_squares`, float32": partial(_ours, torch.float32),
        "SciPy's `trf`": partial(_by_numpy, scipy.optimize.least_squares),
        "SciPy's `lm`": partial(_by_numpy, scipy.optimize.least_squares, method="lm"),
    }
    lines = []
    for label, solver in solvers.items():
        solver(*cases[0][1:])
        ends, seconds = {}, []
        for name, fit, start in cases:
            began, result = time.process_time(), solver(fit, start)
            seconds.append(time.process_time() - began)
            ends[name] = result.success, digits(result.x, fit.certified)
        failed = [name for name, (success, _) in ends.items() if not success]
        wrong = [name for name in ends if name not in failed and ends[name][1] < 4]
        right, median = (
            len(ends) - len(failed) - len(wrong),
            np.median([d for _, d in ends.values()]),
        )
        figures = str(right), f"{median:.1f}", f"{1e3 * geometric_mean(seconds):.1f}"
        lines.append([label, *figures, " ".join(failed), " ".join(wrong)])
    header = [
        "Solver",
        f"Right, of {len(cases)}",
        "Median digits",
        "Mean (ms)",
        "No success",
        "Fewer digits",
    ]
    typer.echo(report.table(header, lines))
    found = [
        (fit, to2.least_squares(fit.residual, torch.tensor(fit.starts[1]), covariance=True))
        for fit in fits.values()
    ]
    own = [
        digits(torch.as_tensor(result.covariance).diagonal().sqrt(), fit.deviations)
        for fit, result in found
    ]
    typer.echo(f"\nDigits of the deviations: least {min(own):.1f}, median {np.median(own):.1f}")


if __name__ == "__main__":
    typer.run(main)
