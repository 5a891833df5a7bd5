"""A trust-region method for a batch of smooth problems, within bounds.

Each problem has its own radius, and ends by the rule of `core.convergence`: the gradient is
negligible on its own scale, and so is Newton's step. Here the model gives that scale.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor

from torchopt2.batched.derivatives import Expansion
from torchopt2.batched.driver import RUNNING, Driver, Rows, mark
from torchopt2.batched.functions import BatchedFunction
from torchopt2.batched.models import DenseModel, ProductModel, Steps
from torchopt2.core.convergence import Convergence, floored, hidden_gain, ratios
from torchopt2.core.devices import widest_float
from torchopt2.core.flat import lengths, noise_like
from torchopt2.core.result import Status
from torchopt2.core.stopping import unbounded_fall
from torchopt2.linalg.stacks import diagonal, dots, most
from torchopt2.problems.smooth import DENSE_BY_DEFAULT

Model = DenseModel | ProductModel
_PATIENCE, _LONG_PATIENCE = 3, 50
_REFITS = 2


class BatchedDescent:
    """Solves chunks of a batch.

    Args:
        fitting: The function gives residuals, whose squares are to be minimized.
        eps: The rounding unit of the function.
        exact: It can be differentiated twice.
        plain: The residuals without their robust loss, if they have one.
    """

    def __init__(
        self,
        function: BatchedFunction,
        fitting: bool,
        driver: Driver,
        eps: float,
        exact: bool,
        plain: BatchedFunction | None = None,
    ) -> None:
        self._function, self._fitting, self._driver = function, fitting, driver
        self._eps, self._exact, self._test, self._plain = eps, exact, Convergence(eps), plain

    def solve(self, x0: Tensor, data: Sequence[Tensor], bounds: Sequence[Tensor]) -> Rows:
        """Return each problem's "x", "fun", "optimality", "held" gradient, "code" and "nit"."""
        self._dtype, self._wide = x0.dtype, widest_float(x0.device)
        self._dense, self._data = x0.shape[1] <= DENSE_BY_DEFAULT, len(data)
        s = {f"data {i}": rows.detach() for i, rows in enumerate(data)}
        s |= {
            key: side.to(self._wide) for key, side in zip(("lower", "upper"), bounds, strict=False)
        }
        s |= self._start(s, x0.to(self._wide))
        found = self._driver.run(s, self._judge, self._advance, ("x", "fun", "optimality", "held"))
        return found | {key: found[key][:, 0] for key in ("fun", "optimality")}

    def expansion(self, s: Rows, x: Tensor) -> Expansion:
        data = [s[f"data {i}"] for i in range(self._data)]
        return Expansion(
            lambda x: self._function(x, data),
            x.to(self._dtype),
            self._fitting,
            self._wide,
            self._exact,
        )

    def _start(self, s: Rows, x: Tensor) -> Rows:
        point = self._point(s, x := self._allowed(s, x))
        sizes = torch.where(x == 0, most(x.abs()).where(most(x.abs()) > 0, 1.0), x.abs())
        # A start such as the tip of a norm has no gradient, and a point next to it has.
        blind = point["fun"].isfinite() & ~_is_finite(point)
        if blind.any():
            nudge = noise_like(x[0], 0) * sizes * max(1e-3, self._eps**0.25)
            nudge = torch.where(self._allowed(s, x + nudge) == x, -nudge, nudge)
            point = self._point(s, x := self._allowed(s, torch.where(blind, x + nudge, x)))
        if self._fitting and self._dense:
            point = self._brought_near(s, point)
            x, sizes = point["x"], sizes.maximum(point["x"].abs())
        value, zeros = point["fun"], torch.zeros_like(point["fun"])
        point |= {"first": value, "units": sizes, "sizes": x.abs(), "idle": zeros}
        point |= {"least": zeros + math.inf, "stuck": zeros > 0, "steepest": zeros, "doubts": zeros}
        point["scale"] = self._scale(point, torch.zeros_like(x))
        # A variable with little effect at the start would otherwise leap, often out of its basin.
        effect = (point["scale"] * x).square().mean(1, keepdim=True).sqrt()
        point["caution"] = (2 * effect / x.abs()).nan_to_num(0.0, 0.0) * self._dense
        radius = lengths(point["scale"] * sizes)
        if self._fitting and self._dense:
            radius = lengths(point["scale"] * x)
            radius = torch.where(radius > 0, radius, (2 * value).sqrt())
        return point | {"radius": radius, "widest": radius}

    def _brought_near(self, s: Rows, point: Rows) -> Rows:
        """Move the variables in which the residual is linear, where it dwarfs all their effects.

        With a start of ones for data in thousands, short steps would bend the curve out of shape.
        """
        if self._plain is not None:  # a robust loss hides which variables are linear
            plain = copy(self)
            plain._function, plain._plain = self._plain, None
            trial = self._point(s, plain._brought_near(s, plain._point(s, point["x"]))["x"])
            return _chosen(_is_finite(trial) & (trial["fun"] < point["fun"]), trial, point)
        x, hessian, gradient, value = (point[key] for key in ("x", "hessian", "gradient", "fun"))
        squares = diagonal(hessian)
        effect = dots(squares, x * x)
        if not (far := (2 * value > 10 * effect) & (effect > 0)).any():
            return point
        linear = torch.zeros_like(x, dtype=torch.bool)
        for i, step in enumerate((-gradient / squares).nan_to_num(0.0, 0.0, 0.0).unbind(1)):
            moved = x.clone()
            moved[:, i] += step * far[:, 0]
            moved = self._allowed(s, moved)
            change = (moved - x)[:, i : i + 1]
            fall = -change * (gradient + squares * change / 2)[:, i : i + 1]
            found = value - self.expansion(s, moved).value
            linear[:, i : i + 1] = ((found - fall).abs() <= 1e-2 * fall) & (fall > 0)
        model = DenseModel(hessian, squares.sqrt().where(squares > 0, 1.0), self._eps, True)
        step = model.steps(gradient, linear, torch.full_like(value, math.inf)).newton
        trial = self._point(s, self._allowed(s, x + step))
        return _chosen(far & _is_finite(trial) & (trial["fun"] < value / 2), trial, point)

    def _allowed(self, s: Rows, x: Tensor) -> Tensor:
        x = x.clamp(s["lower"], s["upper"]) if "lower" in s else x
        return x.to(self._dtype).to(self._wide)

    def _point(self, s: Rows, x: Tensor) -> Rows:
        around = self.expansion(s, x)
        point = {"x": x, "fun": around.value, "gradient": around.gradient}
        return point | {"hessian": around.hessian()} if self._dense else point

    def _scale(self, s: Rows, before: Tensor) -> Tensor:
        """Return the weights of the variables in the trust region, so that units do not matter."""
        if not self._dense:
            return torch.ones_like(s["fun"])
        squares = diagonal(s["hessian"]).abs()
        if self._fitting:
            return squares.sqrt().maximum(before)
        slopes = s["gradient"].abs() / s["sizes"].maximum(s["units"])
        return squares.maximum(slopes).sqrt().maximum(before / 2)

    def _model(self, s: Rows) -> Model:
        if self._dense:
            scale = s["scale"].maximum(s["caution"])
            scale = torch.where(scale > 0, scale, self._unit_scale(s))
            return DenseModel(s["hessian"], scale, self._eps, self._fitting)
        rtol = (s["optimality"] / s["steepest"]).sqrt().nan_to_num().clamp(1e-3, 0.1)
        return ProductModel(self.expansion(s, s["x"]).product, rtol)

    def _unit_scale(self, s: Rows) -> Tensor:
        """Return a weight for variables that have shown neither slope nor curvature."""
        typical = most(s["scale"] * s["units"])
        return torch.where(typical > 0, typical, 1.0) / s["units"]

    def _judge(self, s: Rows) -> Tensor:
        """Return the problems' codes, and put the next step of each into the state."""
        x, value, gradient = s["x"], s["fun"], s["gradient"]
        free = torch.ones_like(x, dtype=torch.bool)
        if "lower" in s:
            pressed = torch.where(gradient > 0, x <= s["lower"], (x >= s["upper"]) & (gradient < 0))
            free = ~(pressed | (s["lower"] == s["upper"]))
        s["held"], gradient = gradient * ~free, gradient * free
        s["optimality"] = optimality = most(gradient.abs())
        s["steepest"] = s["steepest"].maximum(optimality)
        flatter = optimality < 0.7 * s["least"]
        s["least"], s["idle"] = optimality.where(flatter, s["least"]), s["idle"] * ~flatter

        model = self._model(s)
        found = model.steps(gradient, free, radius := s["radius"].clamp(min=self._tiny))
        s["step"], s["decrease"] = self._within_bounds(s, model, found.step, free, radius)
        s["length"] = lengths(model.scale * s["step"])
        stuck = (s["stuck"] & (s["idle"] >= _PATIENCE)) | (s["idle"] > _LONG_PATIENCE)

        codes = torch.full_like(value[:, 0], RUNNING, dtype=torch.long)
        if "lower" in s:
            codes = mark(codes, (s["lower"] > s["upper"]).any(1), Status.infeasible)
        codes = mark(codes, ~_is_finite(s), Status.numerical_error)
        fall = unbounded_fall(self._eps) * s["first"].abs().clamp(min=1)
        codes = mark(codes, value < -fall, Status.unbounded)
        solved = self._is_solved(s, model, found, gradient, stuck) & (~found.saddle | stuck)
        return mark(mark(codes, solved, Status.converged), stuck, Status.stalled)

    @property
    def _tiny(self) -> float:
        return torch.finfo(self._wide).tiny ** 0.5

    def _noise(self, value: Tensor) -> Tensor:
        return hidden_gain(value, self._eps, self._dtype)

    def _is_solved(
        self, s: Rows, model: Model, found: Steps, gradient: Tensor, stuck: Tensor
    ) -> Tensor:
        if self._driver.tol is not None:
            return s["optimality"] <= self._driver.tol
        test, value, sizes = self._test, s["fun"], s["sizes"]
        error = most(ratios(gradient, floored(model.rates(sizes) + gradient.abs(), sizes)))
        present = s["x"].abs().maximum(1e-4 * sizes)
        if not self._dense:  # among many variables, some are near zero only by chance
            present = present.maximum(present.median(1, keepdim=True).values)
        gain, fall, noise = found.gain, s["first"] - value, self._noise(value)
        vanishing = (0.05 * value < gain) & (gain < 3 * value)
        scale = torch.where(vanishing, fall, fall.minimum(value.abs()))
        near = (error <= test.fine) & (gain <= noise.maximum(test.fine * scale))
        distance = most(ratios(found.newton, present))
        near &= distance <= test.coarse
        # What seems to tend to zero may only be far smaller than its start, as a few steps show.
        s["doubts"] = s["doubts"] + near
        sure = (most(ratios(found.newton, s["x"].abs())) <= test.coarse**0.5) | ~vanishing
        solved = (near & (sure | (s["doubts"] > _PATIENCE))) | (error == 0)
        if not stuck.any():
            return solved
        # A pole or a plateau also stops all progress, but leaves the model's minimum far away.
        grain = 100 * self._eps * s["x"].abs()
        hidden = (test.coarse * value.abs()).maximum(dots(grain, model.rates(grain)))
        close = (distance <= test.coarse**0.5) | (gain <= hidden)
        return solved | (stuck & (((error <= test.coarse) & close) | (gain <= noise)))

    def _within_bounds(
        self, s: Rows, model: Model, step: Tensor, free: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the step and the model's decrease. Variables stop at a bound that they would
        pass, and the others are fitted again."""
        gradient, x = s["gradient"], s["x"]

        def cut(step: Tensor) -> tuple[Tensor, Tensor]:
            step = step.clamp(s["lower"] - x, s["upper"] - x) if "lower" in s else step
            return step, -dots(step, gradient + model.product(step) / 2)

        best, decrease = clipped, _ = cut(step)
        for _ in range(_REFITS if "lower" in s else 0):
            if not (stopped := (clipped - step).abs() > 0).any():
                break
            free = free & ~stopped
            fixed = clipped * ~free
            step = fixed + model.steps(gradient + model.product(fixed), free, radius).step
            clipped, other = cut(step)
            best, decrease = torch.where(other > decrease, clipped, best), decrease.fmax(other)
        return best, decrease

    def _advance(self, s: Rows) -> Rows:
        step, decrease, x = s["step"].nan_to_num(0.0, 0.0, 0.0), s["decrease"], s["x"]
        target = x + step
        if "lower" in s:  # exactly onto a bound, which the sum may miss
            target = torch.where(step <= s["lower"] - x, s["lower"], target)
            target = torch.where(step >= s["upper"] - x, s["upper"], target)
        trial, noise = self._point(s, self._allowed(s, target)), self._noise(s["fun"])
        fall = s["fun"] - trial["fun"]
        # Where rounding hides the fall in the values, the gradients still show it.
        by_slopes = -dots(trial["x"] - x, s["gradient"] + trial["gradient"]) / 2
        hidden = (decrease <= 10 * noise) & ((fall - by_slopes).abs() <= noise)
        ratio = torch.where(hidden, by_slopes / decrease, fall / decrease)
        ratio = ratio.where(_is_finite(trial) & (decrease > 0), -1)
        taken, length = ratio > 1e-4, s["length"].where(s["length"] > 0, s["radius"])
        radius = torch.where(ratio > 0.75, s["radius"].maximum(2 * length), s["radius"])
        following = s | _chosen(taken, trial, s)
        following["radius"] = torch.where(ratio > 0.25, radius, length.minimum(radius) / 4)
        widened = following["radius"] > 1.5 * s["widest"]
        following["widest"] = s["widest"].maximum(following["radius"])
        following["idle"] = (s["idle"] + 1) * ~(taken & ((fall > noise) | widened))
        unmoved = (trial["x"] == x).all(1, keepdim=True)
        following["stuck"] = (decrease.abs() <= noise) | unmoved
        following["sizes"] = s["sizes"].maximum(following["x"].abs())
        following["caution"] = s["caution"] / 2
        following["scale"] = self._scale(following, s["scale"])
        return following


def _chosen(taken: Tensor, trial: Rows, otherwise: Rows) -> Rows:
    return {
        key: new.where(taken[:, None] if new.dim() == 3 else taken, otherwise[key])
        for key, new in trial.items()
    }


def _is_finite(point: Rows) -> Tensor:
    return (point["fun"] + point["gradient"].sum(1, keepdim=True)).isfinite()
