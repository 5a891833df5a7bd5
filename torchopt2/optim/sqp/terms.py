"""The constraints of one minibatch, as the user gives them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.vector import Index

MOST_CONSTRAINTS = 10**7  # of one name. Each takes about 100 bytes on the host


class Name(NamedTuple):
    """Where the user put a tensor of constraints.

    Attributes:
        kind: "ineq" or "eq".
        form: What that argument was: "tensor", "list" or "dict".
        key: The `repr` of the tensor's key in it.
    """

    kind: str
    form: str
    key: str

    def __str__(self) -> str:
        return self.kind if self.form == "tensor" else f"{self.kind}[{self.key}]"


class Term(NamedTuple):
    """A tensor of constraints, flat and real.

    Attributes:
        key: Its key itself.
        shape: That of the tensor, and whether it is complex, or None if it has an index.
        numbers: That of the constraint that each value is a sample of.
    """

    name: Name
    key: Any
    shape: tuple[tuple[int, ...], bool] | None
    values: Tensor
    numbers: Index


def terms(kind: str, given: Any, index: Any) -> Iterator[Term]:
    """Yield the tensors of `ineq` or `eq` that are present."""
    form, values = _entries(given)
    if given is None:
        return
    indices = {None: index} if form == "tensor" else _entries(index)[1]
    if index is not None and form != "tensor" and _entries(index)[0] != form:
        if len(values) != 1:
            raise TypeError(f"{kind} is a {form}, so {kind}_index must be a {form} too")
        indices = dict.fromkeys(values, index)
    for key, value in values.items():
        name = Name(kind, form, repr(key))
        if value is not None and (value := _as_tensor(name, value)).numel():
            yield _term(name, key, value, indices.get(key))


def shield_from_nan(values: Tensor, loss: Tensor) -> None:
    """Keep entries that were left out from spoiling the gradient.

    Their zero gradient meets the NaN that they came from on its way back. So every operation that
    the loss does not share turns the NaNs of its backward pass into zeros.
    """

    def cleaned(gradients: tuple[Any, ...], _: Any) -> tuple[Any, ...]:
        dense = (g is not None and g.layout is torch.strided for g in gradients)
        pairs = zip(gradients, dense, strict=True)
        return tuple(g.masked_fill(g.isnan(), 0) if is_dense else g for g, is_dense in pairs)

    for node in _nodes(values, _nodes(loss, set())):
        node.register_hook(cleaned)


def _nodes(tensor: Tensor, known: set[Any]) -> set[Any]:
    """Return the operations that lead to a tensor, but for the known ones and the leaves."""
    found, pending = set(), [tensor.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node.next_functions and node not in known and node not in found:
            found.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return found


def _entries(given: Any) -> tuple[str, dict[Any, Any]]:
    if isinstance(given, Mapping):
        return "dict", dict(given)
    if isinstance(given, list | tuple):
        return "list", dict(enumerate(given))
    return "tensor", {None: given}


def _as_tensor(name: Name, value: Any) -> Tensor:
    if isinstance(value, Real):
        value = torch.tensor(value, device="cpu")
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor or None, got {type(value).__name__}")
    if value.dtype is torch.bool:
        raise TypeError(f"{name} must be values, not a comparison: write a <= b as a - b")
    return value


def _term(name: Name, key: Any, value: Tensor, index: Any) -> Term:
    if value.is_complex() and (name.kind == "ineq" or index is not None):
        raise TypeError(f"{name} must be real: take .abs(), .real or .imag")
    flat = (torch.view_as_real(value.resolve_conj()) if value.is_complex() else value).reshape(-1)
    if index is None:
        shape = tuple(value.shape), value.is_complex()
        return Term(name, key, shape, flat, np.arange(len(flat)))
    numbers = index.detach().cpu().numpy() if isinstance(index, Tensor) else np.asarray(index)
    if numbers.dtype.kind not in "iu":
        raise TypeError(f"{name.kind}_index must hold whole numbers, got {numbers.dtype}")
    if numbers.squeeze().shape != value.squeeze().shape:
        raise ValueError(
            f"{name.kind}_index has shape {numbers.shape}, and {name} has {tuple(value.shape)}: "
            "give each entry the number of its constraint"
        )
    if numbers.min() < 0 or numbers.max() >= MOST_CONSTRAINTS:
        raise ValueError(
            f"{name.kind}_index must number the constraints from 0 and below "
            f"{MOST_CONSTRAINTS:,}, got {numbers.min()} to {numbers.max()}"
        )
    return Term(name, key, None, flat, numbers.reshape(-1).astype(np.int64))
