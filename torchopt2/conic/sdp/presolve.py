"""A semidefinite program in the form with the fewest variables and the smallest blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from torchopt2.conic import cones
from torchopt2.conic.cones.product import ProductCone, arrange
from torchopt2.conic.cones.second_order import SecondOrderBatch
from torchopt2.conic.cones.semidefinite import MatrixBatch, triangle_entries, triangle_rows
from torchopt2.conic.forms import Candidate, Check, ConicForm, Ray
from torchopt2.conic.problem import ConicProblem
from torchopt2.conic.standard import StandardForm
from torchopt2.core.vector import Array

CURVED = (cones.PSD, cones.SecondOrder, cones.RotatedSecondOrder)
CONES = (*CURVED, cones.Zero, cones.Free, cones.Nonnegative)
"""Those that can be written with matrices and half-lines."""
_MOST_SUSPECTS = 5000


class SemidefiniteForm(ConicForm):
    """A standard form whose cones are half-lines and matrices alone.

    Args:
        reduce: Split blocks, and drop variables whose matrices depend on the others.
        dualize: Solve the dual instead if that has fewer variables.
    """

    def __init__(
        self,
        problem: ConicProblem,
        device: torch.device,
        reduce: bool,
        dualize: bool,
        check: Check = lambda: None,
    ) -> None:
        super().__init__(problem, device, check)
        self._dual = _dualized(self.standard) if dualize else None
        data = self._dual.data if self._dual else self.standard
        if self._dual:
            self.dualized, self.offset = True, self._dual.offset - self.offset
        self._rows, cone = _blocks(data, device, reduce)
        A, b = (
            (data.A, data.b) if self._rows is None else (self._rows @ data.A, self._rows @ data.b)
        )
        check()
        self._columns = _independent(A, data.c) if reduce else None
        if self._columns is None:
            self.standard = StandardForm(data.c, A, b, cone)
        else:
            basis, _, kept = self._columns
            self.standard = StandardForm(basis.T @ data.c, (A @ kept).tocsr(), b, cone)

    def with_vectors(self, problem: ConicProblem) -> None:
        """Return None, since the reductions depend on the vectors."""

    def assess(self, x: Array, y: Array) -> Candidate:
        x, y = self.variables(x), self._multipliers(y)
        if self._dual:
            x, y = self._dual.primal(y, 1.0), self._dual.dual(x, 1.0)
        return super().assess(x, y)

    def assess_given(self, x: Array, y: Array) -> Candidate:
        """Check a point that is in the user's terms."""
        return super().assess(*super().enter(x, y))

    def infeasibility(self, y: Array) -> Ray | None:
        y = self._multipliers(y)
        if self._dual:
            return super().unboundedness(self._dual.primal(y, 0.0))
        return super().infeasibility(y)

    def unboundedness(self, x: Array) -> Ray | None:
        x = self.variables(x)
        if self._dual:
            return super().infeasibility(self._dual.dual(x, 0.0))
        return super().unboundedness(x)

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = super().enter(x, y)
        x = x if self._columns is None else self._columns[1] @ x
        return x, y if self._rows is None else self._rows @ y

    def variables(self, x: Array) -> Array:
        return x if self._columns is None else self._columns[0] @ x

    def _multipliers(self, y: Array) -> Array:
        return y if self._rows is None else self._rows.T @ y


@dataclass(frozen=True)
class _DualForm:
    """The dual of a problem in which each row of some cones, the pivots, holds one variable of its
    own, as when those cones are the variables. Its variables are the other rows' multipliers."""

    data: StandardForm
    offset: float
    original: StandardForm
    pivots: np.ndarray
    owners: np.ndarray
    free: np.ndarray
    base: Array
    basis: csr_array

    def dual(self, x: Array, weight: float) -> Array:
        return weight * self.base + self.basis @ x

    def primal(self, y: Array, weight: float) -> Array:
        original, x = self.original, np.empty(len(self.original.c))
        slack = y[self.pivots - original.cone.zeros + len(self.free)]
        x[self.owners] = (weight * original.b[self.pivots] - slack) / original.A.data[
            original.A.indptr[self.pivots]
        ]
        x[self.free] = -y[: len(self.free)]
        return x


def _dualized(data: StandardForm) -> _DualForm | None:
    (rows, columns), A, zeros = data.A.shape, data.A, data.cone.zeros
    if rows >= 2 * columns:
        return None
    single = np.diff(A.indptr) == 1
    taken = np.zeros(columns, bool)
    pivot_rows = [np.zeros(0, int)]
    for start, batch in reversed(list(zip(data.cone.starts(), data.cone.batches, strict=True))):
        cone_rows = start + np.arange(batch.count * batch.width).reshape(batch.count, -1)
        for cone in cone_rows[single[cone_rows].all(1)]:
            owners = A.indices[A.indptr[cone]]
            if not taken[owners].any() and len(set(owners)) == len(owners):
                taken[owners] = True
                pivot_rows.append(cone)
    pivots, free = np.concatenate(pivot_rows), np.flatnonzero(~taken)
    rest = np.setdiff1d(np.arange(rows), pivots)
    if not 0 < len(rest) < columns:
        return None
    owners, entries = A.indices[A.indptr[pivots]], A.data[A.indptr[pivots]]
    base, others = np.zeros(rows), A[rest]
    base[pivots] = -data.c[owners] / entries
    solved = scipy.sparse.diags_array(-1 / entries) @ others[:, owners].T
    basis = scipy.sparse.vstack([solved, scipy.sparse.eye_array(len(rest))], "csr")
    basis = basis[np.r_[pivots, rest].argsort()]
    dual = StandardForm(
        basis.T @ data.b,
        scipy.sparse.vstack([others[:, free].T, -basis[zeros:]], "csr"),
        np.r_[-data.c[free], base[zeros:]],
        ProductCone(len(free), data.cone.batches),
    )
    return _DualForm(dual, float(data.b @ base), data, pivots, owners, free, base, basis)


