"""The end of a constrained solve: the termination test, and the steps that it asks for."""

from __future__ import annotations

import math
from dataclasses import replace

from torchopt2.core.records import State
from torchopt2.core.scalars import squared
from torchopt2.linalg.spectrum import Direction
from torchopt2.optim.constrained import infeasibility, runaway
from torchopt2.optim.constrained.active_set import ActiveSet, needed, project
from torchopt2.optim.constrained.evidence import BackwardErrors
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality
from torchopt2.termination import check
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.measures import first_sizes, relative
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for


class ConstrainedEnding:
    """Tests one sample. Constructing it sets the problem's `goal`."""

    def __init__(self, problem: ConstrainedProblem, sample: Sample, state: State) -> None:
        self._problem, self._sample, self._tol = problem, sample, problem.given_tol
        self._tolerances, self._shared = tolerances_for(problem.eps), CommonState(state)
        self._schedule = schedule = Schedule(self._tolerances, state)
        if schedule.next_test is None:
            schedule.next_test = problem.tol
        if not hasattr(schedule, "sizes"):
            schedule.sizes = first_sizes(sample.x, self._tolerances)
        problem.goal = schedule.target if self._tol is None else self._tol

    def of_iterate(self, optimality: Optimality) -> Evidence | None:
        """Return the evidence about a new iterate, if its test is due and the method is done."""
        problem, schedule, tolerances = self._problem, self._schedule, self._tolerances
        schedule.see(self._sample.x, self._sample.value, optimality.residual)
        if self._shared.returns and schedule.stalled and not optimality.restoring:
            return self.evidence(optimality, stalled=True)  # it would only go round again
        due = optimality.residual <= problem.goal
        if (
            optimality.restoring
            or optimality.premature
            or not (due or (self._tol is None and schedule.has_waited))
        ):
            return None
        if self._check(evidence := self.evidence(optimality, schedule.has_waited)).claims:
            return evidence
        errors = (
            evidence.error / tolerances.stationarity,
            evidence.infeasibility / tolerances.feasibility,
        )
        schedule.postpone(optimality.residual, max(errors))
        problem.goal = schedule.next_test = schedule.target if due else problem.goal
        return None

    def accepts(self, optimality: Optimality) -> bool:
        """Return whether the sample would be a solution with these multipliers, after a stall."""
        return self._check(self.evidence(optimality, stalled=True)).claims

    def evidence(self, optimality: Optimality, stalled: bool) -> Evidence:
        """Measure the sample's errors."""
        value, tolerances = self._sample.value, self._tolerances
        self._errors = errors = self._measure(self._sample)
        evidence = Evidence(value=value, noise=tolerances.noise(value), stalled=stalled)
        evidence.reduction = abs(self._shared.first_value - value)
        evidence.infeasibility = errors.infeasibility
        if not optimality.restoring:
            evidence.optimality = optimality.residual
        if not (optimality.restoring or optimality.premature) and self._tol is None:
            enough = tolerances.reduced_stationarity if stalled else tolerances.stationarity
            evidence.error = errors.optimality(optimality, enough, evidence.reduction)
        return evidence

    def conclude(self, iteration: Iteration, evidence: Evidence, second_order: bool) -> Sample:
        """End the solve, or return the point to go on from if the evidence leaves one."""
        problem = self._problem
        sample = self._sample
        shared = self._shared
        optimality = iteration.optimality
        if (nearer := self._projected(evidence)) is not None:
            return nearer
        optimality = optimality if optimality.restoring else needed(problem, sample, optimality)
        better = self._lower_seen(optimality, evidence)
        if better is None and evidence.least_violation:
            better = infeasibility.less_violated_before(problem, sample, iteration.order, shared)
        evidence.better_seen = better is not None

        if self._check(evidence) is Finding.UNPROBED:
            if evidence.least_violation:
                probe = infeasibility.less_violated_nearby(problem, sample, iteration.order, shared)
            else:
                probe = iteration.onward() or self._lower_nearby(
                    iteration, optimality, evidence, second_order
                )
            if probe is not None:
                return probe
            evidence.probed = True
        finding = self._check(evidence)
        if finding is Finding.REFUTED and better is not None:
            # Restoration ends with a lower weight of the objective each time, so it may try again.
            new = (
                optimality.restoring
                or better.value < shared.returned_to - self._tolerances.noise(better.value)
            )
            if new and self._may_return():
                return better if optimality.restoring else self._retreat_to(iteration, better)
        raise finding.stop(self._detail(finding, iteration))

    def look_ahead(self, iteration: Iteration) -> Sample | None:
        """If the objective has fallen or x has gone far, end the solve where that has no limit.

        Where it has led the run away from the constraints, return a point to go on from.
        """
        problem, shared = self._problem, self._shared
        if iteration.optimality.restoring or not runaway.is_suspect(problem, self._sample, shared):
            return None
        if shared.feasible_x is None:
            iteration.restore()
            least = problem.sample(problem.inward(shared.iterate("most_feasible")["x"]))
            assert shared.x0 is not None
            return least if least.violation > problem.tol else problem.sample(shared.x0)
        sample = project(problem, self._sample) if self._sample.violation else self._sample
        errors = self._measure(sample)
        if not errors.is_feasible:
            back = self._may_return()
            return self._retreat_to(iteration, problem.sample(shared.feasible_x)) if back else None
        unbounded = runaway.has_no_limit(problem, sample, errors, shared)
        if (finding := self._check(Evidence(unbounded=unbounded))) is Finding.UNBOUNDED:
            shared.record(problem, sample, iteration.optimality)
            raise finding.stop()
        return None

    def _check(self, evidence: Evidence) -> Finding:
        return check.check(evidence, self._tolerances, self._tol)

    def _measure(self, sample: Sample) -> BackwardErrors:
        """Return the errors of a sample. Restoration can overshoot by many decades, beside which
        any later point would look like zero, so sizes beyond both the start and x do not count."""
        x0 = self._shared.x0
        assert x0 is not None
        most = max(float(x0.abs().max()) or 1.0, float(sample.x.abs().max()))
        return BackwardErrors(self._problem, sample, self._schedule.sizes.clamp(max=most))

    def _margin(self, optimality: Optimality, evidence: Evidence) -> float:
        """Return how much lower a point must be to refute the sample."""
        measured = self._errors.stationarity
        terms = math.inf if measured is None else float(measured.effect)
        worth = float((optimality.multipliers * self._sample.constraints).abs().sum())
        return check.clear_reduction(evidence, terms, self._tolerances) + worth

    def _projected(self, evidence: Evidence) -> Sample | None:
        """Return the sample moved onto the constraints, if that makes it feasible.

        This is polishing: it gains digits at a solution, and may rescue a stall.
        """
        problem, sample, tolerances = self._problem, self._sample, self._tolerances
        if evidence.least_violation or (self._tol is not None and not evidence.stalled):
            return None
        worth = squared(evidence.infeasibility) > tolerances.feasibility * tolerances.point_rounding
        if not (worth and sample.violation < self._shared.projected_from / 2):
            return None
        self._shared.projected_from = sample.violation
        nearer = project(problem, sample, self._errors.sizes)
        if nearer is sample or self._errors.infeasibility_of(nearer) > tolerances.feasibility:
            return None
        return nearer if problem.differentiable(nearer) else None

    def _lower_seen(self, optimality: Optimality, evidence: Evidence) -> Sample | None:
        """Return a feasible point that the run has evaluated, if that refutes the sample."""
        problem, shared, wanted = self._problem, self._shared, math.inf
        shared.remember_feasible(problem)
        if self._errors.is_feasible:
            wanted = self._sample.value - self._margin(optimality, evidence)
        if shared.feasible_x is None or not shared.feasible_value < wanted:
            return None
        # It may owe its value to the violation that a method tolerates.
        seen = project(problem, problem.sample(shared.feasible_x))
        if not (seen.finite and (errors := self._measure(seen)).is_feasible):
            return None
        excess = problem.constraints.excess(seen.constraints)
        worth = 2 * float((optimality.multipliers * excess).abs().sum())
        if errors.infeasibility > self._errors.infeasibility and self._errors.is_feasible:
            # Where constraints are degenerate, a violation gains as much as its root.
            worth += errors.infeasibility ** (1 / 3) * max(evidence.reduction, abs(evidence.value))
        return seen if seen.value < wanted - worth else None

    def _lower_nearby(
        self, iteration: Iteration, optimality: Optimality, evidence: Evidence, second_order: bool
    ) -> Sample | None:
        """Return a lower point by Newton's step, along negative curvature, or across a plateau."""
        sample, errors, margin = self._sample, self._errors, self._margin(optimality, evidence)
        if not sample.value < self._shared.escaped_at - margin:  # the last such step led back here
            return None
        around = ActiveSet(self._problem, sample, optimality, errors.sizes)
        lower, directions = None, list[Direction]()
        if second_order and iteration.affords_curvature:
            step, predicted, directions = around.model()
            if step is not None and errors.stationarity is not None:
                model = replace(evidence, predicted=predicted, step=relative(step, errors.sizes))
                if worth := predicted > max(
                    margin, check.negligible_reduction(model, self._tolerances)
                ):
                    lower = around.follow(step, margin)
                if worth or check.is_flat(
                    model, float(errors.stationarity.effect), self._tolerances
                ):
                    directions.append(Direction(step))
                if worth and not optimality.sampled:  # at a kink the model says nothing
                    evidence.predicted, evidence.stalled, evidence.step = predicted, True, math.inf
        if errors.stationarity is not None and bool((excused := errors.stationarity.excused).any()):
            directions.append(
                Direction(-optimality.slope.sign() * errors.sizes * excused, far=True)
            )
        if (lower := lower or around.lower_point(directions, margin, self._tol)) is not None:
            self._shared.escaped_at = sample.value
            self._jump_to(iteration, lower)
        return lower

    def _jump_to(self, iteration: Iteration, point: Sample) -> None:
        self._schedule.reset()
        del self._schedule.next_test, self._schedule.lowest_value, self._shared.projected_from
        iteration.jump(point)

    def _retreat_to(self, iteration: Iteration, point: Sample) -> Sample:
        self._jump_to(iteration, point)
        iteration.retreat()
        self._shared.returned_to = self._shared.followed = point.value
        self._shared.reached = float(point.x.abs().max())
        return point

    def _may_return(self) -> bool:
        self._shared.returns += 1
        return self._shared.returns <= self._tolerances.returns

    def _detail(self, finding: Finding, iteration: Iteration) -> str:
        optimality = iteration.optimality
        if finding is Finding.STALLED:
            return f"Its KKT residual is {optimality.residual:.3g}. {iteration.stall_advice}"
        if finding is Finding.INFEASIBLE:
            return f"The violation is {self._problem.as_given(self._sample).violation:.3g}."
        sampled = optimality.sampled and finding is not Finding.REFUTED
        return "The gradient is a convex combination of some sampled nearby." if sampled else ""
