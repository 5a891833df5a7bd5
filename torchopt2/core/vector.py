"""Many tensors treated as one real vector, without flat copies."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchopt2.core.devices import widest_float
from torchopt2.core.ranks import Ranks, local, shard_count

Array = NDArray[np.float64]
Index = NDArray[np.integer]
Scalars = float | Sequence[float]
"""One factor for the whole vector, or one for each tensor."""

_SMALL, _PACKED = 1 << 13, 1 << 24
_WIDER = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


def host(tensor: Tensor) -> Array:
    if tensor._is_zerotensor():  # autograd gives these as the second derivative of abs
        return np.zeros(tensor.shape)
    return tensor.cpu().double().numpy()


def hosts(*tensors: Tensor) -> list[Array]:
    """Return several tensors of one device as `host` does, in a single transfer."""
    if tensors[0].is_cpu:
        return [host(t) for t in tensors]
    flat = host(torch.cat([t.reshape(-1) for t in tensors]))
    parts = np.split(flat, np.cumsum([t.numel() for t in tensors[:-1]]))
    return [part.reshape(t.shape) for part, t in zip(parts, tensors, strict=True)]


def from_host(array: Array, device: torch.device) -> Tensor:
    """Return an array as a tensor on a device, in the widest dtype that it has."""
    return torch.from_numpy(array).to(widest_float(device)).to(device)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype, widened to single precision: squares and sums do not survive in half."""
    return _WIDER.get(dtype, dtype)


def real_size(tensors: Iterable[Tensor]) -> int:
    """Return how many real numbers the tensors hold. A complex entry counts as two."""
    return sum(t.numel() * (2 if t.is_complex() else 1) for t in tensors)


