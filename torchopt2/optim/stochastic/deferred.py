"""Steps that an accelerator takes on its own, and that the host has not looked at yet.

In an ordinary step every decision is made on the device, that to skip a non-finite batch included.
The host counts each such step as taken, and corrects its counts when it next has to read: before a
measurement, before the state is saved, and every `MOST_DEFERRED` steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from torchopt2.core import scalars
from torchopt2.core.scalars import Scalar

MOST_DEFERRED = 100


@dataclass
class DeferredSteps:
    """A run of such steps.

    Attributes:
        states: The state of each parameter that they moved.
        skipped, in_a_row: How many were not finite, in all and at the end.
    """

    states: Sequence[dict[str, Any]]
    skipped: Scalar = 0
    in_a_row: Scalar = 0

    def covers(self, states: Sequence[dict[str, Any]]) -> bool:
        return list(map(id, states)) == list(map(id, self.states))

    def add(self, valid: torch.Tensor) -> None:
        invalid = ~valid
        self.skipped = self.skipped + invalid.long()
        self.in_a_row = (self.in_a_row + 1) * invalid

    def settle(self, options: dict[str, Any], recount: bool) -> int:
        """Make the saved numbers Python values again, and return the skipped steps at the end."""
        counts = {"skipped": self.skipped, "in_a_row": self.in_a_row}
        options["memory"] = memory = read_memory(options["memory"] | counts)
        skipped, in_a_row = map(memory.pop, counts)
        for counted in (options, *self.states) if recount else ():
            counted["step"] -= skipped
        return in_a_row


def read_memory(memory: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of an optimizer's numbers with none of them on a device."""
    return dict(zip(memory, scalars.read(list(memory.values())), strict=True))
