"""What an LDLᵀ factorization would cost, found without the risk of running one.

Costs are nominal seconds of one processor core. They come from counts alone, never from a clock,
so that a problem always gets the same method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchopt2.core import memory

SPARSE = 7e-10  # for each square of a column's length, in a column-by-column factorization
_DENSE = 2e-11  # for each flop of a dense one
_PRODUCT, _COPY, _CALL = 6e-9, 2e-8, 6e-4  # in a stage: a product, an entry, and the stage itself
_SOLVE = 1.5e-8  # for each entry of a dense matrix: its assembly, and a dozen solves with it
_MOST_STAGES = 60
_MOST_PRODUCTS = 3e7  # in a stage, beside those that the matrix's own entries warrant


class Plan(NamedTuple):
    """Stages of pivots that share no entry, followed by a dense matrix.

    Attributes:
        stages: The pivots of each stage, and last those of the dense matrix.
        seconds: The cost of that.
        sparse_seconds: An estimate for a factorization that is sparse throughout.
    """

    stages: list[Any]
    seconds: float
    sparse_seconds: float


def banded_seconds(graph: csr_array) -> float:
    """Return a third of the cost within a narrow band. An order by least degree needs less yet."""
    degrees = np.diff(graph.indptr)
    dense = degrees > 10 * len(degrees) ** 0.5
    kept = np.flatnonzero((degrees > 2) & ~dense)  # a node's degree counts itself
    if not len(kept):
        return SPARSE * (dense.sum() + 2.0) ** 2 * len(degrees)
    graph = graph[kept][:, kept]
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return SPARSE / 3 * float(np.square(widths + dense.sum() + 2.0).sum())


def plan(graph: csr_array, enough: float, check: Callable[[], None]) -> Plan:
    """Eliminate sets of nodes of low degree, and find where to go on with a dense matrix.

    Args:
        graph: The symmetric pattern, with its diagonal.
        enough: The search ends once a sparse factorization is sure to cost less than this.
        check: Is called between stages, and may raise.
    """
    left, shuffle = np.arange(graph.shape[0]), np.random.default_rng(0)
    stages: list[Any] = []
    best, staged, sparse, most = Plan([], math.inf, math.inf), 0.0, 0.0, 4 * graph.nnz
    bound = math.inf
    for stage in range(1, _MOST_STAGES + 1):
        check()
        size, degrees = len(left), np.diff(graph.indptr)
        whole = staged + _DENSE * size**3 / 3 + _SOLVE * size**2
        if whole < best.seconds and memory.fits(2 * size**2 + 4 * graph.nnz):
            best = Plan([*stages, left], whole, math.inf)
        bound = min(bound, sparse + SPARSE * size**3 / 3)
        if size and not stage % 5:  # what is left of a mesh has a narrow band
            bound = min(bound, sparse + banded_seconds(graph))
        if bound <= enough or not size or graph.nnz > 0.3 * size**2:
            break
        chosen = _independent(graph, degrees, shuffle.random(size))
        products = float(np.square(degrees[chosen], dtype=float).sum())
        staged += _PRODUCT * products + _COPY * graph.nnz + _CALL
        stuck = chosen.sum() < 0.02 * size and graph.nnz > most + 1e6
        if (
            products > most + _MOST_PRODUCTS
            or stuck
            or (staged > best.seconds and graph.nnz > most)
        ):
            break
        rest = np.flatnonzero(~chosen)
        links, sparse = graph[chosen][:, rest], sparse + SPARSE * products
        graph = graph[rest][:, rest] + links.T.tocsr() @ links
        stages.append(left[chosen])
        left = left[rest]
    return best._replace(sparse_seconds=bound)


def _independent(graph: csr_array, degrees: Any, noise: Any) -> Any:
    """Return nodes of low degree of which no two are neighbours, nearly as many as can be."""
    ranks, chosen = degrees + noise, np.zeros(len(degrees), bool)
    free = degrees <= max(np.quantile(degrees, 0.4), 1.5 * degrees.min())
    for _ in range(3):
        ranks = np.where(free, ranks, math.inf)
        new = free & (ranks <= np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
        chosen |= new
        free &= ~(graph @ new)
    return chosen


def pattern(matrix: Any) -> csr_array:
    """Return the symmetric pattern, with its diagonal, of a matrix or of one triangle of it."""
    ones = csr_array(matrix).astype(bool)
    return csr_array(ones + ones.T + diags_array(np.ones(ones.shape[0], bool), dtype=bool))
