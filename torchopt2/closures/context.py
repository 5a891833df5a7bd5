"""What an optimizer learns about the training loop around it."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchopt2.closures.survey import Survey
from torchopt2.core.ranks import Ranks, find_wrapper


class GradientMark:
    """Tells later whether a `.grad` was replaced or edited, without keeping it in memory."""

    __slots__ = ("_grad", "_version")

    def __init__(self, grad: Tensor | None) -> None:
        self._grad = None if grad is None else weakref.ref(grad)
        self._version = 0 if grad is None else grad._version

    def is_of(self, grad: Tensor | None) -> bool:
        return grad is not None and self._grad is not None and self._grad() is grad

    def change(self, grad: Tensor | None) -> str | None:
        if grad is None:
            return None
        if not self.is_of(grad):
            return "new"
        return "edited" if grad._version != self._version else None


@dataclass
class Context:
    """What an optimizer has learned about its closure. It can be found again, so is not saved."""

    process_group: Any = "auto"
    ranks: Ranks | None = None
    survey: Survey = field(default_factory=Survey)
    surveyed_code: set[Any] = field(default_factory=set)
    surveyed_params: set[Tensor] = field(default_factory=set)
    needs_backward: bool = False
    """The closure fails when its backward calls are left out."""
    own_gradients: dict[Tensor, GradientMark] = field(default_factory=dict)
    """The `.grad`s that the optimizer's own backward call left."""
    zeroed: bool = False
    """The user has called `zero_grad()` since the last step."""
    scaler_asked: bool = False
    """A GradScaler has asked about the optimizer since the last step, and so calls this one."""
    probing: bool = False
    takes_gradients: bool = False
    """The coming step may go by the `.grad`s alone, if there is no closure or an empty one."""
    skipped: int = 0
    """Steps in a row that were not finite."""
    moved_untried: list[Tensor] = field(default_factory=list)
    """The parameters of the last step, if that can be shortened once its end is seen."""
    wrapper: Any = None
    """A weak reference to the DDP wrapper, once it has been looked for."""

    def sharers(self, params: Callable[[], Iterable[Tensor]], ranks: Ranks) -> Ranks:
        """Return the processes that hold these parameters and step together, given those known."""
        if self.process_group is None or not distributed():
            return Ranks()
        if not ranks.groups and self.wrapper is None:
            found = find_wrapper(params())
            self.wrapper = (lambda: None) if found is None else weakref.ref(found)
        wrapper = self.wrapper and self.wrapper()
        # With uneven inputs, a process that has joined takes no more steps.
        if wrapper is None or wrapper._join_config.enable:
            return ranks
        return Ranks((wrapper.process_group,))

    def find_ranks(self, params: Sequence[Tensor], warn: bool = True) -> Ranks:
        if self.process_group is None or not distributed():
            return Ranks()
        if self.process_group != "auto":
            return Ranks((self.process_group,))
        ranks = Ranks.detect(params, self.survey.modules())
        if warn and dist.get_world_size() > 1 and not ranks.groups:
            warnings.warn(
                "No DDP or FSDP2 model was found, so each process will choose its own steps. "
                "Pass process_group=torch.distributed.group.WORLD if they train one model, "
                "or process_group=None if they do not.",
                RuntimeWarning,
                stacklevel=2,
            )
        return ranks


def distributed() -> bool:
    return dist.is_available() and dist.is_initialized()
