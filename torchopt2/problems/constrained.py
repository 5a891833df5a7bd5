"""An objective with constraints, as functions of a flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchopt2.core.devices import widest_float
from torchopt2.core.flat import Operator, noise_like, norm
from torchopt2.core.layout import Layout
from torchopt2.core.result import Multipliers, Status, Stop
from torchopt2.core.scalars import read
from torchopt2.core.vector import host
from torchopt2.problems.autodiff import NoDoubleBackward, differentiate
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.problems.constraints import Bounds, Constrained, ConstraintLayout, leaves, strays
from torchopt2.problems.function import checked_loss, require_graph
from torchopt2.termination import measures
from torchopt2.termination.tolerances import default_tolerance

if TYPE_CHECKING:
    from torchopt2.problems.structure import Structure

_STEEPER = 1e3


@dataclass(slots=True)
class Sample:
    """The values at a point. Derivatives are taken when asked for, and kept in `known`."""

    x: Tensor
    value: float
    constraints: Tensor
    violation: float
    graphs: tuple[Graph, Graph] | None
    """The graphs of the objective and of the constraints."""
    known: dict[str, Any] = field(default_factory=dict)

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.violation)

    @property
    def has_jacobian(self) -> bool:
        """Whether that of the constraints has been formed, dense or sparse."""
        return "jacobian" in self.known or "sparse" in self.known


class ConstrainedProblem(BaseProblem):
    """`function` maps the variables, in the user's form, to a `Constrained`.

    Flat vectors are in double precision whatever the variables are in, since multipliers come
    from products of Jacobians, which square the rounding error.

    Attributes:
        objective_unit, constraint_units: What a sample's values are measured in.
        goal: The KKT residual to aim for. It is `tol` if that was given, and otherwise the
            termination test lowers it as far as it needs.
        feasible_x, feasible_value: The lowest feasible point among all samples.
        infeasible_start: The run's first point and its violation, while no point has been feasible.
        earlier: The multipliers of an earlier result, for the method to start from.
    """

    constraints: ConstraintLayout
    structure: Structure | None
    earlier: Multipliers | None = None
    takes_units = takes_differences = True

    def __init__(
        self, function: Callable[[Any], Constrained], layout: Layout, bounds: Any, tol: float | None
    ) -> None:
        super().__init__(layout)
        layout.dtype = widest_float(layout.device)
        self._function, self.given_tol = function, tol
        self.objective_unit, self.goal = 1.0, math.inf
        self.constraint_units: Tensor | None = None
        self.feasible_x: Tensor | None = None
        self.feasible_value = math.inf
        self.infeasible_start: tuple[Tensor, float] | None = None
        self.cache: dict[Any, Any] = {}  # for what a method derives from the problem alone
        self.bounds = self.given_bounds = None if bounds is None else Bounds.of(bounds, layout)

    @property
    def tol(self) -> float:
        """The violation that counts as none, in the problem's units."""
        return default_tolerance(self.eps) if self.given_tol is None else self.given_tol

    @property
    def sparse(self) -> Structure:
        """The `structure`, for a method that needs one."""
        assert self.structure is not None
        return self.structure

    @property
    def rescaled(self) -> bool:
        return not (self.units is self.constraint_units is None and self.objective_unit == 1)

    def use_units(
        self, sample: Sample, variables: Tensor | None, objective: float, rows: Tensor | None
    ) -> Sample:
        """Change from the user's units to these, and return the sample in them."""
        self.units, self.objective_unit, self.constraint_units = variables, objective, rows
        if not self.rescaled:
            return sample
        if self.bounds is not None:
            self.bounds = Bounds(*map(self.inward, self.bounds))
        loss, constraints = sample.graphs or ()  # type: ignore[misc]
        self.feasible_x, self.feasible_value = None, math.inf
        return self._measured(
            self.inward(sample.x), sample.value, sample.constraints, loss, constraints
        )

    def earlier_multipliers(self, sample: Sample) -> Tensor | None:
        """Return the `earlier` multipliers in the problem's units, if there are any."""
        if self.earlier is None:
            return None
        y = self.constraints.flat_multipliers(self.earlier).to(sample.x) / self.objective_unit
        return y if self.constraint_units is None else y * self.constraint_units

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else x.clamp(*self.bounds)

    def inwards(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the step, reversed in each variable that it would take past a bound."""
        return torch.where(self.clamp(x + step) == x + step, step, -step)

    def sample(self, x: Tensor) -> Sample:
        """Evaluate at the nearest point that the bounds and the variables' dtypes allow."""
        self.budget.spend()
        x = self.clamp(x)
        if self.layout.eps > 1e-10:
            x = self._rounded(x)
        with torch.enable_grad():
            inputs, result = self._call(self.outward(x))
            loss = checked_loss(result.loss, x, constant=True).reshape(1)
            first = not hasattr(self, "constraints")
            if not ((value := self.average(loss.detach()).item()) < math.inf or first):
                return Sample(
                    x, value, x.new_full((self.constraints.size,), math.nan), math.nan, None
                )
            if first:
                self.constraints = ConstraintLayout(result, self.layout)
                self.eps = max(self.eps, self.constraints.eps)
            flat = self.constraints.flatten(result)
            if first:
                self.note_precision(loss, *leaves(result.ineq), *leaves(result.eq))
            if self.differences is not None:
                loss, flat = self._linearized(inputs, loss, flat)
        if first:  # a constant objective asks for a feasible point, but all must not be constant
            require_graph(*(("ineq or eq", flat) if len(flat) else ("fun", loss)))
        values = self.average(flat.detach()) if len(flat) else flat
        return self._measured(x, value, values, Graph(inputs, loss), Graph(inputs, flat))

    def _measured(
        self, x: Tensor, value: float, values: Tensor, loss: Graph, rows: Graph
    ) -> Sample:
        """Return the sample, from values and graphs in the user's units."""
        with torch.enable_grad():
            if self.objective_unit != 1:
                value /= self.objective_unit
                loss = Graph(loss.inputs, loss.output / self.objective_unit)
            if self.constraint_units is not None:
                values = values / self.constraint_units
                rows = Graph(rows.inputs, rows.output / self.constraint_units)
        violation = self._violation(values)
        if violation <= self.tol and -math.inf < value < self.feasible_value and self._counts(x):
            self.feasible_x, self.feasible_value = x, value
        return Sample(x, value, values, violation, (loss, rows))

    def _counts(self, x: Tensor) -> bool:
        """Return whether a point without violation shows that the problem is feasible."""
        if self.feasible_x is not None or self.infeasible_start is None:
            return True
        x0, violation = self.infeasible_start
        return measures.shows_violation(float((x - x0).abs().max()), violation, self.eps)

    def _violation(self, values: Tensor) -> float:
        if not len(values):
            return 0.0
        violation, total = read([self.constraints.excess(values).abs().max(), values.sum()])
        return violation if violation == math.inf or math.isfinite(total) else math.nan

    def as_given(self, sample: Sample) -> Sample:
        """Return a sample's values in the user's units."""
        if not self.rescaled:
            return sample
        rows = 1 if self.constraint_units is None else self.constraint_units
        values, value = sample.constraints * rows, sample.value * self.objective_unit
        return Sample(self.outward(sample.x), value, values, self._violation(values), None)

    def differentiable(self, sample: Sample) -> bool:
        if self.structure is not None:
            return math.isfinite(
                self.structure.jacobian(sample).data.sum() + float(self.gradient(sample).sum())
            )
        combined = self.combine(sample, torch.ones_like(sample.constraints))
        return math.isfinite(self.gradient(sample).sum() + combined.sum())

    def gradient(self, sample: Sample) -> Tensor:
        if "gradient" not in sample.known:
            graph = self.graphs(sample)[0]
            sample.known["gradient"] = self._pull(graph, torch.ones_like(graph.output))
            self.undefined_gradient |= not math.isfinite(sample.known["gradient"].sum())
        return sample.known["gradient"]

    def combine(self, sample: Sample, weights: Tensor) -> Tensor:
        """Return the weighted sum of the constraints' gradients."""
        if "jacobian" in sample.known:
            return weights @ sample.known["jacobian"]
        if "sparse" in sample.known:
            return sample.x.new_tensor(sample.known["sparse"].T @ host(weights))
        return self._pull(self.graphs(sample)[1], weights)

    def rows(self, sample: Sample, chosen: Tensor | None = None) -> Tensor:
        """Return the constraints' Jacobian, or some of its rows."""
        if chosen is None and "jacobian" in sample.known:
            return sample.known["jacobian"]
        graph = self.graphs(sample)[1]
        if chosen is not None:
            with torch.enable_grad():
                graph = Graph(graph.inputs, graph.output[chosen])
        if len(graph.output) and graph.output.requires_grad:
            rows = self.average(self.cheapest_jacobian(graph).to(sample.x.dtype))
            self.undefined_gradient |= not math.isfinite(rows.sum())
        else:
            rows = sample.x.new_zeros((len(graph.output), self.size))
        if chosen is None:
            sample.known["jacobian"] = rows
        return rows

    def row_lengths(self, sample: Sample, units: Tensor | None = None) -> Tensor:
        """Return the norms of the constraints' gradients, estimated if no Jacobian is at hand.

        With `units`, they are the norms for variables in those units.
        """
        sizes = 1.0 if units is None else units
        if "jacobian" in sample.known or not len(sample.constraints):
            return (self.rows(sample) * sizes).norm(dim=1)
        if "sparse" in sample.known:
            squares = sample.known["sparse"].power(2)
            return sample.x.new_tensor(
                squares @ host(torch.ones_like(sample.x) * sizes) ** 2
            ).sqrt()
        image = self.image(sample)
        probes = torch.stack([image(noise_like(sample.x, k).sign() * sizes) for k in range(8)])
        return probes.square().mean(0).sqrt()

    def magnitudes(self, sample: Sample) -> tuple[Operator, Operator] | None:
        """Return the products with the moduli of the Jacobian's entries and with their transpose,
        if the Jacobian is at hand."""
        if "sparse" in sample.known:
            A = abs(sample.known["sparse"])
            return lambda v: v.new_tensor(A @ host(v)), lambda u: u.new_tensor(A.T @ host(u))
        if "jacobian" in sample.known or not len(sample.constraints):
            A = self.rows(sample).abs()
            return A.mv, A.T.mv
        return None

    def strays(self, sample: Sample, trial: Sample) -> bool:
        """Return whether a trial lies on a flat tail of a constraint, if a Jacobian can tell."""
        if not sample.has_jacobian or not trial.violation > self.tol:
            return False
        before, after = (
            (self.constraints.excess(at.constraints).abs(), self._exact_lengths(at))
            for at in (sample, trial)
        )
        return strays(before, after, norm(trial.x - sample.x))

    def leaps(self, sample: Sample, trial: Sample) -> bool:
        """Return whether a trial lies far beyond where a constraint is met, if a Jacobian can tell.

        From a flat tail, the linearization points to where the constraint is far steeper.
        """
        if not sample.has_jacobian or not sample.violation > self.tol:
            return False
        before, after = (self._exact_lengths(at) for at in (sample, trial))
        was = self.constraints.excess(sample.constraints)
        beyond = (was * trial.constraints < 0) | (self.constraints.excess(trial.constraints) == 0)
        return bool((beyond & (before > 0) & ~(after <= _STEEPER * before)).any())

    def _exact_lengths(self, sample: Sample) -> Tensor:
        if self.structure is None:
            return self.rows(sample).norm(dim=1)
        self.structure.jacobian(sample)
        return self.row_lengths(sample)

    def image(self, sample: Sample) -> Operator:
        """Return the function that multiplies a vector by the constraints' Jacobian."""
        if "jacobian" in sample.known:
            return sample.known["jacobian"].mv
        if "sparse" in sample.known:
            return lambda vector: vector.new_tensor(sample.known["sparse"] @ host(vector))
        maps: list[Graph] = []

        def product(vector: Tensor) -> Tensor:
            graph = self.graphs(sample)[1]
            if not graph.output.requires_grad:
                return torch.zeros_like(sample.constraints)
            try:
                if not maps or maps[0] is not graph:
                    maps[:] = graph, self.transposed(graph)
                (result,) = differentiate([maps[1].output], maps[1].inputs, [vector])
                assert result is not None
                return self.average(result)
            except NoDoubleBackward:
                return self.derivative_along(sample, vector, lambda nearby: nearby.constraints)

        return product

    def derivative_along(
        self, sample: Sample, vector: Tensor, read: Callable[[Sample], Tensor]
    ) -> Tensor:
        """Return the derivative of what `read` gives, by differences that stay within bounds."""
        here = read(sample)
        total = torch.zeros_like(here)
        if norm(vector) == 0:
            return total

        def change(x: Tensor) -> Tensor | None:
            nearby = self.sample(x)
            return read(nearby) - here if nearby.finite else None

        step = self.difference_step(sample.x, vector)
        ahead = sample.x.add(vector, alpha=step)
        fits = self.clamp(ahead) == ahead
        for part, h in ((vector * fits, step), (vector * ~fits, -step)):
            if bool(part.any()):
                total += self.difference_quotient(change, sample.x, part, h)
        return total

    def _rounded(self, x: Tensor) -> Tensor:
        return self.inward(self.layout.join(self.layout.split(self.outward(x))))

    def _linearized(self, inputs: Sequence[Tensor], loss: Tensor, flat: Tensor) -> Sequence[Tensor]:
        """Return the objective and the constraints with graphs that stand on differences."""

        def outputs(x: Tensor) -> Tensor:
            result = self._call(x)[1]
            value = checked_loss(result.loss, x, constant=True).reshape(1).to(x)
            return (
                torch.cat([value, self.constraints.flatten(result)]) if value.isfinite() else value
            )

        both = torch.cat([loss.to(flat), flat])
        both = self.linearized(outputs, inputs, both)
        return both[:1], both[1:]

    def _call(self, x: Tensor) -> tuple[Sequence[Tensor], Constrained]:
        inputs = [part.detach().requires_grad_() for part in self.layout.split(x)]
        return inputs, self.call(self._function, self.layout.assemble(inputs))

    def graphs(self, sample: Sample) -> tuple[Graph, Graph]:
        """Return the graphs of the objective and the constraints, evaluating anew if need be."""
        if sample.graphs is None:
            sample.graphs = self.sample(sample.x).graphs
        if sample.graphs is None:
            raise Stop(
                Status.numerical_error, "The objective is not finite at a point where it was."
            )
        return sample.graphs

    def _pull(self, graph: Graph, vector: Tensor) -> Tensor:
        if not graph.output.requires_grad:
            return torch.zeros(self.size, dtype=self.layout.dtype, device=self.layout.device)
        parts = torch.autograd.grad(
            graph.output, graph.inputs, vector, retain_graph=True, allow_unused=True
        )
        return self.average(self.gather(parts))
