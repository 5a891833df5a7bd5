"""The loop around both variants of SOLNP+: units, the test for a solution, and restarts."""

from __future__ import annotations

import math
from copy import copy

import numpy as np

from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Differences
from torchopt2.dfo.ending import BlackBoxEnding
from torchopt2.dfo.estimates import Estimate, Estimator
from torchopt2.dfo.kinks import Bundle
from torchopt2.dfo.model import LocalModel, Models
from torchopt2.dfo.moves import Moves
from torchopt2.dfo.outer import OuterIteration
from torchopt2.dfo.probes import is_kink, output_units, scale_limits, widths
from torchopt2.dfo.search import MeritSearch
from torchopt2.problems.constraints import strays
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.monitor import Monitor
from torchopt2.termination.progress import Progress

VARIANTS: dict[str, type[MeritSearch | OuterIteration]] = {
    "sqp": MeritSearch,
    "alm": OuterIteration,
}
_AT_A_KINK = "It seems to be a kink, which may or may not be a minimum."
_NEARLY = 10  # slacks within which a point counts as feasible for a restart


class SOLNP:
    """The iteration. Without a `tol` it chooses its units, and asks for a small backward error."""

    def __init__(
        self,
        box: BlackBox,
        monitor: Monitor,
        scale: Array,
        tol: float | None,
        rescale: bool,
        variant: str,
    ) -> None:
        """`rescale` allows it to change `scale`, in place."""
        self._box, self._monitor, self._scale, self._tol = box, monitor, scale, monitor.tol
        self._unit_free, self._rescale = tol is None, rescale
        self._differences, self._moves = Differences(box, scale), Moves(box, scale)
        self._models = Models(self._moves, self._differences, self._tol)
        self._steps = VARIANTS[variant](self._moves, self._differences)
        self.ending = BlackBoxEnding(box, self._moves, self._differences, self._models, scale, tol)
        self._bundled: Evaluation | None = None
        self.estimates: list[Estimate] = []
        self._random = np.random.default_rng(1)

    def run(self, x0: Array) -> None:
        box, differences, moves, ending = self._box, self._differences, self._moves, self.ending
        point = self._start(x0)
        estimator = Estimator(
            box, differences, self._models, self._scale, point, self._tol, self._unit_free
        )
        earlier, progress, restarts, mark = None, Progress(), 0, None
        while True:
            if earlier is None:
                progress.reset()
            model = self._models.at(point, earlier)
            earlier, previous = None, earlier
            if previous is not None and self._strays(previous, model):
                moves.radius = abs(moves.between(previous.point, point)).max() / 4
                point = previous.point
                self._steps.retreat()
                continue
            estimate = estimator.of(model)
            if evidence := self._report(estimate):
                point = self._conclude(model, estimate, evidence)
                continue
            if elsewhere := ending.look_ahead(model, self.estimates[0].sample):
                point = elsewhere
                continue
            unresolved = max(estimate.residual, point.violation) <= max(estimate.error, self._tol)
            if unresolved and not differences.central:
                differences.central = True
                continue
            cramped = progress.unproductive or not model.step.consistent
            cramped = cramped or self._fell_short(previous, point)
            if cramped and self._is_kink(model) and (beyond := self._past_kinks(model)):
                point = beyond
                continue
            following, progressed = self._steps.along(model)
            progress.count(math.inf, progressed)
            if box.budget.max_evaluations - box.budget.evaluations < 4 * len(box.free) + 12:
                # The budget may end before the next steps do.
                moves.restored(following or point, model.rows.J, self._tol)
            if following is not None and not progress.paused:
                point, earlier = following, model
                continue
            point = moves.restored(following or point, model.rows.J, self._tol)
            evidence = ending.evidence(estimate, stalled=True)
            if (unresolved or restarts) and ending.claims(evidence):
                point = self._conclude(model, estimate, evidence)
                continue
            if self._grow_scale(point):
                continue
            restarts, mark = (1, point) if self._is_better(point, mark) else (restarts + 1, mark)
            # The units come from the start, and may by now hide a violation.
            hidden = estimate.infeasibility > self._tol and not differences.noisy
            feasible = ending.infeasibility(mark or point) <= _NEARLY and not hidden
            resolved = unresolved and feasible and not differences.noisy
            if resolved or restarts > (8 if not feasible else 1 if differences.noisy else 2):
                evidence.least_violation = not feasible and ending.is_least_violation(model)
                point, restarts = self._conclude(model, estimate, evidence), restarts - 1
            else:
                point = self._restart(point, mark or point, restarts)

    def _start(self, x0: Array) -> Evaluation:
        """Return the first iterate, or end the solve if it has nothing to vary."""
        box, point = self._box, self._finite_start(x0)
        self._models.weights = np.r_[1, 0 * point.values[1:]]
        if not len(box.free):
            only = Estimate(point, 0 * point.values[1:], 0 * point.x, 0.0, 0.0, point.violation)
            self.estimates.append(only)
            self._monitor.log(
                box.tensor(point.x), point.values[0], point.violation, point.violation
            )
            raise self.ending.of_fixed_point(point).stop("The bounds fix every variable.")
        self._monitor.log(box.tensor(point.x), point.values[0], math.nan, point.violation)
        self._monitor.check_limits()
        return self._choose_units(point)

    def _finite_start(self, x0: Array) -> Evaluation:
        for spread in (0, *np.geomspace(1e-3, 3, 30)):
            point = self._box.at(x0 + spread * self._scale * self._random.normal(size=len(x0)))
            if point.finite:
                return point
        raise Stop(Status.numerical_error, "Nothing is finite at x0 or around it: start elsewhere.")

    def _choose_units(self, start: Evaluation) -> Evaluation:
        """Measure the noise, and return the start in units that suit its derivatives."""
        box, differences = self._box, self._differences
        if self._rescale:
            np.minimum(self._scale, scale_limits(box, start), out=self._scale)
        differences.measure_noise(start)
        if self._rescale and differences.noisy:
            narrower = widths(box, start, self._scale)
            if (narrower < self._scale / 2).any():
                self._scale[:], differences.noisy, differences.central = narrower, False, False
                differences.measure_noise(start)
        if self._unit_free:
            # The first iteration asks for the same points, which the box remembers.
            trial = copy(differences).slopes(start, self._models.weights, np.zeros(0))
            units = output_units(start, trial)
            if differences.noisy and box.eps < 1e-10:  # a constraint's noise is its tolerance
                units[1:] = units[1:].clip(max=1)
            box.use_output_units(units)
            differences.noise = differences.noise / units
            differences.measured_at = start = box.at(start.x)
        return start

    def _grow_scale(self, point: Evaluation) -> bool:
        """Give variables that have far outgrown their scale a new one, and say if there were
        any."""
        travelled = abs(point.x - self.estimates[0].sample.x)
        outgrown = travelled > 100 * self._scale
        if not (self._rescale and self._unit_free and outgrown.any()):
            return False
        self._scale[outgrown] = travelled[outgrown]
        self._forget()
        return True

    def _forget(self) -> None:
        self._models.pairs.clear()
        self._steps.reset()
        self._moves.radius = 1.0

    def _conclude(self, model: LocalModel, estimate: Estimate, evidence: Evidence) -> Evaluation:
        """End the solve, or return the point to go on from if the evidence leaves one."""
        point, ending = model.point, self.ending
        if model.slopes.hidden.any() and not self._differences.noisy:
            self._differences.measure_noise(point)  # the values may be rounded after all
            if self._differences.noisy:
                return point
        lower = None
        if ending.claims(evidence) and not evidence.least_violation:
            lower = self._past_kinks(model) if self._is_kink(model) else None
            if evidence.stalled and not self._is_better(point, self._bundled) and lower is None:
                raise Finding.STALLED.stop(_AT_A_KINK)
        lower = lower or ending.conclude(model, estimate, evidence)
        self._monitor.check_limits()
        self._forget()
        return lower

    def _strays(self, start: LocalModel, end: LocalModel) -> bool:
        """Whether a step has led onto a flat tail of a constraint."""
        before, after = (
            (abs(model.rows.excess(model.point.values[1:])), np.linalg.norm(model.rows.J, axis=1))
            for model in (start, end)
        )
        length = float(np.linalg.norm(self._moves.between(start.point, end.point)))
        return self.ending.infeasibility(end.point) > 1 and strays(before, after, length)

    def _fell_short(self, model: LocalModel | None, end: Evaluation) -> bool:
        """Whether the step from a model was cut to a small part of what the model proposed."""
        if model is None or self._moves.radius < 1e-2:
            return model is not None
        return abs(self._moves.between(model.point, end)).max() < 0.1 * abs(model.step.d).max()

    def _is_kink(self, model: LocalModel) -> bool:
        """Whether the bundle method is called for. Noise would spoil its cuts, and where it has
        failed once it would fail again."""
        budget, point = self._box.budget, model.point
        affordable = budget.evaluations + 2 <= budget.max_evaluations
        if (
            not affordable
            or self.ending.is_noise(point)
            or not self._is_better(point, self._bundled)
        ):
            return False
        return is_kink(self._moves, model, self._differences.deviations(point))

    def _past_kinks(self, model: LocalModel) -> Evaluation | None:
        """Go on by the bundle method. Return a point from which the smooth steps should go on, or
        None if it makes no progress. If it ends on a kink, so does the solve."""
        start, known = model.point, len(self.estimates)
        bundle = Bundle(self._box, self._moves, self._differences, self._scale, self._unit_free)
        for estimate in bundle.iterates(start, model.slopes):
            if evidence := self._report(estimate):
                break
        end, first = estimate.sample, self.estimates[0].sample
        least = 1e-5 * abs(end.values[0]) + 1e-9 * abs(first.values[0] - end.values[0])
        if beyond := end if bundle.is_smooth else bundle.lower(estimate, least):
            self._grow_scale(beyond)
            self._forget()
            return beyond
        if evidence:
            return self._conclude_at_a_kink(estimate, evidence)
        self._bundled, self._models.weights = end, np.r_[1, estimate.multipliers]
        last = (recent for recent in self.estimates[known:][-10:] if recent.sample is end)
        self.estimates[-1] = estimate = min(last, key=lambda recent: recent.relative)
        # Beside a steep kink, only the objective's own size shows whether the residual is small.
        small = estimate.relative <= 1e-3 and estimate.residual <= 1e-3 * abs(end.values[0])
        if small and self.ending.claims(stall := self.ending.evidence(estimate, stalled=True)):
            return self._conclude_at_a_kink(estimate, stall)
        if self._is_better(end, start) and self.ending.infeasibility(end) <= 1:
            raise Finding.STALLED.stop(_AT_A_KINK)
        del self.estimates[known:]
        return None

    def _conclude_at_a_kink(self, estimate: Estimate, evidence: Evidence) -> Evaluation:
        """The bundle's rays have stood in for the probes of a smooth function."""
        evidence.probed = True
        better = self.ending.conclude(None, estimate, evidence)
        self._forget()
        return better

    def _report(self, estimate: Estimate) -> Evidence | None:
        """Log an iterate, and return the evidence if it is a first-order solution."""
        point, monitor = estimate.sample, self._monitor
        self.estimates.append(estimate)
        given = self._box.as_given(point)
        monitor.log(
            self._box.tensor(point.x), given.values[0], estimate.optimality, given.violation
        )
        if self.ending.claims(evidence := self.ending.evidence(estimate, stalled=False)):
            return evidence
        monitor.check_limits()
        return None

    def _is_better(self, point: Evaluation, other: Evaluation | None) -> bool:
        if other is None or self.ending.infeasibility(other) > _NEARLY:
            return other is None or point.violation < 0.7 * other.violation
        lower = point.values[0] < other.values[0] - self.ending.margin(other)
        return lower and self.ending.infeasibility(point) <= _NEARLY

    def _restart(self, point: Evaluation, best: Evaluation, count: int) -> Evaluation:
        """Restart with better differences and a fresh model. Later restarts also move further and
        further off, if the point is infeasible or noise may hide the way down from a plateau."""
        differences = self._differences
        if differences.central:
            differences.measure_noise(point, 1e-4 if count > 1 else 1e-5)
            self._forget()
        differences.central = True
        if (far := count - (0 if differences.noisy else 2)) > 0:
            perturbation = 0.3 * far * self._random.normal(size=len(self._box.free))
            trial = self._moves.moved(best, perturbation)
            return trial if trial.finite else point
        return point
