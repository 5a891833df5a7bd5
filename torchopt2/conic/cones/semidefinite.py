"""The cone of positive semidefinite matrices."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.symmetric import Function, SymmetricBatch, SymmetricScaling
from torchopt2.core.flat import noise_like
from torchopt2.linalg.lanczos import lanczos
from torchopt2.prox.spectral import positive_part

_LARGE, _PLAINLY = 500, 1e-3


class MatrixBatch(SymmetricBatch):
    """Matrices, each as the rows that `packed` gives."""

    position = 3

    def __init__(self, count: int, order: int, device: torch.device) -> None:
        super().__init__(count, order, device)
        self.width, self.degree = order * (order + 1) // 2, order
        self._is_tiny = count * order**4 <= 30_000

    @cached_property
    def _upper(self) -> Tensor:
        rows, columns = torch.triu_indices(self.order, self.order, device=self.device)
        return columns.add_(rows, alpha=self.order)

    @cached_property
    def _places(self) -> Tensor:
        indices = torch.arange(self.order, device=self.device)
        places = (indices * self.order - indices * (indices + 1) // 2)[:, None] + indices
        return torch.minimum(places, places.T)

    @cached_property
    def _weights(self) -> Tensor:
        weights = torch.full((self.width,), math.sqrt(2), dtype=torch.float64, device=self.device)
        return weights.index_fill_(0, self._places.diagonal(), 1)

    @cached_property
    def _unpacking(self) -> Tensor:
        """For a tiny order, the map to a flat matrix: one product is faster than any indexing."""
        return (1 / self._weights).diag()[:, self._places.view(-1)]

    @cached_property
    def _packing(self) -> Tensor:
        return self._unpacking.T.contiguous()

    def matrix(self, x: Tensor) -> Tensor:
        if self._is_tiny:
            return (x @ self._unpacking).view(*x.shape[:-1], self.order, self.order)
        return _pick(x / self._weights, self._places.view(-1)).unflatten(-1, self._places.shape)

    def vector(self, matrix: Tensor) -> Tensor:
        if self._is_tiny:
            return matrix.flatten(-2) @ self._packing
        return _pick(matrix.flatten(-2), self._upper).mul_(self._weights)

    def eigenvalues(self, x: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(self.matrix(x))

    def map(self, function: Function, x: Tensor) -> Tensor:
        values, Q = torch.linalg.eigh(self.matrix(x))
        return self.vector((Q * function(values)[..., None, :]) @ Q.mT)

    def outside(self, x: Tensor, dual: bool = False) -> tuple[Tensor, float]:
        """A large matrix that is plainly outside is not decomposed. It gets the multiple of the
        identity that Lanczos estimates its lowest eigenvalue to be."""
        if not bool(x.any()):
            return x, 0.0
        matrix = self.matrix(x)
        if self.order > _LARGE:
            lows = x.new_tensor([_lowest(member) for member in matrix])[:, None]
            if bool((lows < -_PLAINLY * x.abs().amax(1, keepdim=True)).all()):
                places = self._places.diagonal().expand(len(x), -1)
                return torch.zeros_like(x).scatter_(1, places, lows.expand_as(places)), float(
                    lows.min()
                )
        if not bool(torch.linalg.cholesky_ex(matrix.mT).info.any()):
            return torch.zeros_like(x), 0.0
        values, Q = torch.linalg.eigh(matrix)
        return -self.vector(positive_part(-values.flip(-1), Q.flip(-1))), min(
            0.0, float(values.min())
        )

    def largest_entry(self, x: Tensor) -> float:
        return float((x / self._weights).abs().max())

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        whole = self.matrix(a) @ self.matrix(b)
        return self.vector(whole + whole.mT) / 2

    def scaling(self, s: Tensor, y: Tensor) -> MatrixScaling:
        return MatrixScaling(self, s, y)

    def diagonal_rows(self) -> Any:
        indices = np.arange(self.order)
        return triangle_rows(self.order, indices, indices)[np.array(np.triu_indices(self.order))]


class MatrixScaling(SymmetricScaling):
    """Wy is RᵀYR, with the R that makes λ diagonal. It needs no root of a near-singular matrix."""

    _batch: MatrixBatch

    def __init__(self, batch: MatrixBatch, s: Tensor, y: Tensor) -> None:
        self._batch = batch
        left, right = (torch.linalg.cholesky(batch.matrix(v)) for v in (s, y))
        both = right.mT @ left
        squares, V = torch.linalg.eigh(both.mT @ both)
        if not bool((squares > 0).all()):
            raise torch.linalg.LinAlgError("the point has left the cone")
        values = squares.sqrt()[:, None]
        self._R, self._inverse = left @ V / values.sqrt(), right @ (both @ V) / values**1.5
        self.point = batch.vector(values[:, 0].diag_embed())
        ones = batch.vector(torch.ones_like(V))
        self._means = batch.vector((values + values.mT) / 2) / ones
        self._products = batch.vector((values * values.mT).sqrt()) / ones

    def _congruent(self, T: Tensor, v: Tensor) -> Tensor:
        return self._batch.vector(T @ self._batch.matrix(v) @ T.mT)

    def apply(self, v: Tensor) -> Tensor:
        return self._congruent(self._R.mT, v)

    def invert(self, v: Tensor) -> Tensor:
        return self._congruent(self._inverse, v)

    def transpose(self, v: Tensor) -> Tensor:
        return self._congruent(self._R, v)

    def invert_transpose(self, v: Tensor) -> Tensor:
        return self._congruent(self._inverse.mT, v)

    @cached_property
    def _w(self) -> Tensor:
        return self._R @ self._R.mT

    def square(self, v: Tensor) -> Tensor:
        return self._congruent(self._w, v)

    def divide(self, v: Tensor) -> Tensor:
        return v / self._means

    def relative(self, v: Tensor) -> Tensor:
        return v / self._products

    def weights(self) -> Tensor:
        """Return the P for which (WᵀW)⁻¹V is PVP."""
        return self._inverse @ self._inverse.mT


class PSD(Cone):
    """Positive semidefinite matrices of order `size`. The rows are the upper triangle, row by row,
    with the entries off the diagonal multiplied by √2."""

    _batch, _least_size = MatrixBatch, 1

    @property
    def rows(self) -> int:
        return self.size * (self.size + 1) // 2


def packed(matrix: Any) -> Any:
    """Return a symmetric matrix, or a stack of them, as a `PSD` cone's rows in a NumPy array."""
    matrix = _array(matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"matrix must be square, got shape {matrix.shape}")
    i, j = np.triu_indices(matrix.shape[-1])
    return matrix[..., i, j] * np.where(i == j, 1, np.sqrt(2))


