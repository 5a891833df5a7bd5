"""SOLNP+: quadratic steps on linearized constraints, with derivatives from differences.

Every stencil gives the constraints' derivatives along with the objective's, so they are linearized
anew after each inner step.
"""

from __future__ import annotations

import math
from collections import deque
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from torchopt2.core.convergence import ROUNDING, Convergence
from torchopt2.core.result import Status, Stop
from torchopt2.core.stopping import Monitor
from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Differences, Slopes
from torchopt2.dfo.probes import downhill, output_units, scale_limits
from torchopt2.dfo.search import LocalModel, MeritSearch
from torchopt2.dfo.subproblem import hessian

_NEARLY = 10  # slacks within which a point counts as feasible for a restart


class Estimate(NamedTuple):
    """An iterate's multipliers, its KKT residual, and how far the differences may be off.

    Attributes:
        optimality: `residual` plus `error` in the user's units, or the violation if that is more.
        relative: The backward error: each variable's residual over the sizes of its terms.
        uncertainty: What the differences' error may add to that.
    """

    sample: Evaluation
    multipliers: Array
    of_bounds: Array
    residual: float
    error: float
    optimality: float
    relative: float = 0.0
    uncertainty: float = 0.0


class SOLNP:
    """The iteration. Without a `tol` it chooses its units, and asks for a small backward error.

    Reference: Ge, Liu, Liu, Tan and Ye, "SOLNP+: A Derivative-Free Solver for Constrained Nonlinear
    Optimization".
    """

    def __init__(
        self, box: BlackBox, monitor: Monitor, scale: Array, tol: float | None, rescale: bool
    ) -> None:
        """`rescale` allows it to change `scale`, in place."""
        self._box, self._monitor, self._scale, self._tol = box, monitor, scale, monitor.tol
        self._unit_free, self._rescale, self._escaped_at = tol is None, rescale, math.inf
        self._differences, self._search = Differences(box, scale), MeritSearch(box, scale)
        self.estimates: list[Estimate] = []
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=min(3 * len(box.free) + 4, 60))
        self._weights, self._B = np.ones(1), np.zeros((0, 0))
        self._random = np.random.default_rng(1)

    def run(self, x0: Array) -> None:
        box, differences, search = self._box, self._differences, self._search
        point, self._x0 = self._finite_start(x0), x0
        self._weights = np.r_[1, 0 * point.values[1:]]
        if not len(box.free):
            only = Estimate(point, self._weights[1:], 0 * point.x, 0.0, 0.0, point.violation)
            if verdict := self._report(only):
                raise Stop(Status.converged, verdict)
            raise Stop(Status.infeasible, "The bounds fix every variable, at an infeasible point.")
        self._monitor.log(box.tensor(point.x), point.values[0], math.nan, point.violation)
        self._monitor.check_limits()
        point = self._choose_units(point)
        self._first_value = point.values[0]
        earlier, idle, restarts, mark = None, 0, 0, None
        while True:
            model, slopes = self._model(point, earlier)
            if verdict := self._report(estimate := self._estimate(model, slopes)):
                point, earlier, idle = self._escape(model, estimate, verdict), None, 0
                continue
            unresolved = max(estimate.residual, point.violation) <= max(estimate.error, self._tol)
            if unresolved and not differences.central:
                differences.central, earlier = True, None
                continue
            following, gained = search.along(model, differences.deviations(point))
            idle = 0 if gained else idle + 1
            if box.budget.max_evaluations - box.budget.evaluations < 4 * len(box.free) + 12:
                # The budget may end before the next steps do.
                search.restored(following or point, model.rows.J, self._tol)
            if following is not None and idle < 3 + differences.noisy:
                point, earlier = following, (point, slopes)
                continue
            point = search.restored(following or point, model.rows.J, self._tol)
            if (unresolved or restarts) and self._is_rounding(estimate):
                point, earlier, idle = self._escape(model, estimate, ROUNDING), None, 0
                continue
            if self._grow_scale(point):
                earlier, idle = None, 0
                continue
            if unresolved and not differences.noisy and point.violation <= self._tol:
                raise self._stalled(estimate, True)
            restarts, mark = (1, point) if self._is_better(point, mark) else (restarts + 1, mark)
            point, earlier, idle = self._restart(point, mark or point, restarts, estimate), None, 0

    def infeasibility(self, point: Evaluation) -> float:
        """Return the violation in units of what counts as none: `tol`, or a constraint's noise."""
        noise = self._differences.noise[1:]
        slack = np.maximum(max(self._tol, 1e-100), 4 * noise if len(noise) else 0)
        return float(
            (abs(self._box.excess(point.values[1:])).clip(max=1e100) / slack).max(initial=0)
        )

    def margin(self, point: Evaluation) -> float:
        """Return the largest gain in the objective that counts as none."""
        deviations = self._differences.deviations(point)
        worth = abs(self._weights[1:]) @ np.maximum(self._tol, 4 * deviations[1:])
        return 8 * deviations[0] + 1e-9 * abs(point.values[0]) + float(worth)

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
        if self._unit_free:
            # The first iteration asks for the same points, which the box remembers.
            trial = copy(differences).slopes(start, self._weights, np.zeros(0))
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
        outgrown = abs(point.x) > 100 * self._scale
        if not (self._rescale and self._unit_free and outgrown.any()):
            return False
        self._scale[outgrown] = abs(point.x[outgrown])
        self._pairs.clear()
        self._search.radius, self._B = 1.0, np.zeros((0, 0))
        return True

    def _is_rounding(self, estimate: Estimate) -> bool:
        """Whether the point is a solution but for rounding errors, as opposed to noise."""
        point, differences = estimate.sample, self._differences
        if not self._unit_free or point.violation > self._tol:
            return False
        coarse = 30 * Convergence(self._box.eps).coarse
        uncertainty = (
            0.0 if differences.is_rounding(point, self._B.diagonal()) else estimate.uncertainty
        )
        return estimate.relative + uncertainty <= coarse

    def _escape(self, model: LocalModel, estimate: Estimate, verdict: str) -> Evaluation:
        """Leave a first-order solution along negative curvature, or end the solve there."""
        point, weights = model.point, np.r_[1, estimate.multipliers]
        lower = None
        if point.values[0] < self._escaped_at - self.margin(point):
            noise = float(abs(weights) @ self._differences.deviations(point))
            lower = downhill(self._box, self._search, model, estimate.multipliers, noise)
        if lower is None:
            raise Stop(Status.converged, verdict)
        self._monitor.check_limits()
        self._escaped_at, self._search.radius = point.values[0], 1.0
        self._pairs.clear()
        return lower

    def _model(
        self, point: Evaluation, earlier: tuple[Evaluation, Slopes] | None
    ) -> tuple[LocalModel, Slopes]:
        differences, search = self._differences, self._search
        if differences.is_outdated(point, self._weights, self._tol):
            differences.measure_noise(point)
        slopes = differences.slopes(point, self._weights, self._B.diagonal())
        if earlier is not None:
            s, change = search.between(earlier[0], point), slopes.values - earlier[1].values
            noise = np.linalg.norm(self._weights[:, None] * slopes.rounding * s)
            if max(abs(self._weights @ change @ s), s @ self._B @ s) > 3 * noise:
                self._pairs.append((s, change))
        g, c, rows = slopes.values[0], point.values[1:], search.linearized(point, slopes.values[1:])
        self._B = self._hessian(slopes)
        step = rows.step(g, self._B, c, search.radius)
        multipliers = (step if step.consistent else rows.multipliers(g, c)).multipliers
        self._weights = np.r_[1, multipliers]
        return LocalModel(point, g, self._B, rows, step, multipliers), slopes

    def _hessian(self, slopes: Slopes) -> Array:
        """Build the BFGS matrix anew from the kept gradients, with the present multipliers."""
        pairs = [(s, self._weights @ change) for s, change in self._pairs]
        size = float(abs(slopes.values[0]).max()) or 1.0
        least = 1e-6 * size / max(1.0, self._search.radius)
        seen = [np.linalg.norm(y) / np.linalg.norm(s) + least for s, y in pairs]
        level = np.exp(np.log(seen).mean()) if seen else size / self._search.radius
        first = np.full(len(self._box.free), level)
        if slopes.curvatures is not None:
            first = np.maximum(abs(self._weights @ slopes.curvatures), first / 10)
        try:
            np.linalg.cholesky(B := hessian(pairs, first))
        except np.linalg.LinAlgError:
            self._pairs.clear()
            return np.diag(first)
        return B

    def _estimate(self, model: LocalModel, slopes: Slopes) -> Estimate:
        box, point = self._box, model.point
        free, c, scale = box.free, point.values[1:], self._scale[box.free]
        y = model.rows.multipliers(model.gradient, c).multipliers
        weights, of_bounds = np.r_[1, y], np.zeros(len(point.x))
        left = weights @ slopes.values / scale
        room = np.where(left > 0, (point.x - box.lower)[free], (box.upper - point.x)[free])
        error, slack = slopes.error(weights, self._B.diagonal()), abs(y * c)[: box.inequalities]

        def residuals(lengths: Any, unit: float) -> tuple[float, float]:
            """Return the KKT residual and its error, in units of `lengths` and of `unit`."""
            own = abs(left * lengths * (room / lengths).clip(max=1)).max()
            return unit * max(own, slack.max(initial=0)), unit * (error * lengths / scale).max()

        lengths = scale if self._unit_free else np.ones_like(scale)
        of_bounds[free] = np.where(room < lengths, -left, 0)
        given = residuals(1.0, float(np.ravel(box.output_units)[0]))
        optimality = max(sum(given), box.as_given(point).violation)
        relative = self._backward_errors(point, slopes, weights, room / scale, error)
        return Estimate(point, y, of_bounds, *residuals(lengths, 1.0), optimality, *relative)

    def _backward_errors(
        self, point: Evaluation, slopes: Slopes, weights: Array, room: Array, error: Array
    ) -> tuple[float, float]:
        """Return the backward error of the point, and what the differences' `error` may add to it.

        The rates of the gradient come from the last steps, since the BFGS matrix may be a guess.
        """
        free, c, terms = self._box.free, point.values[1:], abs(weights) @ abs(slopes.values)
        sizes = np.where(self._x0 == 0, 1, np.maximum(abs(point.x), abs(self._x0)) / self._scale)
        sizes = sizes[free].clip(max=1)
        rates = [abs(weights @ y) / abs(s / sizes).max() for s, y in list(self._pairs)[-3:]]
        if slopes.curvatures is not None:
            rates.append(abs(weights @ slopes.curvatures) * sizes)
        terms = terms + np.max([0 * terms, *rates], 0)
        moving = room > self._tol * sizes
        level = float((terms * sizes)[moving].max(initial=0) or (terms * sizes).max()) + 1e-300
        terms = terms + 0.1 * level / sizes
        left = abs(weights @ slopes.values)
        strictness = 100 if self._box.eps < 1e-10 and not self._differences.noisy else 1
        doubtful = moving | (left < 3 * error)
        errors = [
            np.minimum(left / terms, room / sizes),
            abs(weights[1:] * c) / level,
            # Constraints converge fast, and where they are nearly parallel x needs their digits.
            abs(self._box.excess(c)) / (abs(slopes.values[1:]) @ sizes + 1e-300) * strictness,
        ]
        if slopes.curvatures is not None:
            # A variable far from its scale passes those tests, but its own parabola shows a gain.
            noise = self._box.eps * float(abs(weights) @ abs(point.values)) + 1e-300
            curvatures = abs(weights @ slopes.curvatures) + noise / slopes.steps**2
            gains = left**2 / curvatures * moving
            least = 1e3 * (noise + self._box.eps * float((slopes.steps**2 * curvatures).min()))
            fall = max(abs(self._first_value - point.values[0]), least / self._tol)
            errors.append(gains / fall)
        return float(np.concatenate(errors).max()), float((error / terms * doubtful).max())

    def _report(self, estimate: Estimate) -> str | None:
        """Log an iterate, and say why it is a first-order solution if it is one."""
        point, monitor, tol = estimate.sample, self._monitor, self._tol
        self.estimates.append(estimate)
        given = self._box.as_given(point)
        monitor.log(
            self._box.tensor(point.x), given.values[0], estimate.optimality, given.violation
        )
        small = max(estimate.residual + estimate.error, point.violation) <= tol
        if small and (estimate.relative <= tol or not self._unit_free):
            own = " of its own scale" * self._unit_free
            return f"By differences, the KKT residual is within {tol:.3g}{own}."
        if point.violation <= tol * max(1.0, abs(point.x).max()):
            monitor.check_unbounded(given.values[0])
        monitor.check_limits()
        return None

    def _is_better(self, point: Evaluation, other: Evaluation | None) -> bool:
        if other is None or self.infeasibility(other) > _NEARLY:
            return other is None or point.violation < 0.7 * other.violation
        lower = point.values[0] < other.values[0] - self.margin(other)
        return lower and self.infeasibility(point) <= _NEARLY

    def _restart(
        self, point: Evaluation, best: Evaluation, count: int, estimate: Estimate
    ) -> Evaluation:
        """Restart with better differences and a fresh model. Later restarts also move further and
        further off, if the point is infeasible or noise may hide the way down from a plateau."""
        differences, feasible = self._differences, self.infeasibility(best) <= _NEARLY
        if count > (8 if not feasible else 4 if differences.noisy else 2):
            raise self._stalled(estimate, feasible)
        if differences.central:
            differences.measure_noise(point, 1e-4 if count > 1 else 1e-5)
            self._pairs.clear()
            self._search.radius, self._search.penalty = 1.0, 0.0
        differences.central = True
        if (far := count - (1 if differences.noisy else 2)) > 0:
            perturbation = 0.3 * far * self._random.normal(size=len(self._box.free))
            trial = self._search.moved(best, perturbation)
            return trial if trial.finite else point
        return point

    def _stalled(self, estimate: Estimate, feasible: bool) -> Stop:
        if not feasible:
            return Stop(Status.stalled, "No feasible point was found: there may be none nearby.")
        unit = np.ravel(self._box.output_units)[0]
        noise = self._differences.deviations(estimate.sample)[0] * unit
        return Stop(
            Status.stalled,
            f"No step gains more than the objective's noise of {noise:.1e}. The KKT residual is "
            f"{estimate.residual * unit:.1e}, by differences that may be off by "
            f"{estimate.error * unit:.1e}.",
        )
