"""What the methods for a smooth function plus a regularizer remember between iterations."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto

from torch import Tensor

from torchopt2.core.records import Entry, Record


class ProximalState(Record):
    """The state of the full-batch methods, and of Douglas-Rachford, which has only the damping.

    Attributes:
        step: The length t of a proximal-gradient step.
        damping: The λ that `linalg.semismooth` adapts.
        recent_values: The objective at the last few iterates.
        expected_products: The Hessian products that a Newton step is expected to take.
        momentum_age, previous_x: FISTA's iterations since its restart, and its last iterate.
    """

    step = Entry[float]()
    damping = Entry[float]()
    recent_values = Entry[Sequence[float]](())
    expected_products = Entry(8)
    momentum_age = Entry(0)
    previous_x = Entry[Tensor | None](None)


class S4NPhase(Enum):
    """How the present point was reached, which decides how S4N tests it."""

    START = auto()
    """There is no earlier point to go back to."""
    NEWTON = auto()
    """A Newton step led here, and must meet both growth conditions."""
    FALLBACK = auto()
    """A proximal-gradient step led here, and must meet only that for the objective."""


class S4NState(Record):
    """The point that the last step left, what its model predicted, and the noise estimates.

    Attributes:
        step, shift: The length t of a proximal-gradient step, and σ.
        previous_x, gradient: The point that the last step left, and the estimate ḡ there.
        exact_value: The smooth part there, or None unless its batch was all the data.
        length: How far the parameters were moved from there.
        working_set: The variables of the last model, or None for all.
        expected_change, expected_curvature, expected_rise: What that model predicted for the
            change in the gradient, the curvature along the step, and the change in the objective.
        residuals: The last few prox residuals.
        variance, batch_variance: The expected squared error of ḡ, and of one batch's gradient.
        added_noise: The noise that the last step added to ḡ, relative to the residual.
        allowed_variance: The most that the square of that noise should be.
        whole_objective: The objective at the last accepted pass over all the data.
        rises: Decaying sums of the objective's changes on new batches, and of their squares.
        first_gradient: The gradient's length where the Newton steps began.
        was_asked_for: The user wants Newton steps, whether or not they pay.
        sample_x, sample_gradient: While other steps are taken, a point and one batch's gradient
            there, which the next batch's is to be compared with.
    """

    count = Entry(0)
    step = Entry[float]()
    shift = Entry[float]()
    previous_x = Entry[Tensor]()
    gradient = Entry[Tensor]()
    exact_value = Entry[float | None]()
    length = Entry[float]()
    took_newton_step = Entry(False)
    working_set = Entry[Tensor | None]()
    expected_change = Entry[Tensor]()
    expected_curvature = Entry[float]()
    expected_rise = Entry[float]()
    residuals = Entry[list[float]]()
    variance = Entry[float]()
    batch_variance = Entry[float]()
    added_noise = Entry(0.0)
    allowed_variance = Entry[float]()
    whole_objective = Entry[float]()
    rises = Entry[Sequence[float]]((0.0, 0.0))
    first_gradient = Entry(0.0)
    was_asked_for = Entry(False)
    sample_x = Entry[Tensor]()
    sample_gradient = Entry[Tensor]()

    @property
    def phase(self) -> S4NPhase:
        if not hasattr(self, "previous_x"):
            return S4NPhase.START
        return S4NPhase.NEWTON if self.took_newton_step else S4NPhase.FALLBACK

    def restart(self) -> None:
        """Go back to `S4NPhase.START`, but keep the step length and the shift."""
        del self.previous_x
