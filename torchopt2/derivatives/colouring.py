"""Reading all entries of a sparse matrix from a few products.

Columns that share no row get one colour, and one product gives them all (Curtis, Powell and Reid,
1974). A long row would need a colour for each of its entries, so long rows are read from products
with the transpose, or in a symmetric matrix from their columns.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array

from torchopt2.core.vector import Array, host
from torchopt2.derivatives.products import Products

_PASS = 4  # what one more pass through the function costs, in colours


class _Pass(NamedTuple):
    """Products on one side, and the entries that they give, sorted by colour.

    Attributes:
        places: Where each entry is among the images, laid end to end.
    """

    transposed: bool
    colours: Any
    groups: int
    entries: Any
    places: Any


class Colouring:
    """How to evaluate matrices of one pattern, with the products that A has.

    Args:
        rows_alone: The matrix may have further entries in the rows that the pattern leaves empty.

    Attributes:
        count: The products that one matrix takes.
        transposed: The last of them are products from the left.
    """

    def __init__(
        self, pattern: csr_array, A: Products, symmetric: bool = False, rows_alone: bool = False
    ) -> None:
        self._size, self._mirror, self._check = pattern.nnz, None, A.check
        rows, columns = pattern.tocoo().row.astype(int), pattern.indices.astype(int)
        self._index, self._shape = (rows, columns), pattern.shape
        if symmetric:
            long = _long_rows(rows, columns, pattern.shape[0])[1]
            parts = [(False, ~long[rows] & ~long[columns]), (False, long[columns])]
            read = np.where(long[rows] == long[columns], rows <= columns, long[columns])
            self._mirror = np.where(read, np.arange(len(rows)), np.lexsort((rows, columns)))
        else:
            from_left = np.full(len(rows), A.right is None)
            if A.right is not None and A.left is not None:
                cost, long = _long_rows(rows, columns, pattern.shape[0])
                other, tall = _long_rows(columns, rows, pattern.shape[1])
                from_left = long[rows] if cost < other or rows_alone else ~tall[columns]
            parts = [(False, ~from_left), (True, from_left)]
        self._passes = [self._coloured(*part) for part in parts if part[1].any()]
        self._passes = self._passes or [self._coloured(A.left is not None, np.zeros(0, bool))]
        self.count = sum(own.groups for own in self._passes)
        self.transposed = self._passes[-1].transposed

    def evaluate(self, A: Products, also: Array | None = None) -> tuple[Array, Array]:
        """Return the entries in the pattern's order, and the image of `also` on the last side."""
        values, image = np.zeros(self._size), np.zeros(0)
        for each in self._passes:
            side, extra = A.T if each.transposed else A, also if each is self._passes[-1] else None
            for first, images in side.of_groups(each.colours, each.groups, also=extra):
                offset = first * side.shape[0]
                start, end = np.searchsorted(each.places, [offset, offset + images.numel()])
                places = torch.as_tensor(each.places[start:end] - offset, device=images.device)
                values[each.entries[start:end]] = host(images.reshape(-1)[places])
                if first + len(images) > each.groups:
                    image = host(images[-1])
        return values if self._mirror is None else values[self._mirror], image

    def _coloured(self, transposed: bool, chosen: Any) -> _Pass:
        """Return the pass that reads the chosen entries."""
        order = slice(None, None, -1 if transposed else 1)
        (rows, columns), shape = self._index[order], self._shape[order]
        entries = np.flatnonzero(chosen)
        read, seeded = np.zeros(shape[0], bool), np.zeros(shape[1], bool)
        read[rows[entries]], seeded[columns[entries]] = True, True
        seen = read[rows] & seeded[columns]
        graph = csc_array((seen[seen], (rows[seen], columns[seen])), shape)
        colours = greedy(graph, self._check)
        places = colours[columns[entries]] * shape[0] + rows[entries]
        ranks = np.argsort(places)
        return _Pass(
            transposed, colours, colours.max(initial=-1) + 1, entries[ranks], places[ranks]
        )


def _long_rows(rows: Any, columns: Any, size: int) -> tuple[int, Any]:
    """Return a lower bound on the colours, and the rows to read from the left to make it least."""
    lengths = np.bincount(rows, minlength=size)
    longest = lengths.max(initial=0)
    best = longest, lengths > longest
    for limit in (0, *2 ** np.arange(int(longest).bit_length() - 1, 0, -1)):
        long = lengths > limit
        cost = lengths[~long].max(initial=0) + _PASS * bool(limit)
        if cost < best[0]:
            cost += np.bincount(columns[long[rows]]).max(initial=0)
            best = (cost, long) if cost < best[0] else best
    return best


def greedy(graph: csc_array, check: Callable[[], None]) -> Any:
    """Give each column the first colour that none of its rows has, and an empty one -1."""
    taken, rows, colours = [0] * graph.shape[0], graph.indices.tolist(), []
    for column, (start, end) in enumerate(pairwise(graph.indptr.tolist())):
        if not column % 10_000:
            check()
        touched = rows[start:end]
        used = reduce(or_, [taken[row] for row in touched], 0)  # a bit for each colour
        bit = ~used & (used + 1)
        for row in touched:
            taken[row] |= bit
        colours.append(bit.bit_length() - 1 if touched else -1)
    return np.array(colours, int)
