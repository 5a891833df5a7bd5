"""The termination test: from the evidence about a point to a status.

Every number here is a Python number for a single solve, and a tensor with a row for each problem
in a batch. Both therefore run the same lines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum, auto

from torchopt2.core.result import Status, Stop
from torchopt2.core.scalars import Scalar, maximum, minimum, negated, where
from torchopt2.termination.tolerances import Tolerances


class Finding(IntEnum):
    """What the evidence shows. `UNPROBED` and `REFUTED` ask the solver for a step."""

    UNFINISHED = auto()
    UNPROBED = auto()
    """The point is stationary, and the solver has yet to look for a better one around it."""
    REFUTED = auto()
    """The run has seen a better point. A solver that cannot go on from there has stalled."""
    WITHIN_TOL = auto()
    STATIONARY = auto()
    ROUNDING = auto()
    FADED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()

    @property
    def status(self) -> Status:
        return _ENDINGS[self][0]

    @property
    def claims(self) -> bool:
        """Whether the point is an answer, or would be unless a better one turned up."""
        return self not in (Finding.UNFINISHED, Finding.STALLED)

    def stop(self, detail: str = "") -> Stop:
        """Return the exception that ends a solve. `detail` is what the solver has to add."""
        status, message = _ENDINGS[self]
        return Stop(status, f"{message} {detail}".rstrip())


_ENDINGS = {
    Finding.REFUTED: (Status.stalled, "The steps keep leading away from the best point."),
    Finding.WITHIN_TOL: (Status.converged, "The optimality conditions hold within tol."),
    Finding.STATIONARY: (Status.converged, "Each optimality condition holds on its own scale."),
    Finding.ROUNDING: (Status.converged, "Rounding hides any further reduction."),
    Finding.FADED: (Status.converged, "The objective has no minimum, but is near its limit of 0."),
    Finding.INFEASIBLE: (
        Status.infeasible,
        "The constraints cannot be met near this point, where they are violated least. Unless "
        "they are convex, another start may still meet them.",
    ),
    Finding.UNBOUNDED: (Status.unbounded, "The objective falls without limit at feasible points."),
    Finding.STALLED: (Status.stalled, "No step improves on this point."),
}


@dataclass(slots=True, kw_only=True)
class Evidence:
    """What a solver knows about a point. `measures` has the formulas for the errors.

    Attributes:
        value: The objective.
        reduction: How far that is below its value at the start.
        noise: The difference of two values that rounding can hide.
        optimality: The residual in the user's units, which a given `tol` bounds.
        error: The backward error of stationarity.
        infeasibility: That of the constraints.
        predicted: The reduction that Newton's step predicts, if the solver has one.
        step: The length of that step, relative to the variables or to a fraction of their largest.
        strict_step: The same relative to the variables alone.
        confirmations: The Newton steps that began at points which passed every other test.
        stalled: No step helps any more.
        least_violation: The violation is stationary, as the solver measures it.
        better_seen: The run has evaluated a feasible point that is clearly lower. At an infeasible
            point any feasible one counts, and so does one that is clearly less violated.
        probed: Steps along negative curvature and across plateaus have found no better point.
        unbounded: The objective has fallen without limit along feasible points.
        faded: It falls to zero along a ray, and stays there.
    """

    value: Scalar = 0.0
    reduction: Scalar = 0.0
    noise: Scalar = 0.0
    optimality: Scalar = math.inf
    error: Scalar = math.inf
    infeasibility: Scalar = 0.0
    predicted: Scalar = None
    step: Scalar = 0.0
    strict_step: Scalar = 0.0
    confirmations: Scalar = 0
    stalled: Scalar = False
    least_violation: Scalar = False
    better_seen: Scalar = False
    probed: Scalar = False
    unbounded: Scalar = False
    faded: Scalar = False


def check(e: Evidence, tolerances: Tolerances, tol: float | None) -> Scalar:
    """Return the `Finding`, or a tensor of them. The first condition that holds decides."""
    feasible = e.infeasibility <= tolerances.reduced_feasibility
    if tol is None:
        solutions = [
            (is_near(e, tolerances) & _is_short(e, tolerances), Finding.STATIONARY),
            (e.stalled & feasible & _is_rounding(e, tolerances), Finding.ROUNDING),
            (e.faded & feasible & has_faded(e, tolerances), Finding.FADED),
        ]
    else:
        solutions = [(e.optimality <= tol, Finding.WITHIN_TOL)]
    claims = [*solutions, (e.least_violation & negated(feasible), Finding.INFEASIBLE)]
    claimed = False
    for holds, _ in claims:
        claimed = claimed | holds
    finding = Finding.UNFINISHED
    for holds, then in reversed(
        [
            (e.unbounded & feasible, Finding.UNBOUNDED),
            ((claimed | e.stalled) & e.better_seen, Finding.REFUTED),
            (claimed & negated(e.probed), Finding.UNPROBED),
            *claims,
            (e.stalled, Finding.STALLED),
        ]
    ):
        finding = where(holds, then, finding)
    return finding


def is_near(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return whether the errors are within the tolerance, and so is the predicted reduction."""
    near = (e.error <= tolerances.stationarity) & (e.infeasibility <= tolerances.feasibility)
    if e.predicted is None:
        return near
    return near & (e.predicted <= negligible_reduction(e, tolerances))


