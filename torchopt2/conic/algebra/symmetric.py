"""Symmetric cones as the solvers see them: batches of equal size, each with its Jordan algebra.

A point has eigenvalues, which are at least zero inside the cone. Projections, barrier proxes and
scalings are all functions of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.flat import noise_like
from torchopt2.linalg.lanczos import lanczos
from torchopt2.prox.spectral import positive_part

Function = Callable[[Tensor], Tensor]
_LARGE, _PLAINLY = 500, 1e-3


class ConeBatch:
    """`count` cones of `width` rows each, as the last two dimensions. The base is half-lines."""

    def __init__(self, count: int, order: int, device: torch.device) -> None:
        self.count, self.order, self.width, self.degree = count, order, order, 1

    def eigenvalues(self, x: Tensor) -> Tensor:
        return x

    def map(self, function: Function, x: Tensor) -> Tensor:
        """Apply a function to the eigenvalues."""
        return function(x)

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        """Return the nearest point of the cone, or of its dual."""
        return self.map(torch.relu, x)

    def excess(self, x: Tensor, scales: Tensor, dual: bool = False) -> Tensor:
        """Return how far x is outside, for an x that has been divided by its `scales`."""
        return self.outside(x)[0]

    def outside(self, x: Tensor, dual: bool = False) -> tuple[Tensor, float]:
        """Return x less its projection, and its lowest eigenvalue or else 0 if that is positive."""
        return self.map(lambda v: v.clamp(max=0), x), min(0.0, float(self.eigenvalues(x).min()))

    def largest_entry(self, x: Tensor) -> float:
        return float(x.abs().max())

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def divide(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the u whose Jordan product with x is v."""
        return v / x

    def quadratic(self, x: Tensor, v: Tensor) -> Tensor:
        """Apply the quadratic representation of x to v, which for matrices is xvx."""
        return x * x * v


class SecondOrderBatch(ConeBatch):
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
        first = x[..., :1] * v[..., :1] - (x[..., 1:] * v[..., 1:]).sum(-1, keepdim=True)
        first = first / self.eigenvalues(x).prod(-1, keepdim=True)
        return torch.cat([first, (v[..., 1:] - first * x[..., 1:]) / x[..., :1]], -1)

    def quadratic(self, x: Tensor, v: Tensor) -> Tensor:
        mirrored = torch.cat([v[..., :1], -v[..., 1:]], -1)
        determinant = self.eigenvalues(x).prod(-1, keepdim=True)
        return 2 * (x * v).sum(-1, keepdim=True) * x - determinant * mirrored


class MatrixBatch(ConeBatch):
    def __init__(self, count: int, order: int, device: torch.device) -> None:
        self.count, self.order, self.degree = count, order, order
        self.width, self._device = order * (order + 1) // 2, device
        self._is_tiny = count * order**4 <= 30_000

    @cached_property
    def _upper(self) -> Tensor:
        rows, columns = torch.triu_indices(self.order, self.order, device=self._device)
        return columns.add_(rows, alpha=self.order)

    @cached_property
    def _places(self) -> Tensor:
        own = torch.arange(self.order, device=self._device)
        places = (own * self.order - own * (own + 1) // 2)[:, None] + own
        return torch.minimum(places, places.T)

    @cached_property
    def _weights(self) -> Tensor:
        weights = torch.full((self.width,), math.sqrt(2), dtype=torch.float64, device=self._device)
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
            lows = x.new_tensor([_lowest(own) for own in matrix])[:, None]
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

    def divide(self, x: Tensor, v: Tensor) -> Tensor:
        values, Q = torch.linalg.eigh(self.matrix(x))
        means = (values[..., None] + values[..., None, :]) / 2
        return self.vector(Q @ (Q.mT @ self.matrix(v) @ Q / means) @ Q.mT)

    def quadratic(self, x: Tensor, v: Tensor) -> Tensor:
        outer = self.matrix(x)
        return self.vector(outer @ self.matrix(v) @ outer)


def _lowest(matrix: Tensor) -> float:
    *_, space = lanczos(matrix.matmul, noise_like(matrix[0], 0), 12)
    return float(np.linalg.eigvalsh(space.T)[0])


def _pick(x: Tensor, places: Tensor) -> Tensor:
    """Index the last dimension, by the calls that are fastest on a CPU."""
    if x.numel() == x.shape[-1]:
        return x.reshape(-1).index_select(0, places).view(*x.shape[:-1], -1)
    return x.gather(-1, places.expand(*x.shape[:-1], -1))
