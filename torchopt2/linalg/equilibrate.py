"""Diagonal scalings of a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from torchopt2.core.vector import Array
from torchopt2.linalg.cg import conjugate_gradient


def equilibrate(
    A: csr_array, *, ruiz: int = 10, pock_chambolle: bool = True, groups: Any = None
) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that even out the entries of A.

    Ruiz's rounds bring the largest entry of each near 1, and Pock and Chambolle's step then
    divides by the roots of their sums. Rows with the same number in `groups` get the same factor,
    and those with a number below 0 are left out, and get 1.
    """
    m, n = A.shape
    groups = np.arange(m) if groups is None else groups
    owners = np.repeat(groups, np.diff(A.indptr))
    counted = owners >= 0
    owners, columns, sizes = owners[counted], A.indices[counted], np.abs(A.data[counted])
    factors = [np.ones(groups.max(initial=0) + 2), np.ones(n)]
    members = np.bincount(groups[groups >= 0], minlength=len(factors[0])).clip(1)
    for turn in range(ruiz + pock_chambolle):
        norms = [np.zeros_like(factor) for factor in factors]
        for largest, index in zip(norms, (owners, columns), strict=True):
            (np.maximum if turn < ruiz else np.add).at(largest, index, sizes)
        if turn == ruiz:
            norms[0] /= members
        steps = [1 / np.sqrt(np.where(largest > 0, largest, 1)) for largest in norms]
        sizes *= steps[0][owners] * steps[1][columns]
        factors = [factor * step for factor, step in zip(factors, steps, strict=True)]
    return factors[0][groups], factors[1]


def geometric_factors(A: csr_array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the logarithms of the entries as near
    zero as least squares can (Curtis and Reid, 1972).

    Unlike Ruiz's, the scaled matrix does not depend on the units that A came in.
    """
    shape, nonzero = A.shape, A.data != 0
    owners, columns = np.repeat(np.arange(shape[0]), np.diff(A.indptr))[nonzero], A.indices[nonzero]
    logs = np.log(np.abs(A.data[nonzero]))
    pattern = csr_array((np.ones(len(logs)), (owners, columns)), shape)
    transposed = pattern.T
    (in_row, row_sums), (in_column, column_sums) = (
        (np.bincount(index, minlength=size).clip(1), np.bincount(index, logs, size))
        for index, size in zip((owners, columns), shape, strict=True)
    )

    def eliminated(v: torch.Tensor) -> torch.Tensor:
        """Multiply by the columns' normal equations, shifted to remove their null space."""
        array = v.numpy()
        return torch.from_numpy(
            (1 + 1e-9) * in_column * array - transposed @ (pattern @ array / in_row)
        )

    right = torch.from_numpy(transposed @ (row_sums / in_row) - column_sums)
    jacobi = torch.from_numpy(1 / in_column).mul
    solution = conjugate_gradient(
        eliminated, right, rtol=1e-3, atol=1e-6, max_iter=25, precondition=jacobi
    ).x.numpy()
    return np.exp(-(row_sums + pattern @ solution) / in_row), np.exp(solution)


def scaled(A: csr_array, rows: Array, columns: Array) -> csr_array:
    data = A.data * np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
    return csr_array((data, A.indices, A.indptr), A.shape)
