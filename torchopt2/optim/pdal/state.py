"""What the augmented Lagrangian method remembers between iterations."""

from __future__ import annotations

from torch import Tensor

from torchopt2.core.records import Entry
from torchopt2.optim.constrained.phase import Phase
from torchopt2.termination.progress import Progress


class LagrangianState(Progress):
    """The multipliers here are the true ones, so that scales can change without touching them.

    Attributes:
        weight: ν, the weight of the objective once that is divided by `gradient_norm`.
        scales: The factor of each constraint.
        multipliers, estimates: y, and the y_e on which the merit function is centred.
        gamma: The weight of the constraints' curvature in the Hessian.
        accepted_residual: The residual that must halve before y becomes y_e unconditionally.
        accepted_infeasibility: The infeasibility when y last became y_e.
        slow_updates: The updates of y_e in a row that hardly lowered the infeasibility.
        failures: The failed steps since the KKT residual last improved.
        lowered: The last step lowered the merit function by more than rounding.
        restorations, retreats: How often the run has turned to the violation alone, and gone back
            to a better point. Each lowers the first ν.
        ceiling: The infeasibility above which a step lowers ν instead of being taken.
        entry_violation: The violation at which restoration began.
        relative_decrease: The fraction of the merit function that its last step removed.
    """

    weight = Entry[float]()
    gradient_norm = Entry[float]()
    least_gradient_norm = Entry[float | None](None)
    scales = Entry[Tensor]()
    first_scales = Entry[Tensor]()
    multipliers = Entry[Tensor]()
    estimates = Entry[Tensor]()
    gamma = Entry[float]()
    radius = Entry[float]()
    barrier = Entry[float]()
    barrier_age = Entry(0)
    accepted_residual = Entry[float]()
    accepted_infeasibility = Entry[float]()
    slow_updates = Entry[int]()
    failures = Entry[int]()
    ceiling = Entry[float]()
    restorations = Entry(0)
    retreats = Entry(0)
    lowered = Entry(False)
    entry_violation = Entry[float]()
    relative_decrease = Entry[float]()

    @property
    def phase(self) -> Phase:
        return Phase.of(getattr(self, "weight", None))

    @property
    def restoring(self) -> bool:
        return self.phase is Phase.RESTORING

    def begin_restoration(self, violation: float) -> None:
        """Drop the objective and the curvature, at a point with this violation."""
        self.restorations += 1
        self.weight, self.gamma, self.entry_violation = 0.0, 0.0, violation
