"""The arguments of `linprog` and `quadprog` as a batch of dense programs, with their graphs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt2.conic.dense.data import Programs
from torchopt2.conic.problem import unbounded
from torchopt2.core import masks, memory
from torchopt2.core.devices import widest_float
from torchopt2.linalg.sparse import SparseMatrix

NAMES = ("P", "c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds")
_MATRICES = ("P", "A_ub", "A_eq")
_SIDES = {"b_ub": "A_ub", "b_eq": "A_eq"}


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except (ValueError, RuntimeError, TypeError):  # ragged, or a list of tensors
        return ()


def is_batch(given: dict[str, Any], strict: bool) -> bool:
    """Return whether some of the data has a leading dimension.

    Unless `strict`, one row or one column of the right length is a plain vector.
    """
    shapes = {name: _shape(value) for name, value in given.items()}
    if any(len(shapes[name]) == 3 for name in _MATRICES):
        return True
    widths = [shapes[name][1] for name in _MATRICES if len(shapes[name]) == 2]
    lengths = {"c": widths[0] if widths else None}
    lengths |= {side: (shapes[name] or (None,))[0] for side, name in _SIDES.items()}
    for name, length in lengths.items():
        shape = shapes[name]
        plain = 1 in shape and length in (None, math.prod(shape))
        if len(shape) == 2 and length in (None, shape[1]) and (strict or not plain):
            return True
    bounds = given["bounds"]
    return len(shapes["bounds"]) == 3 or (
        _are_sides(bounds) and any(len(_shape(s)) == 2 for s in bounds)
    )


def _are_sides(bounds: Any) -> bool:
    """Return whether bounds are (lower, upper) with tensors or arrays, and not pairs."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    pairs = all(_shape(side) == (2,) for side in bounds)
    return not pairs and any(isinstance(side, Tensor | np.ndarray) for side in bounds)


@dataclass(frozen=True)
class ProgramBatch:
    """The data by name, each with a leading dimension of `size` or of one.

    Attributes:
        dtype: That of the results.
        bounded: The variables that have a lower bound in some problem, and those with an upper.
    """

    data: dict[str, Tensor]
    size: int
    dtype: torch.dtype
    bounded: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, given: dict[str, Any]) -> ProgramBatch:
        bounds = given["bounds"]
        values = *given.values(), *(bounds if _are_sides(bounds) else ())
        tensors = [value for value in values if isinstance(value, Tensor)]
        device = next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))
        floats = [t.dtype for t in tensors if t.is_floating_point()] or [widest_float(device)]
        for side, name in _SIDES.items():
            if (given[name] is None) != (given[side] is None):
                raise ValueError(f"{name} and {side} go together: give both or neither")
        data = {
            k: _dense(k, v, device) for k, v in given.items() if v is not None and k != "bounds"
        }
        data["lower"], data["upper"] = _sides(bounds, device)
        for name in data.keys() & {"lower", "upper", "b_ub"}:
            data[name] = unbounded(data[name], -math.inf if name == "lower" else math.inf)
        for side, name in _SIDES.items():
            if name in data and not data[name].numel() and data[name].dim() < 3:
                del data[name], data[side]
        shown = (data[name] for name in (*_MATRICES, "c") if name in data)
        n, like = next((tensor.shape[-1] for tensor in shown if tensor.dim()), 1), data["c"]
        shapes = {"P": (n, n), "c": (n,), "lower": (n,), "upper": (n,)}
        for side, name in _SIDES.items():
            rows = data[name].shape[-2] if name in data and data[name].dim() > 1 else 0
            shapes |= {name: (rows, n), side: (rows,)}
        for name, shape in shapes.items():
            data[name] = _with_rows(name, data.get(name, like.new_zeros(()).expand(shape)), shape)
        sizes = {name: len(tensor) for name, tensor in data.items() if len(tensor) != 1}
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ValueError(f"the leading dimensions must agree and not be empty, got {sizes}")
        bounded = (data["lower"] != -math.inf).any(0), (data["upper"] != math.inf).any(0)
        places = bounded[0].nonzero()[:, 0], bounded[1].nonzero()[:, 0]
        return cls(
            data, max(sizes.values(), default=1), reduce(torch.promote_types, floats), places
        )

    @property
    def blocks(self) -> list[int]:
        """The numbers of rows: inequalities, lower bounds, upper bounds and equalities."""
        return [self.data["b_ub"].shape[1], *map(len, self.bounded), self.data["b_eq"].shape[1]]

    def first(self) -> dict[str, Any]:
        """Return the first problem as the arguments of a single solve."""
        first_problem = {name: rows[0].detach() for name, rows in self.data.items()}
        bounds = torch.stack(
            [first_problem.pop("lower").cpu(), first_problem.pop("upper").cpu()], 1
        )
        return first_problem | {"c": first_problem["c"].to(self.dtype), "bounds": bounds}

    def learned(self) -> Tensor:
        """Return which rows need gradients."""
        names = ("A_ub", "b_ub"), ("lower",), ("upper",), ("A_eq", "b_eq")
        needed = [any(self.data[name].requires_grad for name in group) for group in names]
        return torch.tensor(np.repeat(needed, self.blocks), device=self.data["c"].device)

    def part(self, name: str, chosen: slice) -> Tensor:
        tensor = self.data[name]
        return tensor.expand(self.size, *tensor.shape[1:])[chosen]

    def programs(self, chosen: slice) -> tuple[Programs, Tensor]:
        """Return some of the programs, with the bounds as rows, and which have unusable data."""
        P, c, A_ub, b_ub, A_eq, b_eq, lower, upper = (
            self.part(name, chosen).to(widest_float(self.data["c"].device))
            for name in ("P", "c", "A_ub", "b_ub", "A_eq", "b_eq", "lower", "upper")
        )
        (low, high), eye = self.bounded, torch.eye(c.shape[1], dtype=c.dtype, device=c.device)
        units = torch.cat([-eye[low], eye[high]]).expand(len(c), -1, -1)
        limits = torch.cat([b_ub, -lower[:, low], upper[:, high]], 1)
        absent = limits == math.inf
        A, b = torch.cat([A_ub, units, A_eq], 1), torch.cat([limits, b_eq], 1)
        if absent.any():
            absent = torch.cat([absent, torch.zeros_like(b_eq, dtype=torch.bool)], 1)
            A, b = A.masked_fill(absent[..., None], 0.0), b.masked_fill(absent, 1.0)
        sums = torch.stack([part.detach().flatten(1).sum(1) for part in (P, c, A, b)])
        if (broken := ~sums.isfinite().all(0)).any():
            P, A = (part.masked_fill(broken[:, None, None], 0.0) for part in (P, A))
            c, b = (part.masked_fill(broken[:, None], 0.0) for part in (c, b))
        return Programs(P, c, A, b, limits.shape[1]), broken


