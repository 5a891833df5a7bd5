"""`minimize` and `least_squares` with `batched=True`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.api import fitting, live
from torchopt2.api.fitting import Fit
from torchopt2.batched import driver
from torchopt2.batched.derivatives import Expansion
from torchopt2.batched.descent import BatchedDescent
from torchopt2.batched.driver import CODES, BatchDriver, Rows
from torchopt2.batched.functions import Arguments, BatchedFunction
from torchopt2.core import inference
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import LeastSquaresResult, Multipliers, Result, Status
from torchopt2.implicit.functional import Functional
from torchopt2.implicit.solution import differentiable, joined_to, within
from torchopt2.linalg.stacks import dots
from torchopt2.problems.autodiff import coarsest_eps
from torchopt2.problems.function import flat_residual, one_number
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.termination.budget import Limits

METHOD = "trust-region"


def refuse(given: dict[str, Any]) -> None:
    for name in (name for name, value in given.items() if value is not None):
        raise ValueError(
            f"{name} cannot be honoured with batched=True, which has one method and takes only "
            "bounds, tol and the limits"
        )


@at_full_precision
def solve(
    problem: tuple[Any, ...], fit: Fit | None, limits: Limits, with_gradients: bool
) -> Result:
    """Solve the batch of a function, its start, `args` and bounds. Without a `fit` it is a loss."""
    function, x0, args, bounds = inference.ordinary(problem)
    return _Batch(function, x0, args, bounds, fit).solve(limits, with_gradients)


def _loss(returned: Any) -> Tensor:
    return one_number(returned).reshape(1)


class _Batch:
    def __init__(self, function: Any, x0: Any, args: Any, bounds: Any, fit: Fit | None) -> None:
        name = "fun" if fit is None else "residual"
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        x0 = live.tensor_start(x0, args)
        whole = Layout(x0, "x0")
        if len(counts := {shape[:1] for shape in whole.shapes}) > 1 or () in counts:
            raise ValueError("each tensor of x0 needs the problems as its first dimension")
        self._arguments = arguments = Arguments(args, whole.shapes[0][0], whole.device)
        parts = [part.expand(arguments.count, *part.shape[1:]) for part in whole.parts(x0)]
        self._layout = layout = Layout(whole.assemble([part[0] for part in parts]), "x0")
        self._x0, self._fit = layout.join(parts, (arguments.count,)), fit
        sides = live.read_bounds(bounds, layout, fit is not None)
        self._bounds = live.flat_bounds(sides, Layout(whole.assemble(parts), "x0"), batched=True)
        finish = _loss if fit is None else partial(flat_residual, shrink=fit.shrink)
        self._function = BatchedFunction(name, function, layout, arguments, finish)
        self._output, self._numbers = self._function.probe(self._x0, arguments.rows)
        self._eps = max(layout.eps, coarsest_eps(self._output))
        self._exact = self._is_twice_differentiable()

    def _is_twice_differentiable(self) -> bool:
        first = partial(self._function, rows=[row[:1].detach() for row in self._arguments.rows])
        try:
            around = Expansion(first, self._x0[:1], self._fit is not None, self._x0.dtype)
        except RuntimeError:
            return False
        return around.is_twice_differentiable()

    def solve(self, limits: Limits, with_gradients: bool) -> Result:
        x0, (count, n) = self._x0, self._x0.shape
        runs = BatchDriver(limits, min(2000, 100 * (n + 2)))
        function, fit = self._function, self._fit
        plain = function.finished_by(flat_residual) if fit and fit.shrink else None
        method = BatchedDescent(function, fit is not None, runs, self._eps, self._exact, plain)
        columns = n if n <= DENSE_BY_DEFAULT else 4
        numbers = 6 * self._numbers + columns * (10 * n + 2 * self._output.numel()) + 100
        if fit and (fit.jacobian or fit.covariance):
            fitting.check_room(count, self._output.numel(), n, fit.covariance)

        def solved(chosen: slice) -> Rows:
            data = [row[chosen] for row in self._arguments.rows]
            bounds = [side[chosen] for side in self._bounds]
            with torch.no_grad():
                solutions = method.solve(x0[chosen], data, [side.detach() for side in bounds])
                if fit is not None:
                    solutions |= self._statistics(fit, solutions, [row.detach() for row in data])
            if with_gradients:
                solutions |= self._with_gradients(solutions, data, bounds, chosen)
            return solutions

        start = x0.clamp(*(side.detach() for side in self._bounds)) if self._bounds else x0
        return self._result(runs.in_chunks(solved, start, numbers), self._output.dtype)

    def _statistics(self, fit: Fit, solutions: Rows, data: Sequence[Tensor]) -> Rows:
        """Return the tensors of the residual, and the Jacobian and covariance if asked for."""
        x = solutions["x"].to(self._x0.dtype)
        given = self._function.finished_by(lambda same: same)(x, data)
        self._rows = Layout(given, "the residual")
        more = {f"residual {i}": part for i, part in enumerate(self._rows.parts(given))}

        def jacobian(function: BatchedFunction) -> Tensor:
            return Expansion(partial(function, rows=data), x, True, x.dtype, self._exact).jacobian()

        if fit.jacobian or fit.covariance:
            J = jacobian(self._function.finished_by(flat_residual))
            more |= {"jacobian": J} if fit.jacobian else {}
        if fit.covariance:
            eps = self._eps if self._exact else self._eps ** (2 / 3)
            more["covariance"] = fit.covariance_of(J, given, eps)
        return more

    def _with_gradients(
        self, solutions: Rows, data: Sequence[Tensor], bounds: Sequence[Tensor], chosen: slice
    ) -> Rows:
        solved, given = solutions["code"] == CODES[Status.converged], solutions["x"]
        # A solved problem stands in for each that is not, whose NaN would reach shared tensors.
        index = torch.arange(len(solved), device=solved.device).where(
            solved, solved.byte().argmax()
        )
        x, dtype = given[index], self._x0.dtype
        if not solved.all():
            data, bounds = ([tensor[index] for tensor in group] for group in (data, bounds))

        def loss(x: Tensor) -> tuple[Tensor, Tensor]:
            output = self._function(x.to(dtype), data)
            return output if self._fit is None else dots(output, output) / 2, x[:, :0]

        problem = Functional(loss, dtype, self._eps, bounds=bounds)
        sizes = self._x0[chosen][index].abs()
        x, regular = differentiable(problem, x, x[:, :0], solved, sizes.to(x), chosen.start)
        x = within(x, *bounds)
        return {
            "x": x + (given - x.detach()).where(~solved[:, None], 0.0),
            "fun": joined_to(solutions["fun"], loss(x)[0][:, 0].to(x), x, solved),
            "has_gradient": regular,
        }

    def _result(self, solutions: Rows, dtype: torch.dtype) -> Result:
        layout = self._layout
        shaped = torch.vmap(lambda x: layout.assemble(layout.split(x)))
        more: dict[str, Any] = {
            key: solutions[key]
            for key in ("jacobian", "covariance", "has_gradient")
            if key in solutions
        }
        if self._fit is not None:
            parts = [solutions[f"residual {i}"] for i in range(len(self._rows.shapes))]
            more["residual"] = self._rows.assemble(parts)
        if self._bounds:
            more["multipliers"] = Multipliers(bounds=shaped(-solutions["bound_multipliers"]))
        solutions |= {key: solutions[key].to(dtype) for key in ("fun", "optimality")}
        kind, method = (Result, METHOD) if self._fit is None else (LeastSquaresResult, "lm")
        return kind.of(
            driver.result(solutions, shaped(solutions["x"]), method),
            nfev=solutions["calls"] + 1,
            **more,
        )
