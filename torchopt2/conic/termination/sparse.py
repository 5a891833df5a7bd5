"""The errors of one sparse problem, with any cones."""

from __future__ import annotations

from copy import copy

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchopt2.conic.cones.product import ProductCone
from torchopt2.conic.cones.second_order import rotation
from torchopt2.conic.standard import StandardForm
from torchopt2.conic.termination.certificates import CERTAIN
from torchopt2.conic.termination.measure import Measure
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import geometric_factors


class SparseMeasure(Measure):
    """A problem in standard form, with its second-order cones rotated.

    Attributes:
        least_objective: The scale of an objective whose terms all vanish.
    """

    def __init__(
        self, data: StandardForm, constant: float, eps: float, device: torch.device
    ) -> None:
        self.cone, self.eps, self._device = data.cone, eps, device
        cone, size, firsts = data.cone, len(data.b), data.cone.second_order_starts()
        self._rotation = rotation(firsts, size) if len(firsts) else None
        self._diagonals = None if cone.linear else _diagonal_rows(cone, size)
        self.A = data.A if self._rotation is None else self._rotation @ data.A
        self.transposed, self.sizes = self.A.T, abs(self.A)
        self.transposed_sizes = self.sizes.T.tocsr()
        self.P, self.quadratic_sizes = data.P, None if data.P is None else abs(data.P)
        self.equalities, self.inequalities, self._signed = np.zeros((3, size), bool)
        self.equalities[: cone.zeros] = True
        for start, batch in zip(cone.starts(), cone.batches, strict=True):
            self.inequalities[start : start + batch.count] = batch.width == 1
            for row in batch.signed_rows:
                self._signed[start + row + batch.width * np.arange(batch.count)] = True
        self.row_factors, self.column_factors = rows, columns = _balanced(
            data.c, self.A, self.rotated(data.b), self.P
        )
        self._least = (
            _least_entries(self.sizes, rows, columns),
            _least_entries(self.transposed_sizes, columns, rows),
            None if data.P is None else data.P.diagonal(),
        )
        self._take(data, constant)

    def with_vectors(self, data: StandardForm, constant: float) -> SparseMeasure:
        """Return the measure of a problem with the same matrices."""
        other = copy(self)
        other._take(data, constant)
        return other

    def _take(self, data: StandardForm, constant: float) -> None:
        self.c, self.b, self.constant = data.c, self.rotated(data.b), constant
        self.floors = self._floors(*self._least)
        self.least_objective = float(self.floors.least_constant * self.floors.least_cost)

    def rotated(self, v: Array) -> Array:
        return v if self._rotation is None else self._rotation @ v

    def spread(self, sizes: Array) -> Array:
        if self._diagonals is None:
            return sizes
        roots = np.sqrt(sizes)
        return roots[self._diagonals[0]] * roots[self._diagonals[1]]

    def excess(self, s: Array, scales: Array, dual: bool = False) -> Array:
        cone, zeros, s = self.cone, self.cone.zeros, s / scales
        if cone.linear:
            return self.violations(s)
        if not np.isfinite(s).all():
            return s
        both = (torch.from_numpy(v[zeros:]).to(self._device) for v in (self.rotated(s), scales))
        conic = cone.each(lambda batch, part, sizes: batch.excess(part, sizes, dual), *both)
        return self.rotated(np.concatenate([s[:zeros], host(conic)]))

    def ray_excess(self, s: Array, scales: Array) -> Array:
        relative, bounded = s / scales, self._is_diagonal() & ~self._signed
        rough = np.where(bounded, self.violations(relative), relative * (abs(relative) > 2))
        return rough if (abs(rough) > CERTAIN).any() else self.excess(s, scales)

    def without_rows(self, y: Array, dropped: NDArray[np.bool_]) -> Array:
        return y * (self.spread(np.where(self._is_diagonal() & dropped, 0.0, 1.0)) > 0)

    def _is_diagonal(self) -> NDArray[np.bool_]:
        """Return which rows have a scale of their own."""
        if self._diagonals is None:
            return np.ones(len(self.b), bool)
        return self._diagonals[0] == self._diagonals[1]


def _balanced(c: Array, A: csr_array, b: Array, P: csr_array | None) -> tuple[Array, Array]:
    """Return factors for A. With b as a column, and c and the roots of P's diagonal as rows, they
    tie its separate parts."""
    costs = np.array([c] if P is None else [c, np.sqrt(np.abs(P.diagonal()))])
    whole = scipy.sparse.block_array([[A, csr_array(b[:, None])], [csr_array(costs), None]])
    rows, columns = geometric_factors(whole.tocsr())
    return rows[: len(b)], columns[:-1]


def _least_entries(sizes: csr_array, rows: Array, columns: Array) -> Array:
    """Return the smallest entry of each row after scaling, or 1 for an empty row."""
    least, filled = np.ones(len(rows)), np.flatnonzero(np.diff(sizes.indptr))
    if len(filled):
        entries = sizes.data * columns[sizes.indices]
        least[filled] = np.minimum.reduceat(entries, sizes.indptr[filled]) * rows[filled]
    return least


def _diagonal_rows(cone: ProductCone, size: int) -> NDArray[np.int64]:
    """Return each row's two diagonal rows."""
    diagonals = np.tile(np.arange(size), (2, 1))
    for start, batch in zip(cone.starts(), cone.batches, strict=True):
        if (places := batch.diagonal_rows()) is not None:
            offsets = start + batch.width * np.arange(batch.count)
            rows = (places[:, None] + offsets[:, None]).reshape(2, -1)
            diagonals[:, start : start + rows.shape[1]] = rows
    return diagonals
