"""Finding out whether the user's functions want tensors or NumPy arrays, and calling them so.

No call is spent on that. The solve begins in the likeliest way, and goes over to the next if a
function fails at its first call.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchopt2.api.foreign import Foreign
from torchopt2.api.starts import Start, as_arrays
from torchopt2.core.layout import ArrayLayout, Layout
from torchopt2.core.masks import Mask
from torchopt2.core.result import Result
from torchopt2.problems.coloured import ColouredDifferences
from torchopt2.problems.constraints import Bounds, leaves
from torchopt2.problems.differences import FiniteDifferences, refuse_many
from torchopt2.problems.linear_loss import LinearLoss
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.prox import Regularizer
from torchopt2.termination.budget import Budget


@dataclass(frozen=True)
class Function:
    """A user's function of the point alone.

    Attributes:
        name: For messages.
        jac: Gives its derivative. True means that `call` returns the value and the derivative.
        sparse, sparsity: Differences are to treat its Jacobian as sparse, and a pattern for that.
        step: The first step of those, relative to each variable's size.
    """

    name: str
    call: Callable[[Any], Any]
    jac: Callable[[Any], Any] | bool = False
    sparse: bool = False
    sparsity: Any = None
    step: Any = None

    @classmethod
    def of(cls, name: str, function: Any, jac: Any, args: Any) -> Function:
        """Bind the `args`. `jac` is SciPy's, of which a kind of differences stands for none."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        if not (
            callable(jac)
            or jac is None
            or isinstance(jac, bool)
            or jac in ("2-point", "3-point", "cs")
        ):
            raise TypeError(f"jac must be a function or True, got {jac!r:.60}")
        derivative = with_args(jac, args) if callable(jac) else jac is True
        return cls(name, with_args(function, args), derivative)


def as_meant(function: Any, args: Any) -> Any:
    """Return a list of `args` as a tuple if the function takes its entries, and not it as one."""
    if not isinstance(args, list):
        return args
    for reading in ((args,), tuple(args)):
        with suppress(TypeError, ValueError):
            inspect.signature(function).bind(None, *reading)
            return reading
    return args


def with_args(function: Any, args: Any) -> Any:
    """Return a function of the point alone. As in SciPy, anything but a tuple is one argument."""
    args = args if isinstance(args, tuple) else (args,)
    return partial(_called, function, args) if args and callable(function) else function


def _called(function: Callable[..., Any], args: tuple[Any, ...], *point: Any) -> Any:
    return function(*point, *args)


@dataclass(frozen=True)
class Convention:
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
    convention: Convention
    outward: Callable[[Any], Any]
    budget: Budget = field(default_factory=Budget)
    differences: FiniteDifferences | None = None


class _Unsuited(Exception):
    """A function cannot be called in this way. Its `__cause__` is what the function raised."""


