"""A batch of dense programs, and its rescaling."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.linalg.stacks import Cholesky, diagonal, dots, most, quantile, shifted, times

_SWEEPS = 8
_LOOSE = 1e2


class Programs(NamedTuple):
    """Minimize x·Px/2 + c·x with Ax <= b in the first `inequalities` rows, and then Ax = b."""

    P: Tensor
    c: Tensor
    A: Tensor
    b: Tensor
    inequalities: int

    def value(self, x: Tensor) -> Tensor:
        return dots(x, self.c + times(self.P, x) / 2)

    def among(self, index: Tensor) -> Programs:
        P, c, A, b = (tensor.index_select(0, index) for tensor in self[:4])
        return Programs(P, c, A, b, self.inequalities)


class Units(NamedTuple):
    """The user's x is `columns` times ours, and their multipliers are `rows`·`cost` times ours."""

    rows: Tensor
    columns: Tensor
    cost: Tensor

    def applied(self, data: Programs) -> Programs:
        (P, c, A, b, count), (rows, columns, cost) = data, self
        P = (P * (columns / cost)[:, None]).mul_(columns[..., None])
        A = (A * columns[:, None]).mul_(rows[..., None])
        return Programs(P, c * columns / cost, A, b * rows, count)


@torch.no_grad()
def units_of(data: Programs) -> Units:
    """Return units in which the programs' entries are near one, whatever the user's are.

    The factors make the logarithms of the entries small, of A with b as one more column, and with c
    and the roots of P's diagonal as two more rows.
    """
    P, c, A, b, count = data
    costs = torch.stack([c, diagonal(P).abs().sqrt()], 1)
    costs = torch.cat([costs, costs.new_zeros((len(c), 2, 1))], 2)
    sizes = torch.cat([torch.cat([A, b[..., None]], 2), costs], 1).abs_()
    present = sizes.sign()
    logs = sizes.add_(1 - present).log_()
    sums, counts = (logs.sum(2), logs.sum(1)), (present.sum(2), present.sum(1))
    columns = torch.zeros_like(sums[1])
    for _ in range(_SWEEPS):
        rows = -(sums[0] + times(present, columns)) / counts[0].clamp(min=1)
        columns = -(sums[1] + times(present.mT, rows)) / counts[1].clamp(min=1)
    columns = columns[:, :-1].exp()
    rows = _inverse(most((A * columns[:, None]).abs_())[..., 0], b)

    # The size of x: that of the constants, or where the objective has its minimum if that is less.
    curvature, slope = most(diagonal(P) * columns**2), most((c * columns).abs())
    size = quantile((rows * b).abs(), b != 0, 0.5)
    forced = most(torch.cat([-(rows * b)[:, :count], (rows * b)[:, count:].abs()], 1))
    reach = (slope / curvature).nan_to_num(0.0, 0.0).maximum(forced).where(curvature > 0, 0.0)
    size = torch.where((reach > 0) & ((reach < size) | (size == 0)), reach, size)
    size = torch.where(size > 0, size, 1.0)
    columns, rows = columns * size, rows / size
    rows = rows / ((rows * b).abs() / _LOOSE).clamp(min=1)
    cost = torch.maximum(curvature * size * size, slope * size)
    return Units(rows, columns, torch.where(cost > 0, cost, 1.0))


def convexified(data: Programs, eps: float) -> Programs:
    """Return rescaled programs in which rounding to `eps` has left P no negative eigenvalue."""
    P = data.P
    if eps < 1e-10 or not P.any():
        return data
    if not (indefinite := Cholesky(shifted(P, 1e-12 * diagonal(P) + 1e-100)).failed).any():
        return data
    return data._replace(P=shifted(P, indefinite * diagonal(P) * eps * P.shape[1] ** 0.5))


def without_repeats(data: Programs, eps: float) -> Programs:
    """Return rescaled programs with zeros for each equality that earlier ones imply.

    Rounding to `eps` makes such a row contradict the others slightly, which no solver could meet.
    """
    P, c, A, b, count = data
    if A.shape[1] < count + 2:
        return data
    rows, sides, ridge = A[:, count:].detach(), b[:, count:].detach(), max(1e-14, 100 * eps**2)
    factor = Cholesky(shifted(rows @ rows.mT, ridge * rows.square().sum(-1).clamp(min=1)))
    misses = (factor.half(sides) * factor.pivots.sqrt()).abs()
    implied = (factor.pivots < 1e4 * ridge) & (misses <= max(1e-9, 100 * eps) * most(sides.abs()))
    if not implied.any():
        return data
    kept = torch.cat([torch.ones_like(b[:, :count]), ~implied], 1)
    return Programs(P, c, A * kept[..., None], b * kept, count)


def _inverse(sizes: Tensor, b: Tensor) -> Tensor:
    """Return the inverse of each row's size. An empty row is measured by its constant."""
    sizes = torch.where(sizes > 0, sizes, b.abs())
    return torch.where(sizes > 0, 1 / sizes, 1.0)
