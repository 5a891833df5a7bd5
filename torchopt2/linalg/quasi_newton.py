"""BFGS approximations H of an inverse Hessian, kept in a dict of tensors that can be saved.

The limited-memory one has the compact form of Byrd, Nocedal and Schnabel. With the pairs as rows
of S and Y, R the upper triangle of SYᵀ in order of age, and D its diagonal,

    H g = γ g + Sᵀ R⁻ᵀ((D + γ YYᵀ) p - γ Y g) - γ Yᵀ p,    where p = R⁻¹ S g.

So a product costs two matrix products, where the two-loop recursion costs four vector operations
for every pair. R⁻¹ and YYᵀ change by one row and column, and are kept on the host.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.scalars import read
from torchopt2.core.vector import Array, host


@dataclass(frozen=True)
class Pair:
    """A step s and the change y in the gradient over it, with s·y > 0."""

    s: Tensor
    y: Tensor
    sy: float
    yy: float

    @classmethod
    def of(cls, s: Tensor, y: Tensor) -> Pair | None:
        sy, yy = read([s.dot(y), y.dot(y)])
        return cls(s, y, sy, yy) if 0 < sy < math.inf and 0 < yy < math.inf else None


def learn_dense(pair: Pair, state: dict[str, Any], *, self_scaling: bool) -> None:
    """Update `state["inverse"]` in place."""
    if "inverse" not in state:
        state["inverse"] = torch.diag(torch.full_like(pair.s, pair.sy / pair.yy))
    inverse = state["inverse"]
    mapped = inverse @ pair.y
    ratio = float(pair.y.dot(mapped)) / pair.sy
    # BFGS is slow to mend a matrix that is too small, so that one is scaled up first.
    scale = 1 / ratio if self_scaling and 0 < ratio < 1 else 1.0
    other = mapped.add_(pair.s, alpha=-(1 / scale + ratio) / 2).div_(pair.sy)
    inverse.addr_(pair.s, other, beta=scale, alpha=-scale).addr_(other, pair.s, alpha=-scale)


class Limited:
    """A view of the limited-memory matrix in `state`, which it changes in place."""

    def __init__(self, state: dict[str, Any], like: Tensor, history: int | None) -> None:
        if "pairs" not in state:
            # By default, as many pairs as stay in a processor's cache.
            size = history or min(100, max(10, (1 << 17) // len(like)))
            small = torch.zeros((2 * size + 3, size), dtype=torch.float64, device="cpu")
            state.update(
                pairs=like.new_zeros((2 * size, len(like))), pair_products=small, pair_count=0
            )
        state["pair_products"] = state["pair_products"].cpu()
        self._state, self._size = state, len(state["pairs"]) // 2

    def learn(self, pair: Pair) -> None:
        slot = self._store(pair)
        self._link(slot, pair, self._products(pair.y))

    def multiply(self, rows: Tensor) -> Tensor:
        """Return H times a vector, or times each row."""
        weights = torch.from_numpy(self._weights(self._products(rows))).to(rows)
        if rows.dim() == 1:
            return torch.addmv(rows, self._pairs().T, weights, beta=self._state["pair_scale"])
        return torch.addmm(rows, weights, self._pairs(), beta=self._state["pair_scale"])

    def multiply_from(self, first: Callable[[Tensor], Tensor], vector: Tensor) -> Tensor:
        """Return H times a vector, where the updates begin from γ times the matrix `first`."""
        (inverse, _, sy), S, Y = self._small(), self._pairs()[0::2], self._pairs()[1::2]
        p = inverse @ host(S @ vector)
        inner = (
            first(torch.addmv(vector, Y.T, vector.new_tensor(p), alpha=-1))
            * self._state["pair_scale"]
        )
        return inner.addmv_(S.T, vector.new_tensor((sy * p - host(Y @ inner)) @ inverse))

    def descend(self, gradient: Tensor, pair: Pair | None) -> Tensor:
        """Learn from the pair that led to this gradient from the last one given, and return
        -H·gradient. The products with the two gradients yield those with y."""
        slot = None if pair is None else self._store(pair)
        products = self._products(gradient)
        previous = self._state["pair_products"].numpy()[-2:, : len(products)].T
        if slot is not None and pair is not None:
            self._link(slot, pair, products - previous)
        previous[:] = products
        weights = torch.from_numpy(self._weights(products)).to(gradient)
        return torch.addmv(
            gradient, self._pairs().T, weights, beta=-self._state["pair_scale"], alpha=-1
        )

    def _pairs(self) -> Tensor:
        pairs, count = self._state["pairs"], self._state["pair_count"]
        return pairs if count >= self._size else pairs[: 2 * count]

    def _products(self, vectors: Tensor) -> Array:
        """Return the inner products with each s and y, in the last two dimensions."""
        pairs = self._pairs()
        products = pairs @ vectors if vectors.dim() == 1 else vectors @ pairs.T
        return host(products).reshape(*vectors.shape[:-1], -1, 2)

    def _small(self) -> tuple[Array, Array, Array]:
        """Return views of R⁻¹, YYᵀ and D."""
        small, size = self._state["pair_products"].numpy(), self._size
        k = min(self._state["pair_count"], size)
        return small[:k, :k], small[size : size + k, :k], small[-3, :k]

    def _store(self, pair: Pair) -> int:
        state, slot = self._state, self._state["pair_count"] % self._size
        state["pairs"][2 * slot], state["pairs"][2 * slot + 1] = pair.s, pair.y
        state.update(pair_count=state["pair_count"] + 1, pair_scale=pair.sy / pair.yy)
        return slot

    def _link(self, slot: int, pair: Pair, products: Array) -> None:
        (inverse, yy, sy), (with_s, with_y) = self._small(), products.T
        inverse[slot], inverse[:, slot] = 0.0, 0.0
        inverse[:, slot] = -(inverse @ with_s) / pair.sy
        yy[slot], yy[:, slot] = with_y, with_y
        inverse[slot, slot], yy[slot, slot], sy[slot] = 1 / pair.sy, pair.yy, pair.sy

    def _weights(self, products: Array) -> Array:
        (inverse, yy, sy), scale = self._small(), self._state["pair_scale"]
        p = products[..., 0] @ inverse.T
        weights = np.empty_like(products)
        weights[..., 0] = (sy * p + scale * (p @ yy - products[..., 1])) @ inverse
        weights[..., 1] = -scale * p
        return weights.reshape(*products.shape[:-2], -1)


def limited_sr1(
    x: Tensor, gradient: Tensor, history: int, state: dict[str, Any]
) -> Callable[[Tensor], Tensor]:
    """Record a point, and return the product with the SR1 matrix of the last steps.

    Unlike BFGS it may be indefinite, as the Hessian of one term of a sum often is."""
    for key, new in (("points", x), ("gradients", gradient)):
        state[key] = torch.cat([state[key][-history:], new[None]]) if key in state else new[None]
    rows, weights = x.new_zeros((0, len(x))), x.new_zeros(0)
    steps, changes = state["points"].diff(dim=0), state["gradients"].diff(dim=0)
    scale = float((steps[-1:] * changes[-1:]).sum()) / (2 * float(steps[-1:].square().sum()) or 1.0)
    for s, y in zip(steps, changes, strict=True):
        error = y - scale * s - (weights * (rows @ s)) @ rows
        if abs(product := float(error.dot(s))) > 1e-2 * norm(error) * norm(s):
            rows = torch.cat([rows, error[None]])
            weights = torch.cat([weights, x.new_tensor([1 / product])])
    return lambda v: scale * v + (weights * (rows @ v)) @ rows
