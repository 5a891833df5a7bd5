"""Diagonal preconditioners, the best of which solves a semidefinite program."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal, overload

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt2.conic.cones import PSD, Nonnegative, packed
from torchopt2.conic.cones.semidefinite import triangle_rows
from torchopt2.conic.problem import ConicProblem, tensor
from torchopt2.conic.solve import solve
from torchopt2.core import checks, memory
from torchopt2.core.result import Status
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import equilibrate
from torchopt2.linalg.sparse import SparseMatrix

METHODS = ("optimal", "jacobi", "ruiz")
MOST_ORDER = 5000
_ROUNDS = 20


@overload
def optimal_preconditioner(
    M: Any, method: str = ..., *, two_sided: Literal[False] = ..., tol: float = ..., **limits: Any
) -> Tensor: ...
@overload
def optimal_preconditioner(
    M: Any, method: str = ..., *, two_sided: Literal[True], tol: float = ..., **limits: Any
) -> tuple[Tensor, Tensor]: ...
def optimal_preconditioner(
    M: Any, method: str = "optimal", *, two_sided: bool = False, tol: float = 1e-6, **limits: Any
) -> Tensor | tuple[Tensor, Tensor]:
    """Return the vector d that minimizes the condition number of diag(d)^-1/2 M diag(d)^-1/2.

    Args:
        M: Symmetric and positive definite, dense or sparse, from torch, NumPy or SciPy.
        method: "jacobi" and "ruiz" give those scalings, to compare with.
        two_sided: For any M of full rank, return the pair (r, c) for diag(r)^-1/2 M diag(c)^-1/2.
            Each side is made optimal for the other in turn, which need not end at the best pair.
        tol: Relative, on the condition number.
        limits: `time_limit`, `max_iter` and `progress`, for each semidefinite program.

    Reference: Qu, Gao, Hinder, Ye and Zhou, "Optimal Diagonal Preconditioning".
    """
    checks.choice("method", method, METHODS)
    checks.known_options("optimal_preconditioner", limits, ("time_limit", "max_iter", "progress"))
    like = _dense(M, checks.flag("two_sided", two_sided))
    limits |= {"tol": checks.number("tol", tol, positive=True), "device": like.device}
    if not two_sided:
        return torch.from_numpy(_symmetric(host(like), method, like.dtype, limits)).to(like)
    wide = like.shape[0] < like.shape[1]
    pair = _both_sides(host(like.T if wide else like), method, limits)[:: -1 if wide else 1]
    return torch.from_numpy(pair[0]).to(like), torch.from_numpy(pair[1]).to(like)


def condition_number(M: Array, rows: Any = 1.0, columns: Any = 1.0) -> float:
    """Return the condition number of diag(rows)^-1/2 M diag(columns)^-1/2."""
    values = np.linalg.svd((M / np.sqrt(columns)).T / np.sqrt(rows), compute_uv=False)
    return float(values[0] / values[-1]) if values[-1] > 0 else math.inf


def preconditioner_program(M: Array) -> tuple[ConicProblem, Array]:
    """Return the program to maximize δ with δM/λmax ⪯ diag(d) ⪯ M/λmin, and an interior point. If M
    has a unit diagonal, Jacobi's answer is d = 1 and δ = 1."""
    n, values = len(M), np.linalg.eigvalsh(M)
    whole, indices = packed(M), np.arange(n)
    entries = np.ones(n), (triangle_rows(n, indices, indices), indices)
    diagonal = scipy.sparse.coo_array(entries, (len(whole), n))
    A = scipy.sparse.block_array([[diagonal, None], [-diagonal, whole[:, None] / values[-1]]])
    b = np.r_[whole / values[0], 0 * whole]
    return ConicProblem(np.r_[0 * indices, -1], A, b, [PSD(n)] * 2), np.r_[np.full(n, 0.5), 0.25]


def _dense(M: Any, two_sided: bool) -> Tensor:
    shape = tuple(M.shape) if hasattr(M, "shape") else tuple(tensor("M", M).shape)
    if len(shape) != 2 or 0 in shape or not (two_sided or shape[0] == shape[1]):
        raise ValueError(f"M must be a square matrix, or any with two_sided=True: got {shape}")
    if max(shape) > MOST_ORDER:
        raise ValueError(f"M may have {MOST_ORDER} rows and columns at most, got shape {shape}")
    if two_sided and not memory.fits(30 * max(shape) * min(shape) ** 2):
        raise ValueError(f"two_sided=True does not fit in memory at shape {shape}")
    if isinstance(M, Tensor | SparseMatrix):
        return tensor("M", M.to_dense())
    return tensor("M", M.toarray() if scipy.sparse.issparse(M) else M)