def real_view(tensor: Tensor) -> Tensor:
    """Return a real view of this process's part of a tensor, outside autograd."""
    if type(tensor) is not Tensor or tensor.requires_grad:
        tensor = tensor.detach()
        tensor = tensor if type(tensor) is Tensor else local(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


@dataclass(frozen=True)
class Space:
    """The inner product on vectors shaped like a list of parameters.

    A sum over a tensor cut in k parts is k times the mean of the local sums. So one average
    over the ranks is right for replicated and sharded tensors alike, and for losses too.
    """

    device: torch.device
    shards: tuple[int, ...]
    ranks: Ranks = field(default_factory=Ranks)

    @classmethod
    def of(cls, params: Sequence[Tensor], ranks: Ranks | None = None) -> Space:
        return cls(params[0].device, tuple(map(shard_count, params)), ranks or Ranks())

    def vector(self, tensors: Iterable[Tensor]) -> Vector:
        """View tensors as a vector. Only sparse and half-precision ones are copied."""
        dense = (t if t.layout is torch.strided else t.detach().to_dense() for t in tensors)
        views = map(real_view, dense)
        return Vector([t.to(_WIDER[t.dtype]) if t.dtype in _WIDER else t for t in views], self)

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        """Add one scalar for each tensor. The result is local until it goes through `read`."""
        terms = [t if k == 1 else t * k for t, k in zip(terms, self.shards, strict=True)]
        terms = [t if t.device == self.device else t.to(self.device) for t in terms]
        return torch.stack(terms).sum(dtype=widest_float(self.device))

    def across_shards(self, part: Tensor, index: int) -> Tensor:
        """Return the sum of what each shard of one tensor has contributed."""
        shards = self.shards[index]
        return part if shards == 1 else self.ranks.average(part).mul_(shards)

    def read(self, *scalars: Tensor) -> list[float]:
        """Bring local scalars to the host, reduced over ranks, in one synchronization."""
        return self.reduced(*scalars).tolist()

    def reduced(self, *scalars: Tensor) -> Tensor:
        """Return local scalars as a vector on the device, reduced over ranks."""
        dtype = widest_float(self.device)
        stacked = torch.stack([s.detach().reshape(()).to(self.device, dtype) for s in scalars])
        return self.ranks.average(stacked)


def norms(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Return the norm of each real tensor, in at least single precision, as one vector."""
    wide = [t.to(_WIDER[t.dtype]) if t.dtype in _WIDER else t for t in tensors]
    return torch.stack([norm.to(device) for norm in torch._foreach_norm(wide)])


def copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return a copy of each tensor, in one launch on an accelerator."""
    if not tensors or tensors[0].is_cpu or any(t.layout is not torch.strided for t in tensors):
        return [t.clone() for t in tensors]
    made = [torch.empty_like(t) for t in tensors]
    copy_each_(made, tensors)
    return made


def copy_each_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy tensors into others, in one launch for each dtype."""
    for dtype in {t.dtype for t in targets}:
        alike = [i for i, t in enumerate(targets) if t.dtype is dtype]
        torch._foreach_copy_([targets[i] for i in alike], [sources[i] for i in alike])


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the sum of the products of two real tensors' entries."""
    if a.dim() == 1:
        return torch.dot(a, b)
    if a.stride() == b.stride() and not a.is_contiguous():
        # Walk channels-last tensors in memory order, or flattening would copy them.
        order = sorted(range(a.dim()), key=a.stride, reverse=True)
        a, b = a.permute(order), b.permute(order)
    return torch.dot(a.reshape(-1), b.reshape(-1))


class Vector:
    """A list of real, local tensors with the arithmetic of one vector.

    Methods that end in an underscore work in place and return the vector.
    """

    __slots__ = ("space", "tensors")

    def __init__(self, tensors: Sequence[Tensor], space: Space) -> None:
        self.tensors = list(tensors)
        self.space = space

    def clone(self) -> Vector:
        return Vector(copies(self.tensors), self.space)

    def scaled(self, factor: Scalars) -> Vector:
        return Vector(torch._foreach_mul(self.tensors, factor), self.space)

    def copy_(self, other: Vector) -> Vector:
        torch._foreach_copy_(self.tensors, other.tensors)
        return self

    def scale_(self, factor: Scalars) -> Vector:
        torch._foreach_mul_(self.tensors, factor)
        return self

    def add_(self, other: Vector, factor: Scalars = 1.0) -> Vector:
        """Add `factor` times the other vector to this one."""
        if not isinstance(factor, Sequence):
            torch._foreach_add_(self.tensors, other.tensors, alpha=float(factor))
            return self
        for value in set(factor):
            chosen = [i for i, f in enumerate(factor) if f == value]
            mine, others = ([v.tensors[i] for i in chosen] for v in (self, other))
            torch._foreach_add_(mine, others, alpha=value)
        return self

    def local_dot(self, other: Vector) -> Tensor:
        """Return the inner product on the device, so that several can share one `Space.read`."""
        if self._is_packable():
            return torch.dot(self._flat(), other._flat()).to(widest_float(self.space.device))
        pairs = zip(self.tensors, other.tensors, strict=True)
        return self.space.total([dot(a, b) for a, b in pairs])

    def local_square(self) -> Tensor:
        """Return the squared norm as a device scalar."""
        # On a CPU, BLAS's dot is faster than torch's norm, but takes a call for each tensor.
        if self.space.device.type == "cpu":
            return self.local_dot(self)
        lengths = torch._foreach_norm(self.tensors)
        return self.space.total(torch._foreach_mul(lengths, lengths))

    def _is_packable(self) -> bool:
        """Return whether flat copies cost less than a launch for each tensor."""
        first = self.tensors[0]
        if first.is_cpu or len(self.tensors) < 4 or max(self.space.shards) > 1:
            return False
        alike = all((t.dtype, t.device) == (first.dtype, first.device) for t in self.tensors)
        return alike and real_size(self.tensors) <= _PACKED

    def _flat(self) -> Tensor:
        return torch.cat([t.reshape(-1) for t in self.tensors])

    def quick_square(self) -> float:
        """Return the squared norm in the fewest calls, which may round it in another way."""
        if self.space.ranks.groups or not all(t.is_cpu for t in self.tensors):
            return self.space.read(self.local_square())[0]
        small = [t for t in self.tensors if t.numel() <= _SMALL]
        large = (dot(t, t).item() for t in self.tensors if t.numel() > _SMALL)
        lengths = [length.item() for length in torch._foreach_norm(small)] if small else ()
        return sum(length * length for length in lengths) + sum(large)

    def dot(self, other: Vector) -> float:
        return self.space.read(self.local_dot(other))[0]

    def norm(self) -> float:
        return math.sqrt(self.space.read(self.local_square())[0])


def inner(vectors: Sequence[Vector], other: Vector) -> Array:
    """Return the inner product of each of `vectors` with `other`, in one synchronization."""
    return np.array(other.space.read(*(v.local_dot(other) for v in vectors)))


def gram(vectors: Sequence[Vector], other: Vector) -> tuple[Array, Array]:
    """Return the matrix of all inner products and those with `other`, in one synchronization."""
    pairs = list(combinations_with_replacement(range(len(vectors)), 2))
    products = [vectors[i].local_dot(vectors[j]) for i, j in pairs]
    values = other.space.read(*products, *(v.local_dot(other) for v in vectors))
    matrix = np.zeros((len(vectors), len(vectors)))
    for (i, j), value in zip(pairs, values, strict=False):
        matrix[i, j] = matrix[j, i] = value
    return matrix, np.array(values[len(pairs) :])
