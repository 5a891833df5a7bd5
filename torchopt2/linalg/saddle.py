"""Sparse systems with the matrix [[H + diag(top), Jᵀ], [J, -diag(corner)]], solved on the host."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres
from torch.linalg import LinAlgError

from torchopt2.core import memory
from torchopt2.core.vector import Array
from torchopt2.linalg import elimination
from torchopt2.linalg.ldl import LDL

_STATIC = 1e-12
"""The relative shift of both diagonals with which a factorization needs no pivoting."""
RIDGE = 1e-14
"""A `corner` for rows of unit length that may repeat each other."""
_MOST_SECONDS = 100  # nominal, for one factorization
_REFINEMENTS = 10


class NotSparse(Exception):
    """A matrix has too many entries, or its factor would."""


class SaddleSystem:
    """Factorizes such matrices for one pattern of H and of J, with one symbolic analysis.

    The factor is that of a slightly shifted matrix, and GMRES refines each solve from it.

    Args:
        H: Symmetric, or None for zero, which `factor` also takes.
        check: May raise, given the seconds that the next step will take without a pause.
    """

    def __init__(self, H: csr_array | None, J: csr_array, check: Callable[[float], None]) -> None:
        (m, n), self._check = J.shape, check
        self._empty = csr_array((n, n))
        entries = (self._empty if H is None else H).tocoo()
        rows, columns = entries.row, entries.col
        self._upper, self._owners = np.flatnonzero(rows < columns), J.tocoo().row
        self._signs = np.r_[np.ones(n), -np.ones(m)]
        places = np.r_[rows[self._upper], J.indices], np.r_[columns[self._upper], n + self._owners]
        self._ldl = LDL(*places, self._signs, lambda: check(0.0))
        self._seconds: float | None = None

    @property
    def is_affordable(self) -> bool:
        """Whether the factor would fit into memory, and take a tolerable time."""
        seconds = self._ldl.seconds
        entries = (len(self._signs) * seconds / elimination.SPARSE) ** 0.5  # at most
        return seconds <= _MOST_SECONDS and (not self._ldl.is_sparse or memory.fits(4 * entries))

    def factor(self, H: csr_array | None, J: csr_array, top: Array, corner: Array) -> bool:
        """Return whether the matrix has the inertia of a minimum: a positive eigenvalue for each
        variable, and a negative one for each row of J."""
        n, ldl, started = len(top), self._ldl, time.perf_counter()
        self._H, self._J, self._Jt = self._empty if H is None else H, J, J.T
        self._diagonal = np.r_[top, -corner]
        diagonal = np.r_[top + self._H.diagonal(), -corner]
        squares = J.data**2
        in_row = np.bincount(self._owners, squares, len(corner)) ** 0.5
        in_row[in_row == 0] = 1
        self._weights = 1 / np.r_[np.ones(n), in_row]
        shifts = _STATIC * self._signs / self._weights**2
        self._weights /= np.maximum(1, abs(diagonal) * self._weights**2) ** 0.5
        above = np.zeros(len(self._upper)) if H is None else H.data[self._upper]
        if ldl.is_sparse:
            self._check(self._seconds or ldl.seconds)
        try:
            return ldl.positive_pivots(np.concatenate([diagonal + shifts, above, J.data])) == n
        except LinAlgError:
            return False
        finally:
            self._seconds = time.perf_counter() - started

    def solve(self, first: Array, second: Array, rtol: float = 1e-8) -> tuple[Array, Array]:
        """Return both parts of the solution for both parts of a right-hand side."""
        b, weights, solve = np.concatenate([first, second]), self._weights, self._ldl.solve
        x = solve(b)
        residual, enough = weights * (b - self._product(x)), rtol * np.linalg.norm(weights * b)
        if rtol and enough < np.linalg.norm(residual) < np.inf:

            def preconditioned(v: Array) -> Array:
                self._check(0.0)
                return weights * self._product(solve(v / weights))

            operator: Any = LinearOperator((len(b),) * 2, preconditioned, dtype=float)
            more = gmres(operator, residual, atol=enough, rtol=0, restart=_REFINEMENTS, maxiter=1)
            x = x + solve(more[0] / weights)
        return x[: len(first)], x[len(first) :]

    def _product(self, v: Array) -> Array:
        x, y = np.split(v, [self._J.shape[1]])
        return np.concatenate([self._H @ x + self._Jt @ y, self._J @ x]) + self._diagonal * v


class Systems:
    """Keeps the system for patterns that may grow, and analyses it anew when they have."""

    def __init__(self, check: Callable[[float], None]) -> None:
        self._check, self._entries = check, (-1, -1)

    def of(self, H: csr_array | None, J: csr_array) -> SaddleSystem:
        """Return the system, or raise `NotSparse` before an unaffordable factor is allocated."""
        if self._entries != (entries := (0 if H is None else H.nnz, J.nnz)):
            self._system, self._entries = SaddleSystem(H, J, self._check), entries
            if not self._system.is_affordable:
                raise NotSparse
        return self._system
