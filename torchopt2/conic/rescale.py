"""The units in which the solvers get a problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchopt2.conic.measure import Standard, largest
from torchopt2.core.vector import Array
from torchopt2.linalg.equilibrate import equilibrate, geometric_factors, scaled

_GAP = 1e3


class Factors(NamedTuple):
    """Factors for the rows and the columns, and the typical sizes of b and c after them.

    Attributes:
        shrunk: Some rows were taken to be loose, or some columns to be penalties.
    """

    rows: Array
    columns: Array
    primal: float = 1.0
    dual: float = 1.0
    shrunk: bool = False


def factors(data: Standard, shrink: bool) -> Factors:
    """Equilibrate a problem.

    With `shrink`, inequalities with a huge bound and columns with a huge cost are scaled down
    until those are ordinary. Otherwise a solver starts at their size, and loses the digits of
    everything else. That is a bet on their playing no part in the answer.
    """
    groups, counts = data.cone.groups(), np.diff(data.A.indptr)
    alone = np.bincount(groups)[groups] == 1
    # A row that is a bound has no say in its variable's scale, and then gets unit length.
    bounds = alone & (counts == 1)
    counted = np.where(bounds, -1, groups)
    if data.cone.linear:
        rows, columns = equilibrate(data.A, groups=counted)
    else:
        rows, columns = _unit_free(data.A, counted)
    penalties = _shrinking(columns * data.c, np.full(len(columns), shrink))
    columns, first = columns * penalties, data.A.indptr[:-1][bounds]
    rows[bounds] = 1 / np.abs(data.A.data[first] * columns[data.A.indices[first]])
    inequality = alone & (np.arange(len(groups)) >= data.cone.zeros)
    loose = _shrinking(rows * data.b, inequality & (data.b > 0) & shrink)
    rows, shrunk = rows * loose, bool((loose < 1).any() or (penalties < 1).any())
    return Factors(rows, columns, _typical(rows * data.b), _typical(columns * data.c), shrunk)


def _unit_free(A: csr_array, groups: Any) -> tuple[Array, Array]:
    """Ruiz's scaling keeps a trace of the given units. ABIP makes up for that only on linear
    programs, where it weighs the rows anew, so the others get the geometric scaling first."""
    (used,) = np.nonzero((groups >= 0) & (np.diff(A.indptr) > 0))
    sums = csr_array((np.ones(len(used)), (groups[used], used)), (groups.max() + 2, len(groups)))
    down, across = geometric_factors((sums @ A.power(2)).sqrt())
    rows, columns = equilibrate(scaled(A, down[groups], across), groups=groups)
    return rows * down[groups], columns * across


def _shrinking(values: Array, allowed: Array) -> Array:
    """Return factors that bring down the entries which a wide gap parts from the smaller ones.
    Data that spreads evenly over many decades is better left as it is."""
    sizes = np.sort(np.abs(values[values != 0]))
    sizes = sizes[(len(sizes) - 1) // 4 :]
    below = sizes[:-1][sizes[1:] > _GAP * sizes[:-1]]
    if not len(below):
        return np.ones(len(values))
    return below[0] / np.where(allowed, np.abs(values).clip(below[0]), below[0])


def _typical(values: Array) -> float:
    """The geometric mean of the entries that are not zero."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-12 * largest(sizes)]
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0
