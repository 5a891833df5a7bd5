"""A sparse matrix with fast products on both sides."""

from __future__ import annotations

import warnings
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


class SparseMatrix:
    """A constant sparse matrix, with `@` under autograd to any order, `.T`, and indexing of rows.

    torch multiplies quickly only by rows with 32-bit indices, so the transpose is stored as a
    matrix of its own. Each of the two is made when it is first needed.

    Args:
        data: A real matrix: a torch tensor of any layout, or a sparse one from SciPy.
    """

    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device

    def __init__(self, data: Any) -> None:
        if hasattr(data, "tocsr"):
            by_columns = data.format == "csc"
            tensor = _from_scipy(data.T if by_columns else data.tocsr())
        elif isinstance(data, Tensor) and data.dim() == 2:
            by_columns = data.layout is torch.sparse_csc
            with warnings.catch_warnings(action="ignore"):  # "sparse CSR support is in beta"
                tensor = data.detach().t() if by_columns else data.detach().to_sparse_csr()
            tensor = _csr(
                tensor.crow_indices(), tensor.col_indices(), tensor.values(), tensor.shape
            )
        else:
            raise TypeError(f"data must be a torch or SciPy matrix, got {type(data).__name__}")
        if tensor.is_complex():
            raise TypeError(f"data must be real, got {tensor.dtype}")
        self.shape, self.dtype, self.device = tuple(data.shape), tensor.dtype, tensor.device  # type: ignore[assignment]
        # Shared with the transpose, which reads it the other way round.
        self._stored, self._side = {int(by_columns): tensor}, 0

    def __deepcopy__(self, memo: Any) -> SparseMatrix:
        """Clone the tensors, since torch cannot make a deep copy of a sparse CSR one."""
        other = copy(self)
        other._stored = {side: tensor.clone() for side, tensor in self._stored.items()}
        return other

    @property
    def tensor(self) -> Tensor:
        """The matrix as a torch CSR tensor."""
        if self._side not in self._stored:
            self._stored[self._side] = _transposed(self._stored[1 - self._side])
        return self._stored[self._side]

    @property
    def T(self) -> SparseMatrix:
        other = object.__new__(SparseMatrix)
        other.shape, other.dtype, other.device = self.shape[::-1], self.dtype, self.device
        other._stored, other._side = self._stored, 1 - self._side
        return other

    @cached_property
    def nonzeros(self) -> int:
        return len(self.values())

    def values(self) -> Tensor:
        """Return the stored entries, in no particular order."""
        return next(iter(self._stored.values())).values()

    def to(self, *args: Any, **kwargs: Any) -> SparseMatrix:
        """Return the matrix on another device or in another dtype, as `Tensor.to` does."""
        return SparseMatrix(self.tensor.to(*args, **kwargs))

    def to_dense(self) -> Tensor:
        if self._side not in self._stored:
            return self.T.to_dense().T
        return self.tensor.to_dense()

    def to_scipy(self) -> Any:
        """Return a copy as a SciPy CSR array in float64, with no stored zeros."""
        matrix = _to_scipy(self.tensor.cpu().double()).copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def square(self) -> SparseMatrix:
        """Return the matrix of the squared entries."""
        tensor = self.tensor
        return SparseMatrix(
            _csr(tensor.crow_indices(), tensor.col_indices(), tensor.values() ** 2, tensor.shape)
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, nonzeros={self.nonzeros}, dtype={self.dtype})"

    def __matmul__(self, other: Tensor) -> Tensor:
        if other.requires_grad and torch.is_grad_enabled():
            return _Product.apply(other, self)
        return self.tensor @ other

    def __getitem__(self, rows: Any) -> SparseMatrix:
        """Return the rows that a slice, a mask or a vector of numbers picks."""
        tensor = self.tensor
        starts, ends = tensor.crow_indices()[:-1][rows], tensor.crow_indices()[1:][rows]
        if starts.dim() != 1:
            raise TypeError("rows must be a slice, a mask or a vector of row numbers")
        counts = ends - starts
        offsets = torch.cat([counts.new_zeros(1), counts.cumsum(0, dtype=counts.dtype)])
        total = int(offsets[-1])
        places = torch.arange(total, dtype=counts.dtype, device=self.device)
        places += (starts - offsets[:-1]).repeat_interleave(counts, output_size=total)
        columns, values = (
            t.index_select(0, places) for t in (tensor.col_indices(), tensor.values())
        )
        return SparseMatrix(_csr(offsets, columns, values, (len(counts), self.shape[1])))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: SparseMatrix) -> Tensor:
        ctx.matrix = matrix
        return matrix.tensor @ x

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.T @ weight, None


def _csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: Any) -> Tensor:
    kind = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    values = values if values.is_floating_point() or values.is_complex() else values.double()
    with warnings.catch_warnings(action="ignore"):
        return torch.sparse_csr_tensor(
            offsets.to(kind), columns.to(kind), values, shape, device=values.device
        )


def _from_scipy(matrix: Any) -> Tensor:
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    offsets, columns, values = (torch.from_numpy(a) for a in arrays)
    return _csr(offsets, columns, values, matrix.shape)


def _to_scipy(tensor: Tensor) -> Any:
    from scipy.sparse import csr_array

    arrays = (tensor.values(), tensor.col_indices(), tensor.crow_indices())
    return csr_array(tuple(a.numpy() for a in arrays), shape=tuple(tensor.shape))


def _transposed(tensor: Tensor) -> Tensor:
    if tensor.device.type == "cpu" and tensor.dtype in (torch.float32, torch.float64):
        return _from_scipy(_to_scipy(tensor).tocsc().T)  # several times faster than torch there
    other = tensor.to_sparse_csc()
    return _csr(other.ccol_indices(), other.row_indices(), other.values(), tensor.shape[::-1])
