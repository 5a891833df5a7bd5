"""The end of a solve without constraints: the termination test, and the steps that it asks for.

Those are Newton polishing, which shows what a small gradient can hide in a long valley, a probe off
a saddle or a plateau, and a return to a better point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.linalg.spectrum import Direction
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import Rule
from torchopt2.optim.base.trust_step import ACCEPTABLE_RATIO
from torchopt2.problems import probes
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem
from torchopt2.termination import check, measures
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for

_MOST_RESCUES = 300  # at a kink, Newton's steps could go on making tiny reductions
_ACCURATE = 1e-2  # a model whose step cuts the gradient to this fraction serves at its end too


class _Examined(NamedTuple):
    """The last point that was measured, with Newton's step from it if that was computed."""

    around: Neighbourhood
    evidence: Evidence
    newton: NewtonStep | None = None


class DescentEnding:
    """Follows the iterates from a start, and tests them when that is due.

    Args:
        second_order: Whether to look for negative curvature. None leaves that to its cost.
        move_to: Makes a point the next iterate, and has this object `see` it.

    Attributes:
        lowest_iterate: The lowest value that an iterate has had.
    """

    def __init__(
        self,
        problem: Problem,
        rule: Rule,
        start: Point,
        tol: float | None,
        second_order: bool | None,
        move_to: Callable[[Point], None],
    ) -> None:
        self._problem, self._rule, self._start, self._tol = problem, rule, start, tol
        self._second_order, self._move_to = second_order, move_to
        self.schedule, self.lowest_iterate = Schedule(tolerances_for(problem.eps)), math.inf
        # A ray between the tests costs evaluations, so the first waits for a huge reduction.
        tolerances = self.schedule.tolerances
        self._followed = measures.suspect_value(start.value, tolerances) / tolerances.growth
        self._last_rates: tuple[Tensor, Tensor] | None = None
        self._iterates = self._polished = self._confirmations = self._jumps = 0
        self._returned_to = math.inf

    def see(self, point: Point) -> None:
        """Take note of an iterate."""
        self._point, self._iterates = point, self._iterates + 1
        self.lowest_iterate = min(self.lowest_iterate, point.value)
        self._problem.lowest.offer(point)
        # Along a gradient with an error, searches go on finding tiny reductions.
        tiny = self.schedule.tolerances.reduced_stationarity * self._problem.has_differences
        self.schedule.see(point.x, point.value, point.optimality, tiny * abs(point.value))

    def test_if_due(self, stalled: bool) -> Finding:
        """Test the latest iterate if that is due, and take the steps that the test asks for."""
        point, schedule, tol = self._point, self.schedule, self._tol
        due = point.optimality <= (schedule.target if tol is None else tol)
        if stalled or due or (tol is None and schedule.has_waited):
            return self._test(stalled)
        if measures.has_grown(-point.value, self._followed, schedule.tolerances):
            evidence = Evidence(unbounded=self._is_unbounded(self._around()))
            return check.check(evidence, schedule.tolerances, tol)
        return Finding.UNFINISHED

    def _test(self, stalled: bool) -> Finding:
        problem, schedule, tol = self._problem, self.schedule, self._tol
        around, evidence, newton = examined = self._examine(stalled)
        evidence.stalled |= stalled and newton is None and self._point is around.point
        terms = math.inf if tol is not None else float(around.stationarity.effect)
        margin = max(check.clear_reduction(evidence, terms, around.tolerances), problem.noise_floor)
        evidence.better_seen = problem.lowest.value < self._point.value - margin

        if (finding := check.check(evidence, around.tolerances, tol)) is Finding.UNPROBED:
            if (lower := around.lowest_along(self._directions(examined), margin, tol)) is not None:
                return self._jump_to(lower)
            evidence.probed = True
            finding = check.check(evidence, around.tolerances, tol)
        if finding is Finding.REFUTED and problem.lowest.value < self._returned_to:
            self._returned_to = problem.lowest.value
            return self._jump_to(self._rule.first(problem, problem.lowest.x))
        # The method may still find a way where Newton's step did not, if its gradients are exact.
        hopeful = not (stalled or (problem.has_differences and schedule.has_waited))
        if finding is Finding.UNFINISHED or (finding is Finding.STALLED and hopeful):
            excess = evidence.error / around.tolerances.reduced_stationarity
            schedule.postpone(self._point.optimality, excess)
            if tol is None and not around.dense:
                self._last_rates = around.point.x, around.rates
            return Finding.UNFINISHED
        return finding

    def _examine(self, stalled: bool) -> _Examined:
        around, evidence = self._around(), self._evidence()
        evidence.unbounded = self._is_unbounded(around)
        if self._tol is not None or evidence.unbounded:
            return _Examined(around, evidence)
        if self._last_rates is not None:
            around.keep_rates(*self._last_rates)
        return self._polish(around, stalled or self.schedule.has_waited)

    def _around(self) -> Neighbourhood:
        return self._rule.neighbourhood(self._problem, self._point, self.schedule.sizes)

    def _evidence(self) -> Evidence:
        value = self._point.value
        return Evidence(
            value=value,
            reduction=self._start.value - value,
            noise=self.schedule.tolerances.noise(value),
            optimality=self._point.optimality,
            confirmations=self._confirmations,
        )

    @property
    def _effort(self) -> int:
        """The products with the Hessian that a test may take, which are few beside the run's."""
        return 20 + self._iterates // 5

    def _is_unbounded(self, around: Neighbourhood) -> bool:
        """Return whether the objective has no lower bound, if it or x has gone far enough to
        ask."""
        point, start = self._point, self._start
        trajectory = probes.Trajectory(start.x, start.value, point.x, point.value, around.bounds)
        if not probes.is_suspect(
            trajectory, self._followed, float(start.x.abs().max()), around.tolerances
        ):
            return False
        self._followed = min(self._followed, point.value)
        return around.look_ahead(start).unbounded

    def _polish(self, around: Neighbourhood, stalled: bool) -> _Examined:
        """Take Newton's steps while they are likely to pay, and return the evidence at their end.

        A step that confirms a solution is paid for by then, so it is taken as well.
        """
        tolerances = around.tolerances
        reach = tolerances.reduced_stationarity ** (0.5 if around.dense else 1)
        while True:
            evidence = self._evidence()
            evidence.error = float(around.stationarity.error)
            if evidence.error > tolerances.reduced_stationarity and check.has_faded(
                evidence, tolerances
            ):
                evidence.faded = around.look_ahead(self._start).faded
            rescue = stalled and self._polished < _MOST_RESCUES
            if evidence.faded or evidence.error == 0 or not (evidence.error <= reach or rescue):
                return _Examined(around, evidence)
            examined = _Examined(around, evidence, newton := around.newton(self._effort))
            evidence.predicted = newton.predicted
            evidence.step, evidence.strict_step = around.step_lengths(newton.step)
            solved = check.check(evidence, tolerances, None).claims
            if solved and measures.relative(newton.step, around.sizes) <= 4 * self._problem.eps:
                return examined
            following, whole = self._follow(around, newton, once=solved)
            if following is None:
                evidence.stalled = True
                return examined
            self._polished += 1
            self._confirmations = (self._confirmations + 1) * check.is_near(evidence, tolerances)
            self._move_to(following)
            if solved or not whole:
                return examined
            earlier, around = around, self._around()
            accurate = following.optimality <= _ACCURATE * earlier.point.optimality
            if accurate and evidence.strict_step <= _ACCURATE:
                around.inherit(earlier)

    def _follow(
        self, around: Neighbourhood, newton: NewtonStep, once: bool
    ) -> tuple[Point | None, bool]:
        """Return a better point along Newton's step, if any, and whether that is at its end."""
        point = around.point
        noise = around.tolerances.noise(point.value)
        if not once and point.x.shape == point.gradient.shape:  # rounding x changes the value too
            noise += self._problem.eps * float(point.gradient.abs().dot(point.x.abs()))
        for cuts in range(1 if once else 16):
            fraction = 0.25**cuts
            if cuts and fraction * newton.predicted <= noise:
                break
            trial = around.visit(fraction * newton.step)
            wanted = max(noise, ACCEPTABLE_RATIO * fraction * newton.predicted)
            if trial.finite and trial.value < self.lowest_iterate - wanted:
                return trial, not cuts
            flatter = trial.optimality < point.optimality / 2 and trial.value <= point.value + noise
            if flatter and not cuts:
                return trial, True
            if trial.finite and torch.equal(trial.x, point.x):
                break
        return None, False

    def _directions(self, examined: _Examined) -> list[Direction]:
        """Return those in which a stationary point may still have lower ones around it."""
        around, evidence, newton = examined
        if evidence.faded:
            return []
        directions = self._nonpositive_directions(around)
        if self._tol is not None:  # a plateau with a slope is within it
            return [
                direction
                for direction in directions
                if direction.curvature or not self._point.optimality
            ]
        _, effect, excused = around.stationarity
        if newton is not None and check.is_flat(evidence, float(effect), around.tolerances):
            directions.append(Direction(newton.step))
        if bool(excused.any()):
            directions.append(
                Direction(-around.point.gradient.sign() * around.sizes * excused, far=True)
            )
        return directions

    def _nonpositive_directions(self, around: Neighbourhood) -> list[Direction]:
        """Return directions that do not curve up, if looking for them is affordable.

        On a large problem it is so only with a reason to suspect a saddle point. A method reaches
        one through a symmetry of its start, and then often further ones.
        """
        if self._second_order is not None:
            return around.nonpositive_directions() if self._second_order else []
        if self._rule.second_order or self._problem.size <= DENSE_BY_DEFAULT:
            return around.nonpositive_directions()
        suspect = self._jumps or self._iterates == 1 or (self._tol is None and around.has_ties())
        return around.nonpositive_directions(self._effort) if suspect else []

    def _jump_to(self, point: Point) -> Finding:
        """Go on from a point that is not the method's, with a fresh count of progress."""
        self.schedule.reset()
        del self.schedule.next_test
        self._confirmations, self._jumps = 0, self._jumps + 1
        self._move_to(point)
        return Finding.UNFINISHED
