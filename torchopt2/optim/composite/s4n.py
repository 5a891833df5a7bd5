"""The stochastic semismooth Newton method, S4N.

A step moves to a Newton point on trust. The next step, which has a new batch, puts that point to
the growth conditions, and either goes on from it with the gradient it has just computed, or
returns and takes a proximal-gradient step.

Variance is reduced by carrying the estimate ḡ along with the same batch's gradient at both ends,

    ḡ ← (1 - w)(ḡ + g(new) - g(old)) + w·g(new),

where w is the gain of a scalar Kalman filter. It falls as the steps get short, and is zero right
after a gradient on the whole data. The shift σ of the Hessian rises when a step meets more
curvature on the new batch than its model had, or adds too much noise to ḡ. Its term is centred
ahead of the point, along the last step, which gives momentum just where σ hides the curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchopt2.core.flat import length, norm
from torchopt2.core.scalars import read
from torchopt2.linalg.semismooth import WINDOW
from torchopt2.optim.composite.forward_backward import ProximalModel, working_set
from torchopt2.optim.composite.state import S4NPhase, S4NState
from torchopt2.problems.smooth import Curvature, Point, Problem
from torchopt2.prox.composite import Composite

_ETA = 0.85
_NU = 500.0  # ν_k is this over k^1.1
_BETA = 0.05  # times the step's length
_RTOL = 0.3
_MOMENTUM = 0.6
_ADDED_VARIANCE = 0.3  # that a step may add to ḡ, as a fraction of the residual's square
QUIET = 0.01  # of the residual: Newton steps pay while a batch's gradient has less noise


def is_quiet(state: S4NState, problem: Problem, h: Composite) -> bool:
    """Return whether this batch's gradient and the last one's nearly agree, at the same point."""
    x, other = state.sample_x, state.sample_gradient
    own = problem.evaluate(x).gradient
    step = max(1.0, norm(x)) / (norm(own) or 1.0)
    difference, residual = read([length(own - other), h.residual(x, own, 1e-3 * step)[1]])
    return difference <= QUIET * math.sqrt(2) * residual


def is_still_quiet(state: S4NState, eps: float) -> bool:
    """Return the same from what Newton steps have seen. Rounding does not count as noise."""
    square = state.batch_variance or (state.variance if state.variance < math.inf else 0.0)
    rounding = math.sqrt(eps) * state.first_gradient
    return math.sqrt(square) <= max(QUIET * max(state.residuals), rounding)


@dataclass(frozen=True)
class StochasticStep:
    """One step. It changes `state` in place, and nothing else.

    Attributes:
        curvature: The Hessian at the present point among some variables, from its own batch.
        whole: The batch is all the data.
        multiplier: Shortens the step, by stiffening the model, so that zeros stay exact.
    """

    problem: Problem
    h: Composite
    curvature: Callable[[Tensor | None], Curvature]
    state: S4NState
    whole: bool
    variance_reduction: bool
    cg_iterations: int
    multiplier: float

    def take(self, here: Point) -> Tensor | None:
        """Return the next point, or None if the batch is of no use."""
        state = self.state
        state.count += 1
        if state.phase is S4NPhase.START:
            if not here.finite:
                return None
            if not hasattr(state, "step"):
                state.step = max(1.0, norm(here.x)) / (norm(here.gradient) or 1.0)
                if hasattr(state, "sample_x") and (move := norm(here.x - state.sample_x)):
                    change = norm(here.gradient - state.sample_gradient)
                    state.step = min(state.step, move / (change or 1e-30))
                state.shift, state.first_gradient = 1 / state.step, norm(here.gradient)
            state.variance, state.batch_variance = 0.0 if self.whole else math.inf, 0.0
            state.residuals = []
            state.allowed_variance, state.whole_objective = _ADDED_VARIANCE, self._objective(here)
            return self._newton(here, here.gradient)

        if self.whole and here.finite and state.exact_value is None:
            # To test the last step costs another pass, so first all since the last such pass are.
            if (value := self._objective(here)) > state.whole_objective + self.problem.noise(value):
                state.allowed_variance = max(state.allowed_variance / 2, 1e-6)
                if (earlier := self._objective(before := self._before())) < value:
                    state.gradient, state.whole_objective = before.gradient, earlier
                    return self._fall_back()
            state.variance, state.residuals, state.whole_objective = 0.0, [], value
            return self._newton(here, here.gradient)
        before = self._before()
        if not before.finite:
            return None
        if here.finite:
            gradient, variance = self._estimate(before, here)
            if self._grows_slowly(before, here, gradient, variance):
                state.variance = variance
                return self._newton(here, gradient)
        return self._fall_back()

    def _objective(self, point: Point) -> float:
        return point.value + self.h.value(point.x)

    def _before(self) -> Point:
        """Return the previous point on this batch. Only variance reduction needs its gradient."""
        state, x = self.state, self.state.previous_x
        if self.whole and state.exact_value is not None:
            return Point(x, state.exact_value, state.gradient, 0.0)
        if self.variance_reduction:
            return self.problem.evaluate(x)
        return Point(x, self.problem.value(x), state.gradient, 0.0)

    def _estimate(self, before: Point, here: Point) -> tuple[Tensor, float]:
        """Return the estimate of the gradient here, and the expected square of its error."""
        state = self.state
        if self.whole:
            return here.gradient, 0.0
        if not self.variance_reduction:
            return here.gradient, norm(here.gradient - state.gradient) ** 2 / 2
        change, innovation = here.gradient - before.gradient, before.gradient - state.gradient
        # What the Hessian batch did not foresee of the change stands for the noise in it.
        index = slice(None) if state.working_set is None else state.working_set
        parts = innovation, innovation[index], change[index], change[index] - state.expected_change
        whole, covered, *misses = read([length(part) for part in parts])
        square, unforeseen = whole**2, min(misses)
        variance = min(state.variance, square / 2)
        state.batch_variance = (square - variance + (state.batch_variance or square - variance)) / 2
        # Against the shortened step, or σ would fall until it had undone the multiplier.
        state.added_noise = unforeseen / (self.multiplier * state.residuals[-1] or 1.0)
        variance += square * min(1e3, unforeseen / (covered or 1.0)) ** 2
        gain = variance / (variance + state.batch_variance or 1.0)
        return (state.gradient + change).lerp(here.gradient, gain), gain * state.batch_variance

    def _grows_slowly(self, before: Point, here: Point, gradient: Tensor, variance: float) -> bool:
        """Adapt σ, and return whether the growth conditions hold for residual and objective.

        They are (G.1) and (G.2) of Milzarek, Xiao, Cen, Wen and Ulbrich.
        """
        state, h, move = self.state, self.h, here.x - before.x
        known = self.whole or self.variance_reduction
        slope, own_slope, penalty, residual, distance = read(
            [
                state.gradient.dot(move),
                (before if known else here).gradient.dot(move),
                h.deferred_value(here.x) - h.deferred_value(before.x),
                h.residual(here.x, gradient, state.step)[1],
                length(move),
            ]
        )
        # The batch gives only the curvature along the step. The slope is the estimate's.
        curvature = (here.value - before.value - own_slope) * (1 if known else -1)
        rise = slope + curvature + penalty
        rounding, theta = self.problem.noise(before.value), max(state.residuals)
        slack = 2 * math.sqrt(variance + min(state.variance, 1e3 * variance))
        first = residual <= (_ETA + _NU / state.count**1.1) * theta + slack
        second = rise <= _BETA * distance * math.sqrt(theta * residual) + rounding
        self._adapt_allowed_variance(here.value - before.value + penalty)
        if state.phase is S4NPhase.FALLBACK:
            return second
        if state.expected_rise < -rounding:
            stiffer = 2 * curvature / (state.expected_curvature or 1.0) / 1.3
            noisier = state.added_noise / math.sqrt(state.allowed_variance)
            del state.added_noise
            state.shift *= min(3.0, max(0.5, stiffer, noisier))
        return first and second

    def _adapt_allowed_variance(self, rise: float) -> None:
        """Allow less noise in ḡ if new batches show, on average, that the steps do harm.

        A misled estimate would see no harm in its own steps.
        """
        state = self.state
        total, square = state.rises
        total, square = 0.8 * total + rise, 0.64 * square + rise * rise
        harmful = total > 1.8 * math.sqrt(square)
        state.rises = [0.0, 0.0] if harmful else [total, square]
        state.allowed_variance = (
            max(state.allowed_variance / 2, 1e-6)
            if harmful
            else min(1.02 * state.allowed_variance, _ADDED_VARIANCE)
        )

    def _newton(self, here: Point, gradient: Tensor) -> Tensor:
        """Return the Newton point from here, and remember what its model predicts."""
        state, x, m = self.state, here.x, self.multiplier
        backward, residual = self.h.residual(x, gradient, state.step)
        index = working_set(self.h, x, backward)
        chosen = slice(None) if index is None else index
        product = self.curvature(index).product
        state.shift = min(max(state.shift, 1e-30), 1e30)
        shift = state.shift
        curvature = Curvature(lambda v: product(v) / m)
        model = ProximalModel(
            curvature, shift / m, self.h.among(index), m * state.step, self.cg_iterations
        )
        slope = gradient[chosen]
        if state.phase is S4NPhase.NEWTON:
            slope = slope - _MOMENTUM * shift * (x - state.previous_x)[chosen]
        end = model.minimize(x[chosen], slope, _RTOL, 1, 1)
        following, move = x.clone(), end.x - x[chosen]
        following[chosen] = end.x
        change = m * (end.gradient - slope)
        state.previous_x, state.gradient = x, gradient
        state.exact_value, state.working_set = here.value if self.whole else None, index
        state.expected_change = change - shift * move
        state.expected_curvature, residual = read([change.dot(move), residual])
        state.expected_rise = end.value
        state.step = model.suggested_step / m
        state.residuals = [*state.residuals[1 - WINDOW :], residual]
        state.took_newton_step = True
        return following

    def _fall_back(self) -> Tensor:
        """Return a proximal-gradient step from the previous point, shorter after each failure."""
        state = self.state
        state.shift *= 2
        state.step = max(state.step / 2, 1e-30)
        step = self.multiplier * state.step
        state.took_newton_step, state.expected_change = False, 0 * state.expected_change
        return self.h.prox(state.previous_x.add(state.gradient, alpha=-step), step)
