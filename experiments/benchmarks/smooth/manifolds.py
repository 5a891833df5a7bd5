"""Seconds to the same Riemannian gradient, beside Pymanopt, with the same torch function."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import geoopt
import numpy as np
import torch
import typer
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.runner import report
from experiments.tasks.composite.completion import LowRank
from experiments.tasks.smooth.cryo_em import Orientations
from experiments.tasks.smooth.quantum import Condensate, KohnSham


class Case(NamedTuple):
    """A function, its start, its manifold for us and for Pymanopt, and the tolerance.

    Both sides get the `preconditioner`. Pymanopt's points are `transposed` if that is set.
    """

    fun: Callable[[Tensor], Tensor]
    x0: Tensor
    ours: Any
    theirs: Any
    tol: float
    preconditioner: Any = None
    transposed: bool = False


def _pymanopt() -> Any:
    import pymanopt

    return pymanopt


def kohn_sham(n: int, p: int, seed: int) -> Case:
    task = KohnSham(n, p, 1.0, seed)
    return Case(task.loss, task.x0, task.manifold, _pymanopt().manifolds.Stiefel(n, p), 1e-4)


def condensate(size: int, preconditioned: bool, seed: int) -> Case:
    """Return the condensate on the real sphere, since Pymanopt has no complex one."""
    task = Condensate(size, 500.0, 0.7, seed)
    x0 = torch.view_as_real(task.x0).flatten()

    def fun(x: Tensor) -> Tensor:
        return task.loss(torch.view_as_complex(x.view(-1, 2)))

    def preconditioner(x: Tensor, v: Tensor) -> Tensor:
        mapped = task.preconditioner(x, torch.view_as_complex(v.view(-1, 2)))
        return torch.view_as_real(mapped).flatten()

    manifolds = geoopt.Sphere(), _pymanopt().manifolds.Sphere(len(x0))
    return Case(fun, x0, *manifolds, 1e-4, preconditioner if preconditioned else None)


def eigenvalues(n: int, p: int, seed: int) -> Case:
    torch.manual_seed(seed)
    A, x0 = torch.randn(n, n).double() / n**0.5, torch.linalg.qr(torch.randn(n, p).double()).Q
    A = A + A.T
    manifolds = to2.manifolds.Grassmann(), _pymanopt().manifolds.Grassmann(n, p)
    return Case(lambda x: (x * (A @ x)).sum(), x0, *manifolds, 1e-6)


def completion(n: int, rank: int, seed: int) -> Case:
    task = LowRank(n, rank, 0.15, seed)
    return Case(
        task.loss, task.x0, task.manifold, _pymanopt().manifolds.FixedRankEmbedded(n, n, rank), 1e-6
    )


def max_cut(n: int, rank: int, seed: int) -> Case:
    """Return Burer and Monteiro's relaxation for a random graph of mean degree 10."""
    torch.manual_seed(seed)
    links = (torch.rand(n, n) < 10 / n).triu(1).double()
    links, x0 = links + links.T, torch.nn.functional.normalize(torch.randn(n, rank).double())
    manifolds = geoopt.Sphere(), _pymanopt().manifolds.Oblique(rank, n)
    return Case(lambda x: (x * (links @ x)).sum(), x0, *manifolds, 1e-4, transposed=True)


def scatter(n: int, seed: int) -> Case:
    """Return the likelihood of the scatter matrix of Student's distribution, from 20n samples."""
    torch.manual_seed(seed)
    samples = (torch.randn(n, n) @ torch.randn(n, 20 * n) / torch.rand(20 * n).sqrt()).double()

    def fun(X: Tensor) -> Tensor:
        L = torch.linalg.cholesky((X + X.T) / 2)
        squares = torch.linalg.solve_triangular(L, samples, upper=False).square().sum(0)
        return 2 * L.diagonal().log().sum() + (3 + n) * (squares / 3).log1p().mean()

    manifolds = (
        geoopt.SymmetricPositiveDefinite(),
        _pymanopt().manifolds.SymmetricPositiveDefinite(n),
    )
    return Case(fun, torch.eye(n).double(), *manifolds, 1e-5)


def orientations(images: int, seed: int) -> Case:
    task = Orientations(images, 4.0, seed)
    return Case(
        task.loss, task.x0, task.manifold, _pymanopt().manifolds.Stiefel(3, 2, k=images), 1e-5
    )


