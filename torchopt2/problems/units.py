"""Units for the variables, from a start that shows their sizes."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.core.flat import noise_like

_EVIDENCE = 2.0
"""In octaves: how much narrower the spread of the slopes must become. A quarter of it is enough
where the sizes spread over twice as much, which a random start's hardly ever do."""
SMALL = 1e-2
NUDGES = 3


def variable_units(x: Tensor, slopes: Tensor, places: Tensor | None = None) -> Tensor | None:
    """Return a power of two for each variable to be measured in, or None to leave them all alone.

    An entry of x may be small because of its unit, or by chance, as in a random start. In the
    first case the derivatives by it are large in proportion. So the sizes of x become the units
    only if that makes the entries in each row of `slopes`, a gradient, much more alike, or if they
    differ widely and yet are alike within each row, which chance would not arrange. A sparse matrix
    comes as its entries, with their rows and columns in `places`.
    """
    sizes = x.abs()
    least, most = map(float, sizes.aminmax())
    if SMALL <= most < 2 * least:  # sizes so alike could show nothing
        return None
    telling = (slopes != 0) & slopes.isfinite()
    rows, columns = telling.nonzero().T if places is None else places[:, telling]
    logs, log_sizes = slopes[telling].abs().log2(), sizes.log2()
    known, height = sizes[columns] != 0, int(rows.max()) + 1 if len(rows) else 0
    own, own_logs, own_sizes = rows[known], logs[known], log_sizes[columns[known]]
    within, overall = _spread(own_sizes, own, height), _spread(own_sizes, 0 * own, 1)
    gain = _spread(own_logs, own, height) - _spread(own_logs + own_sizes, own, height)
    if places is not None:  # the methods take a variable that starts at zero to be of size one
        overall = max(overall, float(log_sizes.nan_to_num(neginf=0.0).std(correction=0)))
    grouped = overall > 2 * max(within, _EVIDENCE)
    if gain < _EVIDENCE / (4 if within > 2 * _EVIDENCE else 1) and not grouped:
        return log_sizes.max().round().exp2().expand_as(x).clone() if 0 < most < SMALL else None
    # A variable that starts at zero gets the unit that makes its slopes like the others'.
    levels, counts = _means(own_logs + own_sizes, own, height)
    shared = counts[rows] > 0
    implied = _means((levels[rows] - logs)[shared], columns[shared], len(x))[0]
    shown = log_sizes[sizes != 0]
    implied = implied.clamp(shown.min().clamp(max=0), shown.max().clamp(min=0))
    return torch.where(sizes != 0, log_sizes, implied).round().exp2()


def ordinary_or_unit(sizes: Tensor, least: float = 1e-3) -> Tensor:
    """Return the power of two nearest each size, or 1 for one between `least` and a thousand."""
    octaves = sizes.log2().nan_to_num(0.0, 0.0, 0.0).round()
    return torch.where((sizes < least) | (sizes > 1e3), octaves, 0).exp2()


def nudge(x: Tensor, eps: float, seed: int) -> Tensor:
    """Return a random step of about a thousandth of each entry, and more in single precision."""
    sizes = torch.where(x == 0, float(x.abs().max()) or 1.0, x.abs())
    return noise_like(x, seed) * sizes * max(1e-3, eps**0.25)


def _means(values: Tensor, groups: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the mean of each group's values, which is zero if it has none, and their number."""
    counts = values.new_zeros(size).index_add(0, groups, torch.ones_like(values))
    return values.new_zeros(size).index_add(0, groups, values) / counts.clamp(min=1), counts


def _spread(logs: Tensor, rows: Tensor, height: int) -> float:
    """Return the root mean square deviation of some entries from their row's mean."""
    means, counts = _means(logs, rows, height)
    squares = (logs - means[rows]).square().sum()
    return float((squares / (counts * (counts > 1)).sum().clamp(min=1)).sqrt())
