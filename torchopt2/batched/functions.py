"""A function that is written for one problem, called on many by `torch.vmap`."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchopt2.core.layout import Layout
from torchopt2.core.precision import users_autocast


class Arguments:
    """A user's `args`. Tensors and arrays have a row for each problem, and the rest is shared.

    Args:
        count: The number of starts. A single one serves all problems.

    Attributes:
        count: The number of problems.
        rows: Those tensors.
    """

    def __init__(self, args: Any, count: int, device: torch.device) -> None:
        self._leaves, self._structure = tree_flatten(args if isinstance(args, tuple) else (args,))
        self._places = [
            i
            for i, own in enumerate(self._leaves)
            if isinstance(own, Tensor | np.ndarray) and own.ndim
        ]
        given, self.rows = [self._leaves[i] for i in self._places], []
        self.count = count = max(map(len, given), default=1) if count == 1 else count
        for own in given:
            if len(own) not in (1, count):
                raise ValueError(
                    f"args has a tensor of shape {tuple(own.shape)}, in a batch of {count}. x0 "
                    "and each tensor need the problems as their first dimension, or 1 there to be "
                    "shared by all, as x0[None] has"
                )
            own = own if isinstance(own, Tensor) else torch.tensor(own.copy(), device=device)
            self.rows.append(own.expand(count, *own.shape[1:]))

    def filled(self, rows: Sequence[Tensor]) -> Any:
        """Return `args` with these tensors in the places of `rows`."""
        leaves = list(self._leaves)
        for i, row in zip(self._places, rows, strict=True):
            leaves[i] = row
        return tree_unflatten(leaves, self._structure)


class BatchedFunction:
    """Maps a flat point and the data of each problem to that problem's output.

    Args:
        name: The user's argument, for errors.
        layout: Describes the variables of one problem.
        finish: Checks what the function returned for one problem, and converts it.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        layout: Layout,
        arguments: Arguments,
        finish: Callable[[Any], Any],
    ) -> None:
        def one(x: Tensor, *rows: Tensor) -> Any:
            with users_autocast():
                returned = function(layout.assemble(layout.split(x)), *arguments.filled(rows))
            return finish(returned)

        self._name, self._one, self._many = name, one, torch.vmap(one)

    def __call__(self, x: Tensor, rows: Sequence[Tensor]) -> Any:
        return self._many(x, *rows)

    @torch.enable_grad()
    def probe(self, x: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, int]:
        """Call it on the first problem. Return the output, and how many numbers it computed."""
        x, rows = x[:1].detach().requires_grad_(), [row[:1] for row in rows]
        watch = _Watch()
        try:
            with watch:
                output = self._many(x, *rows)
        except RuntimeError as error:
            if not any(word in str(error) for word in ("vmap", "atching", "storage", "numpy()")):
                raise
            frames = traceback.extract_tb(error.__traceback__)
            ours = [f for f in frames if not _is_library(f.filename)]
            line = f" in `{ours[-1].line}`" if ours and ours[-1].line else ""
            raise ValueError(
                f"batched=True calls {self._name} through torch.vmap, which cannot take "
                f"{watch.failed or 'an operation'}{line}. Use torch alone, torch.where in place of "
                "`if` and of masks, and no .item(), random numbers or writes into other tensors"
            ) from error
        if not output.requires_grad:
            raise ValueError(
                f"{self._name} returned a tensor without a gradient: compute it from its first "
                "argument with torch operations"
            )
        return output, watch.numbers


def _is_library(filename: str) -> bool:
    parts = filename.replace("\\", "/").split("/")
    return "torch" in parts[-4:-1] or parts[-3:-1] == ["torchopt2", "batched"]


class _Watch(TorchFunctionMode):
    """Counts the numbers that operations make, and notes the one that fails."""

    numbers, failed = 0, ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            result = func(*args, **(kwargs or {}))
        except RuntimeError:
            self.failed = resolve_name(func) or getattr(func, "__name__", "")
            raise
        self.numbers += result.numel() if isinstance(result, Tensor) else 0
        return result
