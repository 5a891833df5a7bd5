"""Calling a closure again as if for the first time, by putting back the state that it changes."""

from __future__ import annotations

import random
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors

from torchopt2.core.vector import copies, copy_each_

_PLAIN = (type(None), bool, int, float, Tensor, tuple)


class Snapshot:
    """The random states, and the modules' buffers and plain attributes, at one moment."""

    def __init__(
        self,
        devices: Iterable[torch.device],
        generators: Iterable[torch.Generator],
        modules: Iterable[nn.Module],
    ) -> None:
        self._python = random.getstate()
        self._numpy = np.random.get_state()  # noqa: NPY002 (closures use the legacy generator)
        self._devices: dict[torch.device, Tensor] = {}
        for device in devices:
            self.add_device(device)
        self._generators: list[tuple[torch.Generator, Tensor]] = []
        self._buffers: list[tuple[nn.Module, str, Tensor | None, Tensor | None]] = []
        self._attributes: list[tuple[nn.Module, dict[str, Any]]] = []
        for generator in (torch.default_generator, *generators):
            self.add_generator(generator)
        self.add_modules(modules)

    def add_device(self, device: torch.device) -> None:
        if device.type not in ("cpu", "meta") and device not in self._devices:
            module = torch.get_device_module(device)
            self._devices[device] = module.get_rng_state(device)
            # cuDNN's RNNs have a dropout state of their own, which is reseeded only by this call.
            module.set_rng_state(self._devices[device], device)

    def add_generator(self, generator: torch.Generator) -> None:
        self._generators.append((generator, generator.get_state()))

    def add_modules(self, modules: Iterable[nn.Module]) -> None:
        entries: list[tuple[nn.Module, str, Tensor | None]] = []
        for module in modules:
            if isinstance(module, nn.modules.lazy.LazyModuleMixin):
                continue  # its first call turns it into another class
            entries += [(module, name, buffer) for name, buffer in module._buffers.items()]
            # torch's own modules keep no state there, but its wrappers keep their bookkeeping.
            if not type(module).__module__.startswith("torch."):
                plain = {k: v for k, v in vars(module).items() if isinstance(v, _PLAIN)}
                self._attributes.append((module, plain))
        values = iter(copies([buffer.detach() for *_, buffer in entries if buffer is not None]))
        self._buffers += [(*entry, None if entry[2] is None else next(values)) for entry in entries]

    def restore(self, created: Container[int] | None = None) -> None:
        """Put the state back. With `created`, rebind only buffers replaced by those tensors."""
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
        # In reverse, so that of two records of one object the earlier wins.
        for generator, state in reversed(self._generators):
            generator.set_state(state)
        for module, plain in reversed(self._attributes):
            vars(module).update({k: v for k, v in plain.items() if k not in module._modules})
        writes: dict[int, tuple[Tensor, Tensor]] = {}
        for module, name, buffer, value in reversed(self._buffers):
            # `functional_call` lends a module other buffers, and gives its own back afterwards.
            if name in module._buffers and (
                created is None or id(module._buffers[name]) in created
            ):
                module._buffers[name] = buffer
            if buffer is None or value is None:
                continue
            if buffer.shape != value.shape:  # quantization observers resize theirs
                buffer.data = value.clone()
            elif _writable(buffer):
                writes[id(buffer)] = buffer.data, value  # graphs that saved the buffer stay valid
        copy_each_([live for live, _ in writes.values()], [value for _, value in writes.values()])


class RunningStatistics:
    """BatchNorm's statistics before a step. One NaN batch would spoil them for good."""

    def __init__(self, norms: Iterable[nn.Module]) -> None:
        buffers = (norm._buffers for norm in norms)
        running = (
            module_buffers.get(name)
            for module_buffers in buffers
            for name in ("running_mean", "running_var")
        )
        alike: dict[Any, list[Tensor]] = {}
        for t in running:
            if t is not None and not nn.parameter.is_lazy(t):
                alike.setdefault((t.device, t.dtype), []).append(t.data)
        self._saved = [(live, _flatten_dense_tensors(live).clone()) for live in alike.values()]

    def mend(self) -> None:
        """Put back the entries that are no longer finite."""
        for live, saved in self._saved:
            now = _flatten_dense_tensors(live)
            mended = torch.where(now.abs() < torch.inf, now, saved)
            torch._foreach_copy_(live, _unflatten_dense_tensors(mended, live))


def _writable(buffer: Tensor) -> bool:
    """Return whether a buffer can be written: expanded, sparse and inference tensors cannot."""
    if buffer.layout is not torch.strided or buffer.is_inference():
        return False
    return all(step or size <= 1 for step, size in zip(buffer.stride(), buffer.shape, strict=True))
