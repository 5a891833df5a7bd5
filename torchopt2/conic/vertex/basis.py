"""A square selection of a sparse matrix's columns, factorized, in which columns are exchanged."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array
from torchopt2.linalg.ldl import dense_row_weights

_MOST_UPDATES = 48


class Basis:
    """The matrix B of the columns `heads`, as LU factors and the exchanges since.

    Each exchange multiplies B by I + ueᵀ. The vectors u are the rows of one array, with the inverse
    of the triangle that couples them, so that a solve applies them all in two products.
    """

    def __init__(self, matrix: csc_array, heads: Any) -> None:
        self.matrix, self.heads = matrix, heads
        self._updates = np.zeros((_MOST_UPDATES, len(heads)))
        self._inverse = np.zeros((_MOST_UPDATES, _MOST_UPDATES))
        self._positions = np.zeros(_MOST_UPDATES, int)
        self._weights = dense_row_weights(matrix.indices, matrix.shape)
        self.factor()

    def factor(self) -> None:
        square = self.matrix[:, self.heads]
        square.data *= self._weights[square.indices]
        try:
            self._lu, self.age = splu(square, relax=1, panel_size=1), 0
        except RuntimeError:
            raise Stop(Status.numerical_error, "A basis was singular.") from None

    def solve(self, right: Array) -> Array:
        x, k = self._lu.solve(self._weights * right), self.age
        return x - self._inverse[:k, :k] @ x[self._positions[:k]] @ self._updates[:k]

    def solve_transposed(self, right: Array) -> Array:
        k = self.age
        change = self._updates[:k] @ right @ self._inverse[:k, :k]
        right = right - np.bincount(self._positions[:k], change, len(right))
        return self._weights * self._lu.solve(right, "T")

    def column(self, j: int) -> Array:
        """Return B⁻¹ times column j of the whole matrix."""
        right, entries = np.zeros(len(self.heads)), slice(*self.matrix.indptr[j : j + 2])
        right[self.matrix.indices[entries]] = self.matrix.data[entries]
        return self.solve(right)

    def exchange(self, position: int, j: int, column: Array) -> None:
        """Put column j at this position. `column` is what `column(j)` returned."""
        self.heads[position], k = j, self.age
        if k == _MOST_UPDATES:
            return self.factor()
        self._inverse[k, :k] = -self._updates[:k, position] @ self._inverse[:k, :k]
        self._inverse[k, k] = 1.0
        self._inverse[k, : k + 1] /= column[position]
        self._updates[k], self._positions[k], self.age = column, position, k + 1
        self._updates[k, position] -= 1
        return None


def triangular(matrix: csc_array, wanted: Any) -> Any:
    """Return the heads of a triangular basis of [A, -I], with many of the `wanted` columns."""
    m, n = matrix.shape[0], matrix.shape[1] - matrix.shape[0]
    heads, is_taken = np.arange(n, n + m), wanted[n:].copy()
    columns = np.flatnonzero(wanted[:n] & (counts := np.diff(matrix.indptr)[:n]).astype(bool))
    for j in columns[np.argsort(counts[columns], kind="stable")]:
        entries = slice(*matrix.indptr[j : j + 2])
        rows, sizes = matrix.indices[entries], np.abs(matrix.data[entries])
        # A row that no earlier column touches keeps the basis triangular.
        best = (open_sizes := sizes * ~is_taken[rows]).argmax()
        if open_sizes[best] > 0.9 * sizes.max():
            heads[rows[best]], is_taken[rows] = j, True
    return heads
