"""A user's closure as a function of the parameters, which can be evaluated more than once."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.closures.backward import Action, BackwardWatch
from torchopt2.closures.calls import Caller, Closure, Gradients, as_loss, reuses_graph, set_grads
from torchopt2.closures.context import Context
from torchopt2.closures.replay import RunningStatistics, Snapshot
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.ranks import is_sharded
from torchopt2.core.scalars import Scalar
from torchopt2.core.vector import Scalars, Space, Vector, real_view
from torchopt2.problems.autodiff import NoDoubleBackward

Move = Sequence[tuple[Scalars, Vector]] | Vector
"""A displacement, as a sum of factor times direction, or else the point to go to."""


class Objective:
    """The loss of one step: evaluated at the current point, and then near it.

    Use it as a context manager. Every evaluation sees the same random draws and module state.
    Between evaluations those, and `.grad`, are as the first one left them.

    Attributes:
        params: The parameters that received a gradient. Vectors follow their order.
        compact: The gradient, but of a tensor in `rows` only those rows.
        rows: For the position of each gradient that is sparse by rows, the rows that it has.
        resolution: The relative rounding error of `value`'s dtype.
        has_graph: The gradients come from `backward(create_graph=True)`.
    """

    params: list[Tensor]
    space: Space
    compact: Vector
    rows: dict[int, Tensor]
    resolution: float

    def __init__(
        self, closure: Closure | None, trainable: Sequence[Tensor], context: Context, probing: bool
    ) -> None:
        """`probing` announces further evaluations, which costs a snapshot before the first."""
        self._caller = None if closure is None else Caller(closure, trainable, context)
        self._trainable = trainable
        self._context = context
        self.has_graph = _has_graph(trainable)
        self._probing = probing and closure is not None
        self._before: Snapshot | None = None
        self._after: Snapshot | None = None
        self._origin: Vector | None = None
        self._away = self._moved = self._reached = self._outside = False
        self._domain_error: Exception | None = None
        self._surveyed_value: Tensor | None = None
        self._numbers: Any = None
        self._modes = torch._C._len_torch_function_stack()

    def __enter__(self) -> Objective:
        context, code = self._context, getattr(self.closure, "__code__", None)
        try:
            unknown = context.ranks is None or (self._probing and code not in context.surveyed_code)
            if unknown and (self.has_closure or self.has_graph):
                self._run_survey()
                context.surveyed_code.add(code)
            if self._probing:
                self._before = self._snapshot()
            norms = context.survey.norms
            statistics = RunningStatistics(norms.values()) if norms else None
            self._evaluate()
            if statistics and self.params and (self.is_deferred or not self.finite):
                statistics.mend()
        except BaseException as error:
            self.__exit__(error)
            if reuses_graph(error):
                raise ValueError(
                    "closure reuses a graph that was built outside it. Compute everything that "
                    "depends on the parameters inside it, and detach the rest."
                ) from error
            raise
        return self

    def __exit__(self, error: object, *_: object) -> None:
        # Ctrl-C at the very end of a `with` skips its exit, which would leave a watch on for good.
        while error is not None and torch._C._len_torch_function_stack() > self._modes:
            torch._C._pop_torch_function_stack()
        self.come_back()  # Ctrl-C may have cut short the one after the last evaluation
        self._context.zeroed = self._context.probing = False
        if self._caller is None and self.has_graph:  # that graph is a reference cycle
            grads = [p.grad for p in self._trainable]
            set_grads(self._trainable, (g if g is None else g.detach() for g in grads))
        if error is None and self._domain_error is not None and not self._reached:
            raise self._domain_error

    @property
    def closure(self) -> Closure | None:
        return None if self._caller is None else self._caller.closure

    @property
    def has_closure(self) -> bool:
        return self._caller is not None

    @property
    def returned(self) -> Any:
        """What the closure returned at the current point."""
        return None if self._caller is None else self._caller.returned

    @cached_property
    def gradient(self) -> Vector:
        """The gradient as the closure left it, clipped or accumulated."""
        tensors = list(self.compact.tensors)
        for i, rows in self.rows.items():
            tensors[i] = tensors[i].new_zeros(self.params[i].shape).index_copy_(0, rows, tensors[i])
        return Vector(tensors, self.space)

    @cached_property
    def true_gradient(self) -> Vector:
        """The derivative of `value`. It differs from `gradient` only when `probing`."""
        return self.gradient

    @cached_property
    def value(self) -> float:
        """The loss, averaged over ranks."""
        return self.scalars()[0]

    @cached_property
    def gradient_norm(self) -> float:
        """The Euclidean norm of `gradient`."""
        return self.scalars()[1]

    @property
    def is_deferred(self) -> bool:
        """Whether the loss and the gradient's norm are still on an accelerator."""
        return isinstance(self._numbers, Tensor)

    def scalars(self, read: bool = True) -> tuple[Scalar, Scalar]:
        """Return the loss and the gradient's norm, as tensors if they need not be `read`."""
        if read and self.is_deferred:
            self._numbers = self._numbers.tolist()
        value, square = self._numbers
        return value, square**0.5

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.gradient_norm)

    @property
    def half_precision(self) -> bool:
        """Whether some of the loss is rounded as 16 bits are, by autocast or by TF32."""
        return self._context.survey.half_precision

    @property
    def point(self) -> Vector:
        """The parameters themselves, in their own dtypes: writing to this moves the model."""
        return Vector([real_view(p) for p in self.params], self.space)

    def value_at(self, move: Move = ()) -> float:
        """Return the loss at a displaced point."""
        context = self._context
        # FSDP keeps gathered parameters from a forward pass until its backward pass.
        forward_only = not (context.needs_backward or any(map(is_sharded, self.params)))
        try:
            loss = self._probe(move, "skip" if forward_only else "run")[0]
        except (AttributeError, TypeError) as error:
            if not (forward_only and _reads_missing_gradient(error)):
                raise
            context.needs_backward = True
            return self.value_at(move)
        return self.space.read(loss)[0]

    def gradient_at(self, move: Move) -> Vector:
        """Return the true gradient at a displaced point."""
        return self._gather(self._probe(move, "record")[1])

    def evaluate_at(self, move: Move) -> tuple[float, Vector]:
        """Return the loss and the true gradient at a displaced point."""
        loss, gradients = self._probe(move, "record")
        return self.space.read(loss)[0], self._gather(gradients)

    def graph(self) -> Tensor:
        """Return the loss at the current point, with its autograd graph."""
        try:
            loss = self._probe((), "keep")[0]
        except (AttributeError, TypeError) as error:
            if not _reads_missing_gradient(error):
                raise
            raise NoDoubleBackward("the closure needs its own backward pass") from error
        if not loss.requires_grad:
            raise NoDoubleBackward("the closure keeps no autograd graph")
        return loss

    def hessian(self, euclidean: Callable[[Vector], Vector], direction: Vector) -> Vector:
        """Return the Hessian's product in the moves' coordinates, given the Euclidean product."""
        return euclidean(direction)

    def advance(self, step: Vector, factors: Sequence[float]) -> None:
        """Move the parameters for good."""
        self.point.add_(step, factors)

    @contextmanager
    def moving(self) -> Iterator[Vector]:
        """Yield a vector. What is added to it in the block moves the parameters for good."""
        yield self.point

    def stay_at(self, point: Vector) -> None:
        """Call the closure at a point, with its backward calls left out, and stay there so that
        its graph can be used. `come_back` or the end of the step returns."""
        self._visit(point, "keep", stay=True)

    def release(self) -> None:
        """Free what only further evaluations need."""
        self._origin = None

    def _evaluate(self) -> None:
        context = self._context
        watch = BackwardWatch(self._trainable, "record") if self._probing else None
        try:
            loss = None if self._caller is None else self._caller.first(watch)
        except Exception as error:
            if not (context.moved_untried and is_domain_error(error)):
                raise
            return self._begin_outside(error)
        self.params = [p for p in self._trainable if p.grad is not None]
        self.has_graph = self.has_graph if self._caller is None else _has_graph(self.params)
        if not self.params or (loss is None and not (context.takes_gradients or self.has_graph)):
            self.params = []
            return
        # DDP gives all ranks the same gradients, so for those alone it need not be found.
        ranks = context.ranks or context.find_ranks(self.params, warn=False)
        self.space = Space.of(self.params, ranks)
        self._read_gradients()
        if loss is None:
            # The gradients are all there is. A framework may pass an empty closure along with them.
            self._caller, self._probing = None, False
            self.resolution = torch.finfo(self.compact.tensors[0].dtype).eps
            if self.space.device.type == "cpu":
                self._numbers = 0.0, self.compact.quick_square()
            else:
                self._hold(self.compact.tensors[0].new_zeros((), device=self.space.device))
            return
        if watch is not None and (total := watch.total()) is not None:
            loss, self.true_gradient = total, self._gather(watch.gradients)
        self.resolution = torch.finfo(loss.dtype).eps
        self._hold(loss)
        caller = self._caller
        if caller and caller.maybe_zeroed and self.scalars()[1] == 0 and caller.late_backward():
            self._read_gradients()
            self._hold(loss)

        if self._probing and self.finite:
            if not context.surveyed_params.issuperset(self.params):
                self._run_survey()  # new parameters may come with new modules
                context.surveyed_params.update(self.params)
            elif self._surveyed_value is not None:
                self._check_repeatable(self.space.read(self._surveyed_value)[0])

    def _begin_outside(self, error: Exception) -> None:
        """Take the loss for NaN, since the last step may have left its domain. Unless the closure
        works at some other point, the error is raised in the end."""
        assert self._caller is not None
        self._domain_error, self._outside, self._numbers = error, True, (math.nan, math.nan)
        self.params, self.rows = self._context.moved_untried, {}
        self.space = Space.of(self.params)
        self.compact = self._gather({})
        self._caller.returned = as_loss(math.nan, self.params[0])

    def _read_gradients(self) -> None:
        grads, self.rows = _grads(self.params), {}
        for i, grad in enumerate(grads):
            if grad.is_sparse and grad.sparse_dim() == 1 and not grad.is_complex():
                grad = grad.detach().coalesce()
                grads[i], self.rows[i] = grad.values(), grad.indices()[0]
        self.compact = self.space.vector(grads)
        vars(self).pop("true_gradient", None)

    def _hold(self, loss: Tensor) -> None:
        numbers = self.space.reduced(loss, self.compact.local_square())
        self._numbers = numbers.tolist() if numbers.is_cpu else numbers

    def _probe(self, move: Move, action: Action) -> tuple[Tensor, Gradients]:
        """Evaluate at a displaced point. Outside the loss's domain the result is NaN."""
        try:
            result = self._visit(move, action)
        except Exception as error:
            # Other ranks could not follow the extra evaluations that tell the two cases apart.
            alone = not self.space.ranks.groups
            if not (alone and is_domain_error(error)):
                raise
            if not (self._outside or (move and self._fails_only_at(move, action))):
                raise
            self._domain_error = error
            nan = as_loss(math.nan, self.params[0])
            return nan, {self.params[0]: torch.full_like(self.params[0], math.nan)}
        if self._outside and not move and self._domain_error is not None:
            raise self._domain_error  # it was not about the point
        self._reached = self._reached or bool(move)
        return result

    def _fails_only_at(self, move: Move, action: Action) -> bool:
        """Return whether an error comes from the point, not from a passing or a lasting fault."""
        try:
            self._visit(move, action)
        except Exception as error:
            self._visit((), action)
            return is_domain_error(error)
        return False

    def _visit(self, move: Move, action: Action, stay: bool = False) -> tuple[Tensor, Gradients]:
        assert self._caller is not None
        if self._after is None:
            self._after = self._snapshot()
        point = self.point
        if move and self._origin is None:  # subtracting the move again would not round back
            self._origin = point.clone()
        try:
            self._away, self._moved = True, bool(move)
            (self._before or self._after).restore()
            if isinstance(move, Vector):
                point.copy_(move)
            else:
                for factor, direction in move:
                    point.add_(direction, factor)
            torch.clear_autocast_cache()
            return self._caller.again(action)
        finally:
            if not stay:
                self.come_back()

    def come_back(self) -> None:
        if not self._away or self._after is None:
            return
        with uninterrupted():
            if self._moved and self._origin is not None:
                self.point.copy_(self._origin)
                torch.clear_autocast_cache()
            self._after.restore()
            self._away = False

    def _run_survey(self) -> None:
        context = self._context
        if self._caller is not None:
            again = partial(self._caller.again, "run")
            loss, gradients = context.survey.watch(again, self.closure, self._trainable)
            torch.clear_autocast_cache()
            self._surveyed_value = loss.detach().clone()
            context.surveyed_params.update(gradients)
        if context.ranks is None:
            context.ranks = context.find_ranks(self._trainable)

    def _check_repeatable(self, earlier: float) -> None:
        def differs(other: float) -> bool:
            return abs(other - self.value) > max(1e-3, 4 * self.resolution) * abs(self.value)

        # The survey runs uncompiled, with other dropout masks, so a difference is checked again.
        if differs(earlier) and differs(self.value_at()):
            warnings.warn(
                "The closure gave two different losses at the same parameters, so measured "
                "curvature will be noise. Fetch the batch outside the closure, and draw random "
                "numbers from torch or from the global generators of NumPy or Python.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _gather(self, gradients: Gradients) -> Vector:
        return self.space.vector(
            gradients[p] if p in gradients else torch.zeros_like(p) for p in self.params
        )

    def _snapshot(self) -> Snapshot:
        return self._context.survey.snapshot(self._trainable)


def _grads(params: Sequence[Tensor]) -> list[Tensor]:
    return [p.grad for p in params if p.grad is not None]


def _has_graph(params: Sequence[Tensor]) -> bool:
    return any(g.requires_grad for g in _grads(params))


def _reads_missing_gradient(error: Exception) -> bool:
    return "NoneType" in str(error)


def is_domain_error(error: Exception) -> bool:
    """Return whether torch refused a value, as its distributions and factorizations do."""
    return isinstance(error, ValueError | torch.linalg.LinAlgError) or "between 0 and 1" in str(
        error
    )
