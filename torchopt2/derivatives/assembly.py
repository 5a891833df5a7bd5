"""A sparse derivative at one point after another, with a pattern that grows as it must."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.derivatives.colouring import Colouring
from torchopt2.derivatives.pattern import entries_of_rows
from torchopt2.derivatives.products import Products
from torchopt2.linalg.saddle import NotSparse


def check_shape(pattern: csr_array, rows: int, columns: int) -> csr_array:
    """Return a user's pattern, if it has this shape."""
    if pattern.shape != (rows, columns):
        raise ValueError(
            f"jac_sparsity must have a row for each of {rows} residuals and a column for each of "
            f"{columns} variables, got shape {pattern.shape}"
        )
    return pattern


def pattern_of(saved: Tensor, shape: tuple[int, int]) -> csr_array:
    """Undo `SparseDerivative.saved`."""
    return csr_array((np.ones(saved.shape[1], bool), tuple(saved.cpu().numpy())), shape)


class SparseDerivative:
    """Assembles a Jacobian, or a `symmetric` Hessian.

    Zeros, `where`, `relu` and branches hide entries at one point that show at another. So each
    matrix is checked against one more product.

    Attributes:
        pattern: Every entry that has been seen. It is replaced when it grows, and never changed.
    """

    pattern: csr_array
    _colouring: Colouring | None

    def __init__(self, pattern: csr_array, symmetric: bool = False) -> None:
        self._symmetric, self._noise = symmetric, 0.0
        self._random = np.random.default_rng(0)
        self._saved: Tensor | None = None
        self._use(pattern)

    def at(self, A: Products) -> csr_array:
        """Return the matrix, with its zeros in the pattern stored. Raises `NotSparse`."""
        while True:
            colouring = self._colouring or Colouring(self.pattern, A, self._symmetric)
            self._colouring, side = colouring, A.T if colouring.transposed else A
            probe = self._random.uniform(1, 2, side.shape[1])
            values, image = colouring.evaluate(A, probe)
            matrix = csr_array((values, self.pattern.indices, self.pattern.indptr), A.shape)
            if not np.isfinite(values).all():
                return matrix
            turned = matrix.T if colouring.transposed else matrix
            errors, scales = abs(turned @ probe - image), abs(turned) @ probe
            largest = scales.max(initial=0)
            wrong = errors > A.accuracy**0.6 * scales + self._noise * largest
            if not wrong.any():
                return matrix
            if (more := entries_of_rows(side, wrong)) is None:
                raise NotSparse
            before = self.pattern
            self._use(before + (more.T if colouring.transposed else more))
            if self.pattern.nnz == before.nnz:  # terms that cancel have left their rounding
                self.pattern, self._colouring = before, colouring
                self._noise = 10 * errors[wrong].max() / largest if largest else 0.0
                return matrix

    def saved(self) -> Tensor:
        """Return the rows and the columns of the pattern, for a state."""
        if self._saved is None or self._saved.shape[1] != self.pattern.nnz:
            self._saved = torch.from_numpy(np.array(self.pattern.nonzero()))
        return self._saved

    def _use(self, pattern: csr_array) -> None:
        self.pattern = csr_array(pattern + pattern.T if self._symmetric else pattern, dtype=bool)
        self.pattern.sum_duplicates()
        self._colouring = None
