"""The Schur matrix Mᵢⱼ = ⟨Aᵢ, PAⱼP⟩, by a strategy for each kind of constraint.

A sparse matrix is a short sum of terms (uvᵀ + vuᵀ)/2 in unit vectors, and one of low rank is such
a sum in its eigenvectors. Two terms meet in a product of the numbers uᵀPv. Only a matrix with many
terms is multiplied by P.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.conic.sdp.blocks import Blocks, Entries, entries_of
from torchopt2.conic.sdp.low_rank import OuterProducts, low_rank
from torchopt2.conic.standard import StandardForm
from torchopt2.linalg.operators import symmetric
from torchopt2.linalg.sparse import SparseMatrix

# Costs are in flops of a dense product.
_PAIR = 120.0
_SPARSE = 12.0
_CALL = 1e7
_LARGEST_STACKED = 40
_CHUNK = 1 << 19
_MOST_STACKED = 2e7


class Strategy(Protocol):
    """A way to add the fraction of some constraints to M, at a `cost` in flops."""

    cost: float

    def add(self, M: Tensor, P: Tensor) -> None: ...


class Schur:
    def __init__(self, data: StandardForm, device: torch.device) -> None:
        self._size, self._device = len(data.c), device
        self.strategies: list[tuple[int, Tensor | int, Strategy]] = []
        self._counts = np.bincount(data.A[data.cone.zeros :].indices, minlength=self._size)
        self._outer: list[tuple[Any, ...]] = []
        for k, (start, batch) in enumerate(zip(data.cone.starts(), data.cone.batches, strict=True)):
            if batch.order == 1:
                rows = Inequalities(data.A[start : start + batch.count], device)
                self.strategies.append((k, torch.arange(batch.count, device=device), rows))
            else:
                self._plan(k, entries_of(data.A, start, batch), batch.order)
        self.cost = sum(strategy.cost for *_, strategy in self.strategies)

    def assemble(self, P: list[Tensor]) -> Tensor:
        """Return M, given the matrices P of each batch."""
        M = torch.zeros(self._size, self._size, dtype=torch.float64, device=self._device)
        for k, blocks, strategy in self.strategies:
            strategy.add(M, P[k][blocks])
        return M

    def sandwich(self, blocks: Blocks, P: Tensor, x: Tensor) -> Tensor:
        """Return P(Σ xᵢAᵢ)P. A dense matrix of low rank stays in its factors: where P nearly
        annihilates those, its entries would cancel."""
        rest = x.clone()
        for _, _, owner, _, _ in self._outer:
            rest[owner] = 0
        whole = blocks.each(_sandwich, P, blocks.spread(rest))
        for k, block, owner, weight, vectors in self._outer:
            mapped = vectors @ blocks.split(P)[k][block]
            blocks.split(whole)[k][block].addmm_(mapped.T * (weight * x[owner]), mapped)
        return whole

    def _plan(self, k: int, entries: Entries, n: int) -> None:
        """Choose a batch's strategies. Small blocks with about as many constraints are stacked."""
        m, device = self._size, self._device
        active = np.bincount(np.unique(entries.block * m + entries.owner) // m)
        classes = np.frexp(active)[1]
        for group in (np.flatnonzero(classes == c) for c in np.unique(classes[active > 0])):
            members, most = entries.where(np.isin(entries.block, group)), int(active[group].max())
            pairs = len(members.i) ** 2 * _PAIR / len(group) if n <= _LARGEST_STACKED else 0
            separately = len(group) * _CALL + pairs
            stacked = len(group) * most * n * n * (4 * n + 2 * most)
            if len(group) * most * max(most, n * n) <= _MOST_STACKED and stacked <= separately:
                members = members._replace(block=group.searchsorted(members.block))
                chosen = torch.from_numpy(group).to(device)
                self.strategies.append((k, chosen, Stacked(members, n, m, device)))
                continue
            members = members.where(members.block.argsort(kind="stable"))
            ends = members.block.searchsorted(group, "right")
            for block, start, end in zip(group, [0, *ends], ends, strict=False):
                self._plan_block(k, int(block), members.where(np.arange(start, end)), n)

    def _plan_block(self, k: int, block: int, entries: Entries, n: int) -> None:
        factors, device = low_rank(entries, n), self._device
        strategies = _strategies(entries, factors, n, self._size, device)
        self.strategies += [(k, block, strategy) for strategy in strategies]
        here = np.bincount(entries.owner, minlength=self._size)
        whole = ((here == self._counts) & (here > 2 * n))[factors.owner]
        if whole.any():
            products = factors.owner[whole], factors.weight[whole], factors.vectors[whole].toarray()
            self._outer.append(
                (k, block, *(torch.from_numpy(array).to(device) for array in products))
            )


def _strategies(
    entries: Entries, factors: OuterProducts, n: int, m: int, device: torch.device
) -> list[Strategy]:
    plain = entries.where(~np.isin(entries.owner, factors.owner))
    owner = np.r_[plain.owner, factors.owner]
    counts = np.bincount(owner, minlength=m)
    order = counts.argsort(kind="stable")
    multiplied = 4.0 * n**3 + min(_SPARSE * len(entries.i), 2.0 * m * n * n)
    dense = order[
        2 * _PAIR * counts[order] * (counts[order].cumsum() - counts[order] / 2) > multiplied
    ]
    dense = np.sort(dense[counts[dense] > 1])
    strategies: list[Strategy] = [Dense(entries, dense, n, m, device)] if len(dense) else []
    light = np.flatnonzero(~np.isin(owner, dense))
    if len(light):
        light = light[owner[light].argsort(kind="stable")]
        factor_rows = n + np.arange(len(factors.owner))
        u, v = np.r_[plain.i, factor_rows][light], np.r_[plain.j, factor_rows][light]
        weight = np.r_[plain.value * np.where(plain.i == plain.j, 1, 2), factors.weight][light]
        vectors = scipy.sparse.vstack([scipy.sparse.eye_array(n), factors.vectors], "csr")
        if np.array_equal(owner[light], np.arange(m)) and np.array_equal(u, v):
            return [RankOne(vectors[u], weight, device)]
        used, places = np.unique(np.r_[u, v], return_inverse=True)
        terms = owner[light], *places.reshape(2, -1), weight
        strategies.append(Terms(vectors[used], *terms, m=m, device=device))
    return strategies


def _sandwich(P: Tensor, V: Tensor) -> Tensor:
    if P.shape[-1] == 1:
        return P * P * V
    diagonal = V.diagonal(0, 1, 2)
    plain = len(V[0]) > 100 and bool(V.count_nonzero() == diagonal.count_nonzero())
    return symmetric((P * diagonal[:, None] if plain else P @ V) @ P)


def _matrix(A: csr_array, device: torch.device) -> Tensor:
    """Return A as a dense or a sparse tensor, whichever multiplies faster."""
    if _SPARSE * A.nnz > 2 * math.prod(A.shape):
        return torch.from_numpy(A.toarray()).to(device)
    return SparseMatrix(A).to(device).tensor


def _flops(A: csr_array) -> float:
    return min(_SPARSE * A.nnz, 2.0 * math.prod(A.shape))


class Inequalities:
    """For half-lines, a short row adds its few products, and the long rows a dense product."""

    def __init__(self, A: csr_array, device: torch.device) -> None:
        counts, m = np.diff(A.indptr), A.shape[1]
        long = _PAIR * counts**2.0 > 2.0 * m * m
        short = A[~long].tocoo()
        lengths = counts[~long][short.row]
        first = np.repeat(np.arange(short.nnz), lengths)
        second = np.arange(len(first)) - np.repeat(lengths.cumsum() - lengths, lengths)
        second += short.row.searchsorted(short.row)[first]
        arrays = (
            np.flatnonzero(long),
            A[long].toarray(),
            np.flatnonzero(~long)[short.row[first]],
            short.col[first].astype(np.int64) * m + short.col[second],
            short.data[first] * short.data[second],
        )
        self._long, self._dense, self._rows, self._places, self._products = (
            torch.from_numpy(array).to(device) for array in arrays
        )
        self.cost = 2.0 * long.sum() * m * m + _PAIR * len(first)

    def add(self, M: Tensor, P: Tensor) -> None:
        p = P.view(-1)
        M.view(-1).index_add_(0, self._places, self._products * p[self._rows].square())
        if len(self._long):
            scaled = self._dense * p[self._long, None]
            M.addmm_(scaled.T, scaled)


class Stacked:
    """Many small blocks at once, each with the dense matrices of the constraints that reach it."""

    def __init__(self, entries: Entries, n: int, m: int, device: torch.device) -> None:
        entries = entries.mirrored()
        keys, slots = np.unique(entries.block * m + entries.owner, return_inverse=True)
        active = np.bincount(keys // m)
        ranks = np.arange(len(keys)) - (active.cumsum() - active)[keys // m]
        owners = np.zeros((len(active), active.max()), np.int64)
        owners[keys // m, ranks] = keys % m
        A = np.zeros((*owners.shape, n, n))
        A[entries.block, ranks[slots], entries.i, entries.j] = entries.value
        places = (owners[:, :, None] * m + owners[:, None]).ravel()
        self._A, self._places = (torch.from_numpy(array).to(device) for array in (A, places))
        self.cost = A.size * (4.0 * n + 2 * active.max()) + _PAIR / 2 * len(places)

    def add(self, M: Tensor, P: Tensor) -> None:
        half = (self._A.flatten(1, 2) @ P).view_as(self._A)
        products = half.flatten(2) @ half.mT.flatten(2).mT
        M.view(-1).index_add_(0, self._places, products.view(-1))


class _OnVectors:
    def __init__(self, vectors: csr_array, device: torch.device) -> None:
        size, n = vectors.shape
        same = size == n and (vectors != scipy.sparse.eye_array(n)).nnz == 0
        self._vectors = None if same else _matrix(vectors, device)
        self.cost = 0.0 if same else _flops(vectors) * (size + n)

    def _between(self, P: Tensor) -> Tensor:
        """Return uᵀPv for every two of the vectors."""
        return P if self._vectors is None else self._vectors @ (self._vectors @ P).T.contiguous()


class RankOne(_OnVectors):
    """Every constraint is wvvᵀ, so that M is a matrix squared entry by entry."""

    def __init__(self, vectors: csr_array, weight: np.ndarray, device: torch.device) -> None:
        super().__init__(vectors, device)
        self._weight = torch.from_numpy(weight).to(device)
        self.cost += _PAIR / 2 * len(weight) ** 2

    def add(self, M: Tensor, P: Tensor) -> None:
        M.addcmul_(self._between(P).square().mul_(self._weight), self._weight[:, None])


class Terms(_OnVectors):
    """Sparse and low-rank constraints. `terms` are the owner, the two vectors and the weight."""

    def __init__(
        self, vectors: csr_array, *terms: np.ndarray, m: int, device: torch.device
    ) -> None:
        super().__init__(vectors, device)
        owner, weight = terms[0], terms[3]
        sums = csr_array((weight / 2, (owner, np.arange(len(owner)))), (m, len(owner)))
        self._sums = _matrix(sums, device)
        self._terms = [torch.from_numpy(t).to(device) for t in terms]
        self.cost += _PAIR * len(owner) ** 2

    def add(self, M: Tensor, P: Tensor) -> None:
        between, (_, u, v, _) = self._between(P), self._terms
        chunks = (t.split(max(16, _CHUNK // 4 // max(len(u), len(M)))) for t in self._terms)
        for owner, first, second, weight in zip(*chunks, strict=True):
            left = (between[first] * weight[:, None]).T.contiguous()
            right = between[second].T.contiguous()
            pairs = left.index_select(0, u).mul_(right.index_select(0, v))
            pairs.addcmul_(left.index_select(0, v), right.index_select(0, u))
            M.index_add_(0, owner, (self._sums @ pairs).T.contiguous())


class Dense:
    """The rows and columns of M that belong to `owners`, from PAP."""

    def __init__(
        self, entries: Entries, owners: np.ndarray, n: int, m: int, device: torch.device
    ) -> None:
        # An entry off the diagonal counts twice, and a pair of these owners is met twice.
        mine = np.isin(entries.owner, owners)
        values = entries.value * np.where(entries.i == entries.j, 1, 2) / (1 + mine)
        pattern, places = np.unique(entries.i * n + entries.j, return_inverse=True)
        A = csr_array((values, (entries.owner, places)), (m, len(pattern)))
        sparse_entries = entries.where(mine).mirrored()
        rows = owners.searchsorted(sparse_entries.owner) * n + sparse_entries.i
        stack = csr_array((sparse_entries.value, (rows, sparse_entries.j)), (len(owners) * n, n))
        step = 1 + _CHUNK // n**2
        self._A, self._pattern = _matrix(A, device), torch.from_numpy(pattern).to(device)
        self._chunks = [
            (
                torch.from_numpy(owners[k : k + step]).to(device),
                _matrix(stack[k * n :][: step * n], device),
            )
            for k in range(0, len(owners), step)
        ]
        self.cost = _flops(stack) * n + len(owners) * (2.0 * n**3 + _flops(A))

    def add(self, M: Tensor, P: Tensor) -> None:
        for owners, stack in self._chunks:
            whole = (P @ (stack @ P).view(-1, *P.shape)).flatten(1)
            columns = self._A @ whole.T.contiguous().index_select(0, self._pattern)
            M.index_add_(0, owners, columns.T)
            M.index_add_(1, owners, columns)
