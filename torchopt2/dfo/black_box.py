"""The user's functions behind a budget, the bounds and a memory of every point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, from_host, host
from torchopt2.dfo.log import EvaluationLog
from torchopt2.dfo.outputs import Outputs, Part, flattened
from torchopt2.problems.constraints import Bounds
from torchopt2.termination.budget import Budget


@dataclass(frozen=True)
class Evaluation:
    """A point, with the objective, the inequalities and the equalities there as `values`."""

    x: Array
    values: Array
    violation: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.violation)


class BlackBox:
    """Evaluates the user's function, at most once at each point.

    Attributes:
        samples: Every point that this run has asked for, whether or not a log had its values.
        output_units: What a sample's values are measured in.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        layout: Layout,
        bounds: Any,
        vectorized: bool,
        executor: Executor | None,
    ) -> None:
        self.layout, self.eps, self.budget = layout, layout.eps, Budget()
        self.unflatten = layout.unflatten
        self._function, self._vectorized, self._executor = function, vectorized, executor
        self.lower, self.upper = map(
            host, Bounds.of((None, None) if bounds is None else bounds, layout)
        )
        self.free = np.flatnonzero(self.lower < self.upper)
        self.samples: dict[bytes, Evaluation] = {}
        self.parts: tuple[Part, Part] | None = None
        self.output_units: Any = 1.0
        self._log: EvaluationLog | None = None
        self._logged: dict[bytes, Outputs] = {}

    def resume(self, log: EvaluationLog) -> None:
        self._log, self._logged = log, {x.tobytes(): output for x, output in log.entries}

    @property
    def inequalities(self) -> int:
        return self.parts[0].size if self.parts else 0

    def excess(self, constraints: Array) -> Array:
        """Return the constraints' values, with those of satisfied inequalities at zero."""
        return np.where(
            np.arange(len(constraints)) < self.inequalities, constraints.clip(0), constraints
        )

    def tensor(self, x: Array) -> Tensor:
        return from_host(x, self.layout.device)

    def allowed(self, x: Array) -> Array:
        """Return the nearest point that the bounds and the variables' dtypes allow."""
        x = x.clip(self.lower, self.upper) + 0.0  # no negative zero
        single_precision = self.layout.eps > 1e-10
        return (
            host(self.layout.join(self.layout.split(self.tensor(x)))) + 0.0
            if single_precision
            else x
        )

    def use_output_units(self, units: Array) -> None:
        """Measure the values of all samples, past and future, in these units."""
        self.output_units = units
        for key, sample in self.samples.items():
            if sample.finite:
                self.samples[key] = self._sample(sample.x, sample.values / units)

    def as_given(self, sample: Evaluation) -> Evaluation:
        """Return a finite sample in the user's units."""
        return self._sample(sample.x, sample.values * self.output_units)

    def _sample(self, x: Array, values: Array) -> Evaluation:
        finite = np.isfinite(values).all()
        violation = float(abs(self.excess(values[1:])).max(initial=0)) if finite else math.nan
        return Evaluation(x, values, violation)

    def at(self, x: Array) -> Evaluation:
        return self.at_all([x])[0]

    def at_all(self, points: Sequence[Array]) -> list[Evaluation]:
        """Evaluate the points that are new. If the budget does not cover all, evaluate none."""
        allowed = [self.allowed(x) for x in points]
        new = {key: x for x in allowed if (key := x.tobytes()) not in self.samples}
        if len(self.samples) + len(new) > self.budget.max_evaluations:
            raise Stop(Status.iteration_limit, "Reached max_evals, or came too close for a step.")
        unlogged = [x for key, x in new.items() if key not in self._logged]
        for key in new.keys() & self._logged.keys():
            self._keep([new[key]], self._logged[key])
        for done, outputs in self._call(unlogged) if unlogged else ():
            self._keep(done, outputs)
            if self._log is not None:
                self._log.add(np.array(done), outputs)
        for key in new:  # in the order asked for, whichever came back first
            self.samples[key] = self.samples.pop(key)
        return [self.samples[x.tobytes()] for x in allowed]

    def _keep(self, points: list[Array], outputs: Outputs) -> None:
        """Store outputs. A function that fails may return a bare NaN for its constraints."""
        values, failed = outputs.values, not np.isfinite(outputs.values[:, 0]).any()
        if self.parts is None and not failed:
            self.parts, self.eps = outputs.parts, max(self.eps, outputs.eps)
        if not failed and [p.shapes for p in outputs.parts] != [p.shapes for p in self.parts or ()]:
            raise ValueError("ineq and eq must have the same shapes at every point, and in the log")
        for x, row in zip(points, values, strict=True):
            self.samples[x.tobytes()] = self._sample(x, row if failed else row / self.output_units)
        self.budget.evaluations = len(self.samples)

    def _call(self, points: list[Array]) -> Iterator[tuple[list[Array], Outputs]]:
        if self.samples:
            self.budget.check_time()
        arguments = [self.layout.split(self.tensor(x.copy())) for x in points]
        if self._vectorized:
            stacked = self.layout.assemble(
                [torch.stack(column) for column in zip(*arguments, strict=True)]
            )
            yield points, flattened(self._function(stacked), (len(points),))
        elif self._executor is None:
            for x, parts in zip(points, arguments, strict=True):
                yield [x], flattened(self._function(self.layout.assemble(parts)), ())
                self.budget.check_time()
        else:
            submit, assemble = self._executor.submit, self.layout.assemble
            pairs = zip(points, arguments, strict=True)
            yield from _gathered({submit(self._function, assemble(parts)): x for x, parts in pairs})


def _gathered(futures: dict[Future[Any], Array]) -> Iterator[tuple[list[Array], Outputs]]:
    """Yield results as they arrive. After an exception, those still running are yielded too."""
    try:
        for future in as_completed(list(futures)):
            yield [futures.pop(future)], flattened(future.result(), ())
    except Exception:
        running = [future for future in futures if not future.cancel()]
        for future in wait(running).done:
            if future.exception() is None:
                yield [futures[future]], flattened(future.result(), ())
        raise
    finally:
        for future in futures:
            future.cancel()
