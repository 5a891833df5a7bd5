"""LDLᵀ of a quasi-definite matrix, whose pivots have known signs in any order.

qdldl is fastest while the factor stays sparse. Where it fills in, the sparse pivots are eliminated
by SciPy's products, and the rest goes to torch's dense Cholesky factorization.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import qdldl
import torch
from scipy.linalg.blas import dtrsv
from scipy.sparse import csc_matrix, csr_array
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.linalg import LinAlgError

from torchopt2.core.vector import Array
from torchopt2.linalg import elimination

_SAFE = 0.7  # seconds: a sparse factorization within this is simply run, which shows its real fill
_LONG_COLUMNS = 60  # solves for a factorization, beyond which a dense one may be faster
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6)  # relative, of a diagonal whose pivot has failed
_PANEL, _MOST_FILL = 384, 20
_THRESHOLD = 1e-6  # of its column: where there is pivoting, a smaller pivot is passed over


def dense_row_weights(rows: Any, shape: tuple[int, int]) -> Array:
    """Return factors that make the dense rows of a matrix look small, given the row of each entry.
    SuperLU then avoids pivots in them, which would fill its factors in."""
    return np.where(np.bincount(rows, minlength=shape[0]) > 10 * shape[1] ** 0.5, 2.0**-30, 1.0)


class LDL:
    """Factorizes matrices of one pattern.

    Args:
        rows, columns: The entries above the diagonal.
        signs: Those of the pivots.
        check: Is called between the parts of a long factorization, and may raise.
    """

    def __init__(self, rows: Any, columns: Any, signs: Array, check: Callable[[], None]) -> None:
        self._signs, self._watcher, size = signs, check, len(signs)
        self._places = np.r_[np.arange(size), rows], np.r_[np.arange(size), columns]
        numbers = np.arange(1.0, len(self._places[0]) + 1)
        self._upper = csc_matrix((numbers, self._places), (size, size))
        self._order = self._upper.data.astype(int) - 1
        self._graph = self._upper.copy()
        self._sparse: Any = None
        self._staged: _Staged | None = None
        self._factors: Any = None
        self._planned = self._fills_in = False
        self._pivoted: Callable[[Array], Array] | None = None
        self._plan: elimination.Plan | None = None

    @cached_property
    def seconds(self) -> float:
        """The nominal cost of a factorization. It is an estimate until one has been run."""
        whole = elimination.SPARSE * len(self._signs) ** 3 / 3
        if whole <= _SAFE:
            return whole
        graph = elimination.pattern(self._graph)
        if (banded := elimination.banded_seconds(graph)) <= _SAFE:
            return banded
        plan = elimination.plan(graph, _SAFE, self._check)
        self._plan = plan if plan.sparse_seconds > _SAFE else None  # else its search was cut short
        if (sparse := min(banded, plan.sparse_seconds)) <= max(_SAFE, plan.seconds):
            return sparse
        self._staged, self._planned = _Staged(self._places, self._signs, plan, self._check), True
        return plan.seconds

    def has_pattern(self, rows: Any, columns: Any, signs: Array) -> bool:
        size = len(self._signs)
        own = self._signs, self._places[0][size:], self._places[1][size:]
        return all(map(np.array_equal, own, (signs, rows, columns)))

    def watch(self, check: Callable[[], None]) -> None:
        """Replace `check`."""
        self._watcher = check

    def _check(self) -> None:
        self._watcher()

    @property
    def is_sparse(self) -> bool:
        return self._staged is None

    def factor(self, values: Array, exact: bool = False) -> None:
        """Factorize the diagonal followed by the other entries, or raise `LinAlgError`.

        A pivot that rounding has spoiled is raised a little. With `exact` that is an error, as is
        a pivot of the wrong sign.
        """
        shifts, size = _SHIFTS[:1] if exact else _SHIFTS, len(self._signs)
        self._prepare(values)
        if self._staged:
            self._staged.factor(values, shifts)
            return
        for shift in shifts:
            shifted = values.copy()
            shifted[:size] += shift * self._signs * (1 + np.abs(values[:size]))
            if self._factor_sparse(shifted) and not (exact and self._has_wrong_signs()):
                return
        raise LinAlgError("a pivot is zero, or has the wrong sign")

    def factor_identity(self) -> None:
        """Factorize the signs alone. qdldl orders and analyses a pattern only as it factorizes."""
        self.factor(np.r_[self._signs, np.zeros(len(self._order) - len(self._signs))])

    def factor_with_pivoting(self, values: Array) -> None:
        """Factorize by SuperLU, which takes several times as long but bounds the growth of the
        entries. In a fixed order, a tiny pivot can wipe out all digits of the later ones.

        Once that has filled the factors in, or where they are dense anyway, this is `factor`.
        """
        self._prepare(values)
        if self._fills_in or self._factors is None:
            self.factor(values)
            return
        (i, j), size, order = self._places, len(self._signs), self._factors[2]
        scales, rank = np.abs(values[:size]).clip(1) ** -0.5, np.argsort(order)
        rows, columns = np.r_[i, j[size:]], np.r_[j, i[size:]]
        down = scales * dense_row_weights(rows, (size, size))
        entries = np.r_[values, values[size:]] * down[rows] * scales[columns]
        how = {"diag_pivot_thresh": _THRESHOLD, "options": {"SymmetricMode": True}}
        try:
            lu = splu(
                csc_matrix((entries, (rank[rows], rank[columns])), (size, size)), "NATURAL", **how
            )
        except RuntimeError:
            raise LinAlgError("a pivot is zero") from None
        self._fills_in = lu.nnz > _MOST_FILL * (2 * self._factors[0].nnz + size)
        self._pivoted = lambda b: scales * lu.solve((down * b)[order])[rank]

    def positive_pivots(self, values: Array) -> int:
        """Factorize a matrix whose pivots may have any signs, and return how many are positive."""
        self._prepare(values)
        if self._staged:
            return self._staged.factor(values, None)
        if not self._factor_sparse(values):
            raise LinAlgError("a pivot is zero")
        return int((self._factors[1] > 0).sum())

    def _prepare(self, values: Array) -> None:
        self._pivoted = None
        if not np.isfinite(values).all():
            raise LinAlgError("the matrix is not finite")
        if self.seconds > 0.02 and not self._planned and self._has_long_columns():
            self._reconsider()
        self._check()

    def _factor_sparse(self, values: Array) -> bool:
        """Return whether all pivots are usable. An update does not report one that is zero."""
        self._upper.data, first = values[self._order], self._sparse is None
        try:
            if first:
                self._sparse = qdldl.Solver(self._upper, upper=True)
            else:
                self._sparse.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        self._factors = L, pivots, _ = self._sparse.factors()
        if first:
            self.seconds = elimination.SPARSE * float(
                np.square(np.diff(L.indptr), dtype=float).sum()
            )
        return bool(np.isfinite(pivots).all() and pivots.all())

    def _has_wrong_signs(self) -> bool:
        _, pivots, order = self._factors
        return bool((pivots * self._signs[order] < 0).any())

    def _has_long_columns(self) -> bool:
        return bool(self._factors) and self.solves_for_a_factor() > _LONG_COLUMNS

    def _reconsider(self) -> None:
        """Change to the dense factorization if the real fill shows that to be clearly faster."""
        self._planned = True
        plan = self._plan or elimination.plan(
            elimination.pattern(self._graph), self.seconds / 2, self._check
        )
        if plan.seconds < 0.6 * self.seconds:
            self._staged = _Staged(self._places, self._signs, plan, self._check)
            self.seconds, self._sparse, self._factors = plan.seconds, None, None

    def solves_for_a_factor(self) -> float:
        """Return the cost of a factorization, counted in solves."""
        if self._staged:
            return self.seconds / (1e-9 * self._staged.entries)
        return self.seconds / elimination.SPARSE / (4 * self._factors[0].nnz + 1)

    def arrays(self) -> tuple[Any, ...]:
        """Return a sparse L by columns without its unit diagonal, then D and the pivots' order."""
        L, pivots, order = self._factors
        starts, rows, order = (a.astype(np.uint32) for a in (L.indptr, L.indices, order))
        return starts, rows, L.data, pivots, order

    def solve(self, b: Array) -> Array:
        return (self._pivoted or (self._staged or self._sparse).solve)(b)


