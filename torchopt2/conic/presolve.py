"""Reductions of a linear program, in rounds that each treat all rows and columns at once.

A reduction that would show the problem to be infeasible or unbounded is not made. The solver then
finds that out, with a certificate, which the same postsolve carries back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import lsqr, norm

from torchopt2.core.vector import Array

_ROUNDS = 30


@dataclass(frozen=True)
class LinearArrays:
    """A linear or quadratic program to minimize, in NumPy and SciPy arrays."""

    c: Array
    A: csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    P: csr_array | None = None

    def sides(self) -> tuple[Array, Array]:
        """Return the lower and the upper bounds of the rows, followed by those of the variables."""
        low = np.concatenate([self.row_lower, self.lower])
        return low, np.concatenate([self.row_upper, self.upper])

    def gradient(self, x: Array) -> Array:
        return self.c if self.P is None else self.c + self.P @ x


class _ImpliedBounds(NamedTuple):
    """Entries of removed rows that gave a variable its bound. `sides` is 1 for a lower bound and
    -1 for an upper one. If that bound is active, the row's multiplier takes over."""

    rows: Any
    columns: Any
    values: Array
    sides: Array


class Presolve:
    """The `reduced` program, with the original `rows` and `columns` that it keeps."""

    def __init__(self, lp: LinearArrays, rounds: int = _ROUNDS) -> None:
        self._lp, self._x, self._implied = lp, np.zeros(len(lp.c)), list[_ImpliedBounds]()
        self.rows, self.columns = np.arange(len(lp.row_lower)), np.arange(len(lp.c))
        self.reduced, self._transposed = lp, lp.A.T
        # What each row's bounds are made of, which their rounding errors go with.
        sides = np.abs([lp.row_lower, lp.row_upper]).min(0)
        self._sizes = np.where(sides < np.inf, sides, 0)
        for _ in range(rounds):
            size = len(self.rows) + len(self.columns)
            self._round()
            # A round takes time for every nonzero, so the last few reductions are skipped.
            if len(self.rows) + len(self.columns) >= size - max(0, size // 1000 - 5):
                break

    def primal(self, x: Array, *, ray: bool = False) -> Array:
        whole = np.zeros_like(self._x) if ray else self._x.copy()
        whole[self.columns] = x
        return whole

    def dual(self, y: Array, gradient: Array | float) -> Array:
        """Return the duals of all rows, given the objective's gradient, which is 0 for a ray."""
        whole = np.zeros(len(self._lp.row_lower))
        whole[self.rows] = y
        for rows, columns, values, sides in reversed(self._implied):
            costs = (gradient - self._transposed @ whole)[columns]
            needed = np.maximum(sides * costs, 0) / np.abs(values)
            # A row may claim several variables, all with one sign, or one with either sign.
            for sign in (1, -1):
                sizes, binding = np.zeros_like(whole), sign * sides * values > 0
                np.maximum.at(sizes, rows[binding], needed[binding])
                whole += sign * sizes
        return whole

    def _round(self) -> None:
        lp = self.reduced
        A, counts = lp.A, np.diff(lp.A.indptr)
        least, most = activity(A, lp.lower, lp.upper)
        slack = 1e-12 * self._sizes[self.rows]
        drop = (least >= lp.row_lower - slack) & (most <= lp.row_upper + slack)
        with np.errstate(invalid="ignore"):
            forced = 1 * (abs(least - lp.row_upper) <= slack) - 1 * (
                abs(most - lp.row_lower) <= slack
            )
        forced[drop] = 0
        lower, upper = lp.lower.copy(), lp.upper.copy()
        owners = np.repeat(np.arange(len(counts)), counts)
        chosen = ~drop[owners] & ((counts == 1) | (forced != 0))[owners]
        rows, columns, values = owners[chosen], A.indices[chosen], A.data[chosen]

        # The bounds that these rows put on their variables.
        ends = np.sort([lp.row_lower[rows] / values, lp.row_upper[rows] / values], 0)
        push = forced[rows] * values
        ends[0] = np.where(push < 0, upper[columns], np.where(push > 0, -np.inf, ends[0]))
        ends[1] = np.where(push > 0, lower[columns], np.where(push < 0, np.inf, ends[1]))
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        magnitudes = np.zeros_like(lower)
        np.maximum.at(magnitudes, columns, self._sizes[self.rows[rows]] / np.abs(values))
        crossed = lower - upper > 1e-12 * magnitudes
        if crossed.any():
            lower, upper = lp.lower, lp.upper
        else:
            drop[rows] = True
            claims = []
            for side, bounded, new, old in (
                (1, ends[0], lower, lp.lower),
                (-1, ends[1], upper, lp.upper),
            ):
                tightest = np.flatnonzero((bounded == new[columns]) & (bounded != old[columns]))
                one = tightest[np.unique(columns[tightest], return_index=True)[1]]
                claims.append(
                    (
                        self.rows[rows[one]],
                        self.columns[columns[one]],
                        values[one],
                        np.full(len(one), side),
                    )
                )
            if any(len(claim[0]) for claim in claims):
                self._implied.append(
                    _ImpliedBounds(*map(np.concatenate, zip(*claims, strict=True)))
                )
        self._remove(~drop, lower, upper)

    def _remove(self, kept: Any, lower: Array, upper: Array) -> None:
        """Drop rows, and then the variables that are fixed, or that no row holds back from the
        bound which their cost prefers."""
        lp = self.reduced
        A, low, high = lp.A if kept.all() else lp.A[kept], lp.row_lower[kept], lp.row_upper[kept]
        owners = np.repeat(np.arange(len(low)), np.diff(A.indptr))
        below, above = np.isfinite(low)[owners], np.isfinite(high)[owners]
        down, up = (
            np.bincount(A.indices, np.where(A.data > 0, *sides), len(lp.c)) == 0
            for sides in ((below, above), (above, below))
        )
        if lp.P is not None:  # the cost alone does not say where such a variable wants to be
            down, up = (monotone & (np.diff(lp.P.indptr) == 0) for monotone in (down, up))
        value = np.where(up & (lp.c <= 0), upper, np.inf)
        value = np.where(down & (lp.c >= 0) & np.isfinite(lower), lower, value)
        value = np.where(up & down & (lp.c == 0), np.clip(0, lower, upper), value)
        value = np.where(lower >= upper, upper, value)
        fixed = np.isfinite(value)
        if kept.all() and not fixed.any():
            return  # only a row that is dropped gives a bound
        self._x[self.columns[fixed]] = value[fixed]
        shift, left = A @ np.where(fixed, value, 0), ~fixed
        self._sizes[self.rows[kept]] += abs(A) @ np.where(fixed, np.abs(value), 0)
        self.rows, self.columns = self.rows[kept], self.columns[left]
        c, P = lp.gradient(np.where(fixed, value, 0)), None if lp.P is None else lp.P[left][:, left]
        P = P if P is not None and P.nnz else None
        self.reduced = LinearArrays(
            c[left], A[:, left], low - shift, high - shift, lower[left], upper[left], P
        )


def activity(A: csr_array, lower: Array, upper: Array) -> tuple[Any, Any]:
    """Return the least and the greatest value of each row of Ax within the bounds on x."""
    owners, positive = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), A.data > 0
    low, high = lower[A.indices], upper[A.indices]
    least, most = (
        np.bincount(owners, A.data * np.where(positive, *sides), A.shape[0])
        for sides in ((low, high), (high, low))
    )
    return least, most


def without_rounded_repeats(lp: LinearArrays, eps: float) -> LinearArrays:
    """Free equalities that others imply but for the rounding of their constants to `eps`.

    Such a row makes the program slightly infeasible. Least squares shows it as a tiny residual.
    """
    for _ in range(10 if eps > 1e-10 else 0):
        rows = np.flatnonzero(lp.row_lower == lp.row_upper)
        if len(rows) < 2:
            break
        sizes = np.where((lengths := norm(lp.A[rows], axis=1)) > 0, lengths, 1)
        A, b = diags_array(1 / sizes) @ lp.A[rows], lp.row_lower[rows] / sizes
        x, reason = lsqr(A, b, atol=1e-14, btol=1e-14, iter_lim=300)[:2]
        residual = b - A @ x
        terms = np.abs(residual * b)
        contradict = reason in (2, 5)  # LSQR's codes for a least-squares solution
        if not (contradict and residual @ residual < 2 * eps * terms.sum()):
            break
        low, high = lp.row_lower.copy(), lp.row_upper.copy()
        low[rows[terms.argmax()]], high[rows[terms.argmax()]] = -np.inf, np.inf
        lp = replace(lp, row_lower=low, row_upper=high)
    return lp