def solve(
    start: Start,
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
    shapes = [start.x0, [start.x0]] if isinstance(start.x0, Number) else [start.x0]
    conventions = [
        (x0, convention)
        for x0 in shapes
        for convention in _conventions(start, functions, black_box)
    ]
    for x0, convention in conventions:
        try:
            call = _call(start, x0, convention, functions, bounds, guarded=len(conventions) > 1)
            return call.outward(_annotated(run(call), convention, functions))
        except _Unsuited as unsuited:
            if (error := unsuited.__cause__) is not None:
                vars(error).update(vars(unsuited))  # SOLNP+ attaches its result so far
                errors.append(error)
    for other in errors[1:2]:
        errors[0].add_note(f"Given the start in another form, it raised {other!r:.300}")
    raise errors[0]


def _conventions(
    start: Start, functions: Sequence[Function | None], black_box: bool | None
) -> list[Convention]:
    arrays, tensors = Convention(arrays=True), Convention(arrays=False)
    if black_box:
        return [Convention(start.plain, values_only=True)]
    if any(function and function.jac for function in functions):
        return [arrays, tensors] if start.plain else [tensors]
    if not start.plain:
        return [Convention(arrays=False, autograd=True), arrays]
    exact = [Convention(False, True), Convention(False, True, dtype=torch.float32)]
    if black_box is None:
        return [Convention(arrays=True, values_only=True), *exact, tensors]
    if start.layout.size > DENSE_BY_DEFAULT:
        return [*exact, arrays, tensors]
    return [arrays, *exact, tensors]


def _call(
    start: Start,
    x0: Any,
    convention: Convention,
    functions: Sequence[Function | None],
    bounds: Any,
    guarded: bool,
) -> Call:
    if guarded:
        functions = [
            function and _guarded(function, convention, start.plain) for function in functions
        ]
    given = ArrayLayout(x0, "x0") if start.plain else start.layout
    if convention.values_only and convention.arrays:
        functions = [f and replace(f, call=partial(Mask().called, f.call)) for f in functions]
    if convention.values_only or (convention.autograd and not start.plain):
        return Call(
            x0,
            given,
            [function and function.call for function in functions],
            convention,
            lambda same: same,
        )
    parts = [
        part if convention.dtype is None else part.to(convention.dtype) for part in given.parts(x0)
    ]
    x0 = Layout.assemble(given, parts)
    call = Call(
        x0, Layout(x0, "x0"), [], convention, as_arrays if start.plain else lambda same: same
    )
    if convention.autograd:
        call.functions = [function and function.call for function in functions]
        return call
    if not all(function.jac or function.sparse for function in functions if function):
        refuse_many(call.layout.size)
    given = _AsArrays(x0, "x0") if convention.arrays else call.layout
    box = None if bounds is None else Bounds.of(bounds, call.layout)
    flat = call.layout.flatten(x0).detach()
    for i, function in enumerate(functions):
        budget = Budget() if i else call.budget  # nfev counts the calls of the first
        if function is None:
            call.functions.append(None)
            continue
        differences = (
            ColouredDifferences(call.layout, flat, box, function.sparsity)
            if function.sparse
            else FiniteDifferences(call.layout, flat, box)
        )
        if function.step is not None:
            differences.begin_with(function.step)
        call.functions.append(
            Foreign(
                function.name,
                function.call,
                function.jac,
                call.layout,
                given,
                flat,
                differences,
                budget,
            )
        )
    if functions[0] is not None and not functions[0].jac:
        call.differences = call.functions[0].differences
    return call


class _AsArrays(Layout):
    """Describes tensors that a function is to get as NumPy arrays."""

    def unflatten(self, flat: Tensor) -> Any:
        return self.assemble([part.cpu().numpy() for part in self.split(flat.clone())])  # type: ignore[misc]


def _guarded(function: Function, convention: Convention, plain: bool) -> Function:
    """Return the function, such that its first call raises `_Unsuited` if this way will not do."""
    tried = False

    def call(x: Any) -> Any:
        nonlocal tried
        if tried:
            return function.call(x)
        tried = True
        try:
            with _Escapes(plain and convention.autograd) as watch:
                returned = function.call(x)
        except (TypeError, AttributeError, IndexError, RuntimeError, ValueError) as error:
            if _is_about_types(error, convention, plain):
                raise _Unsuited from error
            raise
        if plain and convention.autograd and (watch.seen or not _has_graph(returned)):
            raise _Unsuited
        return returned

    # The library's own losses take tensors, and the methods know them by their class.
    is_library_loss = isinstance(function.call, LinearLoss | Regularizer) and not function.jac
    if is_library_loss and not convention.autograd:
        raise _Unsuited
    return function if is_library_loss else replace(function, call=call)


def _is_about_types(error: Exception, convention: Convention, plain: bool) -> bool:
    if not plain:
        return convention.arrays or "numpy()" in str(error)
    return not convention.arrays or isinstance(error, TypeError | AttributeError | IndexError)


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


def _annotated(
    result: Result, convention: Convention, functions: Sequence[Function | None]
) -> Result:
    if (
        convention.autograd
        or convention.values_only
        or all(function.jac for function in functions if function)
    ):
        return result
    return replace(result, message=f"{result.message} Derivatives came from finite differences.")
