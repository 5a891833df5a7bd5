"""The end of a constrained solve: the termination test, and the steps that it asks for."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.core.records import State
from torchopt2.linalg.spectrum import Direction
from torchopt2.optim.constrained import infeasibility
from torchopt2.optim.constrained.active_set import ActiveSet, needed, project
from torchopt2.optim.constrained.evidence import Errors
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.constrained.state import Shared
from torchopt2.problems import probes
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality
from torchopt2.termination import check, measures
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for

_MOST_RETURNS = 8
_OPEN = (Finding.UNFINISHED, Finding.STALLED)


class Ending:
    """Tests one sample. Constructing it sets the problem's `goal`."""

    def __init__(self, problem: ConstrainedProblem, sample: Sample, state: State) -> None:
        self._problem, self._sample, self._tol = problem, sample, problem.given_tol
        self._tolerances, self._shared = tolerances_for(problem.eps), Shared(state)
        self._schedule = schedule = Schedule(self._tolerances, state)
        if schedule.next_test is None:
            schedule.next_test = problem.tol
        problem.goal = schedule.target if self._tol is None else self._tol

    def of_iterate(self, found: Optimality) -> Evidence | None:
        """Return the evidence about a new iterate, if its test is due and passes."""
        problem, schedule, sample = self._problem, self._schedule, self._sample
        schedule.see(sample.x, sample.value, found.residual)
        due = found.residual <= problem.goal
        if found.restoring or not (due or (self._tol is None and schedule.has_waited)):
            return None
        evidence = self.evidence(found, stalled=schedule.has_waited)
        if self.finding(evidence) not in _OPEN:
            return evidence
        tolerances = self._tolerances
        excess = evidence.error / tolerances.stationarity
        schedule.postpone(
            found.residual, max(excess, evidence.infeasibility / tolerances.feasibility)
        )
        problem.goal = schedule.next_test = schedule.target if due else problem.goal
        return None

    def accepts(self, found: Optimality) -> bool:
        """Return whether the sample would be a solution with these multipliers, after a stall."""
        return self.finding(self.evidence(found, stalled=True)) not in _OPEN

    def evidence(self, found: Optimality, stalled: bool) -> Evidence:
        """Measure the sample's errors."""
        sample, tolerances = self._sample, self._tolerances
        self._errors = errors = self._measure(sample)
        evidence = Evidence(
            value=sample.value, noise=tolerances.noise(sample.value), stalled=stalled
        )
        evidence.reduction = abs(self._shared.first_value - sample.value)
        evidence.infeasibility = errors.infeasibility
        if not found.restoring:
            evidence.optimality = found.residual
        if not found.restoring and self._tol is None:
            enough = tolerances.reduced_stationarity if stalled else tolerances.stationarity
            evidence.error = errors.optimality(found, enough)
        return evidence

    def finding(self, evidence: Evidence) -> Finding:
        return check.check(evidence, self._tolerances, self._tol)

    def conclude(self, iteration: Iteration, evidence: Evidence, second_order: bool) -> Sample:
        """End the solve, or return the point to go on from if the evidence leaves one."""
        found = iteration.optimality
        self._needed = found if found.restoring else needed(self._problem, self._sample, found)
        if (nearer := self._projected(evidence)) is not None:
            return nearer
        better = self._better_seen(iteration, evidence)
        evidence.better_seen = better is not None
        if (finding := self.finding(evidence)) is Finding.UNPROBED:
            if evidence.least_violation:
                following = infeasibility.less_violated(
                    self._problem, self._sample, iteration.order, self._shared
                )
            elif (following := self._lower_nearby(iteration, evidence, second_order)) is not None:
                self._begin_anew(iteration, following)
            if following is not None:
                return following
            evidence.probed = True
            finding = self.finding(evidence)
        if finding is Finding.REFUTED and better is not None and self._may_return():
            return better if found.restoring else self._retreat_to(iteration, better)
        raise finding.stop(self._detail(finding, iteration))

    def look_ahead(self, iteration: Iteration) -> Sample | None:
        """If the objective has fallen or x has gone far, end the solve where that has no limit.

        It proves nothing without a feasible point. To find one, go back to the returned sample.
        """
        problem, sample, shared, tolerances = (
            self._problem,
            self._sample,
            self._shared,
            self._tolerances,
        )
        x, x0 = sample.x, shared.x0
        assert x0 is not None
        distance, size = float(probes.open_part(x - x0, problem.bounds).abs().max()), shared.reached
        falling = measures.has_grown(-sample.value, shared.followed, tolerances)
        far = sample.value < shared.first_value and measures.has_grown(distance, size, tolerances)
        if iteration.optimality.restoring or not (falling or far):
            return None
        shared.followed, shared.reached = sample.value, max(size, distance)
        shared.remember_feasible(problem)
        if shared.feasible_x is None:
            iteration.restore()
            return problem.sample(problem.inward(shared.iterate("most_feasible")["x"]))
        errors = self._measure(sample)
        if errors.infeasibility > tolerances.reduced_feasibility:
            sample = project(problem, sample, probes.positive_sizes(x.abs()))
            x, errors = sample.x, self._measure(sample)
        if errors.infeasibility > tolerances.reduced_feasibility and self._may_return():
            return self._retreat_to(iteration, problem.sample(shared.feasible_x))

        def value(step: Tensor) -> float:
            end = problem.sample(x + step)
            if errors.infeasibility_of(end) > tolerances.reduced_feasibility:
                end = project(problem, end, probes.positive_sizes(end.x.abs()))
            feasible = errors.infeasibility_of(end) <= tolerances.reduced_feasibility
            return end.value if feasible else math.inf

        evidence = Evidence(infeasibility=errors.infeasibility)
        evidence.unbounded = (
            measures.has_run_away(
                distance, float(x0.abs().max()), sample.value, shared.first_value, tolerances
            )
            or probes.look_ahead(
                value, sample.value, x, x - x0, problem.bounds, tolerances
            ).unbounded
        )
        if (finding := self.finding(evidence)) is Finding.UNBOUNDED:
            if sample is not self._sample:
                shared.record(problem, sample, iteration.optimality)
            raise finding.stop()
        return None

    def _measure(self, sample: Sample) -> Errors:
        """Return the errors of a sample. Restoration can overshoot by many decades, beside which
        any later point would look like zero, so sizes beyond both the start and x do not count."""
        x0 = self._shared.x0
        assert x0 is not None
        most = max(float(x0.abs().max()) or 1.0, float(sample.x.abs().max()))
        return Errors(self._problem, sample, self._schedule.sizes.clamp(max=most))

    def _margin(self, evidence: Evidence, found: Optimality) -> float:
        """Return how much lower a point must be to refute the sample."""
        known = hasattr(self._errors, "stationarity")
        terms = float(self._errors.stationarity.effect) if known else math.inf
        worth = float((found.multipliers * self._sample.constraints).abs().sum())
        return check.clear_reduction(evidence, terms, self._tolerances) + worth

    def _projected(self, evidence: Evidence) -> Sample | None:
        """Return the sample moved onto the constraints, if that makes it feasible.

        This is polishing: it gains digits at a solution, and may rescue a stall.
        """
        problem, sample = self._problem, self._sample
        worth = evidence.infeasibility > math.sqrt(
            self._tolerances.feasibility * self._tolerances.point_rounding
        )
        if evidence.least_violation or (self._tol is not None and not evidence.stalled):
            return None
        if not (worth and sample.violation < self._shared.projected_from / 2):
            return None
        self._shared.projected_from = sample.violation
        sizes = probes.positive_sizes(self._errors.sizes)
        nearer = project(problem, sample, sizes)
        feasible = self._errors.infeasibility_of(nearer) <= self._tolerances.feasibility
        return (
            nearer if feasible and nearer is not sample and problem.differentiable(nearer) else None
        )

    def _better_seen(self, iteration: Iteration, evidence: Evidence) -> Sample | None:
        """Return a point that the run has evaluated and that refutes the sample, if there is one."""
        problem, sample, shared = self._problem, self._sample, self._shared
        shared.remember_feasible(problem)
        feasible = evidence.infeasibility <= self._tolerances.reduced_feasibility
        wanted = sample.value - self._margin(evidence, self._needed) if feasible else math.inf
        if shared.feasible_x is not None and shared.feasible_value < wanted:
            # It may owe its value to the violation that a method tolerates.
            seen = problem.sample(shared.feasible_x)
            seen = project(problem, seen, probes.positive_sizes(seen.x.abs()))
            met = (
                seen.finite
                and self._measure(seen).infeasibility <= self._tolerances.reduced_feasibility
            )
            if met and seen.value < wanted - self._slack(self._needed, seen):
                return seen
        if not evidence.least_violation or feasible:
            return None
        known = [problem.inward(shared.iterate("most_feasible")["x"]), shared.least_x]
        here = infeasibility.violation(problem, sample, iteration.order)
        for seen in (problem.sample(x) for x in known if x is not None):
            if (
                infeasibility.violation(problem, seen, iteration.order)
                < (1 - infeasibility.CLEARLY) * here
            ):
                return seen
        return None

    def _slack(self, found: Optimality, other: Sample) -> float:
        """Return what another sample may have gained by its violations."""
        excess = self._problem.constraints.excess(other.constraints)
        return 2 * float((found.multipliers * excess).abs().sum())

    def _lower_nearby(
        self, iteration: Iteration, evidence: Evidence, second_order: bool
    ) -> Sample | None:
        """Return a lower point by Newton's step, along negative curvature, or across a plateau."""
        sample, found, shared = self._sample, self._needed, self._shared
        margin = self._margin(evidence, found)
        if (onward := iteration.onward()) is not None:
            return onward
        if not sample.value < shared.escaped_at - margin:  # the last such step led back here
            return None
        around = ActiveSet(self._problem, sample, found, self._errors.sizes)
        lower, directions = None, []
        if second_order and iteration.affords_curvature:
            step, predicted, directions = around.model()
            trial = Evidence(value=evidence.value, reduction=evidence.reduction, noise=margin)
            trial.error, trial.predicted = 0.0, predicted
            if (
                step is not None
                and self._tol is None
                and not check.is_near(trial, self._tolerances)
            ):
                lower = around.follow(step, margin)
                directions.append(Direction(step))
        if self._tol is None and bool((excused := self._errors.stationarity.excused).any()):
            directions.append(Direction(-found.slope.sign() * self._errors.sizes * excused))
        lower = lower or around.lower_point(directions, margin, self._tol)
        if lower is not None:
            shared.escaped_at = sample.value
        return lower

    def _begin_anew(self, iteration: Iteration, point: Sample) -> None:
        self._schedule.reset()
        del self._schedule.next_test, self._schedule.lowest_value, self._shared.projected_from
        iteration.jump(point)

    def _retreat_to(self, iteration: Iteration, point: Sample) -> Sample:
        self._begin_anew(iteration, point)
        iteration.retreat()
        self._shared.followed, self._shared.reached = point.value, float(point.x.abs().max())
        return point

    def _may_return(self) -> bool:
        self._shared.returns += 1
        return self._shared.returns <= _MOST_RETURNS

    def _detail(self, finding: Finding, iteration: Iteration) -> str:
        if finding is Finding.STALLED:
            residual = iteration.optimality.residual
            return f"Its KKT residual is {residual:.3g}. {iteration.stall_advice}"
        if finding is Finding.INFEASIBLE:
            return f"The violation is {self._problem.as_given(self._sample).violation:.3g}."
        sampled = iteration.optimality.sampled and finding is not Finding.REFUTED
        return "The gradient is a convex combination of some sampled nearby." if sampled else ""
