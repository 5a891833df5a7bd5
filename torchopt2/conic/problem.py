"""The problems that `solve` takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt2.conic.cones import Cone
from torchopt2.conic.quadratic import symmetrized
from torchopt2.core import checks, masks
from torchopt2.core.devices import widest_float
from torchopt2.core.vector import Array, host
from torchopt2.linalg.sparse import SparseMatrix

COPIES = 25
"""So many numbers for each row are what the leanest solver holds at once."""


class Program:
    """An objective and a matrix. Data that is not a tensor becomes float64, on the CPU."""

    P: SparseMatrix | None = None

    def __init__(self, c: Any, A: Any, P: Any, constant: float, maximize: bool) -> None:
        self.c = tensor("c", c)
        if self.c.dim() != 1 or not len(self.c):
            raise ValueError(f"c must be a vector with entries, got shape {tuple(self.c.shape)}")
        self.A = matrix("A", A, len(self.c))
        self.P = quadratic(P, len(self.c))
        self.constant, self.maximize = finite(constant), checks.flag("maximize", maximize)

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        sizes = f"{rows} rows, {columns} columns, {self.A.nonzeros} nonzeros"
        quadratic = "" if self.P is None else f", {self.P.nonzeros} in P"
        return f"{type(self).__name__}({sizes}{quadratic})"


class ConicProblem(Program):
    """Minimize x·Px/2 + c·x + constant, where b - Ax lies in the product of `cones`, which take
    its rows in turn. The dual point y lies in the dual cones, with Aᵀy = -(Px + c), or without the
    minus to maximize.

    Args:
        c, b: Vectors, as lists, arrays or tensors. A number for b stands for all its entries.
        A: Dense or sparse, from torch, NumPy or SciPy.
        cones: A list such as `[conic.Zero(2), conic.SecondOrder(3)]`.
        P: Symmetric and positive semidefinite, or negative semidefinite to maximize.
    """

    def __init__(
        self,
        c: Any,
        A: Any,
        b: Any,
        cones: Sequence[Cone],
        *,
        P: Any = None,
        constant: float = 0.0,
        maximize: bool = False,
    ) -> None:
        super().__init__(c, A, P, constant, maximize)
        self.b = vector("b", b, len(self.A))
        if not isinstance(cones, Sequence) or not all(isinstance(cone, Cone) for cone in cones):
            raise TypeError("cones must be a list, such as [conic.Zero(2), conic.SecondOrder(3)]")
        if (rows := sum(cone.rows for cone in cones)) != len(self.A):
            raise ValueError(f"cones take {rows} rows, and A has {len(self.A)}")
        self.cones = list(cones)


class LinearProgram(Program):
    """Minimize x·Px/2 + c·x + constant, where row_lower <= Ax <= row_upper, lower <= x <= upper.

    The dual point holds the objective's derivative by each row's bound.

    Args:
        A: Dense or sparse, from torch, NumPy or SciPy.
        row_lower, row_upper, lower, upper: Each a number or a vector, infinite for no bound.
        P: Symmetric and positive semidefinite, or negative semidefinite to maximize.
        row_names, column_names: Used in messages and in solution files.
    """

    def __init__(
        self,
        c: Any,
        A: Any,
        row_lower: Any = -math.inf,
        row_upper: Any = math.inf,
        lower: Any = 0.0,
        upper: Any = math.inf,
        *,
        P: Any = None,
        constant: float = 0.0,
        maximize: bool = False,
        row_names: Sequence[str] | None = None,
        column_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(c, A, P, constant, maximize)
        rows, columns = self.A.shape
        self.row_lower = vector("row_lower", row_lower, rows, -math.inf)
        self.row_upper = vector("row_upper", row_upper, rows, math.inf)
        self.lower = vector("lower", lower, columns, -math.inf)
        self.upper = vector("upper", upper, columns, math.inf)
        for names, size in ((row_names, rows), (column_names, columns)):
            if names is not None and len(names) != size:
                raise ValueError(
                    f"row_names and column_names must have {rows} and {columns} entries"
                )
        self.row_names, self.column_names = row_names, column_names

    def reduced_costs(self, x: Tensor, dual: Tensor) -> Array:
        """Return the objective's derivative by each variable's bound, at a solution."""
        Px = 0.0 if self.P is None else self.P.to_scipy() @ host(x)
        return host(self.c) + Px - self.A.to_scipy().T @ host(dual)


def finite(constant: float) -> float:
    if not math.isfinite(constant):
        raise ValueError(f"constant must be finite, got {constant!r}")
    return float(constant)


def quadratic(P: Any, size: int) -> SparseMatrix | None:
    """Convert the matrix of a quadratic term, which is None if it is zero."""
    if P is None:
        return None
    if (P := matrix("P", P, size)).shape[0] != size:
        raise ValueError(f"P must be square, got shape {P.shape}")
    return symmetrized(P)


def tensor(name: str, value: Any, allowed: float | None = None) -> Tensor:
    """Convert an argument to a real tensor that is finite, but for the `allowed` infinity."""
    if not isinstance(value, Tensor):
        masks.refuse(name, value)
        try:
            array = np.asarray(value)
            value = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must be numbers in a regular array, got {value!r:.60}"
            ) from None
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    value = value.detach() if value.is_floating_point() else value.to(widest_float(value.device))
    if not bool((value.isfinite() | (value == (allowed or 0))).all()):
        raise ValueError(f"{name} must be finite" + (f" or {allowed}" if allowed else ""))
    return unbounded(value, allowed) if allowed else value


def unbounded(bounds: Tensor, far: float) -> Tensor:
    """Return the bounds, with the infinity `far` for those of 1e20 and beyond in its direction."""
    is_far = (bounds if far > 0 else -bounds) >= 1e20
    return bounds.masked_fill(is_far, far)


def vector(name: str, value: Any, size: int, allowed: float | None = None) -> Tensor:
    """Convert an argument to a vector of this size. A number stands for all entries."""
    value = tensor(name, value, allowed)
    if value.dim() and value.squeeze().shape != ((size,) if size != 1 else ()):
        raise ValueError(f"{name} must have {size} entries, got shape {tuple(value.shape)}")
    return value.reshape(-1).expand(size)


def matrix(name: str, value: Any, columns: int) -> SparseMatrix:
    if value is None:
        value = scipy.sparse.csr_array((0, columns))
    dense = not (isinstance(value, SparseMatrix) or scipy.sparse.issparse(value))
    if dense and getattr(value, "layout", torch.strided) is torch.strided:
        value = tensor(name, value)
    if len(value.shape) != 2 or value.shape[1] != columns:
        raise ValueError(
            f"{name} must be a matrix with {columns} columns, got shape {tuple(value.shape)}"
        )
    value = value if isinstance(value, SparseMatrix) else SparseMatrix(value)
    tensor(name, value.values())
    return value