class _Staged:
    """The factorization that a `Plan` describes.

    On the Netlib and Maros-Mészáros problems that need it, qdldl, SuperLU and CHOLMOD take three
    times as long. PARDISO takes a fifth less, but its wheel is a gigabyte and only for x86. The
    figures come from `python -m experiments.benchmarks.factorizations`.
    """

    def __init__(
        self, places: Any, signs: Array, plan: elimination.Plan, check: Callable[[], None]
    ) -> None:
        *stages, last = plan.stages
        self._order = np.concatenate([*stages, last[np.argsort(-signs[last], kind="stable")]])
        self._sizes, self._check, size = [len(stage) for stage in stages], check, len(signs)
        self._signs, self._back = signs[self._order], np.argsort(self._order)
        i, j = (self._back[indices] for indices in places)
        numbers = np.arange(1.0, len(i) + 1)
        both = np.r_[numbers, numbers[size:]], (np.r_[i, j[size:]], np.r_[j, i[size:]])
        self._matrix = csr_array(both, (size, size))
        self._sources = self._matrix.data.astype(int) - 1
        self.entries = len(last) ** 2 + len(i) + 2e4 * (1 + len(stages))

    def factor(self, values: Array, shifts: tuple[float, ...] | None) -> int:
        """Return how many pivots are positive. Without `shifts` they may have any signs."""
        K, done, positive = self._matrix, 0, 0
        K.data, self._stages, self._L = values[self._sources], [], None
        for size in self._sizes:
            self._check()
            signs, links, pivots = (
                self._signs[done : done + size],
                K[:size, size:],
                K.diagonal()[:size],
            )
            if shifts and len(shifts) > 1:
                pivots = signs * np.where(pivots == 0, 1e-8, np.abs(pivots))
            elif not (signs * pivots > 0 if shifts else pivots != 0).all():
                raise LinAlgError("a pivot is zero, or has the wrong sign")
            below = links.T.tocsr()
            below.data /= pivots[below.indices]
            K, done = K[size:, size:] - below @ links, done + size
            positive += int((pivots > 0).sum())
            self._stages.append((pivots, below, links))
        self._L, self._last_signs = torch.from_numpy(K.toarray()), self._signs[done:].copy()
        _cholesky(self._L, self._last_signs, shifts, self._check)
        return positive + int((self._last_signs > 0).sum())

    def solve(self, b: Array) -> Array:
        assert self._L is not None
        rest, heads, upper = b[self._order], [], self._L.numpy().T
        for pivots, below, _ in self._stages:
            heads.append(rest[: len(pivots)])
            rest = rest[len(pivots) :] - below @ heads[-1]
        if len(rest):
            rest = dtrsv(upper, self._last_signs * dtrsv(upper, rest, trans=1))
        for head, (pivots, _, links) in zip(heads[::-1], self._stages[::-1], strict=True):
            rest = np.concatenate([(head - links @ rest) / pivots, rest])
        return rest[self._back]


