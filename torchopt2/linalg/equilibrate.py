"""Diagonal scalings of a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torchopt2.core.vector import Array


def equilibrate(
    A: csr_array, *, ruiz: int = 10, pock_chambolle: bool = True, groups: Any = None
) -> tuple[Array, Array]:
    """Factors for the rows and the columns.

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
        norms = [np.zeros_like(own) for own in factors]
        for own, index in zip(norms, (owners, columns), strict=True):
            (np.maximum if turn < ruiz else np.add).at(own, index, sizes)
        if turn == ruiz:
            norms[0] /= members
        steps = [1 / np.sqrt(np.where(own > 0, own, 1)) for own in norms]
        sizes *= steps[0][owners] * steps[1][columns]
        factors = [own * step for own, step in zip(factors, steps, strict=True)]
    return factors[0][groups], factors[1]


def scaled(A: csr_array, rows: Array, columns: Array) -> csr_array:
    data = A.data * np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
    return csr_array((data, A.indices, A.indptr), A.shape)
