"""What the choice of the rates needs to know of the weights themselves."""

from __future__ import annotations

from torch import Tensor

from torchopt2.closures.objective import Objective
from torchopt2.core.scalars import constant
from torchopt2.core.vector import norms

_CANCELLED = 0.1


def mean_squares(objective: Objective) -> Tensor:
    """Return the mean square of each parameter, or of the rows that its sparse gradient touches."""
    space, tensors = objective.space, objective.point.tensors
    for i, rows in objective.rows.items():
        tensors[i] = tensors[i].index_select(0, rows)
    squares = norms(tensors, space.device).square()
    counts: list[float] = [t.numel() for t in tensors]
    if max(space.shards) > 1:
        squares = space.ranks.average(squares)
        counts = [p.numel() / k for p, k in zip(objective.params, space.shards, strict=True)]
    return squares / constant(tuple(counts), space.device, squares.dtype)


def are_scale_free(objective: Objective) -> list[bool]:
    """Return whether the loss ignores the scale of each parameter's rows, as under BatchNorm.

    If so, the terms of a row's product with its gradient cancel.
    """
    space, sums = objective.space, []
    pairs = zip(objective.point.tensors, objective.compact.tensors, strict=True)
    for i, (x, g) in enumerate(pairs):
        if objective.params[i].dim() < 2 or i in objective.rows:
            sums += [g.new_zeros(())] * 2
        else:
            terms = (x * g).flatten(1)
            sums += [terms.sum(1).square().sum(), terms.square().sum()]
    whole, apart = space.reduced(*sums).view(-1, 2).T
    return (whole < _CANCELLED**2 * apart).tolist()