def _cholesky(
    K: Tensor, signs: Array, shifts: tuple[float, ...] | None, check: Callable[[], None]
) -> None:
    """Overwrite the lower triangle with the L of K = L·diag(signs)·Lᵀ. Plus signs come first.

    Without `shifts`, a sign that does not fit is changed.
    """
    size, turn, signed = len(K), int((signs > 0).sum()), torch.from_numpy(signs)
    tried = (*shifts, *(1e4 * last for last in shifts[-1:] if last)) if shifts else (0.0,)
    for start, end in pairwise([*range(0, turn, _PANEL), *range(turn, size, _PANEL), size]):
        check()
        panel, done, sign = K[start:, start:end], K[start:end, :start], float(signs[start])
        scales = panel.diagonal().abs() + done.square().sum(1)
        panel.addmm_(K[start:, :start], (done * signed[:start]).T, beta=sign, alpha=-sign)
        head, below = panel[: end - start], panel[end - start :]
        for shift in tried:
            L, failed = torch.linalg.cholesky_ex(head + (shift * scales).diag() if shift else head)
            if not failed:
                break
        else:
            if shifts:
                raise LinAlgError("a pivot is zero, or has the wrong sign")
            L, changes = map(torch.from_numpy, _with_any_signs(head.numpy()))
            signed[start:end] *= changes
        head.copy_(L)
        below.copy_(
            torch.linalg.solve_triangular(L * changes if failed else L, below.T, upper=False).T
        )


def _with_any_signs(K: Array) -> tuple[Array, Array]:
    """Return the L and the signs of a small K = L·diag(signs)·Lᵀ."""
    L, signs = np.zeros(K.shape), np.ones(len(K))
    for k in range(len(K)):
        column = K[k:, k] - L[k:, :k] @ (signs[:k] * L[k, :k])
        if not 0 < abs(column[0]) < np.inf:
            raise LinAlgError("a pivot is zero")
        signs[k] = np.sign(column[0])
        L[k:, k] = column * (signs[k] / abs(column[0]) ** 0.5)
    return L, signs
