"""A closure that returns a `Constrained`, as a problem for one step of an optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.backward import BackwardWatch
from torchopt2.closures.calls import as_loss
from torchopt2.closures.context import Context
from torchopt2.closures.objective import Objective, is_domain_error
from torchopt2.closures.problem import whole_layout
from torchopt2.closures.switches import eager, plain_attention
from torchopt2.problems.base import Graph
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.constraints import Constrained, leaves


def parse_constrained(returned: Any) -> Constrained:
    """Return what a closure returned as a `Constrained`. A lone loss has no constraints."""
    if isinstance(returned, Tensor):
        return Constrained(returned)
    if not isinstance(returned, Constrained):
        raise TypeError(
            "closure must return to2.Constrained(loss, ineq=..., eq=...), "
            f"got {type(returned).__name__}"
        )
    return returned


def constrained_loss(result: Constrained) -> Tensor:
    """Return the loss plus zero times the constraints, so that their parameters take part."""
    tensors = [t for part in result[1:] for t in leaves(part) if isinstance(t, Tensor)]
    loss = as_loss(result.loss, tensors[0] if tensors else torch.zeros((), device="cpu"))
    return sum((0 * t.sum().real for t in tensors), loss.reshape(()))


class LagrangianClosure:
    """Wraps a closure as one that returns a Lagrangian.

    It may return a `Constrained`, and its own backward calls are then left out. Or it makes the
    Lagrangian itself, as under Lightning, and is then an ordinary closure.

    Attributes:
        first: What the step's own call returned.
    """

    def __init__(self, closure: Any, context: Context, lagrangian: Callable[..., Tensor]) -> None:
        self._closure, self._context, self._lagrangian = closure, context, lagrangian
        self.__code__, self.func = (getattr(closure, name, None) for name in ("__code__", "func"))
        self.first: Any = None

    def uses_lagrangian(self) -> None:
        """Note that the closure has made the Lagrangian itself."""
        self._is_ordinary = True
        self._watch.run_from_now()

    def __call__(self) -> Any:
        self._watch, self._is_ordinary = BackwardWatch((), "keep"), False
        with self._watch:
            returned = self._closure()
        is_ordinary = self._is_ordinary or returned is None
        returned = returned if is_ordinary else parse_constrained(returned)
        self.first = self.first if self._context.probing else returned
        return returned if is_ordinary else self._lagrangian(*returned)


class ConstrainedClosureProblem(ConstrainedProblem):
    """A constrained closure. The parameters rest at the last sample, whose graph alone is valid."""

    takes_differences = False

    def __init__(self, objective: Objective, bounds: Any, tol: float | None, twice: bool) -> None:
        """With `twice`, the graphs are built so that they can be differentiated twice."""
        super().__init__(lambda _: Constrained(None), whole_layout(objective.params), bounds, tol)
        self._objective, self._twice = objective, twice
        self._last: Sample | None = None
        self.shared = bool(objective.space.ranks.groups)
        self.origin = self.layout.join([p.detach() for p in objective.params]).clone()

    def use_units(self, sample: Sample, *units: Any) -> Sample:  # type: ignore[override]
        self._last = super().use_units(sample, *units)
        return self._last

    def average(self, tensor: Tensor) -> Tensor:
        return self._objective.space.ranks.average(tensor)

    def sample(self, x: Tensor) -> Sample:
        if self._last is not None:
            self._last.graphs = None
        try:
            self._last = super().sample(x)
        except Exception as error:
            if self._last is None or self.shared or not is_domain_error(error):
                raise
            # An error that is not about the point comes again.
            super().sample(self.inward(self.origin))
            return Sample(x, math.nan, self._last.constraints * math.nan, math.nan, None)
        return self._last

    def graphs(self, sample: Sample) -> tuple[Graph, Graph]:
        graphs, self._last = super().graphs(sample), sample
        return graphs

    def _call(self, x: Tensor) -> tuple[Sequence[Tensor], Constrained]:
        objective, closure = self._objective, self._objective.closure
        plain = self._twice and self.curvature != "differences"
        # A compiled graph can be run backward only once, and fused attention not differentiated.
        with torch.no_grad(), eager(), plain_attention() if plain else nullcontext():
            objective.stay_at(objective.space.vector(self.layout.split(x)))
        assert isinstance(closure, Adapter)
        return objective.params, closure.last
