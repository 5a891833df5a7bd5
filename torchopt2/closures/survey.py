"""Finding out what a closure uses.

An optimizer is given parameters, not modules. So one call of the closure is watched, to find the
modules, leaf tensors and random generators whose state the further calls must put back.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchopt2.closures.names import named_modules
from torchopt2.closures.replay import Snapshot
from torchopt2.closures.switches import eager, no_hook_warning
from torchopt2.core.precision import may_use_tf32
from torchopt2.problems.autodiff import has_tf32

T = TypeVar("T")


class Survey:
    """What closures have been seen to use."""

    def __init__(self) -> None:
        self._modules: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()
        self._leaves: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        self.norms: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()
        self.generators: list[torch.Generator] = []
        self.devices: set[torch.device] = set()
        self.half_precision = False

    def modules(self) -> list[nn.Module]:
        """Return every module seen, with its present submodules."""
        memo: set[Any] = set()
        return [m for seen in list(self._modules.values()) for _, m in seen.named_modules(memo)]

    def leaves(self) -> list[Tensor]:
        """Return the tensors that receive a `.grad`, though another optimizer may own them."""
        return [leaf for leaf in self._leaves.values() if leaf.is_leaf]

    def snapshot(self, params: Sequence[Tensor]) -> Snapshot:
        """Return the present state of all that was seen, and of the parameters' devices."""
        return Snapshot({p.device for p in params} | self.devices, self.generators, self.modules())

    def watch(self, call: Callable[[], T], closure: object, params: Sequence[Tensor]) -> T:
        """Make a call of the closure. Note what it uses, undo its effects and return its result."""
        snapshot, thread = self.snapshot(params), threading.get_ident()
        seen_nodes: set[Any] = set()
        optimized, grads = set(map(id, params)), ExitStack()
        created: WeakValueDictionary[int, Tensor] = WeakValueDictionary()

        def note_module(module: nn.Module) -> None:
            if id(module) not in self._modules and "_modules" in vars(module):
                # Each submodule too, since a container such as model[:2] dies after the call.
                submodules = {id(m): m for m in module.modules()}
                self._modules.update(submodules)
                self.norms.update(
                    {k: m for k, m in submodules.items() if "running_var" in m._buffers}
                )
                snapshot.add_modules(submodules.values())

        def note_device(device: torch.device) -> None:
            self.devices.add(device)
            snapshot.add_device(device)

        def note_argument(value: Any) -> None:
            if isinstance(value, Tensor):
                note_device(value.device)
            if isinstance(value, list | tuple):
                for item in value:
                    note_argument(item)
            elif isinstance(value, torch.Generator) and value not in self.generators:
                self.generators.append(value)
                snapshot.add_generator(value)
            elif _gets_grad(value) and id(value) not in optimized and id(value) not in self._leaves:
                self._leaves[id(value)] = value
                grads.callback(setattr, value, "grad", value.grad)
                value.grad = None

        def note_call(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
            note_argument((*args, *kwargs.values()))
            if isinstance(named := kwargs.get("device"), str | torch.device):
                note_device(torch.empty(0, device=named).device)  # with its index
            result = func(*args, **kwargs)
            if isinstance(result, Tensor) and not nn.parameter.is_lazy(result):
                created[id(result)] = result
                self.half_precision |= result.dtype in (torch.float16, torch.bfloat16)
                if may_use_tf32(result) and _has_node(result):
                    self.half_precision |= has_tf32([result], seen_nodes)
            return result

        def note_forward(module: nn.Module, _: Any) -> None:
            if threading.get_ident() == thread:  # the hook is global
                note_module(module)

        for module in named_modules(closure):
            note_module(module)
        with (
            grads,
            ExitStack() as stack,
            no_hook_warning(),
            eager(),  # compiled code would hide its modules
            nn.modules.module.register_module_forward_pre_hook(note_forward),
        ):
            stack.callback(snapshot.restore, created)
            with _EveryCall(note_call):
                return call()


class _EveryCall(TorchFunctionMode):
    def __init__(self, call: Callable[[Any, Sequence[Any], dict[str, Any]], Any]) -> None:
        super().__init__()
        self._call = call

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        return self._call(func, args, kwargs or {})


def _has_node(result: Tensor) -> bool:
    # A view that was taken under no_grad may refuse to name its node.
    return result._base is None and result.grad_fn is not None


def _gets_grad(value: Any) -> bool:
    if not isinstance(value, Tensor) or not value.requires_grad:
        return False
    # A view of a parameter that was taken under no_grad passes for a leaf, but is none.
    return (value._base is None or not value._base.requires_grad) and value.is_leaf
