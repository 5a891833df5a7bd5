"""Finding the constraint matrices of one block that are short sums of outer products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchopt2.conic.sdp.blocks import Entries
from torchopt2.core.vector import Array

_MOST_RANK = 8
_CHUNK = 1 << 22


class OuterProducts(NamedTuple):
    """An owner's matrix is Σ weight·vvᵀ, over its rows v of `vectors`."""

    owner: np.ndarray
    weight: Array
    vectors: csr_array


def low_rank(entries: Entries, order: int) -> OuterProducts:
    """Factorize those matrices that have at most a third as many factors as entries."""
    keys = np.unique(np.r_[entries.i, entries.j] + order * np.tile(entries.owner, 2))
    sizes, counts = np.bincount(keys // order), np.bincount(entries.owner)
    firsts = np.cumsum(sizes) - sizes
    i, j = (
        keys.searchsorted(entries.owner * order + v) - firsts[entries.owner] for v in entries[2:4]
    )
    products = [OuterProducts(np.zeros(0, int), np.zeros(0), csr_array((0, order)))]
    for size in np.unique(sizes[counts > sizes]):
        group = np.flatnonzero((sizes == size) & (counts > sizes))
        for owners in np.array_split(group, min(len(group), 1 + len(group) * size**2 // _CHUNK)):
            members, dense = np.isin(entries.owner, owners), np.zeros((len(owners), size, size))
            slots = owners.searchsorted(entries.owner[members])
            dense[slots, i[members], j[members]] = dense[slots, j[members], i[members]] = (
                entries.value[members]
            )
            values, vectors = _leading(dense)
            large = abs(values) > 1e-13 * abs(values).max(1, keepdims=True)
            rest = dense - (vectors * (values * large)[:, None]) @ vectors.swapaxes(1, 2)
            exact = abs(rest).max((1, 2)) <= 1e-13 * abs(dense).max((1, 2))
            short = large.sum(1) <= np.minimum(
                counts[owners] // 3, min(_MOST_RANK, 1 + order // 32)
            )
            slots, ranks = np.nonzero(large & (exact & short)[:, None])
            columns = keys[firsts[owners[slots], None] + np.arange(size)] % order
            rows = (
                vectors[slots, :, ranks].ravel(),
                columns.ravel(),
                size * np.arange(len(slots) + 1),
            )
            shape = len(slots), order
            products.append(
                OuterProducts(owners[slots], values[slots, ranks], csr_array(rows, shape))
            )
    owner, weight, vectors = zip(*products, strict=True)
    return OuterProducts(
        np.concatenate(owner), np.concatenate(weight), scipy.sparse.vstack(vectors, "csr")
    )


def _leading(matrices: Array) -> tuple[Array, Array]:
    """Return eigenpairs on a sketch of the range, which is all of it if the rank is low."""
    size = matrices.shape[-1]
    if size <= _MOST_RANK + 2:
        return np.linalg.eigh(matrices)
    sketch = np.random.default_rng(0).standard_normal((size, _MOST_RANK + 2))
    Q = np.linalg.qr(matrices @ sketch)[0]
    values, vectors = np.linalg.eigh(Q.swapaxes(1, 2) @ matrices @ Q)
    return values, Q @ vectors
