"""The quadratic term x·Px/2 of an objective: whether it is symmetric, and whether it is convex."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array

from torchopt2.core.flat import noise_like
from torchopt2.linalg.equilibrate import scaled
from torchopt2.linalg.lanczos import lanczos
from torchopt2.linalg.ldl import LDL
from torchopt2.linalg.sparse import SparseMatrix

_MOST_SECONDS = 1.0


def symmetrized(P: SparseMatrix) -> SparseMatrix | None:
    """Return P without the asymmetry of rounding, or None if it is zero."""
    if not (matrix := P.to_scipy()).nnz:
        return None
    roots, skew = np.sqrt(np.abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    rounding = math.sqrt(torch.finfo(P.dtype).eps)
    for k in np.flatnonzero(np.abs(skew.data) > rounding * roots[skew.row] * roots[skew.col])[:1]:
        i, j = skew.row[k], skew.col[k]
        raise ValueError(
            f"P must be symmetric, with both triangles, but P[{i}, {j}] is {matrix[i, j]:g} and "
            f"P[{j}, {i}] is {matrix[j, i]:g}. (P + P.T) / 2 has the same x·Px"
        )
    return SparseMatrix((matrix + matrix.T) / 2).to(P.dtype) if skew.nnz else P


def is_convex(P: csr_array, eps: float, check: Callable[[], None]) -> bool:
    """Return whether P is positive semidefinite but for rounding to `eps`, in any units.

    Where a factorization would take too long, Lanczos looks for a negative eigenvalue instead.
    """
    diagonal = P.diagonal()
    if (diagonal < 0).any() or np.diff(P.indptr)[diagonal == 0].any():
        return False
    used = np.flatnonzero(diagonal)
    P = scaled(P[used][:, used], *[diagonal[used] ** -0.5] * 2)
    if (largest := abs(P).sum(1).max()) <= 2:  # the diagonal dominates
        return True
    allowance, upper = max(1e-9, eps) * largest, scipy.sparse.triu(P, 1, "coo")
    ldl = LDL(upper.row, upper.col, np.ones(len(used)), check)
    if ldl.seconds > _MOST_SECONDS:
        start = noise_like(torch.from_numpy(diagonal[used]), 0)
        for space in lanczos(SparseMatrix(P).tensor.matmul, start, 100):
            check()
            if np.linalg.eigvalsh(space.T)[0] < -allowance:
                return False
        return True
    try:
        ldl.factor(np.r_[P.diagonal() + allowance, upper.data], exact=True)
    except torch.linalg.LinAlgError:
        return False
    return True
