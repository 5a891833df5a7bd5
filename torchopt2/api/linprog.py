"""Linear and quadratic programs in SciPy's conventions."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchopt2.api.scipy_arguments import for_linprog
from torchopt2.conic.dense import results as dense
from torchopt2.conic.dense import single
from torchopt2.conic.dense.arguments import NAMES, ProgramBatch, is_batch
from torchopt2.conic.dense.solve import require_convex
from torchopt2.conic.problem import LinearProgram, matrix, tensor, vector
from torchopt2.conic.result import LinearResult, Sensitivity
from torchopt2.conic.solve import solve
from torchopt2.core import checks, inference, masks
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Multipliers
from torchopt2.core.vector import host
from torchopt2.implicit.solution import is_asked
from torchopt2.termination.budget import Limits

_LIMITS = {"tol", "max_iter", "time_limit"}


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "auto",
    *,
    batched: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> LinearResult:
    """Minimize c·x, where A_ub x <= b_ub and A_eq x = b_eq.

    Args:
        c, b_ub, b_eq: Vectors, as lists, arrays or tensors.
        A_ub, A_eq: Dense or sparse, from torch, NumPy or SciPy.
        bounds: One pair (lower, upper) for all variables, or a pair for each. None in a pair is no
            bound. As in SciPy, `bounds=None` means x >= 0.
        method, options: As for `solve`, which also gives the references. SciPy's methods, such
            as "highs", run our own solver and end on a vertex. Its `options` and `x0` work too.
        batched: Data with a leading dimension is a batch in any case. This makes it so even if
            that dimension is 1.
        differentiable: Give `result.x` gradients to the data. A leading 1 is then a batch too.

    Returns:
        A `LinearResult` whose `dual` holds SciPy's marginals, for the inequalities and then the
        equalities. Its `multipliers` have the opposite sign, as everywhere in this library. It
        also has SciPy's `slack`, `con`, `ineqlin`, `eqlin`, `lower` and `upper`.
    """
    bounds = (0, None) if bounds is None else bounds
    given = dict(zip(NAMES, (None, c, A_ub, b_ub, A_eq, b_eq, bounds), strict=True))
    return _routed(given, method, batched, differentiable, options)


def quadprog(
    P: Any,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (None, None),
    method: str = "auto",
    *,
    batched: bool = False,
    differentiable: bool = False,
    **options: Any,
) -> LinearResult:
    """Minimize x·Px/2 + c·x, where A_ub x <= b_ub and A_eq x = b_eq.

    Args:
        P: Symmetric and positive semidefinite. Dense or sparse, from torch, NumPy or SciPy.
        c, A_ub, b_ub, A_eq, b_eq, method, batched, differentiable, options: As for `linprog`.
        bounds: As for `linprog`, but by default there are none.

    Returns:
        A `LinearResult`, as `linprog` does.
    """
    bounds = (None, None) if bounds is None else bounds
    P = [[P]] if isinstance(P, Real) else P
    c = np.full(np.shape(P)[-1:], c) if isinstance(c, Real) else c
    given = dict(zip(NAMES, (P, c, A_ub, b_ub, A_eq, b_eq, bounds), strict=True))
    return _routed(given, method, batched, differentiable, options)


@at_full_precision
@inference.left
def _routed(
    given: dict[str, Any], method: str, batched: bool, differentiable: bool, options: dict[str, Any]
) -> LinearResult:
    strict = checks.flag("batched", batched) | is_asked(differentiable)
    batched = batched or is_batch(given, strict)
    method, options = for_linprog(method, options, given["P"] is None and not batched)
    if batched:
        return dense.batch_result(ProgramBatch.of(given), method, differentiable, options)
    if not differentiable:
        return _solved(given, method, options)
    batch = ProgramBatch.of(given)
    first = batch.first()
    # A batch's allowance for asymmetry lets gradcheck change one entry.
    require_convex(first["P"][None], torch.finfo(batch.dtype).eps, 0)
    first["P"] = (first["P"] + first["P"].T) / 2
    return dense.with_gradient(_solved(first, method, options), batch)


def _solved(given: dict[str, Any], method: str, options: dict[str, Any]) -> LinearResult:
    P, c, A_ub, b_ub, A_eq, b_eq, bounds = (given[name] for name in NAMES)
    c = tensor("c", c).squeeze()
    c, blocks, sides = c if c.dim() else c[None], [], []
    for kind, A, b, allowed in (("ub", A_ub, b_ub, math.inf), ("eq", A_eq, b_eq, None)):
        if (A is None) != (b is None):
            raise ValueError(f"A_{kind} and b_{kind} go together: give both or neither")
        empty = isinstance(A, list | tuple) and not A
        blocks.append(matrix(f"A_{kind}", None if empty else A, c.shape[-1]).to_scipy())
        sides.append(host(vector(f"b_{kind}", 0 if b is None else b, blocks[-1].shape[0], allowed)))
    count, stacked = len(sides[0]), scipy.sparse.vstack(blocks, "csr")
    low, high = np.r_[np.full(count, -math.inf), sides[1]], np.concatenate(sides)
    problem = LinearProgram(c, stacked, low, high, *_bounds(bounds, len(c)), P=P)
    coupled = P is not None or stacked.nnz > len(low)  # or else the presolve is exact, and faster
    result, small = None, c.is_cpu and sum(stacked.shape) <= single.LARGEST
    if method == "auto" and options.keys() <= _LIMITS and small and coupled:
        pairs = torch.stack([problem.lower, problem.upper], 1)
        parts = problem.P, problem.c, blocks[0], sides[0], blocks[1], sides[1], pairs
        batch = ProgramBatch.of(dict(zip(NAMES, parts, strict=True)))
        result = single.attempt(replace(batch, dtype=problem.c.dtype), Limits(**options))
    result = result or solve(problem, method, **options)
    of_bounds = -torch.from_numpy(problem.reduced_costs(result.x, result.dual)).to(c)
    multipliers = Multipliers(-result.dual[:count], -result.dual[count:], of_bounds)
    x, room = result.x, torch.from_numpy(high - stacked @ host(result.x)).to(c)
    return LinearResult.of(
        result,
        multipliers=multipliers,
        ineqlin=Sensitivity(room[:count], result.dual[:count]),
        eqlin=Sensitivity(room[count:], result.dual[count:]),
        lower=Sensitivity(
            x - problem.lower.to(c), (-of_bounds).clamp(min=0) * problem.lower.to(c).isfinite()
        ),
        upper=Sensitivity(
            problem.upper.to(c) - x, (-of_bounds).clamp(max=0) * problem.upper.to(c).isfinite()
        ),
    )


def _bounds(bounds: Any, size: int) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb.squeeze(), bounds.ub.squeeze()
    masks.refuse("bounds", bounds)
    try:
        pairs = host(bounds) if isinstance(bounds, torch.Tensor) else np.array(bounds, float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape not in ((2,), (1, 2), (size, 2)):
        raise ValueError(
            f"bounds must be a pair (lower, upper), or {size} pairs, got {bounds!r:.60}"
        )
    lower, upper = np.broadcast_to(
        np.where(np.isnan(pairs), (-math.inf, math.inf), pairs), (size, 2)
    ).T
    return lower, upper
