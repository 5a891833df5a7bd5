"""A user's closure as a function of the parameters, which can be evaluated more than once."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchopt2.core.backward import Action, BackwardWatch
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.ranks import Ranks, is_sharded
from torchopt2.core.replay import Snapshot, Survey
from torchopt2.core.vector import Scalars, Space, Vector, real_view, working_dtype

Closure = Callable[[], Any]
Move = Sequence[tuple[Scalars, Vector]] | Vector
"""A displacement, as a sum of factor times direction, or else the point to go to."""

NEEDS_CLOSURE = """\
{name} measures curvature, so step() needs a closure. Change

    loss = loss_fn(model(x), y); loss.backward(); opt.step()

to

    loss = opt.step(lambda: loss_fn(model(x), y))

or call loss.backward(create_graph=True) before opt.step()."""


@dataclass
class Context:
    """What is learned about a training loop. It is found again when lost, so it is not saved."""

    process_group: Any = "auto"
    ranks: Ranks | None = None
    survey: Survey = field(default_factory=Survey)
    surveyed_code: set[Any] = field(default_factory=set)
    surveyed_params: set[Tensor] = field(default_factory=set)
    needs_backward: bool = False
    """The closure fails when its backward calls are left out."""
    owns_gradients: bool = False
    """The present `.grad`s come from our backward call, so the user will not clear them."""


class Objective:
    """The loss of one step: evaluated at the current point, and then near it.

    Use it as a context manager. Every evaluation sees the same random draws and module buffers.
    On exit those, and `.grad`, are as the first evaluation left them.

    Attributes:
        returned: What the closure returned.
        params: The parameters that received a gradient. Vectors follow their order.
        value: The loss, averaged over ranks.
        gradient: The gradient as the closure left it, clipped or accumulated.
        gradient_norm: Its Euclidean norm.
        true_gradient: The derivative of `value`. Set when `probing`.
        resolution: The relative rounding error of `value`'s dtype.
    """

    returned: Any
    params: list[Tensor]
    space: Space
    value: float
    gradient: Vector
    gradient_norm: float
    true_gradient: Vector
    resolution: float

    def __init__(
        self, closure: Closure | None, trainable: Sequence[Tensor], context: Context, probing: bool
    ) -> None:
        """`probing` announces further evaluations, which costs a snapshot before the first."""
        self.closure = closure
        self._trainable = trainable
        self._context = context
        self._probing = probing and closure is not None
        self._before: Snapshot | None = None
        self._after: Snapshot | None = None
        self._origin: Vector | None = None
        self._away = self._moved = False
        self._surveyed_value: Tensor | None = None

    def __enter__(self) -> Objective:
        context = self._context
        if context.owns_gradients and self.closure is not None:
            self._set_grads([None] * len(self._trainable))
        context.owns_gradients = False
        code = getattr(self.closure, "__code__", None)
        if context.ranks is None or (self._probing and code not in context.surveyed_code):
            self._run_survey()
            context.surveyed_code.add(code)
        if self._probing:
            self._before = self._snapshot()
        try:
            self._evaluate()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._put_back()  # Ctrl-C may have cut short the one after the last evaluation
        if self.closure is None:  # a gradient that holds its graph is a reference cycle
            grads = (p.grad for p in self._trainable)
            self._set_grads([g if g is None else g.detach() for g in grads])

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.gradient_norm)

    @property
    def has_closure(self) -> bool:
        return self.closure is not None

    @property
    def half_precision(self) -> bool:
        """Whether some of the loss is computed in 16 bits, as under autocast."""
        return self._context.survey.half_precision

    @property
    def point(self) -> Vector:
        """The parameters themselves, in their own dtypes: writing to this moves the model."""
        return Vector([real_view(p) for p in self.params], self.space)

    def value_at(self, move: Move = ()) -> float:
        """The loss at a displaced point."""
        context = self._context
        # FSDP keeps gathered parameters from a forward pass until its backward pass.
        forward_only = not (context.needs_backward or any(map(is_sharded, self.params)))
        try:
            loss = self._probe(move, "skip" if forward_only else "run")[0]
        except (AttributeError, TypeError) as error:
            if not forward_only or "NoneType" not in str(error):
                raise
            context.needs_backward = True  # it reads a gradient that was left uncomputed
            return self.value_at(move)
        return self.space.read(loss)[0]

    def gradient_at(self, move: Move) -> Vector:
        """The true gradient at a displaced point."""
        return self._gather(self._probe(move, "record")[1])

    def evaluate_at(self, move: Move) -> tuple[float, Vector]:
        """The loss and the true gradient at a displaced point."""
        loss, gradients = self._probe(move, "record")
        return self.space.read(loss)[0], self._gather(gradients)

    def graph(self) -> Tensor | None:
        """The loss at the current point with its autograd graph, if the closure has one."""
        loss = self._probe((), "keep")[0]
        return loss if loss.requires_grad else None

    def release(self) -> None:
        """Free what only further evaluations need."""
        self._origin = None

    def _evaluate(self) -> None:
        watch = BackwardWatch(self._trainable, "record") if self._probing else None
        loss, maybe_zeroed = self._first_call(watch)
        self.params = [p for p in self._trainable if p.grad is not None]
        if loss is None or not self.params:
            self.params = []
            return
        self.space = Space.of(self.params, self._context.ranks)
        self.gradient = self.true_gradient = self.space.vector(_grads(self.params))
        if watch is not None and (total := watch.total()) is not None:
            loss, self.true_gradient = total, self._gather(watch.gradients)
        self.resolution = torch.finfo(loss.dtype).eps
        self.value, square = self.space.read(loss, self.gradient.local_square())
        if maybe_zeroed and square == 0 and self._late_backward():
            self.value, square = self.space.read(loss, self.gradient.local_square())
        self.gradient_norm = math.sqrt(square)

        if self._probing and self.finite:
            if not self._context.surveyed_params.issuperset(self.params):
                self._run_survey()  # new parameters may come with new modules
                self._context.surveyed_params.update(self.params)
            elif self._surveyed_value is not None:
                self._check_repeatable(self.space.read(self._surveyed_value)[0])

    def _first_call(self, watch: BackwardWatch | None) -> tuple[Tensor | None, bool]:
        """Run the closure, and the backward pass unless it did. Returns the loss, and whether
        the closure only changed existing gradients in place, perhaps just to zero them."""
        if self.closure is None:
            self.returned = None
            return _as_loss(0.0, self._trainable[0]), False
        # Holding the tensors would keep them in memory after the closure's zero_grad().
        marks = [_Mark(p.grad) for p in self._trainable]
        with torch.enable_grad(), watch or nullcontext():
            self.returned = self.closure()
        changes = {mark.change(p.grad) for mark, p in zip(marks, self._trainable, strict=True)}
        if self.returned is None and changes == {None}:
            return None, False
        loss = _as_loss(self.returned, self._trainable[0])
        if changes == {None}:
            self._set_grads([None] * len(self._trainable))
            self._context.owns_gradients = True
            _backward(loss)
        return loss, "edited" in changes and "new" not in changes and loss.requires_grad

    def _late_backward(self) -> bool:
        """Serve a closure that zeroes the gradients in place and leaves backward() to us."""
        try:
            self.returned.backward()
        except RuntimeError as error:
            if "second time" not in str(error):
                raise
            return False  # it did call backward(), and the gradient is zero
        self.gradient = self.true_gradient = self.space.vector(_grads(self.params))
        return True

    def _again(self, action: Action) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """Call the closure without touching `.grad`. Returns its loss and true gradients."""
        assert self.closure is not None
        kept = [p.grad for p in self._trainable]
        watch = BackwardWatch(self._trainable, action)
        try:
            self._set_grads([None] * len(kept))
            with torch.enable_grad(), watch:
                returned = self.closure()
                loss = watch.total()
            if loss is not None:
                return loss, watch.gradients
            untouched = all(p.grad is None for p in self._trainable)
            loss = _as_loss(math.nan if returned is None else returned, self._trainable[0])
            if untouched and action in ("run", "record") and loss.requires_grad:
                loss.backward()
            return loss, {p: p.grad for p in self._trainable if p.grad is not None}
        finally:
            self._set_grads(kept)

    def _probe(self, move: Move, action: Action) -> tuple[Tensor, dict[Tensor, Tensor]]:
        """Evaluate at a displaced point, and leave no trace."""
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
            return self._again(action)
        finally:
            self._put_back()

    def _put_back(self) -> None:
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
        if self.closure is not None:
            with context.survey.watch({p.device for p in self._trainable}):
                loss, gradients = self._again("run")
            torch.clear_autocast_cache()
            self._surveyed_value = loss.detach()
            context.surveyed_params.update(gradients)
        if context.ranks is None:
            context.ranks = _find_ranks(context, self._trainable)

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

    def _gather(self, gradients: dict[Tensor, Tensor]) -> Vector:
        return self.space.vector(
            gradients[p] if p in gradients else torch.zeros_like(p) for p in self.params
        )

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._context.survey, {p.device for p in self._trainable})

    def _set_grads(self, grads: Sequence[Tensor | None]) -> None:
        for p, grad in zip(self._trainable, grads, strict=True):
            p.grad = grad


class _Mark:
    """Tells later whether a `.grad` was replaced or edited."""

    __slots__ = ("_grad", "_version")

    def __init__(self, grad: Tensor | None) -> None:
        self._grad = None if grad is None else weakref.ref(grad)
        self._version = 0 if grad is None else grad._version

    def change(self, grad: Tensor | None) -> str | None:
        if grad is None:
            return None
        if self._grad is None or self._grad() is not grad:
            return "new"
        return "edited" if grad._version != self._version else None


def _grads(params: Sequence[Tensor]) -> list[Tensor]:
    return [p.grad for p in params if p.grad is not None]


def _as_loss(returned: object, param: Tensor) -> Tensor:
    if isinstance(returned, Real):  # it is no more precise than the parameters it came from
        dtype = working_dtype(param.dtype).to_real()
        return torch.tensor(float(returned), dtype=dtype, device=param.device)
    if not isinstance(returned, Tensor):
        raise TypeError(f"closure must return the loss as a tensor, got {type(returned).__name__}")
    if returned.numel() != 1:
        raise ValueError(
            f"closure must return one number, got shape {tuple(returned.shape)}: "
            "reduce the loss with .mean() or .sum()"
        )
    if not returned.is_floating_point():
        raise TypeError(f"closure must return a real floating-point loss, got {returned.dtype}")
    return returned


def _backward(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise ValueError(
            "closure returned a loss without a gradient: compute it from the parameters inside "
            "the closure, with no .item(), .detach() or torch.no_grad()"
        )
    loss.backward()


def _find_ranks(context: Context, params: Sequence[Tensor]) -> Ranks:
    if context.process_group is None:
        return Ranks()
    if context.process_group != "auto":
        return Ranks((context.process_group,))
    ranks = Ranks.detect(params, context.survey.modules())
    several = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    if several and not ranks.groups:
        warnings.warn(
            "No DDP or FSDP2 model was found, so each process will choose its own steps. "
            "Pass process_group=torch.distributed.group.WORLD if they train one model, "
            "or process_group=None if they do not.",
            RuntimeWarning,
            stacklevel=2,
        )
    return ranks
