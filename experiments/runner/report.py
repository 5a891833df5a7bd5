"""The plot and the table that compare optimizers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from experiments.runner.folder import Row
from torchopt2.core.files import atomic

_PANELS = (("epoch", "train_loss"), ("epoch", "test_accuracy"), ("seconds", "test_accuracy"))
_NAMES = {
    "epoch": "Epoch",
    "seconds": "Training time (s)",
    "train_loss": "Training loss",
    "test_accuracy": "Test accuracy (%)",
}
_EXTRA = {"zeros": ("zeros", "Zeros (%)"), "worst_class": ("violation", "Worst class (%)")}
"""Columns that a summary has only if some row has another, with that one's key and a title."""


def labels(rows: Sequence[Row]) -> list[str]:
    """Return the optimizers' labels, in the order in which they first appear."""
    return list(dict.fromkeys(row["optimizer"] for row in rows))


def curves(rows: Sequence[Row], label: str, column: str) -> NDArray[np.float64]:
    """Return one column for one optimizer, with shape (seeds, epochs)."""
    by_seed: dict[int, list[float]] = {}
    for row in rows:
        if row["optimizer"] == label:
            by_seed.setdefault(row["seed"], []).append(row[column])
    return np.array(list(by_seed.values()))


def band(axes: Axes, x: NDArray[np.float64], y: NDArray[np.float64], label: str) -> None:
    """Draw a line for the mean of `y` over seeds, and a band for its range."""
    (line,) = axes.plot(x, y.mean(0), marker="o" if len(x) <= 12 else None, label=label)
    axes.fill_between(x, y.min(0), y.max(0), color=line.get_color(), alpha=0.15, lw=0)


def plot(rows: Sequence[Row], title: str, path: Path) -> None:
    """Draw the training loss and the test accuracy of each optimizer into a PNG file."""
    figure = Figure(figsize=(12, 4.1), layout="constrained")
    panels = figure.subplots(1, len(_PANELS))
    for axes, (across, up) in zip(panels, _PANELS, strict=True):
        for label in labels(rows):
            band(axes, curves(rows, label, across).mean(0), curves(rows, label, up), label)
        axes.set(xlabel=_NAMES[across], ylabel=_NAMES[up])
        axes.grid(alpha=0.3)
        if across == "epoch":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    low, high = panels[0].dataLim.intervaly
    if 0 < 10 * low < high:
        panels[0].set_yscale("log")
    legend(panels[0], shared=True)
    figure.suptitle(title, parse_math=False)
    save(figure, path)


def legend(axes: Axes, *, shared: bool = False, **options: Any) -> None:
    """Put a legend where it covers nothing: under the axes, or if `shared` under the figure."""
    handles, labels = axes.get_legend_handles_labels()
    options["frameon"] = False
    if shared and labels:
        room = axes.figure.bbox.width / axes.figure.dpi * 11 // (8 + max(map(len, labels)))
        options.update(loc="outside lower center", ncols=max(1, int(room)))
        axes.figure.legend(handles, labels, **options)
    elif labels:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), **{"ncols": 2, **options})


def _plain_logarithms(figure: Figure) -> None:
    """Label a logarithmic axis of a narrow range with ordinary numbers: 6, and not 6×10⁰."""
    for axis in (own for axes in figure.axes for own in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < 300 * low:
            spaced = LogLocator(subs=(1, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5))
            axis.set_major_locator(MaxNLocator(6) if high < 5 * low else spaced)
            axis.set_major_formatter("{x:.10g}")
            axis.set_minor_formatter(NullFormatter())


def save(figure: Figure, path: Path) -> None:
    _plain_logarithms(figure)
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110, bbox_inches="tight")


def spread(values: NDArray[np.float64], digits: int = 1) -> str:
    """Format the mean, with the standard deviation if there are several values."""
    deviation = f" ± {values.std(ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{values.mean():.{digits}f}{deviation}"


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, aligned to read well in a terminal."""
    cells = [header, ["---"] * len(header), *lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def summary(rows: Sequence[Row]) -> str:
    """Return a table of each optimizer's final accuracy, loss and training time."""

    extra = {name: key for key, (cause, name) in _EXTRA.items() if any(cause in r for r in rows)}

    def line(label: str) -> list[str]:
        accuracy, loss, seconds = (
            curves(rows, label, column)[:, -1]
            for column in ("test_accuracy", "train_loss", "seconds")
        )
        filled = [dict.fromkeys(_EXTRA, np.nan) | row for row in rows]
        more = (curves(filled, label, key)[:, -1] for key in extra.values())
        cells = [spread(accuracy), f"{loss.mean():.3g}", f"{seconds.mean():.1f}"]
        return [label, *cells, *("" if np.isnan(own).any() else spread(own) for own in more)]

    header = ["Optimizer", _NAMES["test_accuracy"], _NAMES["train_loss"], _NAMES["seconds"]]
    return table([*header, *extra], map(line, labels(rows)))
