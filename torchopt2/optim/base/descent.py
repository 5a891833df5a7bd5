"""The driver for problems without constraints.

Besides the method's own steps it takes those that the termination test asks for: Newton polishing,
which shows what a small gradient can hide in a long valley, a step off a saddle or a plateau, and a
return to a better point.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.records import State
from torchopt2.core.result import Result, Status
from torchopt2.linalg.spectrum import Direction
from torchopt2.optim.base.driver import Driver
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import Rule
from torchopt2.optim.base.trust_step import ACCEPTABLE_RATIO
from torchopt2.problems import probes
from torchopt2.problems.constraints import Multipliers
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Lowest, Point, Problem
from torchopt2.termination import check, measures
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for

_MOST_RESCUES = 300  # at a kink, Newton's steps could go on making tiny gains
_ACCURATE = 1e-2  # a model whose step cuts the gradient to this fraction serves at its end too


class Descent(Driver[Point]):
    """Runs a `Rule` on a `Problem`."""

    problem: Problem
    rule: Rule
    _has_jumped = False

    def evaluate(self, x: Tensor) -> Point:
        return self.rule.first(self.problem, x)

    def not_finite(self, point: Point) -> str | None:
        return None if math.isfinite(point.value) else "objective is"

    def is_differentiable(self, point: Point) -> bool:
        return point.finite

    def nudged(self, point: Point, seed: int) -> Point:
        return self.rule.nudged(self.problem, point, seed)

    def begin(self, start: Point) -> None:
        self.restart(start)
        if (units := self.rule.units(self.problem, start)) is not None:
            self.problem.units, self.problem.lowest = units, Lowest()
            self._best.x = self.problem.inward(start.x)  # in case a limit ends the next line
            self.restart(self.evaluate(self._best.x))
        self._log(self.point)

    def restart(self, point: Point) -> None:
        self.point, self._start, self._best = point, _bare(point), _bare(point)
        self._state: State = {}
        self._schedule = Schedule(tolerances_for(self.problem.eps))
        self._tested: tuple[Tensor, Tensor] | None = None  # the last such point, and its rates
        self._stalled, self._polished, self._confirmations = False, 0, 0
        self._suspect = measures.suspect_fall(point.value, self._schedule.tolerances)
        self._lowest_iterate, self._returned_to = point.value, math.inf
        self._see(point)

    def advance(self) -> None:
        point, schedule, tol = self.point, self._schedule, self.limits.tol
        stalled, self._stalled = self._stalled, False
        due = point.optimality <= (schedule.target if tol is None else tol)
        if stalled or due or (tol is None and schedule.has_waited):
            self._test(stalled)
        elif point.value < self._suspect and self._is_unbounded(self._around()):
            raise check.check(Evidence(unbounded=True), schedule.tolerances, tol).stop()
        if self.point is not point:
            self._state = {}
            return
        self.monitor.check_limits()
        following = (
            None if schedule.stalled else self.rule.iterate(self.problem, point, self._state)
        )
        if following is None:
            self._stalled = True  # the point gets one more test, a lenient one
        else:
            self._move_to(following)

    def retry(self) -> bool:
        problem = self.problem
        if problem.noise_floor:
            return False
        # Cancellation can make values noisier than their size suggests. Start afresh once, and
        # judge small steps by the gradient alone.
        scale = max(abs(self.point.value), min(1.0, abs(self.monitor.history[0].fun)), 1e-300)
        problem.noise_floor, self._state = problem.eps ** (2 / 3) * scale, {}
        self._schedule.unproductive = 0
        return True

    def coarsen(self) -> None:
        self._schedule.tolerances, self._stalled = tolerances_for(self.problem.eps), True

    def result(self, status: Status, message: str) -> Result:
        point = self.point if status is Status.converged else self._best
        if not self.monitor.history:
            self._log(point)
        problem, more = self.problem, {"residual": point.residual}
        if point.held is not None:
            more["multipliers"] = Multipliers(
                bounds=problem.layout.unflatten(0.0 - problem.inward(point.held))
            )
        return self.monitor.result(point.x, point.value, point.optimality, status, message, **more)

    def _test(self, stalled: bool) -> None:
        """Test the point, and end the solve or take the step that the finding asks for."""
        around, evidence, newton, tol = self._around(), self._evidence(), None, self.limits.tol
        evidence.unbounded = self._is_unbounded(around)
        if self._tested is not None and not around.dense:
            around.keep_rates(*self._tested)
        if tol is None and not evidence.unbounded:
            around, evidence, newton = self._polish(around, stalled or self._schedule.has_waited)
        evidence.stalled |= stalled and self.point.x is around.point.x and newton is None
        terms = float(around.stationarity.effect) if tol is None else math.inf
        margin = check.clear_reduction(evidence, terms, around.tolerances)
        margin = max(margin, self.problem.noise_floor)
        lowest = self.problem.lowest
        evidence.better_seen = lowest.value < self.point.value - margin

        finding = check.check(evidence, around.tolerances, tol)
        if finding is Finding.UNPROBED:
            directions = [] if evidence.faded else self._directions(around, evidence, newton)
            if (lower := around.lowest_along(directions, margin, tol)) is not None:
                return self._jump_to(lower)
            evidence.probed = True
            finding = check.check(evidence, around.tolerances, tol)
        if finding is Finding.REFUTED and lowest.value < self._returned_to:
            self._returned_to = lowest.value
            return self._jump_to(self.evaluate(lowest.x))
        # The method may still find a way where Newton's step did not, if its gradients are exact.
        hopeful = not (stalled or (self.problem.has_differences and self._schedule.has_waited))
        if finding is Finding.UNFINISHED or (finding is Finding.STALLED and hopeful):
            excess = evidence.error / around.tolerances.reduced_stationarity
            self._tested = (
                None if tol is not None or around.dense else (around.point.x, around.rates)
            )
            return self._schedule.postpone(self.point.optimality, excess)
        raise finding.stop("" if finding.status is not Status.stalled else self._why_stalled())

    def _why_stalled(self) -> str:
        finer = "The tolerance may be finer than rounding allows, or the function"
        cause = "The function may be" if self.limits.tol is None else finer
        return (
            f"Its {self.rule.optimality_name} is {self._best.optimality:.3g}. {cause} not smooth."
        )

    def _around(self) -> Neighbourhood:
        return self.rule.neighbourhood(self.problem, self.point, self._schedule.sizes)

    def _evidence(self) -> Evidence:
        value = self.point.value
        return Evidence(
            value=value,
            reduction=self._start.value - value,
            noise=self._schedule.tolerances.noise(value),
            optimality=self.point.optimality,
            confirmations=self._confirmations,
        )

    def _is_unbounded(self, around: Neighbourhood) -> bool:
        """Return whether the fall has no limit, if the value or x has gone far enough to ask."""
        point, start, tolerances = self.point, self._start, around.tolerances
        distance, size = (
            probes.distance(point.x, start.x, around.bounds),
            float(start.x.abs().max()),
        )
        far = point.value < start.value and measures.has_grown(distance, size, tolerances)
        if not (far or point.value < self._suspect):
            return False
        self._suspect = min(self._suspect, tolerances.growth * point.value)
        return around.look_ahead(start).unbounded

    def _polish(
        self, around: Neighbourhood, stalled: bool
    ) -> tuple[Neighbourhood, Evidence, NewtonStep | None]:
        """Take Newton's steps while they are likely to pay, and return the evidence at their end.

        A step that confirms a solution is paid for by then, so it is taken as well.
        """
        tolerances = around.tolerances
        reach = tolerances.reduced_stationarity ** (0.5 if around.dense else 1)
        while True:
            evidence = self._evidence()
            evidence.error = float(around.stationarity.error)
            if evidence.error == 0:
                return around, evidence, None
            if evidence.error > tolerances.reduced_stationarity:
                if check.has_faded(evidence, tolerances):
                    evidence.faded = around.look_ahead(self._start).faded
                rescue = stalled and self._polished < _MOST_RESCUES
                if evidence.faded or not (evidence.error <= reach or rescue):
                    return around, evidence, None
            newton = around.newton(self._effort)
            evidence.predicted = newton.predicted
            evidence.step, evidence.strict_step = around.step_lengths(newton.step)
            solved = check.check(evidence, tolerances, None) is Finding.UNPROBED
            if solved and measures.relative(newton.step, around.sizes) <= 4 * self.problem.eps:
                return around, evidence, newton
            near = check.is_near(evidence, tolerances)
            following, whole = self._follow(around, newton, once=solved)
            if following is None:
                evidence.stalled = True
                return around, evidence, newton
            self.monitor.check_limits()
            self._polished += 1
            self._confirmations = self._confirmations + 1 if near else 0
            self._move_to(following, keep_graph=solved)
            if solved or not whole:
                return around, evidence, newton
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
            noise += self.problem.eps * float(point.gradient.abs().dot(point.x.abs()))
        for cuts in range(1 if once else 16):
            fraction = 0.25**cuts
            if cuts and fraction * newton.predicted <= noise:
                break
            trial = around.visit(fraction * newton.step)
            wanted = max(noise, ACCEPTABLE_RATIO * fraction * newton.predicted)
            if trial.finite and trial.value < self._lowest_iterate - wanted:
                return trial, not cuts
            flatter = trial.optimality < point.optimality / 2 and trial.value <= point.value + noise
            if flatter and not cuts:
                return trial, True
            if trial.finite and torch.equal(trial.x, point.x):
                break
        return None, False

    def _directions(
        self, around: Neighbourhood, evidence: Evidence, newton: NewtonStep | None
    ) -> list[Direction]:
        """Return those in which a stationary point may still have lower ones around it."""
        found = self._doubtful(around)
        if self.limits.tol is not None and self.point.optimality:  # then a plateau is within it
            found = [own for own in found if own.curvature]
        if newton is not None and check.is_flat(
            evidence, float(around.stationarity.effect), around.tolerances
        ):
            found.append(Direction(newton.step))
        if self.limits.tol is None and bool((excused := around.stationarity.excused).any()):
            found.append(
                Direction(-around.point.gradient.sign() * around.sizes * excused, far=True)
            )
        return found

    def _doubtful(self, around: Neighbourhood) -> list[Direction]:
        """Return directions that do not curve up, if looking for them is affordable.

        On a large problem it is so only with a reason to suspect a saddle point. A method reaches
        one through a symmetry of its start, and then often further ones.
        """
        if self.second_order is not None:
            return around.doubtful() if self.second_order else []
        if self.rule.second_order or self.problem.size <= DENSE_BY_DEFAULT:
            return around.doubtful()
        suspect = self._has_jumped or len(self.monitor.history) == 1
        suspect = suspect or (self.limits.tol is None and around.has_ties())
        return around.doubtful(self._effort) if suspect else []

    @property
    def _effort(self) -> int:
        """The products with the Hessian that a test may take, which are few beside the run's."""
        return 20 + len(self.monitor.history) // 5

    def _jump_to(self, point: Point) -> None:
        """Go on from a point that is not the method's, with a fresh count of progress."""
        self.monitor.check_limits()
        self._schedule.reset()
        del self._schedule.next_test
        self._confirmations, self._has_jumped = 0, True
        self._move_to(point)

    def _move_to(self, point: Point, keep_graph: bool = False) -> None:
        if not keep_graph:
            self.point.graph = None
        self.point = point
        self._see(point)
        self._log(point)

    def _see(self, point: Point) -> None:
        """Take note of an iterate. Among values that only rounding tells apart, the flattest is
        the best."""
        best, noise = self._best, self.problem.noise(point.value)
        level = point.value <= self._lowest_iterate + noise
        if point.value < best.value - noise or (level and point.optimality < best.optimality):
            self._best = _bare(point)
        self._lowest_iterate = min(self._lowest_iterate, point.value)
        self.problem.lowest.offer(point)
        # Along a gradient with an error, searches go on finding tiny gains.
        tiny = self._schedule.tolerances.reduced_stationarity * self.problem.has_differences
        self._schedule.see(point.x, point.value, point.optimality, tiny * abs(point.value))

    def _log(self, point: Point) -> None:
        self.monitor.log(point.x, point.value, point.optimality)


def _bare(point: Point) -> Point:
    """Return a point without its graph, which would hold on to much memory."""
    return Point(
        point.x, point.value, point.gradient, point.optimality, None, point.held, point.residual
    )
