"""Batches of dense quadratic programs beside a loop over Clarabel, qpth and cvxpylayers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
import typer
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.common import least_time, one_thread
from experiments.runner import report

SHAPE, ASIDE = (20, 30), [(5, 8), (60, 40)]


def planted(count: int, n: int, m: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """Return R with P = RᵀR, c, A and b; the solutions; and the gradient of their sum by c."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(1000), dtype=torch.float64)
    R, A, x, k = (
        draw(count, 2 * n, n) / n**0.5,
        draw(count, m, n),
        draw(count, n, 1),
        min(m, n) // 2,
    )
    sizes, active = draw(count, m, 1).exp(), torch.arange(m)[:, None] < k
    R = torch.linalg.cholesky(P := R.mT @ R).mT
    c, b = -(P @ x + A.mT @ (sizes * active)), A @ x + sizes * ~active
    free = torch.linalg.svd(A[:, :k])[2][:, k:]
    gradient = -free.mT @ torch.linalg.solve(free @ P @ free.mT, free.sum(2, keepdim=True))
    return [R, c[..., 0], A, b[..., 0]], x[..., 0], gradient[..., 0]


def ours(R: Tensor, c: Tensor, A: Tensor, b: Tensor) -> Tensor:
    return to2.quadprog(R.mT @ R, c, A, b, differentiable=c.requires_grad).x


def by_clarabel(R: Tensor, c: Tensor, A: Tensor, b: Tensor) -> Tensor:
    import clarabel

    settings, sparse, found = clarabel.DefaultSettings(), scipy.sparse.csc_matrix, []
    settings.verbose, settings.max_threads = False, 1
    for P, cost, rows, limits in zip(
        *(t.numpy() for t in ((R.mT @ R).triu(), c, A, b)), strict=True
    ):
        cones = [clarabel.NonnegativeConeT(len(limits))]
        found.append(
            clarabel.DefaultSolver(sparse(P), cost, sparse(rows), limits, cones, settings).solve().x
        )
    return torch.from_numpy(np.array(found))


def by_qpth(R: Tensor, c: Tensor, A: Tensor, b: Tensor) -> Tensor:
    from qpth.qp import QPFunction

    none = c.new_empty(0)
    return QPFunction(verbose=-1, check_Q_spd=False)(R.mT @ R, c, A, b, none, none)


@cache
def _layer(m: int, n: int) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, (R, c, A, b) = cp.Variable(n), map(cp.Parameter, [(n, n), (n,), (m, n), (m,)])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + c @ x), [A @ x <= b])
    return CvxpyLayer(problem, [R, c, A, b], [x])


def by_cvxpylayers(R: Tensor, c: Tensor, A: Tensor, b: Tensor) -> Tensor:
    return _layer(*A.shape[1:])(R, c, A, b)[0]


SOLVERS: dict[str, Callable[..., Tensor]] = {
    "torchopt2": ours,
    "Clarabel": by_clarabel,
    "qpth": by_qpth,
    "cvxpylayers": by_cvxpylayers,
}


def both_passes(solver: Callable[..., Tensor], data: list[Tensor]) -> Tensor:
    leaves = [own.clone().requires_grad_() for own in data]
    return torch.autograd.grad(solver(*leaves).sum(), leaves)[1]


def line(count: int, shape: tuple[int, int]) -> list[str]:
    data, x, gradient = planted(count, *shape)
    cells = ["{} × {}".format(*shape) + "*" * (shape in ASIDE), f"{count:,}"]
    runs = [(partial(solver, *data), x) for solver in SOLVERS.values()]
    runs += [
        (partial(both_passes, own, data), gradient)
        for own in SOLVERS.values()
        if own is not by_clarabel
    ]
    for action, truth in runs:
        seconds, found = least_time(action)
        errors = (found - truth).abs().amax(1) / truth.abs().amax(1)
        missed = int((~(errors <= 1e-3)).sum())
        cells.append(f"{1e3 * seconds:,.1f}" + f" ({missed} missed)" * bool(missed))
    return cells


def main(largest: int = 10_000) -> None:
    """Times are in milliseconds. An answer misses if it is off by a thousandth."""
    one_thread()
    cases = [(count, SHAPE) for count in (1, 16, 256, 1000, 10_000) if count <= largest]
    cases += [(min(256, largest), shape) for shape in ASIDE]
    backward = [f"{name}, with backward" for name in SOLVERS if name != "Clarabel"]
    header = ["Variables × rows", "Batch", *SOLVERS, *backward]
    typer.echo(report.table(header, [line(*case) for case in cases]))


if __name__ == "__main__":
    typer.run(main)
