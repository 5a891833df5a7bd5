"""A map of decay times, as from a multi-echo MRI scan: one exponential fit for each pixel."""

from __future__ import annotations

import time
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchopt2 as to2
from experiments.runner import report
from experiments.runner.folder import Row
from experiments.runner.settings import DecayMap

# Ellipses, each drawn over the last: its centre, its half-axes, and its decay time in ms.
_TISSUES = [
    ((0.0, 0.0), (0.9, 0.75), 90.0),
    ((0.0, 0.0), (0.75, 0.6), 60.0),
    ((-0.1, -0.2), (0.35, 0.1), 180.0),
    ((-0.1, 0.2), (0.35, 0.1), 180.0),
    ((0.45, 0.2), (0.12, 0.12), 30.0),
]


def phantom(size: int) -> Tensor:
    """Return each pixel's decay time, and NaN outside the object."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    times = torch.full((size, size), torch.nan)
    for (row, column), (height, width), decay in _TISSUES:
        times[((y - row) / height) ** 2 + ((x - column) / width) ** 2 < 1] = decay
    return times


def run(settings: DecayMap, figure: Figure) -> tuple[list[Row], str]:
    truth, echoes = phantom(settings.size), torch.linspace(10, 240, settings.echoes)
    inside = truth.isfinite()
    signals = torch.exp(-echoes / truth[inside][:, None])
    signals += settings.noise * torch.randn_like(signals)

    def residual(p: Tensor, signal: Tensor) -> Tensor:
        return p[0] * torch.exp(-echoes / p[1]) - signal

    started = time.perf_counter()
    fits: Any = to2.least_squares(
        residual, [[1, 100]], args=(signals,), bounds=(0, [10, 2000]), covariance=True, batched=True
    )
    seconds = time.perf_counter() - started

    found, deviations = fits.x[:, 1], fits.covariance[:, 1, 1].sqrt()
    maps = {"True decay time": truth[inside], "Fitted": found, "Its standard error": deviations}
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        picture = truth.masked_scatter(inside, values.where(fits.success, torch.nan))
        top = float(deviations.nanquantile(0.99)) if values is deviations else 200
        figure.colorbar(axes.imshow(picture, vmin=0, vmax=top), label="ms")
        axes.set(title=title, xticks=[], yticks=[])

    rows: list[Row] = []
    for decay in truth[inside].unique().tolist():
        own = (truth[inside] == decay) & fits.success
        figures = {
            "mean": found[own].mean(),
            "spread": found[own].std(correction=0),
            "standard_error": deviations[own].mean(),
        }
        rows.append(
            {"true": decay, "pixels": int(own.sum()), **{k: float(v) for k, v in figures.items()}}
        )
    header = ["True (ms)", "Pixels", "Mean", "Spread", "Standard error"]
    table = report.table(header, [[f"{value:.5g}" for value in row.values()] for row in rows])
    return rows, f"{fits.message} That took {seconds:.2f} s.\n\n{table}"