def _solved(problem: ConicProblem, start: Array, limits: dict[str, Any]) -> Array:
    """Return the diagonal. Every iterate is feasible, so an early end costs only optimality."""
    result = solve(problem, "hdsdp", start=start, **limits)
    if result.status is Status.interrupted:
        raise KeyboardInterrupt
    if not result.success and not (result.errors or {})["gap"] <= 100 * limits["tol"]:
        warnings.warn(f"the preconditioner may not be optimal: {result.message}", stacklevel=4)
    return host(result.x)[:-1] if bool((result.x > 0).all()) else start[:-1]


def _symmetric(M: Array, method: str, dtype: torch.dtype, limits: dict[str, Any]) -> Array:
    jacobi = M.diagonal().copy()
    if not (jacobi > 0).all():
        raise ValueError(
            f"M must be positive definite, and M[i, i] is not at i = {jacobi.argmin()}"
        )
    unit = M / np.sqrt(jacobi) / np.sqrt(jacobi)[:, None]
    if abs(unit - unit.T).max() > max(1e-8, 100 * torch.finfo(dtype).eps):
        raise ValueError("M must be symmetric: pass M.T @ M, or two_sided=True")
    unit = (unit + unit.T) / 2
    if method != "optimal":
        return jacobi if method == "jacobi" else _ruiz(M)[1]
    values = np.linalg.eigvalsh(unit)
    if not values[0] > 1e-14 * values[-1]:
        raise ValueError("M must be positive definite, and is singular or indefinite")
    diagonal = jacobi * _solved(*preconditioner_program(unit), limits)
    rounded = host(torch.from_numpy(diagonal).to(dtype))
    return min(jacobi, rounded, key=lambda d: condition_number(M, d, d))


def _ruiz(M: Array) -> tuple[Array, Array]:
    rows, columns = equilibrate(scipy.sparse.csr_array(M), ruiz=30, pock_chambolle=False)
    return rows**-2, columns**-2


def _both_sides(M: Array, method: str, limits: dict[str, Any]) -> tuple[Array, Array]:
    """Scale the rows and columns of a tall M in turn, from the better of Jacobi and Ruiz."""
    plain = {"jacobi": (np.ones(len(M)), np.square(M).sum(0)), "ruiz": _ruiz(M)}
    if not plain["jacobi"][1].all():
        raise ValueError("M must have full rank, and one of its columns or rows is zero")
    if method != "optimal":
        return plain[method]
    best = min(plain.values(), key=lambda pair: condition_number(M, *pair))
    if not (lowest := condition_number(M, *best)) < 1e7:
        raise ValueError("M must have full rank, and a condition number below 1e7 once scaled")
    for _ in range(_ROUNDS):
        columns = _symmetric((M.T / best[0]) @ M, "optimal", torch.float64, limits)
        pair = _row_weights(M / np.sqrt(columns), best[0], limits), columns
        before, options = lowest, [best, (best[0], columns), pair]
        best = min(options, key=lambda pair: condition_number(M, *pair))
        if (lowest := condition_number(M, *best)) > before * (1 - 1e-3):
            break
    return best


def _row_weights(M: Array, rows: Array, limits: dict[str, Any]) -> Array:
    """Minimize κ with I ⪯ Σ wᵢmᵢmᵢᵀ ⪯ κI and w ≥ 0, from the present weights."""
    used, weights = M.any(1), rows.copy()
    M = M[used] / np.sqrt(rows[used, None])
    (m, n), values = M.shape, np.linalg.svd(M, compute_uv=False) ** 2
    outer = scipy.sparse.vstack([scipy.sparse.csr_array(packed(np.outer(v, v))[None]) for v in M]).T
    eye, unit = packed(np.eye(n)), scipy.sparse.eye_array(m)
    blocks = [[-unit, None], [-outer / values[-1], None], [outer / values[0], -eye[:, None]]]
    b, cones = np.r_[np.zeros(m), -eye, 0 * eye], [Nonnegative(m), PSD(n), PSD(n)]
    problem = ConicProblem(np.r_[np.zeros(m), 1], scipy.sparse.block_array(blocks), b, cones)
    weights[used] /= _solved(problem, np.r_[np.full(m, 2.0), 4], limits)
    return weights
