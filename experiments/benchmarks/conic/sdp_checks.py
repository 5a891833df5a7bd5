"""The peers for semidefinite programs, and one check of every solver's answer."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import torchopt2 as to2


class Answer(NamedTuple):
    """A solver's answer, in the terms of a `ConicProblem`. Either vector may be a certificate."""

    x: Any
    y: Any
    seconds: float
    status: str
    iterations: int


def _blocks(problem: to2.ConicProblem) -> Iterator[tuple[Any, slice]]:
    start = 0
    for cone in problem.cones:
        yield cone, slice(start, start + cone.rows)
        start += cone.rows


def negative_part(problem: to2.ConicProblem, values: Any) -> float:
    """Return how far the lowest eigenvalue of any block of `values` is below zero."""
    lowest = 0.0
    for cone, rows in _blocks(problem):
        own = values[rows]
        if isinstance(cone, to2.conic.PSD):
            matrix = np.zeros((cone.size, cone.size))
            matrix[np.triu_indices(cone.size)] = own / math.sqrt(2)
            np.fill_diagonal(matrix, matrix.diagonal() * math.sqrt(2))
            if not scipy.linalg.lapack.dpotrf(matrix)[1]:
                continue
            own = np.linalg.eigvalsh(matrix, "U")
        lowest = min(lowest, own.min())
    return -lowest


def dimacs(problem: to2.ConicProblem, x: Any, y: Any) -> float:
    """Return the largest of the six DIMACS errors, with the slack that x itself leaves."""
    c, A, b = problem.c.numpy(), problem.A.to_scipy(), problem.b.numpy()
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return math.inf
    slack, size = b - A @ x, 1 + abs(c @ x) + abs(b @ y)
    return max(
        max(float(np.linalg.norm(A.T @ y + c)), negative_part(problem, y)) / (1 + abs(c).max()),
        negative_part(problem, slack) / (1 + _largest_entry(problem, b)),
        max(abs(c @ x + b @ y), abs(slack @ y)) / size,
    )


def row_by_row(problem: to2.ConicProblem, x: Any, y: Any) -> float:
    """Return the largest residual of a row or a column, relative to 1 plus its own terms.

    The DIMACS errors are relative to the largest entry of the whole problem, which can hide one.
    """
    c, A, b = problem.c.numpy(), problem.A.to_scipy(), problem.b.numpy()
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return math.inf
    rows, sizes = 1 + abs(b) + abs(A) @ abs(x), abs(y)
    for cone, own in _blocks(problem):
        if isinstance(cone, to2.conic.PSD):  # an entry goes by its two diagonal entries
            i, j = np.triu_indices(cone.size)
            for values in (rows, sizes):
                roots = np.sqrt(values[own][i == j])
                values[own] = roots[i] * roots[j]
    columns = abs(A.T @ y + c) / (1 + abs(c) + abs(A).T @ sizes)
    return max(negative_part(problem, (b - A @ x) / rows), columns.max())


def _largest_entry(problem: to2.ConicProblem, values: Any) -> float:
    sizes = abs(values)
    for cone, rows in _blocks(problem):
        if isinstance(cone, to2.conic.PSD):
            diagonal = rows.start + np.cumsum([0, *range(cone.size, 1, -1)])
            sizes[rows] /= math.sqrt(2)
            sizes[diagonal] *= math.sqrt(2)
    return sizes.max()


def certificate_error(problem: to2.ConicProblem, x: Any, y: Any, status: str) -> float:
    """Return the error of a certificate, relative to what its ray gains."""
    c, A, b = problem.c.numpy(), problem.A.to_scipy(), problem.b.numpy()
    if status == "infeasible":
        gain, error = -b @ y, max(float(np.linalg.norm(A.T @ y)), negative_part(problem, y))
    else:
        gain, error = -c @ x, negative_part(problem, -(A @ x))
    return error / gain if gain > 0 else math.inf


def ours(problem: to2.ConicProblem, limit: float, method: str, **options: Any) -> Answer:
    start = time.process_time()
    result = to2.solve(problem, method, time_limit=limit, **options)
    seconds = time.process_time() - start
    x = result.certificate if result.status == "unbounded" else result.x
    y = result.certificate if result.status == "infeasible" else result.dual
    return Answer(np.asarray(x), np.asarray(y), seconds, result.status.value, result.nit)


def _in_order(problem: to2.ConicProblem) -> tuple[Any, int, list[tuple[int, slice]]]:
    """Both peers want the diagonal blocks first: their rows, how many, and the other blocks."""
    blocks = list(_blocks(problem))
    linear = [np.arange(r.start, r.stop) for c, r in blocks if not isinstance(c, to2.conic.PSD)]
    rows = np.concatenate([np.zeros(0, int), *linear])
    return rows, len(rows), [(c.size, r) for c, r in blocks if isinstance(c, to2.conic.PSD)]


def by_sdpa(problem: to2.ConicProblem, limit: float) -> Answer:
    """Solve with SDPA at its defaults. The time is SDPA's own figure, without its wrapper's."""
    import sdpap

    linear, count, blocks = _in_order(problem)
    rows, weights = [linear], [np.ones(count)]
    for order, own in blocks:
        places = np.zeros((order, order), np.int32)
        places[np.triu_indices(order)] = np.arange(own.start, own.stop)
        rows.append(np.maximum(places, places.T).ravel())
        weights.append(np.where(np.eye(order, dtype=bool), 1, math.sqrt(0.5)).ravel())
    whole = np.concatenate(rows)
    spread = scipy.sparse.csr_array((np.concatenate(weights), whole, np.arange(len(whole) + 1)))
    data = (spread @ problem.A.to_scipy()).T, -problem.c.numpy(), spread @ problem.b.numpy()
    A, b, c = (scipy.sparse.csc_matrix(v if v.ndim == 2 else v[:, None]) for v in data)
    cone = sdpap.SymCone(l=count, s=tuple(order for order, _ in blocks))
    options = sdpap.param({"print": "no", "numThreads": 1})
    X, x, _, info = sdpap.sdpacall.solve_sdpa(A, b, c, cone, options)
    x, y = x.toarray().ravel(), spread.T @ X.toarray().ravel()
    return Answer(x, y, info["solveTime"], info["phasevalue"], info["iteration"])


def by_scs(problem: to2.ConicProblem, limit: float, tol: float = 1e-6) -> Answer:
    import scs

    linear, count, blocks = _in_order(problem)
    rows = np.concatenate([linear, *(np.arange(own.start, own.stop) for _, own in blocks)])
    A = scipy.sparse.csc_matrix(problem.A.to_scipy()[rows])
    data = {"A": A, "b": problem.b.numpy()[rows], "c": problem.c.numpy()}
    options = {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": limit, "max_iters": 10**8}
    start = time.process_time()
    found = scs.solve(data, {"l": count, "s": [n for n, _ in blocks]}, verbose=False, **options)
    seconds, info = time.process_time() - start, found["info"]
    return Answer(found["x"], found["y"][rows.argsort()], seconds, info["status"], info["iter"])
