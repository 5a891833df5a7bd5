"""ADMM on two or more blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.api.minimize import minimize
from torchopt2.core import checks, inference
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Iterate, SplittingResult, Status, Stop
from torchopt2.core.scalars import Scalar, deferred, read
from torchopt2.prox import Indicator, Regularizer
from torchopt2.termination.budget import Limits
from torchopt2.termination.check import Evidence, check
from torchopt2.termination.measures import present_sizes, relative
from torchopt2.termination.monitor import Monitor
from torchopt2.termination.progress import Schedule
from torchopt2.termination.tolerances import tolerances_for

_BALANCED_SWEEPS = 60
_UNWATCHED = 10


class _Block:
    """One term of the objective, with its matrix in the constraint."""

    def __init__(self, function: Any, A: Any, b: Tensor) -> None:
        if not isinstance(A, Tensor) or A.dim() != 2 or (len(A), A.dtype) != (len(b), b.dtype):
            raise ValueError(f"each block's matrix must be a tensor of {len(b)} rows and {b.dtype}")
        if not bool(A.isfinite().all()):
            raise ValueError("each block's matrix must be finite")
        checks.function("each block's function", function)
        self.f, self.A, gram = function, A, A.T @ A
        self._scale = float(gram.diagonal().mean())
        self._isometry = self._scale > 0 and gram.equal(torch.diag(0 * gram[0] + self._scale))
        self._inverse = torch.linalg.pinv(A) if function is None else None

    def minimizer(self, target: Tensor, penalty: float, x: Tensor, tol: float | None) -> Tensor:
        """Minimize f(x) + penalty·|Ax - target|²/2, starting from x."""
        f, A = self.f, self.A
        if self._inverse is not None:
            return self._inverse @ target
        if isinstance(f, Regularizer) and self._isometry:
            return f.prox(A.T @ target / self._scale, 1 / (penalty * self._scale))

        def coupling(x: Tensor) -> Tensor:
            return penalty / 2 * (A @ x - target).square().sum()

        if isinstance(f, Regularizer):
            return minimize(coupling, x, regularizer=f, tol=tol).x
        return minimize(lambda x: f(x) + coupling(x), x, tol=tol, second_order=False).x

    def value_and_error(self, x: Tensor, multipliers: Tensor) -> tuple[Scalar, Scalar]:
        """Return f(x), and the residual of this block's optimality condition."""
        f, coupling_gradient = self.f, self.A.T @ multipliers
        if isinstance(f, Regularizer):
            value = 0.0 if isinstance(f, Indicator) else f(x)
            return value, (x - f.prox(x - coupling_gradient, 1.0)).abs().max()
        gradient, value = (0.0, 0.0) if f is None else torch.func.grad_and_value(f)(x)
        return value, (gradient + coupling_gradient).abs().max()


