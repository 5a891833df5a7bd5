"""What full-batch penalty SQP remembers between iterations."""

from __future__ import annotations

from torch import Tensor

from torchopt2.core.records import Entry
from torchopt2.optim.constrained.phase import Phase
from torchopt2.termination.progress import Progress


class SQPState(Progress):
    """The scales, the BFGS matrix with the step that it has yet to learn from, and the counters.

    Attributes:
        mu, last_mu: The weight of the scaled objective, and what it was when the last phase ended.
        phases: How many phases have begun.
        retreats: How often the run has had to go back to a better point. Each lowers the first μ.
        scales: The factor of each row.
        ceiling: The violation above which a trial point lowers μ instead of being taken.
        lowest_merit: The lowest value of the penalty function since that last changed.
        relative_decrease: The last step's decrease of it, over the violation.
        short_steps: The steps in a row within the sampling radius. It is negative during a pause.
        sampled_norm: The norm of the last sampled subgradient that was followed.
        failures: The failed searches since a step lowered the merit by more than rounding.
        previous_x, previous_weights, previous_gradient: The point that the last step left, with
            its rows' multipliers and the gradient of its Lagrangian.
        expected_change: What the BFGS matrix predicted for the change in that gradient.
        met_wolfe: The Lagrangian's slope decided the step's length, and not the constraints.
        fold_weights, fold_estimates, fold_stiffness: The scales, y and K of folded constraints.
        fold_error, fold_age: The error at the last update of y, and the iterations since.
        fold_misses: The updates in a row that hardly lowered that error.
    """

    mu = Entry[float]()
    last_mu = Entry[float | None](None)
    phases = Entry(0)
    retreats = Entry(0)
    objective_scale = Entry[float]()
    scales = Entry[Tensor]()
    ceiling = Entry[float]()
    lowest_merit = Entry[float]()
    relative_decrease = Entry[float]()
    short_steps = Entry[int]()
    sampled_norm = Entry[float]()
    failures = Entry[int]()
    previous_x = Entry[Tensor | None](None)
    previous_weights = Entry[Tensor | None](None)
    previous_gradient = Entry[Tensor]()
    expected_change = Entry[Tensor]()
    met_wolfe = Entry[bool]()
    fold_weights = Entry[Tensor]()
    fold_estimates = Entry[Tensor]()
    fold_stiffness = Entry[float]()
    fold_error = Entry[float]()
    fold_age = Entry[int]()
    fold_misses = Entry[int]()
    # `linalg.quasi_newton` writes these.
    inverse = Entry[Tensor | None](None)
    pairs = Entry[Tensor | None](None)
    pair_products = Entry[Tensor]()
    pair_count = Entry[int]()
    pair_scale = Entry[float]()

    @property
    def phase(self) -> Phase:
        return Phase.of(getattr(self, "mu", None))

    @property
    def restoring(self) -> bool:
        return self.phase is Phase.RESTORING

    def enter(self, phase: Phase, first_mu: float) -> None:
        """Begin a phase. After restoration μ is a tenth of what it was before."""
        mu = max(self.last_mu or 0.0, 1e-8) / 10 if self.restoring else first_mu
        self.last_mu = None if self.phase is Phase.NEW else self.mu
        self.mu = 0.0 if phase is Phase.RESTORING else mu
        self.phases += 1

    def end_phase(self) -> None:
        """Go back to `Phase.NEW`, so that the next iteration chooses new scales."""
        del self.mu

    def forget_curvature(self) -> None:
        """Drop the BFGS matrix, and the step that it has yet to learn from."""
        del self.inverse, self.pairs, self.pair_products, self.pair_count, self.pair_scale
        del self.previous_x, self.previous_weights
