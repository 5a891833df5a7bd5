"""The constraint map on whole matrices, laid end to end in one vector."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.conic.cones.base import ConeBatch
from torchopt2.conic.cones.semidefinite import MatrixBatch, triangle_entries
from torchopt2.conic.standard import StandardForm
from torchopt2.core.vector import Array
from torchopt2.linalg.sparse import SparseMatrix


class Entries(NamedTuple):
    """The entries on and above the diagonal of one batch's matrices. `owner` is the variable."""

    block: np.ndarray
    owner: np.ndarray
    i: np.ndarray
    j: np.ndarray
    value: Array

    def where(self, chosen: np.ndarray) -> Entries:
        return Entries(*(column[chosen] for column in self))

    def mirrored(self) -> Entries:
        """Return these entries together with those below the diagonal."""
        off = self.where(self.i != self.j)
        return Entries(*map(np.concatenate, zip(self, off._replace(i=off.j, j=off.i), strict=True)))


def entries_of(A: csr_array, start: int, batch: ConeBatch) -> Entries:
    end = start + batch.count * batch.width
    part = (A if (start, end) == (0, A.shape[0]) else A[start:end]).tocoo()
    block, rows = np.divmod(part.row.astype(np.int64), batch.width)
    i, j = triangle_entries(batch.order, rows)
    values = part.data * np.where(i == j, 1, math.sqrt(0.5))
    return Entries(block, part.col.astype(np.int64), i, j, values)


class Blocks:
    """The map x → Σ xᵢAᵢ, without the equalities. A half-line is a matrix of order 1.

    Attributes:
        A: The rows that some variable reaches, which are at `pattern` in the vector.
        cubes: The sum of the cubed orders, which the cost of dense work goes with.
    """

    def __init__(self, data: StandardForm, device: torch.device) -> None:
        self.cone, self.batches, self.degree = data.cone, data.cone.batches, data.cone.degree
        self._sizes = [batch.count * batch.order**2 for batch in self.batches]
        self.cubes = float(sum(batch.count * batch.order**3 for batch in self.batches))
        places, diagonal, owners, values = [], [], [], []
        offsets = np.cumsum([0, *self._sizes])
        for start, batch, offset in zip(self.cone.starts(), self.batches, offsets, strict=False):
            entries, n = entries_of(data.A, start, batch).mirrored(), batch.order
            places.append(offset + (entries.block * n + entries.i) * n + entries.j)
            firsts = offset + n * n * np.arange(batch.count)
            diagonal.append((firsts[:, None] + (n + 1) * np.arange(n)).ravel())
            owners.append(entries.owner)
            values.append(entries.value)
        pattern, rows = np.unique(np.concatenate(places), return_inverse=True)
        shape = len(pattern), len(data.c)
        self.A = csr_array((np.concatenate(values), (rows, np.concatenate(owners))), shape)
        self._A = SparseMatrix(self.A).to(device)
        self.pattern, self.diagonal = (
            torch.from_numpy(indices).to(device) for indices in (pattern, np.concatenate(diagonal))
        )
        self.constant = self.unpack(torch.from_numpy(data.b[self.cone.zeros :]).to(device))

    def spread(self, x: Tensor, onto: Tensor | None = None) -> Tensor:
        """Return Σ xᵢAᵢ, added in place to `onto` if that is given."""
        onto = torch.zeros_like(self.constant) if onto is None else onto
        return onto.index_add_(0, self.pattern, self._A @ x)

    def gather(self, matrices: Tensor) -> Tensor:
        """Return the inner products of the matrices with each Aᵢ."""
        return self._A.T @ matrices.index_select(0, self.pattern)

    def shifted(self, matrices: Tensor, shift: float) -> Tensor:
        """Add a multiple of the identity in place."""
        matrices[self.diagonal] += shift
        return matrices

    def trace(self, matrices: Tensor) -> float:
        return float(matrices[self.diagonal].sum())

    def split(self, matrices: Tensor) -> list[Tensor]:
        pairs = zip(matrices.split(self._sizes), self.batches, strict=True)
        return [part.view(batch.count, batch.order, batch.order) for part, batch in pairs]

    def each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        return join([function(*parts) for parts in zip(*map(self.split, vectors), strict=True)])

    def pack(self, matrices: Tensor) -> Tensor:
        """Return whole matrices as the rows of their cones."""
        pairs = zip(self.batches, self.split(matrices), strict=True)
        return join([b.vector(v) if isinstance(b, MatrixBatch) else v for b, v in pairs])

    def unpack(self, rows: Tensor) -> Tensor:
        return self.cone.each(lambda b, v: b.matrix(v) if isinstance(b, MatrixBatch) else v, rows)


def join(parts: list[Tensor]) -> Tensor:
    return parts[0].reshape(-1) if len(parts) == 1 else torch.cat([p.reshape(-1) for p in parts])
