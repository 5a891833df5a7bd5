"""The parameters' state, regrouped into buckets that a step can work through quickly.

A step makes a dozen passes over each tensor. Small tensors would spend their time in the calls, so
they are packed together. Large ones would spend it waiting for a CPU's memory, so they are cut into
buckets that stay in the cache, which also bounds what a step allocates.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.core.scalars import Scalar, where
from torchopt2.core.vector import Vector, real_view
from torchopt2.optim.drsom import kronecker
from torchopt2.optim.drsom.diagonal import average_weight, scaled

_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 1 << 17, 1 << 24
_KEYS = ("direction", "square_avg")
State = dict[str, Any]


@dataclass
class Bucket:
    """Several whole tensors as one flat tensor, or some rows of a single one.

    Attributes:
        members: The positions of its tensors among the parameters.
        rows: The rows of a single tensor, or None for packed ones.
        direction, squares: Its part of the state, sharing its memory.
        sides: The sides of its matrices that the preconditioner rotates.
    """

    members: list[int]
    rows: Any
    direction: Tensor
    squares: Tensor
    sides: list[kronecker.Side] = field(default_factory=list)

    def gather(self, vector: Vector) -> Tensor:
        """Return this bucket of a vector, which must not be written to."""
        if self.rows is not None:
            return vector.tensors[self.members[0]][self.rows]
        return torch._utils._flatten_dense_tensors([vector.tensors[i] for i in self.members])

    def add_to(self, vector: Vector, values: Tensor, factor: float) -> None:
        """Add `factor` times the values to this bucket of a vector."""
        if self.rows is not None:
            self.gather(vector).add_(values, alpha=factor)
            return
        tensors = [vector.tensors[i] for i in self.members]
        parts = torch._utils._unflatten_dense_tensors(values, tensors)
        torch._foreach_add_(tensors, parts, alpha=factor)

    def ascent(
        self,
        gradient: Tensor,
        count: int,
        epsilon: Scalar,
        learn: bool = True,
        valid: Scalar = True,
    ) -> Tensor:
        """Return the gradient of step `count` after preconditioning, which keeps it unless told not
        to.

        The gradient of a step that is not `valid` must be zero.
        """
        rotated, weight = gradient.clone() if self.sides else gradient, average_weight(count)
        for side in self.sides:
            side.rotate_(rotated)
        squares = self.squares if learn else self.squares.clone()
        squares.mul_(where(valid, 1 - weight, 1.0)).addcmul_(rotated, rotated, value=weight)
        ascent = scaled(rotated, squares, epsilon)
        for side in self.sides:
            side.rotate_back_(ascent)
            if learn:
                side.learn(gradient, squares, count, valid)
        return ascent


class Buckets:
    """Keeps the buckets from step to step. They are made anew when the state is another.

    Attributes:
        last: Each bucket with its part of the last step, if that may have to be taken back.
    """

    def __init__(self) -> None:
        self.last: list[tuple[Bucket, Tensor]] = []
        self._buckets: list[Bucket] = []
        self._made_for: Any = [], []
        self._kept_alive: list[Tensor] = []  # so that their ids stay theirs

    def of(
        self,
        params: Sequence[Tensor],
        states: Sequence[State],
        kinds: Sequence[Hashable],
        preconditioner: str,
    ) -> list[Bucket]:
        """Return buckets that cover the parameters. Packing makes a state's tensors views.

        Tensors are packed together only if their `kinds` are equal. One that has taken no step
        gets what the `preconditioner` needs, and keeps that.
        """
        self.last = []
        if self._made_for != (_identity(states), kinds):
            for p, state in zip(params, states, strict=True):
                if not state["step"]:
                    state.update(kronecker.new_state(p, preconditioner, state["direction"]))
            self._buckets = _make(params, states, kinds)
            self._made_for = _identity(states), kinds
            self._kept_alive = [state[key] for state in states for key in _KEYS]
        return self._buckets

    def last_of(self, states: Sequence[State]) -> list[tuple[Bucket, Tensor]]:
        """Return the last step if it was taken with these states, and otherwise nothing."""
        return self.last if self._made_for[0] == _identity(states) else []


def _identity(states: Sequence[State]) -> list[tuple[int, int]]:
    return [(id(state["direction"]), id(state["square_avg"])) for state in states]


def _form(state: State) -> tuple[Any, ...]:
    """Return what matrices must have in common to be rotated in one call, or () for no rotation."""
    sizes = [(side, len(state[key])) for side, (_, key) in kronecker.KEYS.items() if key in state]
    return (state["direction"].numel(), *sizes) if sizes else ()


def _make(
    params: Sequence[Tensor], states: Sequence[State], kinds: Sequence[Hashable]
) -> list[Bucket]:
    buckets: list[Bucket] = []
    packs: dict[Hashable, list[list[int]]] = defaultdict(lambda: [[]])
    filled: dict[Hashable, int] = defaultdict(int)  # the entries in each kind's last pack
    forms = [_form(state) for state in states]
    for i in sorted(range(len(params)), key=forms.__getitem__):
        p, state = params[i], states[i]
        most = _CPU_ENTRIES if p.device.type == "cpu" else _ACCELERATOR_ENTRIES
        if forms[i] or (p.numel() <= most // 2 and not (is_sharded(p) or p.is_complex())):
            key = kinds[i], p.device, state["direction"].dtype
            filled[key] += p.numel()
            if filled[key] > most and packs[key][-1]:
                packs[key].append([])
                filled[key] = p.numel()
            packs[key][-1].append(i)
            continue
        direction, squares = (real_view(state[name]) for name in _KEYS)
        cuts: list[Any] = [...]
        if direction.numel() > most:
            count = max(1, most // direction[0].numel())
            cuts = [slice(first, first + count) for first in range(0, len(direction), count)]
        buckets += [Bucket([i], rows, direction[rows], squares[rows]) for rows in cuts]
    for members in (members for kind_packs in packs.values() for members in kind_packs):
        packed = [states[i] for i in members]
        direction, squares = (_pack(packed, key) for key in _KEYS)
        buckets.append(Bucket(members, None, direction, squares, _sides(packed)))
    return buckets


def _sides(states: Sequence[State]) -> list[kronecker.Side]:
    sides, start = [], 0
    for form, group in groupby(states, _form):
        alike = list(group)
        span = slice(start, start := start + sum(state["direction"].numel() for state in alike))
        for side, size in form[1:]:
            stacked = (_pack(alike, key).view(-1, size, size) for key in kronecker.KEYS[side])
            sides.append(kronecker.Side(side, span, *stacked))
    return sides


def _pack(states: Sequence[State], key: str) -> Tensor:
    """Move one tensor of each state into a new flat tensor, and return that."""
    tensors = [state[key] for state in states]
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    for state, part in zip(states, flat.split([t.numel() for t in tensors]), strict=True):
        state[key] = part.view(state[key].shape)
    return flat
