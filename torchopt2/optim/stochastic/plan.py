"""Which tensors go into which bucket. A plan is kept for as long as it fits the state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.core.vector import Space, real_size, real_view, working_dtype
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.stochastic import preconditioners
from torchopt2.optim.stochastic.buckets import BUFFERS, Bucket, Stack
from torchopt2.optim.stochastic.rates import Rates

_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 1 << 17, 1 << 23
State = dict[str, Any]
_Layout = tuple[list[Stack], Any, list[Tensor]]
"""The first three arguments of a `Bucket`."""


def signature(
    groups: Sequence[State], states: Sequence[State], sparse: Collection[int], step: int
) -> list[Any]:
    """Return what must stay the same for a plan to hold."""
    pairs = zip(groups, states, strict=True)
    own = [(id(g), step - s["step"], id(s["direction"]), id(s["square_avg"])) for g, s in pairs]
    return [*own, *sparse]


class Plan:
    """Packs the states, whose tensors become views.

    Args:
        sparse: The parameters that move only in the rows that their gradients touch.

    Attributes:
        entries: How many real numbers the parameters hold.
        stacks: Whole tensors that have a matrix preconditioner.
        sparse: A stack for each of the `sparse` parameters. Their buckets come after the others.
        owners: The parameter of each member of each bucket.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        groups: Sequence[State],
        states: Sequence[State],
        space: Space,
        sparse: Collection[int],
    ) -> None:
        self._params, self._states = params, states
        self.entries = real_size(params)
        self.stacks: list[Stack] = []
        layouts: list[_Layout] = []
        packs: dict[Hashable, list[int]] = defaultdict(list)
        for i, (p, group, state) in enumerate(zip(params, groups, states, strict=True)):
            if i in sparse or is_sharded(p) or p.is_complex() or p.numel() > capacity(p) // 2:
                state.update({key: state[key].contiguous() for key in BUFFERS})
                layouts += () if i in sparse else self._cut(i)
            else:
                kind = p.device, p.dtype, state["direction"].dtype, is_curved(p)
                packs[id(group), state["step"], *kind].append(i)
        for members in packs.values():
            layouts += self._packed(members)
        self.buckets = _with_shared_memory(layouts)
        self.sparse = [self._stack([i]) for i in sparse]

        owners = [*(i for bucket in self.buckets for i in bucket.members), *sparse]
        self.rates = Rates(params, groups, states, space)
        self.owners = torch.tensor(owners, device=space.device, dtype=torch.long)
        totals = torch.zeros(len(owners), len(params), dtype=self.rates.table.dtype, device="cpu")
        totals[range(len(owners)), owners] = 1.0
        self._totals = (totals * totals.new_tensor(space.shards)).to(space.device)
        self._kept_alive = [groups, *(state[key] for state in states for key in BUFFERS)]

    def by_parameter(self, slopes: Sequence[Tensor]) -> Tensor:
        """Add the buckets' slopes up, into a column for each parameter."""
        parts = [part.to(self._totals) for part in slopes]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)) @ self._totals

    def _stack(self, members: list[int]) -> Stack:
        params, states = [self._params[i] for i in members], [self._states[i] for i in members]
        preconditioner = preconditioners.kind_of(states[0])(params, states)
        stack = Stack(members, real_view(params[0]).shape, preconditioner)
        if preconditioner.matrices:
            self.stacks.append(stack)
        return stack

    def _cut(self, i: int) -> Iterator[_Layout]:
        """Yield the buckets of one tensor."""
        stack, most = self._stack([i]), capacity(self._params[i])
        stored = [real_view(self._states[i][key]) for key in BUFFERS]
        if stack.shape.numel() <= most or not stack.preconditioner.keeps_rows_apart:
            yield [stack], None, [part.view(-1) for part in stored]
            return
        count = max(1, most // stack.shape[1:].numel())
        for first in range(0, stack.shape[0], count):
            parts = [part[first : first + count] for part in stored]
            piece = stack._replace(shape=parts[0].shape)
            yield [piece], slice(first, first + count), [part.view(-1) for part in parts]

    def _packed(self, members: list[int]) -> Iterator[_Layout]:
        """Yield the buckets of small tensors of one kind."""

        def form(i: int) -> tuple[Any, ...]:
            state = self._states[i]
            keys = [key for key in preconditioners.kind_of(state).keys if key in state]
            return not keys, keys, [state[key].shape for key in keys], self._params[i].shape

        packs: list[dict[str, list[int]]] = [defaultdict(list)]
        filled = 0
        for i in sorted(members, key=form):
            filled += self._params[i].numel()
            if filled > capacity(self._params[i]):
                packs.append(defaultdict(list))
                filled = self._params[i].numel()
            packs[-1][repr(form(i))].append(i)
        for pack in packs:
            stacks = [self._stack(alike) for alike in pack.values()]
            states = [self._states[i] for stack in stacks for i in stack.members]
            yield stacks, None, [_pack(states, key) for key in BUFFERS]


def capacity(param: Tensor) -> int:
    """Return how many entries a bucket holds on the parameter's device."""
    return _CPU_ENTRIES if param.is_cpu else _ACCELERATOR_ENTRIES


def _with_shared_memory(layouts: Sequence[_Layout]) -> list[Bucket]:
    kinds = [(stored[0].device, working_dtype(stored[0].dtype)) for *_, stored in layouts]
    sizes: dict[tuple[torch.device, torch.dtype], int] = defaultdict(int)
    for kind, (*_, stored) in zip(kinds, layouts, strict=True):
        sizes[kind] = max(sizes[kind], len(stored[0]))
    work = {kind: torch.empty(4, n, device=kind[0], dtype=kind[1]) for kind, n in sizes.items()}
    return [Bucket(*layout, work[kind]) for layout, kind in zip(layouts, kinds, strict=True)]


def _pack(states: Sequence[State], key: str) -> Tensor:
    """Move one tensor of each state into a new flat tensor, and return that."""
    tensors = [state[key] for state in states]
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    for state, part in zip(states, flat.split([t.numel() for t in tensors]), strict=True):
        state[key] = part.view(state[key].shape)
    return flat
