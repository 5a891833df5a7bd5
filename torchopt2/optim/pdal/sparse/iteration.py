"""One iteration of the sparse method: its phases, the Hessian's shift, and the step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import host
from torchopt2.linalg.equilibrate import scaled
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.pdal.assessment import STALL_ADVICE, assess, is_least_violation
from torchopt2.optim.pdal.options import LagrangianOptions
from torchopt2.optim.pdal.sparse import barrier
from torchopt2.optim.pdal.sparse.newton import Linearization, Variables, longest
from torchopt2.optim.pdal.sparse.search import RADIUS, Search, Trial
from torchopt2.optim.pdal.sparse.start import FIRST_BARRIER, Start
from torchopt2.optim.pdal.sparse.state import BarrierState
from torchopt2.problems.autodiff import looks_smooth
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.termination.tolerances import Tolerances, tolerances_for

_PENALTY = 1e-12  # the least δ over μ, while the objective counts
_GROWTH = 1e4  # δ keeps the multipliers from growing by more than about this factor in a step
_SHORT, _MOST_SHORT_STEPS, _MOST_RESTORATIONS = 1e-2, 10, 8
_OFF_CENTRE = 1e10  # how far a product d·z may stray from μ


class BarrierIteration(Iteration):
    """The method at one point."""

    order = 2
    stall_advice = STALL_ADVICE

    def __init__(
        self,
        rule: LagrangianOptions,
        problem: ConstrainedProblem,
        sample: Sample,
        state: BarrierState,
    ) -> None:
        self.rule, self.problem, self.sample, self.state = rule, problem, sample, state
        if not problem.differentiable(sample):
            raise Stop(Status.numerical_error, "A gradient is not finite: start elsewhere.")
        if state.restoring and sample.violation <= max(
            problem.tol, 0.1**state.restorations * state.entry_violation
        ):
            del state.gaps, state.restoring
        self._assess()

    @np.errstate(all="ignore")
    def step(self) -> Sample | None:
        state, problem, sample = self.state, self.problem, self.sample
        if not state.has_begun and (inside := self._begin()) is not None:
            return inside
        state.idle = 0 if state.count(self.optimality.residual, state.lowered) else state.idle + 1
        if state.idle > Tolerances.patience and not looks_smooth(
            [g.output for g in problem.graphs(sample)]
        ):
            return None  # along a kink the value creeps down for ever
        state.lowered, feasible = False, sample.violation <= problem.tol
        if not state.restoring:
            stuck = state.paused or (not feasible and state.short_steps >= _MOST_SHORT_STEPS)
            if not stuck and (following := self._newton(3 if feasible else 1)) is not None:
                return following
            if feasible or state.restorations >= _MOST_RESTORATIONS:
                state.unproductive = 0
                return None
            self.restore()
        least = is_least_violation(problem, sample, self.optimality, state.relative_decrease)
        if not (least or state.paused) and (following := self._newton(3)) is not None:
            return following
        self.least_violation = is_least_violation(problem, sample, self.optimality, None)
        state.unproductive = 0
        return None

    def jump(self, point: Sample) -> None:
        del self.state.gaps, self.state.barrier, self.state.restoring
        self.problem.earlier = None

    def retreat(self) -> None:
        """The filter has no weight to lower."""

    def restore(self) -> None:
        if self.sample.violation:
            Start(self.problem, self.sample, self.state).restoration()
            self._assess()

    def _assess(self) -> None:
        problem, sample, state = self.problem, self.sample, self.state
        if state.restoring:
            self.optimality = assess(problem, sample, None)
        elif not state.has_begun:
            y = problem.earlier_multipliers(sample)
            self.optimality = assess(problem, sample, 0 * sample.constraints if y is None else y)
        else:
            y = np.r_[host(state.duals)[: problem.constraints.inequalities], host(state.equalities)]
            y *= host(state.row_scales) / state.objective_scale
            tol = tolerances_for(problem.eps).reduction
            premature = problem.given_tol is None and barrier.still_holds(state, sample.value, tol)
            self.optimality = replace(
                assess(problem, sample, sample.x.new_tensor(y)), premature=premature
            )

    def _begin(self) -> Sample | None:
        """Begin to optimize. Return the point to do so from, if x is too near its bounds."""
        state, problem = self.state, self.problem
        start = Start(problem, self.sample, state)
        if problem.earlier is not None:
            problem.earlier = None
            return start.warm(self.rule.rescale, self.optimality)
        if not hasattr(state, "barrier") and (inside := start.inside()) is not None:
            state.barrier = FIRST_BARRIER
            return inside
        start.cold(self.rule.rescale)
        return None

    def _newton(self, attempts: int) -> Sample | None:
        """Return the end of a step. After a failed search, a further attempt has more damping."""
        state, problem, sample = self.state, self.problem, self.sample
        here = Linearization.of(problem, sample, state)
        # Restoration is Gauss-Newton until its progress shows that the curvature matters.
        gamma = float(state.relative_decrease < 0.2) if state.restoring else self.rule.gamma
        y = sample.x.new_tensor(gamma * here.multipliers * host(state.row_scales))
        H = problem.sparse.hessian(sample, 0.0 if state.restoring else state.objective_scale, y)
        H = scaled(H, here.sides.free, here.sides.free)
        for _ in range(attempts):
            if (step := self._direction(here, H)) is None:
                break
            step, search = barrier.lowered(here, step, state), Search(problem, sample, here, state)
            bolder = barrier.corrected(here, step, state.barrier)
            trial = (bolder and search.along(bolder, 1)) or search.along(step)
            if trial is not None:
                self._remember(here, search, trial)
                return trial.sample
            state.damping = max(100 * self._shift, 1e-2)
        return None

    def _direction(self, here: Linearization, H: csr_array) -> Variables | None:
        """Return Newton's step. One that a flat direction makes huge is damped."""
        state, sizes = self.state, 1 + abs(here.at.x)
        if not self._factor(here, H):
            return None
        step = here.step(state.barrier)
        enough = float(abs(here.slope()).max() / (RADIUS * sizes.max()))
        if abs(step.x / sizes).max() < 10 * RADIUS or enough <= self._shift:
            return step
        state.damping = enough
        return here.step(state.barrier) if self._factor(here, H) else None

    def _factor(self, here: Linearization, H: csr_array) -> bool:
        """Factorize with a shift that gives the right inertia, found by IPOPT's schedule."""
        state, system = self.state, self.problem.sparse.system
        errors, y = (float(abs(v).max(initial=0)) for v in (here.errors, here.multipliers))
        least = max(_PENALTY * state.barrier, 1e-18)
        penalty = 1.0 if state.restoring else max(least, errors / (_GROWTH * (1 + y)))
        shift = state.damping
        while not here.factor(system, H, shift, penalty):
            if shift == state.damping:
                shift = max(4 * shift, state.shift / 3 or 1e-4)
            elif (shift := shift * (8 if state.shift else 100)) > 1e30:
                return False
        self._shift, state.shift = shift, shift if shift > state.damping else state.shift
        return True

    def _remember(self, here: Linearization, search: Search, trial: Trial) -> None:
        state, at, step = self.state, here.at, trial.step
        if trial.length < search.longest(step) / 7:
            state.damping = max(4 * self._shift, 1e-6)
        elif trial.length == search.longest(step):
            state.damping = state.damping / 10 if state.damping > 1e-8 else 0.0
        state.short_steps = state.short_steps + 1 if trial.length < _SHORT else 0
        state.lowered = state.lowered or search.makes_progress(trial)
        state.relative_decrease = float(
            abs(1 - trial.errors @ trial.errors / (here.errors @ here.errors))
        )
        state.relative_step = float(abs(step.x).max() / abs(at.x).max())
        duals = at.duals + longest(at.duals, step.duals, search.fraction) * step.duals
        central = state.barrier / trial.gaps
        duals = duals.clip(central / _OFF_CENTRE, central * _OFF_CENTRE)
        state.save(trial.gaps, duals, at.equalities + trial.length * step.equalities)
