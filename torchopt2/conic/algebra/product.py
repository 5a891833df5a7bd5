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

from torchopt2.conic import cones
from torchopt2.conic.algebra.nonsymmetric import ExponentialBatch, NonsymmetricBatch, PowerBatch
from torchopt2.conic.algebra.symmetric import ConeBatch, Function, MatrixBatch, SecondOrderBatch


class ProductCone:
    """The product of `zeros` equalities and the batches. Vectors leave the equalities out."""

    def __init__(self, zeros: int, batches: Sequence[ConeBatch]) -> None:
        self.zeros, self.batches = zeros, [batch for batch in batches if batch.count]
        self._sizes = [batch.count * batch.width for batch in self.batches]
        self.degree = sum(batch.count * batch.degree for batch in self.batches)
        self.linear = all(type(batch) is ConeBatch for batch in self.batches)
        self.symmetric = not any(isinstance(batch, NonsymmetricBatch) for batch in self.batches)
        self.semidefinite = any(isinstance(batch, MatrixBatch) for batch in self.batches)

    def starts(self) -> list[int]:
        """Return the first row of each batch, with the equalities counted."""
        return np.cumsum([self.zeros, *self._sizes])[:-1].tolist()

    def second_order_starts(self) -> NDArray[np.int64]:
        """Return the first row of each second-order cone."""
        pairs = zip(self.starts(), self.batches, strict=True)
        own = (s + b.width * np.arange(b.count) for s, b in pairs if type(b) is SecondOrderBatch)
        return np.concatenate([np.zeros(0, int), *own])

    def split(self, x: Tensor) -> list[Tensor]:
        pairs = zip(x.split(self._sizes) if self.batches else (), self.batches, strict=True)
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
        return x.relu() if self.linear else self.each(lambda own, part: own.project(part, dual), x)

    def dual_prox(self, weight: float | Tensor, y: Tensor) -> Tensor:
        """Return the prox of the dual cone's barrier. A cone that is not symmetric has no formula
        for it, and gets its limit at weight zero, the projection."""
        smooth = barrier_prox(weight)

        def prox(batch: ConeBatch, part: Tensor) -> Tensor:
            plain = isinstance(batch, NonsymmetricBatch)
            return batch.project(part, dual=True) if plain else batch.map(smooth, part)

        return smooth(y) if self.linear else self.each(prox, y)

    def lowest(self, x: Tensor) -> float:
        """Return the smallest eigenvalue of x."""
        values = x if self.linear else self.each(lambda batch, part: batch.eigenvalues(part), x)
        return float(values.min()) if len(values) else math.inf

    def groups(self) -> NDArray[np.int64]:
        """Return the number of each row's cone, equalities included."""
        counts = [self.zeros, *(batch.count for batch in self.batches)]
        widths = np.repeat([1, *(batch.width for batch in self.batches)], counts)
        return np.repeat(np.arange(len(widths)), widths)


def barrier_prox(weight: float | Tensor) -> Function:
    """Return the prox of -weight·log on eigenvalues, which is the projection at weight zero."""
    if not isinstance(weight, Tensor) and weight == 0:
        return torch.relu
    # (w + √(w² + 4·weight))/2, which would cancel for negative w.
    return lambda w: w.relu() + 2 * weight / (w.square().add_(4 * weight).sqrt_() + w.abs())


def arrange(
    listed: Sequence[cones.Cone], device: torch.device
) -> tuple[ProductCone, scipy.sparse.csr_array]:
    """Return the product of the listed cones, and the map with orthonormal rows that sorts the
    user's rows into it, turns rotated cones into plain ones, and drops free rows."""
    starts = np.cumsum([0, *(cone.rows for cone in listed)])
    found: dict[tuple[int, int], list[NDArray[np.int64]]] = defaultdict(list)
    for cone, start in zip(listed, starts, strict=False):
        key, own = (2 + isinstance(cone, cones.PSD), cone.size), np.arange(cone.rows)
        if isinstance(cone, cones.Zero | cones.Nonnegative) or cone.rows == 1:
            key = (int(not isinstance(cone, cones.Zero)), 1)
        elif isinstance(cone, cones.Exponential):
            key, own = (4, 3), np.array([1, 2, 0])
        elif isinstance(cone, cones.Power):
            key = (5, 3)
        if not isinstance(cone, cones.Free):
            found[key].append(start + own)
    rows = {key: np.concatenate(found[key]) for key in sorted(found)}
    alphas = [cone.alpha for cone in listed if isinstance(cone, cones.Power)]
    kinds: dict[int, Callable[[int, int, torch.device], ConeBatch]] = {
        1: ConeBatch,
        2: SecondOrderBatch,
        3: MatrixBatch,
        4: lambda count, *_: ExponentialBatch(count, device),
        5: lambda *_: PowerBatch(alphas, device),
    }
    batches = [
        kinds[kind](len(own if kind == 1 else found[kind, order]), order, device)
        for (kind, order), own in rows.items()
        if kind
    ]
    product = ProductCone(len(rows.get((0, 1), ())), batches)
    chosen = np.concatenate([np.zeros(0, int), *rows.values()])
    picks = np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)
    sorter = scipy.sparse.csr_array(picks, (len(chosen), starts[-1]))
    first = starts[:-1][np.array([isinstance(c, cones.RotatedSecondOrder) for c in listed], bool)]
    return product, (sorter @ rotation(first, starts[-1])).tocsr() if len(first) else sorter


def rotation(first: NDArray[np.int64], size: int) -> scipy.sparse.csr_array:
    """Return the map between plain and rotated second-order cones that begin at the rows `first`.
    It is its own inverse."""
    diagonal, half = np.ones(size), np.full(2 * len(first), math.sqrt(0.5))
    diagonal[first], diagonal[first + 1] = math.sqrt(0.5), -math.sqrt(0.5)
    crossed = (half, (np.r_[first, first + 1], np.r_[first + 1, first]))
    return (
        scipy.sparse.coo_array(crossed, (size, size)) + scipy.sparse.diags_array(diagonal)
    ).tocsr()
