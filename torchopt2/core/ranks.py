"""Agreement between the processes that train one model."""

from __future__ import annotations

import gc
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


def holds_whole_rows(tensor: Any) -> bool:
    """Return whether the tensor is sharded along no dimension but its first."""
    places = tensor.placements if is_sharded(tensor) else ()
    return all(place.is_replicate() or getattr(place, "dim", None) == 0 for place in places)


def find_wrapper(params: Iterable[Tensor]) -> nn.parallel.DistributedDataParallel | None:
    """Return the DDP wrapper that trains exactly these tensors.

    Nothing leads from a parameter to its wrapper, so this searches the garbage collector's list.
    """
    trained = {id(p) for p in params if p.requires_grad}
    for found in gc.get_objects():
        if not issubclass(type(found), nn.parallel.DistributedDataParallel):
            continue
        if trained == {id(p) for p in found.parameters() if p.requires_grad}:
            return found
    return None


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

    def gather(self, value: Any) -> list[Any]:
        """Return a picklable value of each process, in the same order on all."""
        values = [value]
        for group in self.groups:
            lists: list[Any] = [None] * dist.get_world_size(group)
            dist.all_gather_object(lists, values, group=group)
            values = [each for own in lists for each in own]
        return values

    def place(self) -> tuple[int, int]:
        """Return this process's rank in the last of the groups, and that group's size."""
        if not self.groups:
            return 0, 1
        return dist.get_rank(self.groups[-1]), dist.get_world_size(self.groups[-1])

    def add_up_(self, tensor: Tensor) -> None:
        """Replace a contiguous tensor by its sum over the last of the groups."""
        if self.groups:
            dist.all_reduce(tensor, group=self.groups[-1])