HELD_OUT: dict[str, Callable[[int], Case]] = {
    "Max-cut, 600 × 12": partial(max_cut, 600, 12),
    "Scatter matrix, 50²": partial(scatter, 50),
    "Cryo-EM, 200 rotations": partial(orientations, 200),
}
CASES: dict[str, Callable[[int], Case]] = {
    "Kohn-Sham, 1,000 × 20": partial(kohn_sham, 1000, 20),
    "Kohn-Sham, 2,000 × 30": partial(kohn_sham, 2000, 30),
    "Condensate, 64²": partial(condensate, 64, False),
    "The same, preconditioned": partial(condensate, 64, True),
    "Eigenvalues, 1,000 × 10": partial(eigenvalues, 1000, 10),
    "Completion, 400², rank 5": partial(completion, 400, 5),
    **HELD_OUT,
}


def ours(method: str, case: Case, limit: float) -> tuple[float, float]:
    """Return our value and gradient norm. Like Pymanopt, it makes no final test of curvature."""
    limits: dict[str, Any] = {"tol": case.tol, "time_limit": limit, "second_order": False}
    limits["preconditioner"] = case.preconditioner
    result = to2.minimize(case.fun, case.x0, method, manifold=case.ours, **limits)
    return result.fun, result.optimality


def theirs(name: str, case: Case, limit: float) -> tuple[float, float]:
    """Return the value and the gradient norm that the named Pymanopt optimizer reaches."""
    pymanopt = _pymanopt()
    start: Any = case.x0.numpy()
    cost: Any = lambda x: case.fun(x)  # noqa: E731
    if isinstance(case.ours, to2.manifolds.FixedRank):
        if name == "TrustRegions":
            return math.nan, math.nan  # it has no Hessian on this manifold
        (U, s, Vh), rank = np.linalg.svd(start), case.ours.rank
        start, cost = (U[:, :rank], s[:rank], Vh[:rank]), lambda U, s, Vh: case.fun(U * s @ Vh)
    if case.transposed:
        start, cost = start.T.copy(), lambda x: case.fun(x.T)

    def preconditioner(x: Any, v: Any) -> Any:
        mapped = case.preconditioner(torch.from_numpy(x), torch.from_numpy(v))
        return case.theirs.projection(x, mapped.numpy())

    problem = pymanopt.Problem(
        case.theirs,
        pymanopt.function.pytorch(case.theirs)(cost),
        preconditioner=preconditioner if case.preconditioner else None,
    )
    limits = {"max_time": limit, "max_iterations": 10**6, "max_cost_evaluations": 10**9}
    optimizer = getattr(pymanopt.optimizers, name)(
        min_gradient_norm=case.tol, min_step_size=0, verbosity=0, **limits
    )
    result = optimizer.run(problem, initial_point=start)
    return result.cost, result.gradient_norm


SOLVERS = {
    "R-LBFGS": partial(ours, "rlbfgs"),
    "ARNT": partial(ours, "arnt"),
    "R-DRSOM": partial(ours, "rdrsom"),
    "Pymanopt CG": partial(theirs, "ConjugateGradient"),
    "Pymanopt trust regions": partial(theirs, "TrustRegions"),
}


def run(limit: float, job: tuple[str, int]) -> list[float]:
    warnings.simplefilter("ignore")
    case, times = CASES[job[0]](job[1]), []
    for solver in SOLVERS.values():
        solver(case._replace(tol=1e-30), 0.05)  # first calls are not what is measured
        start = time.process_time()
        gradient = solver(case, limit)[1]
        times.append(time.process_time() - start if gradient <= case.tol else math.inf)
    return times


def main(
    seeds: int = 3, first: int = 0, time_limit: float = 20.0, workers: WorkersOption = 1
) -> None:
    """Each cell is the median time over `seeds` seeds, which begin at `first`."""
    jobs = [(name, first + seed) for name in CASES for seed in range(seeds)]
    times = np.array(in_parallel(partial(run, time_limit), jobs, workers))
    times = np.median(times.reshape(len(CASES), seeds, -1), 1)
    lines = [
        [name + r"\*" * (name in HELD_OUT), *(f"{t:.3g}" if t < math.inf else "–" for t in row)]
        for name, row in zip(CASES, times, strict=True)
    ]
    seconds, aside = times.clip(max=time_limit), np.isin(list(CASES), list(HELD_OUT))
    gains = np.log(seconds[:, 3:].min(1, keepdims=True) / seconds[:, :3])
    for part, own in (("held out", aside), ("the others", ~aside)):
        lines.append(
            [f"Speed-up, {part}", *(f"{g:.2f}" for g in np.exp(gains[own].mean(0))), "", ""]
        )
    typer.echo(report.table(["Problem", *SOLVERS], lines))


if __name__ == "__main__":
    typer.run(main)