@torch.no_grad()
@at_full_precision
@inference.left
def admm(
    blocks: Sequence[tuple[Any, Tensor]],
    b: Tensor,
    *,
    order: str | None = None,
    penalty: float | None = None,
    x0: Sequence[Tensor] | None = None,
    seed: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
) -> SplittingResult:
    """Minimize Σ fᵢ(xᵢ), where Σ Aᵢxᵢ = b. `result.x` is the list of the xᵢ.

    Args:
        blocks: Pairs of a convex function and a dense matrix. The function is None for zero, a
            regularizer, or a smooth function written with torch.
        order: "cyclic" converges for two blocks, and is their default. With more it can diverge,
            so those get "random", a new permutation in each sweep.
        penalty: The weight of the squared residual in the augmented Lagrangian. By default 1, and
            changed if the residuals of the constraint and of the blocks are far out of balance.
        tol: Bounds the largest entry of the KKT residual. The others are as for `minimize`.

    Returns:
        A `SplittingResult` whose `dual` holds the multipliers of the constraint.

    Reference: Sun, Luo and Ye, "On the Efficiency of Random Permutation for ADMM and Coordinate
    Descent".
    """
    if not isinstance(b, Tensor) or b.dim() != 1 or not b.is_floating_point():
        raise TypeError("b must be a real floating-point vector")
    if len(blocks) < 2 or any(
        not isinstance(pair, tuple | list) or len(pair) != 2 for pair in blocks
    ):
        raise ValueError("blocks must be at least two pairs (function, matrix)")
    parts = [_Block(function, A, b) for function, A in blocks]
    order = checks.choice(
        "order", order or ("cyclic", "random")[len(parts) > 2], ("cyclic", "random")
    )
    weight = 1.0 if penalty is None else checks.number("penalty", penalty, positive=True)
    layout = Layout(x := [b.new_zeros(part.A.shape[1]) for part in parts], "b")
    if x0 is not None:
        if Layout(x0, "x0").shapes != layout.shapes:
            raise ValueError("x0 must have a vector for each block, as long as its matrix is wide")
        x = [start.to(b) for start in x0]
    if not all(bool(vector.isfinite().all()) for vector in (b, *x)):
        raise ValueError("b and x0 must be finite")
    monitor = Monitor(layout, Limits(tol, max_iter, None, time_limit, callback, progress), "admm")
    generator = torch.Generator().manual_seed(checks.count("seed", seed, minimum=0))
    multipliers = torch.zeros_like(b)
    best: tuple[Tensor, float, float, float, Tensor] | None = None
    residual = sum((part.A @ block for part, block in zip(parts, x, strict=True)), -b)

    def sweep() -> Scalar:
        """Update each block, and then the multipliers. Return the dual residual: a block misses
        its optimality by the weight times what the others moved after it."""
        nonlocal multipliers, residual
        shuffled = torch.randperm(len(parts), generator=generator, device="cpu")
        moved: Scalar = 0.0
        for i in shuffled.tolist() if order == "random" else range(len(parts)):
            before, others = residual, residual - parts[i].A @ x[i]
            target = -others - multipliers / weight
            x[i] = parts[i].minimizer(target, weight, x[i], tol and tol / 100)
            residual = others + parts[i].A @ x[i]
            moved += deferred((residual - before).abs().max())
        multipliers = multipliers + weight * residual
        return weight * moved

    def loop() -> None:
        nonlocal best, weight
        schedule, moved, nit = Schedule(tolerances_for(layout.eps)), math.inf, 0
        while True:
            pairs = list(zip(parts, x, strict=True))
            terms = torch.cat([b, *(part.A @ block for part, block in pairs)])
            largest = [vector.abs().max() for vector in (residual, terms, multipliers)]
            figures = (
                number for p, block in pairs for number in p.value_and_error(block, multipliers)
            )
            moved, violation, *numbers = read([moved, *largest, *figures])
            values, errors = numbers[2::2], numbers[3::2]
            here = layout.join(x), sum(values), max(violation, *errors), violation, multipliers
            sizes = torch.tensor(numbers[:2], dtype=b.dtype, device="cpu")
            schedule.see(sizes, 0.0, here[2])
            sizes = present_sizes(sizes, schedule.sizes, schedule.tolerances)
            primal, dual = map(relative, sizes.new_tensor([violation, moved]), sizes)
            evidence = Evidence(optimality=here[2], error=max(primal, dual), probed=True)
            evidence.stalled = schedule.paused
            finding = check(evidence, schedule.tolerances, tol)
            solved = finding.claims
            best = here if best is None or solved or here[2] < best[2] else best
            monitor.log(*here[:4], nit)
            if solved:
                raise finding.stop()
            first = monitor.history[0].optimality
            if not math.isfinite(here[2]) or (violation > 1e8 * first and primal > 1e-2):
                raise Stop(Status.numerical_error, "The iteration diverges: try order='random'.")
            monitor.check_limits(nit)
            uneven = max(primal, dual) > 100 * min(primal, dual) and moved < math.inf
            if penalty is None and uneven and len(monitor.history) <= _BALANCED_SWEEPS:
                weight *= 10 if primal > dual else 0.1
            # An accelerator would have to wait for each test.
            watched = b.is_cpu or monitor.calls_back
            for _ in range(1 if watched else min(_UNWATCHED, 1 + nit // 4, monitor.remaining(nit))):
                moved, nit = sweep(), nit + 1

    status, message = monitor.run(loop)
    assert best is not None
    return SplittingResult.of(monitor.result(*best[:3], status, message, best[3]), dual=best[4])