def _dense(name: str, value: Any, device: torch.device) -> Tensor:
    value = value.tensor if isinstance(value, SparseMatrix) else value
    strided = getattr(value, "layout", torch.strided) is torch.strided
    sparse = scipy.sparse.issparse(value) or not strided
    if sparse and not memory.fits(20 * math.prod(value.shape)):
        raise ValueError(f"{name} is too large to be made dense, as a batch and a gradient need")
    if not isinstance(value, Tensor):
        masks.refuse(name, value)
        try:
            array = np.array(value.toarray() if sparse else value, float)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"{name} must be real numbers in a regular array or one tensor"
            ) from None
        value = torch.from_numpy(array).to(widest_float(device))
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    value = value.to_dense().to(device)
    return value if value.is_floating_point() else value.to(widest_float(device))


def _sides(bounds: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    if hasattr(bounds, "lb"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), -1)
    if _are_sides(bounds):
        filled = (
            far if side is None else side
            for side, far in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        lower, upper = (_dense("bounds", side, device) for side in filled)
        return lower, upper
    if (
        isinstance(bounds, tuple | list)
        and len(bounds) == 2
        and any(isinstance(side, Tensor | np.ndarray) for side in bounds)
    ):
        raise ValueError(
            "bounds of two arrays with two entries could be (lower, upper) or a pair for each "
            "variable: pass the pairs as one tensor, torch.stack([lower, upper], -1)"
        )
    pairs = _dense("bounds", bounds, device)
    if pairs.shape[-1:] != (2,):
        raise ValueError(
            f"bounds must be (lower, upper), or a pair for each variable, got {bounds!r:.60}"
        )
    lower, upper = pairs.unbind(-1)
    return lower.masked_fill(lower.isnan(), -math.inf), upper.masked_fill(upper.isnan(), math.inf)


def _with_rows(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a tensor of this shape after a leading dimension. A number stands for a vector."""
    value = value[:, 0] if value.shape == (*shape, 1) and len(shape) == 1 < shape[0] else value
    tensor = value.reshape(*[1] * (len(shape) + 1 - value.dim()), *value.shape)
    loose = (
        len(shape) == 1
        and tensor.shape[1:] == (1,)
        and (name in ("lower", "upper") or not value.dim())
    )
    if tensor.shape[1:] != shape and not loose:
        raise ValueError(
            f"{name} must have shape {shape}, or that after a leading dimension for the problems, "
            f"got {tuple(value.shape)}"
        )
    return tensor.expand(-1, *shape)
