"""Where a run executes: its device, and its fellow processes under torchrun."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist

# Imported later, as DDP would do, this module keeps the process group alive in its default
# arguments. The group's threads then outlive the interpreter, and may abort it as it exits.
import torch.distributed.nn

from experiments import InputError


@dataclass(frozen=True)
class Process:
    """This process's device, and its rank among `size` processes."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def mean(self, value: float) -> float:
        """Return the mean of `value` over all processes."""
        if self.size == 1:
            return value
        total = torch.tensor(value, dtype=torch.float64, device=self.device)
        dist.all_reduce(total)
        return total.item() / self.size

    def wait(self) -> None:
        if self.size > 1:
            dist.barrier()


@contextmanager
def join(name: str) -> Iterator[Process]:
    """Yield this process on the named device, joined to the others if torchrun started any."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {name!r} cannot be used: {str(error).splitlines()[0]}") from None
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with ExitStack() as stack:
        stack.enter_context(_repeatable())
        if int(os.environ.get("WORLD_SIZE", 1)) == 1:
            yield Process(device)
            return
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        stack.callback(dist.destroy_process_group)
        stack.callback(gc.collect)  # so that no DDP wrapper still holds the group
        yield Process(device, dist.get_rank(), dist.get_world_size())


@contextmanager
def _repeatable() -> Iterator[None]:
    """Have cuDNN use the same, deterministic algorithms in every run, as resuming needs."""
    cudnn = torch.backends.cudnn
    before, cudnn.deterministic, cudnn.benchmark = (
        (cudnn.deterministic, cudnn.benchmark),
        True,
        False,
    )
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before


def has_bfloat16(device: torch.device) -> bool:
    """Return whether the device computes in bfloat16 itself, and so faster than in float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
