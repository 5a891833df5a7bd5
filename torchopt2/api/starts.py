"""Starts that are not floating-point tensors, and finding out what the functions want to be given.

No call is spent on that. The solve begins in the likeliest way, and goes over to the next if a
function fails at its first call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchopt2.api.foreign import Foreign, Function
from torchopt2.core.devices import widest_float
from torchopt2.core.layout import ArrayLayout, Layout
from torchopt2.core.result import Result
from torchopt2.problems.constraints import Bounds, leaves
from torchopt2.problems.differences import MOST_VARIABLES, FiniteDifferences
from torchopt2.problems.linear_loss import LinearLoss
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.prox import Regularizer
from torchopt2.termination.budget import Budget


@dataclass(frozen=True)
class Way:
    """How the functions are called.

    Attributes:
        arrays: They get NumPy arrays, and otherwise tensors.
        autograd: Derivatives come from that, and otherwise from `jac` or differences.
        values_only: The method takes no derivatives, and the functions stay as they are.
    """

    arrays: bool
    autograd: bool = False
    values_only: bool = False
    dtype: torch.dtype | None = None


@dataclass
class Call:
    """A start and functions that a method can work with.

    Attributes:
        outward: Turns what the method gives into the form of the user's start.
        differences: Gives the first function's derivatives, if it has no others.
    """

    x0: Any
    layout: Layout
    functions: list[Any]
    way: Way
    outward: Callable[[Any], Any]
    budget: Budget = field(default_factory=Budget)
    differences: FiniteDifferences | None = None


class _Unsuited(Exception):
    """A function cannot be called in this way. Its `__cause__` is what the function raised."""


class Start:
    """A user's start.

    Attributes:
        plain: It is made of numbers, lists or NumPy arrays.
        x0: The start, with floats for any integers in its tensors.
        layout: Describes it.
    """

    def __init__(self, x0: Any) -> None:
        x0 = x0.to_numpy() if hasattr(x0, "to_numpy") else x0
        self.plain = ArrayLayout.takes(x0)
        self.x0 = x0 if self.plain else _floating(x0)
        self.layout = (ArrayLayout if self.plain else Layout)(self.x0, "x0")

    def solve(
        self,
        run: Callable[[Call], Result],
        functions: Sequence[Function | None],
        bounds: Any,
        black_box: bool | None = False,
    ) -> Result:
        """Return what `run` gives for the first way that suits the functions.

        Args:
            black_box: The method takes values only. None if it may, should they be NumPy's.
        """
        errors: list[BaseException] = []
        shapes = [self.x0, [self.x0]] if isinstance(self.x0, Number) else [self.x0]
        ways = [(x0, way) for x0 in shapes for way in self._ways(functions, black_box)]
        for x0, way in ways:
            try:
                call = self._call(x0, way, functions, bounds, guarded=len(ways) > 1)
                return call.outward(_annotated(run(call), way, functions))
            except _Unsuited as unsuited:
                if (error := unsuited.__cause__) is not None:
                    vars(error).update(vars(unsuited))  # SOLNP+ attaches its result so far
                    errors.append(error)
        for other in errors[1:2]:
            errors[0].add_note(f"Given the start in another form, it raised {other!r:.300}")
        raise errors[0]

    def _ways(self, functions: Sequence[Function | None], black_box: bool | None) -> list[Way]:
        arrays, tensors = Way(arrays=True), Way(arrays=False)
        if black_box:
            return [Way(self.plain, values_only=True)]
        if any(own and own.jac for own in functions):
            return [arrays, tensors] if self.plain else [tensors]
        if not self.plain:
            return [Way(arrays=False, autograd=True), arrays]
        exact = [Way(False, True), Way(False, True, dtype=torch.float32)]
        if black_box is None:
            return [Way(arrays=True, values_only=True), *exact, tensors]
        if self.layout.size > DENSE_BY_DEFAULT:
            return [*exact, arrays, tensors]
        return [arrays, *exact, tensors]

    def _call(
        self, x0: Any, way: Way, functions: Sequence[Function | None], bounds: Any, guarded: bool
    ) -> Call:
        if guarded:
            functions = [own and _guarded(own, way, self.plain) for own in functions]
        given = ArrayLayout(x0, "x0") if self.plain else self.layout
        if way.values_only or (way.autograd and not self.plain):
            return Call(x0, given, [own and own.call for own in functions], way, lambda same: same)
        parts = [part if way.dtype is None else part.to(way.dtype) for part in given.parts(x0)]
        x0 = Layout.assemble(given, parts)
        call = Call(x0, Layout(x0, "x0"), [], way, as_arrays if self.plain else lambda same: same)
        if way.autograd:
            call.functions = [own and own.call for own in functions]
            return call
        if call.layout.size > MOST_VARIABLES and not all(own.jac for own in functions if own):
            raise ValueError(
                f"{call.layout.size:,} variables are too many for differences: write the "
                "functions with torch, or give jac"
            )
        given = _AsArrays(x0, "x0") if way.arrays else call.layout
        box = None if bounds is None else Bounds.of(bounds, call.layout)
        start = call.layout.flatten(x0).detach()
        for i, own in enumerate(functions):
            budget = Budget() if i else call.budget  # nfev counts the calls of the first
            call.functions.append(own and Foreign(own, call.layout, given, start, box, budget))
        if functions[0] is not None and not functions[0].jac:
            call.differences = call.functions[0].differences
        return call


class _AsArrays(Layout):
    """Describes tensors that a function is to get as NumPy arrays."""

    def unflatten(self, flat: Tensor) -> Any:
        return self.assemble([part.cpu().numpy() for part in self.split(flat.clone())])  # type: ignore[misc]


def _floating(x0: Any) -> Any:
    """Return a start of tensors in which integers, and any numbers among them, are floats."""
    if isinstance(x0, Tensor):
        return x0 if x0.is_floating_point() or x0.is_complex() else x0.to(widest_float(x0.device))
    tensors = [own for own in leaves(x0) if isinstance(own, Tensor)]
    if not tensors:
        raise TypeError(
            f"x0 must be numbers, an array or a tensor, or a dict of those, got {x0!r:.60}"
        )
    like = _floating(tensors[0]).real

    def converted(own: Any) -> Any:
        plain = ArrayLayout.takes(own)
        return like.new_tensor(own) if plain else _floating(own) if isinstance(own, Tensor) else own

    if isinstance(x0, Mapping):
        return {key: converted(own) for key, own in x0.items()}
    return [converted(own) for own in x0]


def _guarded(function: Function, way: Way, plain: bool) -> Function:
    """Return the function, such that its first call raises `_Unsuited` if this way will not do."""
    tried = False

    def call(x: Any) -> Any:
        nonlocal tried
        if tried:
            return function.call(x)
        tried = True
        try:
            with _Escapes(plain and way.autograd) as watch:
                returned = function.call(x)
        except (TypeError, AttributeError, IndexError, RuntimeError, ValueError) as error:
            if _is_about_types(error, way, plain):
                raise _Unsuited from error
            raise
        if plain and way.autograd and (watch.seen or not _has_graph(returned)):
            raise _Unsuited
        return returned

    # The library's own losses take tensors, and the methods know them by their class.
    ours = isinstance(function.call, LinearLoss | Regularizer) and not function.jac
    if ours and not way.autograd:
        raise _Unsuited
    return function if ours else replace(function, call=call)


def _is_about_types(error: Exception, way: Way, plain: bool) -> bool:
    if not plain:
        return way.arrays or "numpy()" in str(error)
    return not way.arrays or isinstance(error, TypeError | AttributeError | IndexError)


def _has_graph(returned: Any) -> bool:
    if isinstance(returned, Mapping | list | tuple):
        return any(map(_has_graph, leaves(returned)))
    return isinstance(returned, Tensor) and returned.requires_grad


class _Escapes(TorchFunctionMode):
    """Sees a tensor leave autograd as in `math.exp(x[0])`, which would make a gradient wrong."""

    def __init__(self, active: bool) -> None:
        super().__init__()
        self._active, self.seen = active, False

    def __enter__(self) -> _Escapes:
        return super().__enter__() if self._active else self

    def __exit__(self, *error: Any) -> None:
        if self._active:
            super().__exit__(*error)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.__float__, torch.tensor) and _has_graph(args):
            self.seen = True
            raise _Unsuited
        return func(*args, **(kwargs or {}))


def _annotated(result: Result, way: Way, functions: Sequence[Function | None]) -> Result:
    if way.autograd or way.values_only or all(own.jac for own in functions if own):
        return result
    return replace(result, message=f"{result.message} Derivatives came from finite differences.")


def as_arrays(value: Any) -> Any:
    """Return a result, or any part of one, with NumPy arrays in place of its tensors."""
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, Mapping):
        return {key: as_arrays(own) for key, own in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(as_arrays, value))
    if is_dataclass(value) and not isinstance(value, type):
        names: Iterator[str] = (own.name for own in fields(value) if own.name != "history")
        return replace(value, **{name: as_arrays(getattr(value, name)) for name in names})
    return [as_arrays(own) for own in value] if isinstance(value, list) else value
