"""Checks of a linear program's answer that share nothing with the solver, and its peers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse

import torchopt2 as to2


def _arrays(lp: to2.LinearProgram) -> tuple[Any, Any, Any, Any]:
    """Return c, A and the row bounds for minimizing, with the variables' bounds as further rows."""
    A = scipy.sparse.vstack([lp.A.to_scipy(), scipy.sparse.eye_array(len(lp.c))], "csr")
    low, high = np.r_[lp.row_lower, lp.lower], np.r_[lp.row_upper, lp.upper]
    return (-1 if lp.maximize else 1) * lp.c.numpy(), A, low, high


def feasible(lp: to2.LinearProgram, x: Any, tol: float) -> bool:
    """Return whether each row holds at `x`, relative to 1 plus its own bound and terms."""
    _, A, low, high = _arrays(lp)
    values = A @ x
    nearest = values.clip(low, high)
    return bool((abs(values - nearest) <= tol * (1 + abs(nearest) + abs(A) @ abs(x))).all())


def verdict(lp: to2.LinearProgram, result: to2.ConicResult, tol: float) -> bool:
    """Return whether the result proves what its status says, row by row and column by column."""
    c, A, low, high = _arrays(lp)
    rows = A[: len(lp.A)]

    def bound(y: Any, c: Any) -> tuple[float, Any, Any]:
        """The dual objective, the multipliers that have no bound to press on, and their terms."""
        both, terms = np.r_[y, c - rows.T @ y], np.r_[abs(y), abs(c) + abs(rows).T @ abs(y)]
        sides = np.where(both > 0, low, high)
        finite = np.isfinite(sides)
        return both[finite] @ sides[finite], np.abs(both[~finite]), terms[~finite]

    if result.status == "infeasible":
        gain, errors, terms = bound(np.asarray(result.certificate), 0 * c)
        return bool(gain > 0.99 and (errors <= 1e-8 * terms.clip(max=1)).all())
    if result.status == "unbounded":
        ray = np.asarray(result.certificate)
        errors = np.maximum(-(A @ ray) * np.isfinite(low), (A @ ray) * np.isfinite(high))
        return bool(c @ ray < -0.99 and (errors <= 1e-8 * (abs(A) @ abs(ray)).clip(max=1)).all())
    sense, x = -1 if lp.maximize else 1, result.x.numpy()
    dual, errors, terms = bound(sense * result.dual.numpy(), c)
    sizes = 1 + abs(c @ x + sense * lp.constant) + abs(dual + sense * lp.constant)
    small = (errors <= tol * (1 + terms)).all() and abs(c @ x - dual) <= tol * sizes
    return bool(result.success and small and feasible(lp, x, tol))


def _highs() -> Any:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver


def same_as_highs(lp: to2.LinearProgram, path: Path) -> bool:
    """Return whether HiGHS reads the file at `path` as the program `lp`."""
    (solver := _highs()).readModel(str(path))
    own = solver.getLp()
    entries = own.a_matrix_.value_, own.a_matrix_.index_, own.a_matrix_.start_
    A = scipy.sparse.csc_array(entries, (own.num_row_, own.num_col_))
    ours: Any = lp.c, lp.lower, lp.upper, lp.row_lower, lp.row_upper, lp.constant
    theirs = (
        own.col_cost_,
        own.col_lower_,
        own.col_upper_,
        own.row_lower_,
        own.row_upper_,
        own.offset_,
    )
    return (
        A.shape == lp.A.shape
        and np.abs((A - lp.A.to_scipy()).data).max(initial=0) <= 1e-9  # it drops smaller entries
        and all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))
        and lp.maximize == (own.sense_ == highspy.ObjSense.kMaximize)
    )


def by_highs(lp: to2.LinearProgram, tol: float, limit: float, method: str = "choose") -> Any:
    """Return the point that HiGHS finds, or None if it runs out of time."""
    solver, model, A = _highs(), highspy.HighsLp(), lp.A.to_scipy().tocsc()
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = (
        _arrays(lp)[0],
        lp.lower.numpy(),
        lp.upper.numpy(),
    )
    model.row_lower_, model.row_upper_ = lp.row_lower.numpy(), lp.row_upper.numpy()
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = (
        A.indptr,
        A.indices,
        A.data,
    )
    for key, value in {
        "threads": 1,
        "time_limit": float(limit),
        "solver": method,
        "kkt_tolerance": tol,
    }.items():
        solver.setOptionValue(key, value)
    solver.passModel(model)
    solver.run()
    failed = solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
    return None if failed else np.array(solver.getSolution().col_value)


def as_conic(lp: to2.LinearProgram) -> tuple[Any, Any, Any, int]:
    """Return c, A and b for Ax <= b, with the number of leading rows that are equalities."""
    c, A, low, high = _arrays(lp)
    equal = low == high
    below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    stacked = scipy.sparse.csc_matrix(scipy.sparse.vstack([A[equal], A[below], -A[above]]))
    return c, stacked, np.r_[high[equal], high[below], -low[above]], int(equal.sum())


def by_scs(lp: to2.LinearProgram, tol: float, limit: float) -> Any:
    """Return the point that SCS finds, or None if it claims no solution."""
    import scs

    c, A, b, zeros = as_conic(lp)
    data, cones = {"A": A, "b": b, "c": c}, {"z": zeros, "l": len(b) - zeros}
    limits = {"time_limit_secs": limit, "max_iters": 10**8}
    solution = scs.solve(data, cones, eps_abs=tol, eps_rel=tol, verbose=False, **limits)
    return solution["x"] if solution["info"]["status_val"] == 1 else None
