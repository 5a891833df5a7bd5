"""Problems that are written once, for torch, NumPy and CasADi alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch


class Algebra:
    """Operations on vectors that the libraries spell differently. The others are `library`'s."""

    def __init__(self, library: Any) -> None:
        self._library = library

    def __getattr__(self, name: str) -> Any:
        return getattr(self._library, name)

    def constant(self, values: Any) -> Any:
        return torch.from_numpy(values) if self._library is torch else values

    def take(self, x: Any, index: Any) -> Any:
        return x[index.tolist() if self._is_casadi else self.constant(index)]

    def total(self, x: Any) -> Any:
        return self._library.sum1(x) if self._is_casadi else x.sum()

    def add_at(self, size: int, index: Any, values: Any) -> Any:
        """Return the sums of the values that have each index."""
        if self._library is torch:
            return values.new_zeros(size).index_add(0, self.constant(index), values)
        count = len(index)
        ones = scipy.sparse.csc_matrix((np.ones(count), (index, np.arange(count))), (size, count))
        return (self._library.DM(ones) if self._is_casadi else ones) @ values

    def join(self, parts: Sequence[Any]) -> Any:
        if self._is_casadi:
            return self._library.vertcat(*parts)
        return self._library.concatenate(parts)

    @property
    def _is_casadi(self) -> bool:
        return self._library.__name__ == "casadi"


class Program(NamedTuple):
    """`terms(x, algebra)` gives the objective, and lists of the inequalities and the equalities."""

    terms: Callable[[Any, Algebra], tuple[Any, list[Any], list[Any]]]
    x0: Any
    lower: Any
    upper: Any


class Fit(NamedTuple):
    """`residual(x, algebra)` gives a vector."""

    residual: Callable[[Any, Algebra], Any]
    x0: Any
    loss: str = "linear"
    bounds: tuple[float, float] = (-np.inf, np.inf)


def pieces(x: Any, *sizes: int) -> list[Any]:
    ends = np.cumsum(sizes).tolist()
    return [x[end - size : end] for end, size in zip(ends, sizes, strict=True)]
