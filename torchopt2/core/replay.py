"""Calling a closure again as if for the first time.

An optimizer is given parameters, not modules. So a survey call finds the modules and random
generators that the closure uses, and snapshots put their buffers and states back.
"""

from __future__ import annotations

import random
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class Survey:
    """The modules, generators and precision that closures have been seen to use."""

    def __init__(self) -> None:
        self._seen: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
        self.generators: list[torch.Generator] = []
        self.half_precision = False

    def modules(self) -> list[nn.Module]:
        """Every module seen, with its present submodules."""
        memo: set[Any] = set()
        return [m for seen in list(self._seen.values()) for _, m in seen.named_modules(memo)]

    @contextmanager
    def watch(self, devices: Iterable[torch.device]) -> Iterator[None]:
        """Note what runs inside the block, then undo its effect on buffers and random states."""
        snapshot = Snapshot(self, devices)

        def note_module(module: nn.Module, _: Any) -> None:
            if id(module) not in self._seen:
                # Each submodule too, since a container such as model[:2] dies after the call.
                self._seen.update({id(m): m for m in module.modules()})
                snapshot.add_modules(module.modules())

        def note_call(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
            generator = kwargs.get("generator")
            if isinstance(generator, torch.Generator) and generator not in self.generators:
                self.generators.append(generator)
                snapshot.add_generator(generator)
            result = func(*args, **kwargs)
            if isinstance(result, Tensor) and result.dtype in (torch.float16, torch.bfloat16):
                self.half_precision = True
            return result

        hook = nn.modules.module.register_module_forward_pre_hook(note_module)
        try:
            # Compiled code would hide its modules from the hook.
            with eager(), _EveryCall(note_call), warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*global hooks on modules")
                yield
        finally:
            hook.remove()
            snapshot.restore()


@contextmanager
def eager() -> Iterator[None]:
    """Run compiled modules and functions as plain Python."""
    with torch.compiler.set_stance("force_eager"):
        yield


class _EveryCall(TorchFunctionMode):
    def __init__(self, call: Callable[[Any, Sequence[Any], dict[str, Any]], Any]) -> None:
        super().__init__()
        self._call = call

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return self._call(func, args, kwargs or {})


class Snapshot:
    """The random states and module buffers at one moment."""

    def __init__(self, survey: Survey, devices: Iterable[torch.device]) -> None:
        self._python = random.getstate()
        self._numpy = np.random.get_state()  # noqa: NPY002 (closures use the legacy generator)
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type != "cpu"
        }
        self._generators: list[tuple[torch.Generator, Tensor]] = []
        self._buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []
        for generator in (torch.default_generator, *survey.generators):
            self.add_generator(generator)
        self.add_modules(survey.modules())

    def add_generator(self, generator: torch.Generator) -> None:
        self._generators.append((generator, generator.get_state()))

    def add_modules(self, modules: Iterable[nn.Module]) -> None:
        for module in modules:
            for name, buffer in module._buffers.items():
                if buffer is not None and not nn.parameter.is_lazy(buffer):
                    self._buffers.append((module, name, buffer, buffer.detach().clone()))

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
        # In reverse, so that of two records of one object the earlier wins.
        for generator, state in reversed(self._generators):
            generator.set_state(state)
        for module, name, buffer, value in reversed(self._buffers):
            module._buffers[name] = buffer  # a forward pass may have assigned a new tensor
            if _writable(buffer) and buffer.shape == value.shape:
                buffer.data.copy_(value)  # `.data`: graphs that saved the buffer stay valid
            elif buffer.shape != value.shape:  # quantization observers resize theirs
                buffer.data = value.clone()


def _writable(buffer: Tensor) -> bool:
    """Expanded, sparse and inference tensors serve as constants and refuse a copy."""
    if buffer.layout is not torch.strided or buffer.is_inference():
        return False
    return all(step or size <= 1 for step, size in zip(buffer.stride(), buffer.shape, strict=True))