def negligible_reduction(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return the largest reduction that Newton's step may predict at a solution."""
    vanishing = _is_vanishing(e, tolerances)
    scale = where(vanishing, e.reduction, minimum(e.reduction, abs(e.value)))
    return maximum(e.noise, tolerances.reduction * scale)


def has_faded(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return whether the value is positive, and negligible beside its first one."""
    return (e.value > 0) & (e.value <= tolerances.reduced_stationarity * e.reduction)


def is_flat(e: Evidence, terms: Scalar, tolerances: Tolerances) -> Scalar:
    """Return whether Newton's step may lead across a plateau or to a point of inflection.

    `terms` is the most that one variable, changed by its own size, changes the objective.
    """
    scale = maximum(maximum(terms, e.reduction), e.noise / tolerances.curvature)
    return 2 * e.predicted < tolerances.flat * scale * e.step * e.step


def clear_reduction(e: Evidence, terms: Scalar, tolerances: Tolerances) -> Scalar:
    """Return by how much another point must be lower to refute this one.

    A value that is the sum of larger `terms` has their rounding error. Those are only an estimate,
    so they cannot excuse more than the tolerance does.
    """
    scale = maximum(e.reduction, abs(e.value))
    allowed = tolerances.reduced_stationarity * scale
    return e.noise + where(e.faded, allowed, minimum(tolerances.noise(terms), allowed))


def _is_vanishing(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return whether the value seems to tend to zero, and so is no scale for its own error."""
    return (e.value > 0) & (e.predicted > tolerances.vanishing * e.value)


def _is_short(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return whether Newton's step is too short to matter.

    What seems to tend to zero may only be far smaller than its start, as nanometres are from a
    start of ones, and a long step may only run along a flat valley. A few steps show either.
    """
    short = e.step <= tolerances.reduced_stationarity
    if e.predicted is None:
        return short
    confirmed = e.confirmations >= tolerances.confirmations
    strictly = e.strict_step <= tolerances.size_floor
    vanishing = _is_vanishing(e, tolerances)
    return where(vanishing, short & (strictly | confirmed), short | confirmed)


def _is_rounding(e: Evidence, tolerances: Tolerances) -> Scalar:
    """Return whether a point that no step improves on is as good as rounding allows."""
    small = e.error <= tolerances.reduced_stationarity
    if e.predicted is None:
        return small
    # A pole or a kink also stops all progress, but leaves the model's minimum far below.
    allowed = tolerances.reduced_stationarity * maximum(e.reduction, abs(e.value))
    return (e.predicted <= e.noise) | (small & (e.predicted <= allowed))
