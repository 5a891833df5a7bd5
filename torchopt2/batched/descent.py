"""A trust-region method for a batch of smooth problems, within bounds.

Each problem has its own radius, and ends by the test of a single solve.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor

from torchopt2.batched.derivatives import Expansion
from torchopt2.batched.driver import CODES, RUNNING, BatchDriver, Rows, among, mark
from torchopt2.batched.ending import UNPROBED, BatchEnding
from torchopt2.batched.functions import BatchedFunction
from torchopt2.batched.models import HessianModel, ProductModel
from torchopt2.core.devices import widest_float
from torchopt2.core.flat import lengths, noise_like
from torchopt2.core.result import Status
from torchopt2.linalg.stacks import diagonal, dots, most
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.termination.progress import Progress
from torchopt2.termination.tolerances import tolerances_for

Model = HessianModel | ProductModel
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
        driver: BatchDriver,
        eps: float,
        exact: bool,
        plain: BatchedFunction | None = None,
    ) -> None:
        self._function, self._fitting, self._driver = function, fitting, driver
        self._eps, self._exact, self._plain = eps, exact, plain

    def solve(self, x0: Tensor, data: Sequence[Tensor], bounds: Sequence[Tensor]) -> Rows:
        """Return each problem's "x", "fun", "optimality", "bound_multipliers" gradient, "code",
        "nit", and its "calls" beyond the first."""
        self._dtype, self._wide = x0.dtype, widest_float(x0.device)
        self._dense, self._data = x0.shape[1] <= DENSE_BY_DEFAULT, len(data)
        s = {f"data {i}": rows.detach() for i, rows in enumerate(data)}
        s |= {
            key: side.to(self._wide) for key, side in zip(("lower", "upper"), bounds, strict=False)
        }
        self._tolerances = tolerances_for(self._eps, matrix_free=not self._dense)
        self._ending = BatchEnding(self._values, self._tolerances, self._driver)
        s |= self._start(s, x0.to(self._wide))
        s["steps"] = s["calls"] = torch.zeros_like(s["fun"], dtype=torch.long)
        s = self._driver.run(s, self._check, self._advance)
        while len(index := (s["code"] == UNPROBED).nonzero()[:, 0]):
            s = _replaced(s, index, self._probed(among(s, index)))
        ends = {key: s[key][:, 0] for key in ("fun", "optimality", "calls")}
        return (
            ends
            | {key: s[key] for key in ("x", "bound_multipliers", "code")}
            | {"nit": s["steps"][:, 0]}
        )

    def _probed(self, s: Rows) -> Rows:
        """End the stationary problems that have no lower point around, and go on with the rest."""
        hessian = s.get("hessian")
        if self._dense and self._fitting:
            hessian = self.expansion(s, s["x"]).true_hessian()
        step, has_step = self._ending.probe(s, hessian)
        spent = (has_step & self._driver.is_spent(s["steps"], s["calls"]))[:, 0]
        s["code"] = s["code"].masked_fill(spent, CODES[Status.iteration_limit])
        if not len(index := (has_step[:, 0] & ~spent).nonzero()[:, 0]):
            return s
        moving = among(s, index)
        moving |= self._begun(
            moving, self._point(moving, self._allowed(moving, moving["x"] + step[index]))
        )
        moving |= {"sizes": moving["sizes"].maximum(s["sizes"][index]), **_counted(moving)}
        return _replaced(s, index, self._driver.run(moving, self._check, self._advance))

    def _values(self, s: Rows, x: Tensor) -> Tensor:
        """Return the objective for a probe, which counts as a call."""
        self._driver.allow_call(s["calls"])
        s["calls"] = s["calls"] + 1
        data = [s[f"data {i}"] for i in range(self._data)]
        output = self._function(self._allowed(s, x).to(self._dtype), data).to(self._wide)
        return dots(output, output) / 2 if self._fitting else output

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
        sizes = _sizes(x)
        # A start such as the tip of a norm has no gradient, and a point next to it has.
        blind = point["fun"].isfinite() & ~_is_finite(point)
        if blind.any():
            nudge = noise_like(x[0], 0) * sizes * max(1e-3, self._eps**0.25)
            nudge = torch.where(self._allowed(s, x + nudge) == x, -nudge, nudge)
            point = self._point(s, x := self._allowed(s, torch.where(blind, x + nudge, x)))
        if self._fitting and self._dense:
            point = self._fit_linear_variables(s, point)
        return self._begun({"units": sizes}, point) | BatchEnding.start(point["x"], point["fun"])

    def _begun(self, s: Rows, point: Rows) -> Rows:
        """Return the state of a method that begins at this point."""
        x, value, zeros = point["x"], point["fun"], torch.zeros_like(point["fun"])
        sizes, progress = s["units"].maximum(x.abs()), Progress(point)
        progress.least_residual, progress.unproductive = zeros + math.inf, zeros
        progress.iterations = zeros
        point |= {"units": sizes, "sizes": x.abs(), "steepest": zeros, "confirmations": zeros}
        point |= {"stuck": zeros > 0, "lowered": zeros > 0}
        point["scale"] = self._scale(point, torch.zeros_like(x))
        # A variable with little effect at the start would otherwise leap, often out of its basin.
        effect = (point["scale"] * x).square().mean(1, keepdim=True).sqrt()
        point["caution"] = (2 * effect / x.abs()).nan_to_num(0.0, 0.0) * self._dense
        radius = lengths(point["scale"] * sizes)
        if self._fitting and self._dense:
            radius = lengths(point["scale"] * x)
            radius = torch.where(radius > 0, radius, (2 * value).sqrt())
        return point | {"radius": radius, "widest": radius}

    def _fit_linear_variables(self, s: Rows, point: Rows) -> Rows:
        """Move the variables in which the residual is linear, where it dwarfs all their effects.

        With a start of ones for data in thousands, short steps would bend the curve out of shape.
        """
        if self._plain is not None:  # a robust loss hides which variables are linear
            plain = copy(self)
            plain._function, plain._plain = self._plain, None
            trial = self._point(s, plain._fit_linear_variables(s, plain._point(s, point["x"]))["x"])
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
            expected = -change * (gradient + squares * change / 2)[:, i : i + 1]
            reduction = value - self.expansion(s, moved).value
            linear[:, i : i + 1] = ((reduction - expected).abs() <= 1e-2 * expected) & (
                expected > 0
            )
        model = HessianModel(hessian, squares.sqrt().where(squares > 0, 1.0), self._eps, True)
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
            return HessianModel(s["hessian"], scale, self._eps, self._fitting)
        rtol = (s["optimality"] / s["steepest"]).sqrt().nan_to_num().clamp(1e-3, 0.1)
        return ProductModel(self.expansion(s, s["x"]).product, rtol)

    def _unit_scale(self, s: Rows) -> Tensor:
        """Return a weight for variables that have shown neither slope nor curvature."""
        typical = most(s["scale"] * s["units"])
        return torch.where(typical > 0, typical, 1.0) / s["units"]

    def _check(self, s: Rows) -> Tensor:
        """Return the problems' codes, and put the next step of each into the state."""
        x, gradient = s["x"], s["gradient"]
        free = torch.ones_like(x, dtype=torch.bool)
        if "lower" in s:
            active = torch.where(gradient > 0, x <= s["lower"], (x >= s["upper"]) & (gradient < 0))
            free = ~(active | (s["lower"] == s["upper"]))
        s["bound_multipliers"], gradient = gradient * ~free, gradient * free
        s["optimality"] = optimality = most(gradient.abs())
        s["steepest"] = s["steepest"].maximum(optimality)
        s["free"] = free
        Progress(s).count(optimality, s["lowered"])

        model = self._model(s)
        proposed = model.steps(gradient, free, radius := s["radius"].clamp(min=self._tiny))
        s["step"], s["decrease"] = self._within_bounds(s, model, proposed.step, free, radius)
        s["length"] = lengths(model.scale * s["step"])

        given = torch.full_like(x[:, 0], RUNNING, dtype=torch.long)
        if "lower" in s:
            given = mark(given, (s["lower"] > s["upper"]).any(1), Status.infeasible)
        given = mark(given, ~_is_finite(s), Status.numerical_error)
        given = given.where(given != RUNNING, self._ending.codes(s, model, proposed))
        return mark(given, self._driver.is_spent(s["steps"], s["calls"]), Status.iteration_limit)

    @property
    def _tiny(self) -> float:
        return torch.finfo(self._wide).tiny ** 0.5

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

    def _accelerated(self, s: Rows, trial: Rows, noise: Tensor) -> Rows:
        """Bend the steps that fell short of their prediction along the residual's curvature."""
        short = (s["fun"] - trial["fun"] < 0.75 * s["decrease"]) & (s["decrease"] > 100 * noise)
        short &= ~self._driver.is_spent(s["steps"], s["calls"] + 4)
        if not len(index := short[:, 0].nonzero()[:, 0]):
            return trial
        own, straight = among(s, index), among(trial, index)
        model, step = self._model(own), straight["x"] - own["x"]
        assert isinstance(model, HessianModel)
        linear = own["gradient"] + model.product(step)
        error = self.expansion(own, own["x"]).pull_residual_at(straight["x"]) - linear
        correction = model.correction(step, linear, error, own["free"])
        bent = self._point(own, self._allowed(own, straight["x"] + correction))
        s["calls"] = s["calls"] + 3 * short
        better = _is_finite(bent) & (bent["fun"] < straight["fun"])
        return _replaced(trial, index, _chosen(better, bent, straight))

    def _advance(self, s: Rows) -> Rows:
        step, decrease, x = s["step"].nan_to_num(0.0, 0.0, 0.0), s["decrease"], s["x"]
        target = x + step
        if "lower" in s:  # exactly onto a bound, which the sum may miss
            target = torch.where(step <= s["lower"] - x, s["lower"], target)
            target = torch.where(step >= s["upper"] - x, s["upper"], target)
        trial, noise = self._point(s, self._allowed(s, target)), self._tolerances.noise(s["fun"])
        if self._fitting and self._dense:
            trial = self._accelerated(s, trial, noise)
        actual = s["fun"] - trial["fun"]
        # Where rounding hides the reduction in the values, the gradients still show it.
        by_slopes = -dots(trial["x"] - x, s["gradient"] + trial["gradient"]) / 2
        hidden = (decrease <= 10 * noise) & ((actual - by_slopes).abs() <= noise)
        ratio = torch.where(hidden, by_slopes / decrease, actual / decrease)
        ratio = ratio.where(_is_finite(trial) & (decrease > 0), -1)
        taken = (ratio > 1e-4) | ((ratio > 0) & (actual > noise))
        length = s["length"].where(s["length"] > 0, s["radius"])
        radius = torch.where(ratio > 0.75, s["radius"].maximum(2 * length), s["radius"])
        following = s | _chosen(taken, trial, s) | _counted(s)
        following["radius"] = torch.where(ratio > 0.25, radius, length.minimum(radius) / 4)
        widened = following["radius"] > 1.5 * s["widest"]
        following["widest"] = s["widest"].maximum(following["radius"])
        following["lowered"] = taken & ((actual > noise) | widened)
        unmoved = (trial["x"] == x).all(1, keepdim=True)
        following["stuck"] = (decrease.abs() <= noise) | unmoved
        following["sizes"] = s["sizes"].maximum(following["x"].abs())
        following["caution"] = s["caution"] / 2
        following["scale"] = self._scale(following, s["scale"])
        return following


def _counted(s: Rows) -> Rows:
    return {key: s[key] + 1 for key in ("steps", "calls")}


def _sizes(x: Tensor) -> Tensor:
    return torch.where(x == 0, most(x.abs()).where(most(x.abs()) > 0, 1.0), x.abs())


def _replaced(rows: Rows, index: Tensor, new: Rows) -> Rows:
    return {key: tensor.index_copy(0, index, new[key]) for key, tensor in rows.items()}


def _chosen(taken: Tensor, trial: Rows, otherwise: Rows) -> Rows:
    return {
        key: new.where(taken[:, None] if new.dim() == 3 else taken, otherwise[key])
        for key, new in trial.items()
    }


def _is_finite(point: Rows) -> Tensor:
    return (point["fun"] + point["gradient"].sum(1, keepdim=True)).isfinite()
