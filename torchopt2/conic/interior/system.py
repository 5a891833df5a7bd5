"""The matrices of Newton's method on one posed problem, which do not change with b and c."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchopt2.conic.cones.product import ProductCone
from torchopt2.conic.standard import StandardForm
from torchopt2.linalg.kkt import Direct
from torchopt2.linalg.ldl import LDL


def block_entries(cone: ProductCone) -> int:
    """Return the number of entries in the dense blocks."""
    dense = (batch for batch in cone.batches if batch.width > 1 and not batch.is_expanded)
    return sum(batch.count * batch.width**2 for batch in dense)


class Systems:
    """Makes each system at its first use, and keeps it while the problem's matrices stay."""

    def __init__(self) -> None:
        self._data: Any = None
        self._made: dict[bool, Direct] = {}
        self._analyses: dict[bool, LDL] = {}

    def pose(self, data: StandardForm, check: Callable[[], None]) -> None:
        """Turn to this problem. `check` is called in a long factorization, and may raise."""
        if self._data is None or self._data.A is not data.A or self._data.P is not data.P:
            self._made = {}
            vars(self).pop("matrix", None)
        self._data, self._check = data, check
        for ldl in self._analyses.values():
            ldl.watch(check)

    @cached_property
    def matrix(self) -> csr_array:
        """[[P, Aᵀ], [A, 0]]."""
        data = self._data
        (m, n), A = data.A.shape, data.A.tocoo()
        parts = [(A.data, A.col, n + A.row), (A.data, n + A.row, A.col)]
        if data.P is not None:
            parts.append(((P := data.P.tocoo()).data, P.row, P.col))
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((values, places), (m + n, m + n))

    def direct(self, blocks: bool = False) -> Direct:
        """Return the system with a diagonal for the rows, or with the `blocks` of the cones."""
        data = self._data
        blocks = blocks and not data.cone.linear
        if blocks not in self._made:
            pattern, further = _pattern(data) if blocks else (((), ()), ())
            system = Direct(
                data.A, data.P, self._check, pattern, further, self._analyses.get(blocks)
            )
            self._made[blocks], self._analyses[blocks] = system, system.ldl
        return self._made[blocks]


def _pattern(data: StandardForm) -> tuple[np.ndarray, list[float]]:
    """A small cone is a dense block. A large second-order cone is a diagonal and two terms of rank
    one, each with an unknown of its own (Domahidi, Chu and Boyd, 2013)."""
    pattern, further = [np.zeros((2, 0), int)], list[float]()
    for start, batch in zip(data.cone.starts(), data.cone.batches, strict=True):
        if batch.is_expanded:
            rows = np.arange(batch.count * batch.width)
            for sign in (1.0, -1.0):
                unknowns = len(data.b) + len(further) + rows // batch.width
                pattern.append(np.array([start + rows, unknowns]))
                further += [sign] * batch.count
        else:
            offsets = start + batch.width * np.arange(batch.count)
            places = np.array(np.triu_indices(batch.width, 1))[:, None] + offsets[:, None]
            pattern.append(places.reshape(2, -1))
    return np.concatenate(pattern, 1), further
