"""Finding where a matrix has entries, from far fewer products than it has columns.

A product with a group of columns is exactly zero in the rows that none of them touches. Each row
keeps a list of the blocks of columns that it may touch. A round divides the blocks by four, deals
them to a prime number of groups, and strikes out those whose group misses the row. With k entries
in a row that takes about 3k·log₂(n) products, in whatever order the columns come.
"""

from __future__ import annotations

from itertools import count as counting
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torchopt2.derivatives.colouring import Colouring
from torchopt2.derivatives.products import Products

SPARSE_FRACTION = 0.15
"""A matrix is worth treating as sparse if at most this fraction of its entries are not zero."""
LONGEST_ROW = 300
"""A matrix counts as dense if both its rows and its columns are longer than this on average."""
_FIRST_BLOCKS, _PARTS = 32, 4
_MOST_ENTRIES = 30_000_000


def find_pattern(A: Products, fraction: float = 1.0) -> csr_array | None:
    """Return the entries that are not zero, or None if they are too many or above this `fraction`
    of all. A dense matrix shows in one batch of products."""
    if A.right is None or (A.shape[0] < A.shape[1] and A.left is not None):
        pattern = find_pattern(A.T, fraction)
        return None if pattern is None else pattern.T.tocsr()
    (m, n), random = A.shape, np.random.default_rng(0)
    most = min(_MOST_ENTRIES, m * min(LONGEST_ROW, fraction * n))
    if m * n > most:
        chosen = random.choice(n, min(n, 8), replace=False)
        lengths = _touched(A, chosen, np.arange(len(chosen)), random).sum(1)
        if n * np.sort(lengths)[:6].mean() > most:  # a few columns may well be dense
            return None
    pattern = entries_of_rows(A, np.ones(m, bool))
    return None if pattern is None or pattern.nnz > most else pattern


def entries_of_rows(A: Products, wanted: Any) -> csr_array | None:
    """Return the pattern of the rows in a mask, or None if it has too many entries."""
    (m, n), random = A.shape, np.random.default_rng(1)
    rows, columns, long = np.zeros(0, int), np.zeros(0, int), np.flatnonzero(wanted)
    if len(long) > _FIRST_BLOCKS or A.left is None:
        rows, columns, long = _short_rows(A, np.arange(n), wanted, random)
    parts, crossing = [(rows, columns)], np.arange(n)
    if len(long) and A.left is not None:  # among long rows, most columns are short
        columns, rows, crossing = _short_rows(A.T, long, np.ones(n, bool), random)
        parts.append((rows, columns))
    if len(long) * len(crossing) > min(_MOST_ENTRIES, LONGEST_ROW * max(m, n)):
        return None
    parts.append((long.repeat(len(crossing)), np.tile(crossing, len(long))))
    rows, columns = map(np.concatenate, zip(*parts, strict=True))
    candidates = csr_array((np.ones(len(rows), bool), (rows, columns)), A.shape)
    # Rows that are not wanted would spoil any product from the left.
    colouring = Colouring(candidates, A, rows_alone=not wanted.all())
    candidates.data = colouring.evaluate(A)[0] != 0
    candidates.eliminate_zeros()
    return candidates


def _short_rows(A: Products, among: Any, wanted: Any, random: Any) -> tuple[Any, Any, Any]:
    """Return the rows and columns of possible entries `among` some columns, and the rows that have
    too many to be followed."""
    width, places = 1, np.arange(len(among))
    while len(among) > _FIRST_BLOCKS * width:
        width *= _PARTS
    blocks, rows = np.nonzero(_touched(A, among, places // width, random) & wanted)
    long, used = np.zeros(len(wanted), bool), set[int]()
    while width > 1 and len(rows):
        lengths = np.bincount(rows, minlength=len(wanted))
        usual = min(np.quantile(lengths[lengths > 0], 0.9), LONGEST_ROW)
        count = _new_prime(int(3 * usual), used)
        long |= (lengths > count) | (len(rows) > _MOST_ENTRIES)
        width, short = width // _PARTS, ~long[rows]
        rows = rows[short].repeat(_PARTS)
        blocks = (_PARTS * blocks[short, None] + np.arange(_PARTS)).ravel()
        rows, blocks = (index[blocks * width < len(among)] for index in (rows, blocks))
        kept = _touched(A, among, places // width % count, random)[blocks % count, rows]
        rows, blocks = rows[kept], blocks[kept]
    return rows, among[blocks], np.flatnonzero(long)


def _touched(A: Products, columns: Any, groups: Any, random: Any) -> Any:
    """Return for each group of these columns which rows it touches."""
    numbers = np.full(A.shape[1], -1)
    numbers[columns] = groups
    weights = random.uniform(1, 2, A.shape[1])  # so that entries do not cancel
    batches = A.of_groups(numbers, groups.max() + 1, weights)
    return np.concatenate([(images != 0).cpu().numpy() for _, images in batches])


def _new_prime(least: int, used: set[int]) -> int:
    """Return one that the last rounds have not used, since it would confuse the same blocks."""
    for number in counting(max(least, 5)):
        if number not in used and all(number % k for k in range(2, int(number**0.5) + 1)):
            break
    if len(used) > 1:
        used.clear()
    used.add(number)
    return number
