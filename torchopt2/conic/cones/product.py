"""The product of a problem's cones, sorted into batches of one kind and size."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchopt2.conic.cones.base import Cone, ConeBatch
from torchopt2.conic.cones.nonnegative import Free, Nonnegative, NonnegativeBatch, Zero
from torchopt2.conic.cones.second_order import RotatedSecondOrder, SecondOrderBatch, rotation
from torchopt2.conic.cones.semidefinite import MatrixBatch
from torchopt2.conic.cones.symmetric import Function, barrier_prox


class ProductCone:
    """The product of `zeros` equalities and the batches. Vectors leave the equalities out."""

    def __init__(self, zeros: int, batches: Sequence[ConeBatch]) -> None:
        self.zeros, self.batches = zeros, [batch for batch in batches if batch.count]
        self._sizes = [batch.count * batch.width for batch in self.batches]
        self.degree = sum(batch.count * batch.degree for batch in self.batches)
        self.linear = all(type(batch) is NonnegativeBatch for batch in self.batches)
        self.symmetric = all(batch.is_symmetric for batch in self.batches)
        self.semidefinite = any(isinstance(batch, MatrixBatch) for batch in self.batches)

    def starts(self) -> list[int]:
        """Return the first row of each batch, with the equalities counted."""
        return np.cumsum([self.zeros, *self._sizes])[:-1].tolist()

    def second_order_starts(self) -> NDArray[np.int64]:
        """Return the first row of each second-order cone."""
        pairs = zip(self.starts(), self.batches, strict=True)
        firsts = (s + b.width * np.arange(b.count) for s, b in pairs if type(b) is SecondOrderBatch)
        return np.concatenate([np.zeros(0, int), *firsts])

    def split(self, x: Tensor) -> list[Tensor]:
        parts = (
            x.split_with_sizes(self._sizes) if len(self.batches) > 1 else [x] * len(self.batches)
        )
        pairs = zip(parts, self.batches, strict=True)
        return [part.view(batch.count, batch.width) for part, batch in pairs]

    def each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """Call `function(batch, *parts)` for each batch, and join the results."""
        rows = zip(self.batches, *map(self.split, vectors), strict=True)
        parts = [function(*row).reshape(-1) for row in rows]
        return parts[0] if len(parts) == 1 else torch.cat([vectors[0][:0], *parts])

    def map(self, function: Function, x: Tensor) -> Tensor:
        if self.linear:
            return function(x)
        return self.each(lambda batch, part: batch.map(function, part), x)

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        """Return the nearest point of the cone, or of its dual."""
        return (
            x.relu() if self.linear else self.each(lambda batch, part: batch.project(part, dual), x)
        )

    def dual_prox(self, weight: float | Tensor, y: Tensor) -> Tensor:
        """Return the prox of the dual cone's barrier."""
        if self.linear:
            return barrier_prox(weight)(y)
        return self.each(lambda batch, part: batch.dual_prox(weight, part), y)

    def central_pair(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return an s and a y of size about 1 that lie on the central path, at μ = 1."""
        pairs = [batch.central_pair() for batch in self.batches]
        s, y = (torch.cat([like[:0], *(pair[side].flatten() for pair in pairs)]) for side in (0, 1))
        return s, y

    def lowest(self, x: Tensor) -> float:
        """Return the smallest eigenvalue of x."""
        values = x if self.linear else self.each(lambda batch, part: batch.eigenvalues(part), x)
        return float(values.min()) if len(values) else math.inf

    def groups(self) -> NDArray[np.int64]:
        """Return the number of each row's cone, equalities included."""
        counts = [self.zeros, *(batch.count for batch in self.batches)]
        widths = np.repeat([1, *(batch.width for batch in self.batches)], counts)
        return np.repeat(np.arange(len(widths)), widths)


def arrange(
    listed: Sequence[Cone], device: torch.device
) -> tuple[ProductCone, scipy.sparse.csr_array]:
    """Return the product of the listed cones, and the map with orthonormal rows that sorts the
    user's rows into it, turns rotated cones into plain ones, and drops free rows."""
    starts = np.cumsum([0, *(cone.rows for cone in listed)])
    equalities = [np.zeros(0, int)]
    members: dict[tuple[type[ConeBatch], int], list[Cone]] = defaultdict(list)
    rows: dict[tuple[type[ConeBatch], int], list[NDArray[np.int64]]] = defaultdict(list)
    for cone, start in zip(listed, starts, strict=False):
        if isinstance(cone, Zero):
            equalities.append(start + np.arange(cone.rows))
        elif not isinstance(cone, Free):
            linear = isinstance(cone, Nonnegative) or cone.rows == 1
            kind = (NonnegativeBatch, 1) if linear else (cone._batch, cone.size)
            members[kind].append(cone)
            rows[kind].append(start + np.asarray(cone._row_order or np.arange(cone.rows)))
    kinds = sorted(members, key=lambda kind: (kind[0].position, kind[1]))
    batches = [kind[0].of(members[kind], device) for kind in kinds]
    product = ProductCone(sum(map(len, equalities)), batches)
    chosen = np.concatenate(equalities + [part for kind in kinds for part in rows[kind]])
    picks = np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)
    sorter = scipy.sparse.csr_array(picks, (len(chosen), starts[-1]))
    first = starts[:-1][np.array([isinstance(c, RotatedSecondOrder) for c in listed], bool)]
    return product, (sorter @ rotation(first, starts[-1])).tocsr() if len(first) else sorter
