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


def variable_units(x: Tensor, slopes: Tensor) -> Tensor | None:
    """Return a power of two for each variable to be measured in, or None to leave them all alone.

    An entry of x may be small because of its unit, or by chance, as in a random start. In the
    first case the derivatives by it are large in proportion. So the sizes of x become the units
    only if that makes the entries in each row of `slopes`, a gradient, much more alike.
    """
    sizes = x.abs()
    least, most = map(float, sizes.aminmax())
    if SMALL <= most < 2 * least:  # sizes so alike could show nothing
        return None
    known = (slopes != 0) & slopes.isfinite() & (sizes != 0)
    logs, log_sizes = slopes.abs().log2(), sizes.log2()
    wide = _spread(log_sizes.expand_as(logs), known) > 2 * _EVIDENCE
    if _spread(logs, known) - _spread(logs + log_sizes, known) < _EVIDENCE / (4 if wide else 1):
        largest = float(sizes.max())
        if not 0 < largest < SMALL:
            return None
        return log_sizes.max().round().exp2().expand_as(x).clone()
    # A variable that starts at zero gets the unit that makes its slopes like the others'.
    telling = (slopes != 0) & slopes.isfinite() & known.any(1, keepdim=True)
    implied = _mean(_mean(logs + log_sizes, known, 1) - logs, telling, 0)[0]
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


def _mean(values: Tensor, known: Tensor, dim: int) -> Tensor:
    counts = known.sum(dim, keepdim=True).clamp(min=1)
    return torch.where(known, values, 0).sum(dim, keepdim=True) / counts


def _spread(logs: Tensor, known: Tensor) -> float:
    """Return the root mean square deviation of the known entries from their row's mean."""
    deviations = torch.where(known, logs - _mean(logs, known, 1), 0)
    count = known.sum(1)
    return float((deviations.square().sum() / (count * (count > 1)).sum().clamp(min=1)).sqrt())
