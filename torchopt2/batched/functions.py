"""A function that is written for one problem, called on many by `torch.vmap`."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

from torchopt2.core.layout import Layout
from torchopt2.core.precision import users_modes


class Arguments:
    """A user's `args`. Tensors and arrays have a row for each problem, and the rest is shared.

    Args:
        count: The number of starts. A single one serves all problems.

    Attributes:
        count: The number of problems.
        rows: Those tensors.
    """

    def __init__(self, args: Any, count: int, device: torch.device) -> None:
        args = args if isinstance(args, tuple) else (args,)
        if any(isinstance(argument, list) and len(argument) == count > 1 for argument in args):
            raise TypeError(
                "args has a list as long as the batch: make it a tensor to give each problem one "
                "entry, or a tuple to share it"
            )
        self._leaves, self._structure = tree_flatten(args)
        self._places = [
            i
            for i, leaf in enumerate(self._leaves)
            if isinstance(leaf, Tensor | np.ndarray) and leaf.ndim
        ]
        given, self.rows = [self._leaves[i] for i in self._places], []
        self.count = count = max(map(len, given), default=1) if count == 1 else count
        if not count:
            raise ValueError("the batch has no problems")
        for argument in given:
            if len(argument) not in (1, count):
                raise ValueError(
                    f"args has a tensor of shape {tuple(argument.shape)}, in a batch of {count}. "
                    "x0 and each tensor need the problems as their first dimension, or 1 there to "
                    "be shared by all, as x0[None] has"
                )
            argument = (
                argument
                if isinstance(argument, Tensor)
                else torch.tensor(argument.copy(), device=device)
            )
            self.rows.append(argument.expand(count, *argument.shape[1:]))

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
            with users_modes():
                return function(layout.assemble(layout.split(x)), *arguments.filled(rows))

        self._name, self._one, self._finish = name, one, finish

    def finished_by(self, finish: Callable[[Any], Any]) -> BatchedFunction:
        other = copy(self)
        other._finish = finish
        return other

    def __call__(self, x: Tensor, rows: Sequence[Tensor]) -> Any:
        """Return the outputs, with NaN for each problem that is outside the function's domain."""
        if (output := self._attempt(x, *rows)) is not None:
            return output
        with torch.no_grad():
            inside = self._inside([x, *rows])

        def mask(like: Tensor) -> Tensor:
            return inside.reshape(-1, *[1] * (like.dim() - 1))

        pairs = zip([x, *rows], self._known, strict=True)
        output = self._many(*(tensor.where(mask(tensor), known) for tensor, known in pairs))
        return tree_map(lambda part: part.where(mask(part), math.nan), output)

    def _many(self, *inputs: Tensor) -> Any:
        return torch.vmap(lambda *row: self._finish(self._one(*row)))(*inputs)

    def _attempt(self, *inputs: Tensor) -> Any:
        try:
            return self._many(*inputs)
        except (RuntimeError, ValueError) as error:
            if not _is_about_the_domain(error):
                raise
            return None

    def _inside(self, inputs: Sequence[Tensor]) -> Tensor:
        """Return which problems of a failing batch can be evaluated, by halving it."""
        x, outputs = inputs[0], []
        if len(x) == 1:
            return x.new_zeros(1, dtype=torch.bool)
        for half in zip(*(tensor.tensor_split(2) for tensor in inputs), strict=True):
            fails = self._attempt(*half) is None
            outputs.append(
                self._inside(half) if fails else x.new_ones(len(half[0]), dtype=torch.bool)
            )
        return torch.cat(outputs)

    @torch.enable_grad()
    def probe(self, x: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, int]:
        """Call it on the first problem in its domain, before any other call.

        Return the output, and how many numbers it computed.
        """
        for i in range(len(x)):
            self._known, watch = [tensor[i : i + 1].detach() for tensor in (x, *rows)], _Watch()
            try:
                with watch:
                    output = self._many(self._known[0].clone().requires_grad_(), *self._known[1:])
                break
            except (RuntimeError, ValueError) as error:
                if not _is_about_the_domain(error):
                    self._explain(error, watch.failed)
                    raise
                if i == len(x) - 1:
                    raise ValueError(f"{self._name} is defined at none of the starts") from error
        if not output.requires_grad:
            raise ValueError(
                f"{self._name} returned a tensor without a gradient: compute it from its first "
                "argument with torch operations"
            )
        return output, watch.numbers

    def _explain(self, error: Exception, operation: str) -> None:
        """Raise a clearer error, if this one is vmap's."""
        if not any(word in str(error) for word in ("vmap", "atching", "storage", "numpy()")):
            return
        frames = [
            f for f in traceback.extract_tb(error.__traceback__) if not _is_library(f.filename)
        ]
        line = f" in `{frames[-1].line}`" if frames and frames[-1].line else ""
        raise ValueError(
            f"batched=True calls {self._name} through torch.vmap, which cannot take "
            f"{operation or 'an operation'}{line}. Use torch alone, torch.where in place of "
            "`if` and of masks, and no .item(), random numbers or writes into other tensors"
        ) from error


def _is_about_the_domain(error: Exception) -> bool:
    """Return whether a factorization failed, or a distribution refused a value."""
    modules = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    refused = "torch.distributions.distribution" in modules and "random" not in str(error)
    return refused or isinstance(error, torch.linalg.LinAlgError)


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
