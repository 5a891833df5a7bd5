"""The second-order cone, plain and rotated."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.symmetric import Function, SymmetricBatch, SymmetricScaling

_WIDEST_BLOCK = 8  # rows, up to which WᵀW is a dense block of the Newton system


class SecondOrderBatch(SymmetricBatch):
    """Cones in the plain form. Their errors are measured in the rotated one, 2pq >= |z|², which is
    like a matrix with p and q on its diagonal."""

    position = 2

    @property
    def is_expanded(self) -> bool:  # type: ignore[override]
        return self.width > _WIDEST_BLOCK

    def eigenvalues(self, x: Tensor) -> Tensor:
        radius = torch.linalg.vector_norm(x[..., 1:], dim=-1, keepdim=True)
        return torch.cat([x[..., :1] - radius, x[..., :1] + radius], -1)

    def map(self, function: Function, x: Tensor) -> Tensor:
        radius = torch.linalg.vector_norm(x[..., 1:], dim=-1, keepdim=True)
        low, high = function(x[..., :1] - radius), function(x[..., :1] + radius)
        factor = (high - low) / (2 * radius).masked_fill(radius == 0, 1)
        return torch.cat([(low + high) / 2, factor * x[..., 1:]], -1)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        rest = a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:]
        return torch.cat([(a * b).sum(-1, keepdim=True), rest], -1)

    def divide(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the u whose Jordan product with x is v."""
        first = x[..., :1] * v[..., :1] - (x[..., 1:] * v[..., 1:]).sum(-1, keepdim=True)
        first = first / self.eigenvalues(x).prod(-1, keepdim=True)
        return torch.cat([first, (v[..., 1:] - first * x[..., 1:]) / x[..., :1]], -1)

    def quadratic(self, x: Tensor) -> Function:
        """Return the quadratic representation of x."""
        twice, mirror = 2 * x, self.eigenvalues(x).prod(-1, keepdim=True) * self._signs
        return lambda v: ((x * v).sum(-1, keepdim=True) * twice).addcmul_(mirror, v)

    @cached_property
    def _signs(self) -> Tensor:
        signs = [-1.0] + [1.0] * (self.width - 1)
        return torch.tensor(signs, dtype=torch.float64, device=self.device)

    def scaling(self, s: Tensor, y: Tensor) -> SecondOrderScaling:
        return SecondOrderScaling(self, s, y)

    def diagonal_rows(self) -> NDArray[np.int64]:
        return np.array([np.arange(self.width) == 1, np.arange(self.width) > 0], int)


class SecondOrderScaling(SymmetricScaling):
    """W is symmetric."""

    _batch: SecondOrderBatch

    def __init__(self, batch: SecondOrderBatch, s: Tensor, y: Tensor) -> None:
        self._batch, root = batch, batch.quadratic(batch.map(torch.sqrt, s))
        self._w = root(batch.map(torch.rsqrt, root(y)))
        self._apply = batch.quadratic(batch.map(torch.sqrt, self._w))
        self.point = self._apply(y)
        self._whiten = batch.quadratic(batch.map(torch.rsqrt, self.point))

    @cached_property
    def _invert(self) -> Function:
        return self._batch.quadratic(self._batch.map(torch.rsqrt, self._w))

    @cached_property
    def _square(self) -> Function:
        return self._batch.quadratic(self._w)

    def apply(self, v: Tensor) -> Tensor:
        return self._apply(v)

    def invert(self, v: Tensor) -> Tensor:
        return self._invert(v)

    def square(self, v: Tensor) -> Tensor:
        return self._square(v)

    def divide(self, v: Tensor) -> Tensor:
        return self._batch.divide(self.point, v)

    def relative(self, v: Tensor) -> Tensor:
        return self._whiten(v)

    def expansion(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the d, u and v with WᵀW = diag(d) + uuᵀ - vvᵀ, from its two odd eigenvectors."""
        low, high = self._batch.eigenvalues(self._w).split(1, -1)
        axis = torch.nn.functional.normalize(self._w[:, 1:], dim=-1, eps=1e-300)
        u, v = (torch.nn.functional.pad(tail, (1, 0), value=1.0) for tail in (axis, -axis))
        half = (high - low) / 2
        return (low * high).expand_as(u), (high * half).sqrt() * u, (low * half).sqrt() * v


class SecondOrder(Cone):
    """`size` rows (t, z) with |z| <= t."""

    _batch, _least_size = SecondOrderBatch, 1


class RotatedSecondOrder(Cone):
    """`size` rows (t, u, z) with |z|² <= 2tu, and t and u at least 0."""

    _batch, _least_size = SecondOrderBatch, 2


def rotation(first: NDArray[np.int64], size: int) -> scipy.sparse.csr_array:
    """Return the map between plain and rotated second-order cones that begin at the rows `first`.
    It is its own inverse."""
    diagonal, half = np.ones(size), np.full(2 * len(first), math.sqrt(0.5))
    diagonal[first], diagonal[first + 1] = math.sqrt(0.5), -math.sqrt(0.5)
    crossed = (half, (np.r_[first, first + 1], np.r_[first + 1, first]))
    return (
        scipy.sparse.coo_array(crossed, (size, size)) + scipy.sparse.diags_array(diagonal)
    ).tocsr()