def _blocks(
    data: StandardForm, device: torch.device, split: bool
) -> tuple[csr_array | None, ProductCone]:
    """Return the map to new rows, if any, and their cone. A matrix falls into the parts that no
    entry links, and a second-order cone (t, z) becomes the arrow [[t, zᵀ], [z, tI]]."""
    used = (np.diff(data.A.indptr) > 0) | (data.b != 0)
    listed: list[cones.Cone] = [cones.Zero(data.cone.zeros)]
    sources, weights, changed = [np.arange(data.cone.zeros)], [np.ones(data.cone.zeros)], False
    components: list[tuple[int, int, np.ndarray | None]] = []
    for start, batch in zip(data.cone.starts(), data.cone.batches, strict=True):
        n, firsts = batch.order, start + batch.width * np.arange(batch.count)
        if isinstance(batch, MatrixBatch):
            for first, nodes in _components(
                used[start:][: batch.count * batch.width], batch, split
            ):
                components.append((firsts[first], n, nodes))
                changed |= nodes is not None
        elif isinstance(batch, SecondOrderBatch):
            i, j = np.triu_indices(n)
            listed += [cones.PSD(n)] * batch.count
            sources.append((firsts[:, None] + np.where(i == j, 0, j)).ravel())
            weights.append(np.tile(np.where(i == j, 1, math.sqrt(2) * (i == 0)), batch.count))
            changed = True
        else:
            listed.append(cones.Nonnegative(batch.count))
            sources.append(firsts)
            weights.append(np.ones(batch.count))
    if not changed:
        return None, data.cone
    for first, n, nodes in components:
        nodes = np.arange(n) if nodes is None else nodes
        i, j = np.triu_indices(len(nodes)) if len(nodes) > 1 else (np.zeros(1, int),) * 2
        listed.append(cones.PSD(len(nodes)))
        sources.append(first + triangle_rows(n, nodes[i], nodes[j]))
        weights.append(np.ones(len(i)))
    cone, sorter = arrange(listed, device)
    places = np.concatenate(sources)
    entries = np.concatenate(weights), places, np.arange(len(places) + 1)
    return sorter @ csr_array(entries, (len(places), len(data.b))), cone


def _components(
    used: np.ndarray, batch: MatrixBatch, split: bool
) -> list[tuple[int, np.ndarray | None]]:
    """Return each connected part as its block and its indices there, or None for a whole block."""
    n, size = batch.order, batch.count * batch.order
    block, rows = np.divmod(np.flatnonzero(used), batch.width)
    i, j = triangle_entries(n, rows)
    graph = coo_array((np.ones(len(i), bool), (block * n + i, block * n + j)), (size, size))
    count, labels = connected_components(graph, directed=False)
    if count == batch.count or not split:
        return [(k, None) for k in range(batch.count)]
    groups = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    return [(nodes[0] // n, nodes % n) for nodes in groups]


def _independent(A: csr_array, c: Array) -> tuple[csr_array, csr_array, csr_array] | None:
    """Drop dependent columns. Return the maps from the new variables, to them, and to the columns
    kept, or None if all are independent.

    If the costs do not depend on each other as the columns do, one more variable has that
    direction, and an empty column.
    """
    core, suspects = A[np.diff(A.indptr) > 0].tocsc(), np.arange(len(c))
    for _ in range(10):  # a column with a row to itself is independent of the others
        part = core[:, suspects].tocoo()
        independent = part.col[np.bincount(part.row)[part.row] == 1]
        suspects = np.delete(suspects, independent)
        if not len(independent):
            break
    if not 0 < len(suspects) <= _MOST_SUSPECTS:
        return None
    core = core[:, suspects]
    dense = core.toarray() if core.nnz > 0.02 * math.prod(core.shape) else None
    gram = (core.T @ core).toarray() if dense is None else dense.T @ dense
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    U, order, rank, _ = scipy.linalg.lapack.dpstrf(gram / lengths / lengths[:, None], tol=1e-12)
    if rank == len(suspects):
        return None
    first, last = order[:rank] - 1, order[rank:] - 1
    nulls = np.zeros((len(suspects), len(last)))
    if rank:
        nulls[first] = -scipy.linalg.solve_triangular(U[:rank, :rank], U[:rank, rank:])
    nulls[last, np.arange(len(last))] = 1
    nulls[abs(nulls) < 1e-14] = 0
    nulls *= lengths[last] / lengths[:, None]
    left = core @ csr_array(nulls)
    exact = np.sqrt((left * left).sum(0)) <= 1e-11 * lengths[last]
    dropped, directions = suspects[last[exact]], np.zeros((len(c), exact.sum()))
    directions[suspects] = nulls[:, exact]
    eye, slopes = scipy.sparse.eye_array(len(c), format="csr"), c @ directions
    slopes[abs(slopes) <= 1e-9 * (abs(c) @ abs(directions))] = 0
    kept = eye[np.setdiff1d(np.arange(len(c)), dropped)].T
    ray = csr_array((directions @ slopes)[:, None][:, : int(slopes.any() or not kept.shape[1])])
    basis, kept = (scipy.sparse.hstack([kept, v], "csr") for v in (ray, 0 * ray))
    return basis, kept.T @ (eye - csr_array(directions) @ eye[dropped]), kept
