"""A sparse Jacobian by central differences, which move all variables of one colour together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.vector import Array
from torchopt2.derivatives.assembly import SparseDerivative, check_shape
from torchopt2.derivatives.pattern import SPARSE_FRACTION, find_pattern
from torchopt2.derivatives.products import Products
from torchopt2.linalg.saddle import NotSparse
from torchopt2.problems.differences import FiniteDifferences, refuse_many


class ColouredDifferences(FiniteDifferences):
    """Takes two calls for each colour, or if the Jacobian is dense for each variable.

    Args:
        pattern: Where the entries are expected. None has them searched for.
    """

    def __init__(
        self,
        layout: Layout,
        x0: Tensor,
        bounds: tuple[Tensor, Tensor] | None,
        pattern: csr_array | None,
    ) -> None:
        super().__init__(layout, x0, bounds)
        self._pattern, self._is_dense = pattern, False
        self._derivative: SparseDerivative | None = None

    def jacobian(self, function: Callable[[Array], Any], x: Array, values: Any, eps: float) -> Any:
        if not (self._is_dense or np.iscomplexobj(values)):
            try:
                return self._sparse(function, x, len(values), eps)
            except NotSparse:
                self._is_dense = True
        refuse_many(len(x))
        return super().jacobian(function, x, values, eps)

    def _sparse(
        self, function: Callable[[Array], Any], x: Array, rows: int, eps: float
    ) -> csr_array:
        self.steps = self._factors * eps ** (1 / 3) * np.maximum(abs(x), self._least)
        ahead, behind = (
            np.minimum(self.steps, room / 2) for room in (self._upper - x, x - self._lower)
        )

        def changes(seeds: Tensor) -> Tensor:  # their entries are at most 2
            each = [function(x + ahead * v) - function(x - behind * v) for v in seeds.numpy()]
            return torch.from_numpy(np.array(each, float))

        A = Products((rows, len(x)), changes, None, torch.from_numpy(x), eps ** (1 / 3))
        if self._derivative is None:
            pattern = find_pattern(A, SPARSE_FRACTION) if self._pattern is None else self._pattern
            if pattern is None:
                raise NotSparse
            self._derivative = SparseDerivative(check_shape(pattern, *A.shape))
        J = self._derivative.at(A)
        J.data /= np.where(ahead + behind > 0, ahead + behind, 1)[J.indices]
        # A variable that is small by chance needs a step that shows beside the others' terms.
        moduli, squares = abs(J), J.power(2).sum(0)
        reach = (moduli @ abs(x)) @ moduli / np.where(squares > 0, squares, np.inf)
        self._least = np.fmax(self._least, np.minimum(reach, abs(x).max()) / 100)
        return J
