"""Agreement between the processes that train one model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn


def is_sharded(tensor: Tensor) -> bool:
    """Return whether this is a DTensor, without the slow import of that class."""
    return type(tensor) not in (Tensor, nn.Parameter) and hasattr(tensor, "device_mesh")


def local(tensor: Tensor) -> Tensor:
    """Return this process's part of a tensor, sharing its memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def shard_count(tensor: Any) -> int:
    """Return the number of distinct parts into which the tensor is sharded."""
    count = 1
    if is_sharded(tensor):
        for dim, placement in enumerate(tensor.placements):
            if not placement.is_replicate():
                count *= tensor.device_mesh.size(dim)
    return count


@dataclass(frozen=True)
class Ranks:
    """The process groups over which scalars are averaged; none for a single process.

    Optimizers branch only on numbers that came through `mean`, so all ranks branch alike.
    """

    groups: tuple[Any, ...] = ()

    @classmethod
    def detect(cls, params: Sequence[Any], modules: Iterable[nn.Module]) -> Ranks:
        """Take the groups from sharded parameters, or else from a DDP wrapper."""
        meshes = [p.device_mesh for p in params if is_sharded(p)]
        if meshes:
            return cls(tuple(max(meshes, key=lambda mesh: mesh.size()).get_all_groups()))
        optimized = set(params)
        for module in modules:
            wrapper = isinstance(module, nn.parallel.DistributedDataParallel)
            if wrapper and not optimized.isdisjoint(module.parameters()):
                return cls((module.process_group,))
        return cls()

    def average(self, tensor: Tensor) -> Tensor:
        for group in self.groups:
            tensor = (tensor / dist.get_world_size(group)).contiguous()
            dist.all_reduce(tensor, group=group)
        return tensor
