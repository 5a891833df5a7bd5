"""What the sparse method remembers between iterations."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.records import Entry
from torchopt2.core.vector import Array
from torchopt2.termination.progress import Progress


class BarrierState(Progress):
    """The multipliers and slacks are those of the scaled problem. A phase begins without `gaps`.

    Attributes:
        objective_scale, row_scales: The factors of the objective and of the constraints.
        barrier: The barrier's weight μ.
        gaps: The slacks of the inequalities, and then the distances to the finite bounds. Those are
            kept because x cannot resolve the last of them.
        duals: The multiplier of each gap.
        equalities: Those of the equalities.
        shift: The last one that the Hessian needed for the right inertia.
        damping: The least shift, which follows the success of the line search.
        filter: The pairs of an infeasibility and a merit that no point may exceed in both.
        first_infeasibility: That of the start, or 1 if that is more.
        restoring: The violation alone is minimized.
        entry_violation, restorations: The violation at which that began, and how often it has.
        relative_decrease: The fraction of the squared errors that the last step removed.
        relative_step: The size of the last full step, beside that of x.
        short_steps: How many in a row have hardly moved.
        idle: The iterations since the residual last made progress.
        lowered: The last step made progress beyond rounding.
    """

    prefix = "sparse."

    objective_scale = Entry[float]()
    row_scales = Entry[Tensor]()
    barrier = Entry[float]()
    gaps = Entry[Tensor]()
    duals = Entry[Tensor]()
    equalities = Entry[Tensor]()
    shift = Entry(0.0)
    damping = Entry(0.0)
    filter = Entry[tuple[tuple[float, float], ...]](())
    first_infeasibility = Entry[float]()
    restoring = Entry(False)
    entry_violation = Entry[float]()
    restorations = Entry(0)
    relative_decrease = Entry(math.inf)
    relative_step = Entry(math.inf)
    short_steps = Entry(0)
    idle = Entry(0)
    lowered = Entry(False)

    @property
    def has_begun(self) -> bool:
        return hasattr(self, "gaps")

    def begin(self, row_scales: Array, barrier: float) -> None:
        """Forget what the last phase has learned."""
        self.row_scales, self.barrier = torch.from_numpy(row_scales), barrier
        del (
            self.shift,
            self.damping,
            self.filter,
            self.short_steps,
            self.relative_decrease,
            self.idle,
        )
        self.reset()

    def save(self, gaps: Array, duals: Array, equalities: Array) -> None:
        self.gaps, self.duals, self.equalities = map(torch.from_numpy, (gaps, duals, equalities))