def unpacked(rows: Any) -> Any:
    """Return the symmetric matrix that the rows of a `PSD` cone hold, as a NumPy array."""
    rows = _array(rows)
    order = math.isqrt(2 * rows.size)
    if rows.shape != (order * (order + 1) // 2,):
        raise ValueError(f"rows must be those of one PSD cone, got shape {rows.shape}")
    i, j = np.indices((order, order))
    return rows[triangle_rows(order, i, j)] / np.where(i == j, 1, np.sqrt(2))


def _array(value: Any) -> Any:
    return np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)


def triangle_rows(order: Any, i: Any, j: Any) -> Any:
    """Return the rows of a `PSD` cone that hold the entries (i, j), of either triangle."""
    low, high = np.minimum(i, j).astype(np.int64), np.maximum(i, j)
    return low * order - low * (low + 1) // 2 + high


def triangle_entries(order: int, rows: Any) -> tuple[Any, Any]:
    """Return the entries (i, j) with i <= j that these rows of a `PSD` cone hold."""
    diagonal = triangle_rows(order, np.arange(order), np.arange(order))
    i = np.searchsorted(diagonal, rows, "right") - 1
    return i, i + rows - diagonal[i]


def _lowest(matrix: Tensor) -> float:
    *_, space = lanczos(matrix.matmul, noise_like(matrix[0], 0), 12)
    return float(np.linalg.eigvalsh(space.T)[0])


def _pick(x: Tensor, places: Tensor) -> Tensor:
    """Index the last dimension, by the calls that are fastest on a CPU."""
    if x.numel() == x.shape[-1]:
        return x.reshape(-1).index_select(0, places).view(*x.shape[:-1], -1)
    return x.gather(-1, places.expand(*x.shape[:-1], -1))
