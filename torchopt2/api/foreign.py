"""Functions that autograd cannot follow, with derivatives from `jac` or from differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags_array, issparse
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.masks import Mask
from torchopt2.core.vector import Array, host
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.problems.constraints import Constrained
from torchopt2.problems.differences import FiniteDifferences
from torchopt2.termination.budget import Budget


class Foreign:
    """Such a function, made to take tensors and to return ones that carry its first derivative.

    Args:
        name, function, jac: As in `calling.Function`.
        layout: Describes the tensors.
        given: Describes the point as the function takes it.
        budget: Is charged for the calls that differences make.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        jac: Callable[[Any], Any] | bool,
        layout: Layout,
        given: Layout,
        x0: Tensor,
        differences: FiniteDifferences,
        budget: Budget,
    ) -> None:
        self._name, self._function, self._jac = name, function, jac
        self._layout, self._given, self._budget = layout, given, budget
        self.differences, self._like, self._may_stop = differences, x0, False
        self.mask = Mask()
        self._kept: Any = None

    def __call__(self, x: Any) -> Any:
        flat = self._layout.flatten(x)
        point = host(flat.detach()).copy()
        returned, derivative = self._call(point)
        values = _flat(returned)
        output = _Linearized.apply(flat, values, lambda: self._jacobian(point, values, derivative))
        return _shaped_like(
            returned, iter(output.split([array.size for array in _arrays(returned)]))
        )

    def _point(self, x: Array) -> Any:
        return self._given.unflatten(torch.from_numpy(x).to(self._like))

    def _call(self, x: Array) -> tuple[Any, Any]:
        returned = self._function(self._point(x))
        derivative = None
        if self._jac is True:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise TypeError(
                    f"with jac=True, {self._name} must return its value and its derivative"
                )
            returned, derivative = returned
        plain = self.mask.applied(returned)
        if self._kept is None and self.mask.count:
            self._kept = ~np.concatenate([np.ma.getmaskarray(a).ravel() for a in _arrays(returned)])
        return plain, derivative

    def _jacobian(self, x: Array, values: Any, given: Any) -> Any:
        if callable(jac := self._jac):
            given = jac(self._point(x))
        elif not jac:
            eps = max(self._layout.eps, np.finfo(values.dtype).eps)
            found = self.differences.jacobian(self._counted, x, values, float(eps))
            self._may_stop = True  # the first is finished however late, so that there is a point
            return found
        if isinstance(given, Tensor) and given.layout is not torch.strided:
            given = SparseMatrix(given).to_scipy()
        if issparse(given) and given.shape == (len(values), len(x)) and given.dtype.kind != "c":
            return diags_array(1.0 * self._kept) @ given if self.mask.count else given
        derivative = _flat(given.toarray() if hasattr(given, "toarray") else given)
        turned = (
            len(values) != len(x)
            and min(len(values), len(x)) > 1
            and tuple(getattr(given, "shape", ())) == (len(x), len(values))
        )
        if derivative.size != len(values) * len(x) or turned:
            wanted = len(x) if len(values) == 1 else f"{len(values)} by {len(x)}"
            raise ValueError(
                f"jac must return {wanted} numbers, got {getattr(given, 'shape', derivative.size)}"
            )
        derivative = derivative.reshape(len(values), len(x))
        return np.where(self._kept[:, None], derivative, 0) if self.mask.count else derivative

    def _counted(self, x: Array) -> Any:
        if self._may_stop:
            self._budget.check_time()
        self._budget.spend_on_difference()
        return _flat(self._call(x)[0])


class _Linearized(torch.autograd.Function):
    """Values whose Jacobian is computed when it is first needed."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Any, jacobian: Callable[[], Any]) -> Tensor:
        ctx.jacobian, ctx.like = jacobian, x.new_zeros(())
        return torch.tensor(values, device=x.device)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None, None]:
        if callable(ctx.jacobian):
            dtype = torch.promote_types(weight.dtype, ctx.like.dtype)
            J, device = ctx.jacobian(), ctx.like.device
            if issparse(J):
                ctx.jacobian = SparseMatrix(J.T.tocsr().astype(float)).to(device, dtype)
            else:
                ctx.jacobian = torch.tensor(np.conj(J), dtype=dtype, device=device).T
        product = ctx.jacobian @ weight.to(ctx.jacobian.dtype)
        return (product.real if product.is_complex() else product).to(ctx.like.dtype), None, None


def _is_nested(value: Any) -> bool:
    """Return whether this is a collection of outputs, and not one array written as lists."""
    if isinstance(value, Mapping | Constrained):
        return True
    return isinstance(value, list | tuple) and any(getattr(entry, "ndim", 0) for entry in value)


def _arrays(value: Any) -> Iterator[Any]:
    if _is_nested(value):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from () if entry is None else _arrays(entry)
        return
    array = np.asanyarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "fciu":
        raise TypeError(f"the function must return numbers, got {value!r:.60}")
    yield array if array.dtype.kind in "fc" else array.astype(float)


def _flat(value: Any) -> Any:
    return np.concatenate([np.asarray(array).ravel() for array in _arrays(value)] or [np.zeros(0)])


def _shaped_like(value: Any, parts: Iterator[Tensor]) -> Any:
    if value is None:
        return None
    if not _is_nested(value):
        return next(parts).reshape(next(_arrays(value)).shape)
    if isinstance(value, Mapping):
        return {key: _shaped_like(entry, parts) for key, entry in value.items()}
    shaped = [_shaped_like(entry, parts) for entry in value]
    return Constrained(*shaped) if isinstance(value, Constrained) else shaped
