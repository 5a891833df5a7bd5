"""Linear, second-order cone and semidefinite programs, with loose rows and penalty columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import torchopt2 as to2
from experiments.benchmarks.rescaled import Outcome, outcome, units
from torchopt2.conic import PSD, Nonnegative, SecondOrder, Zero, packed, unpacked

ACCURACY = 1e-4


@dataclass
class Planted:
    """Minimize c·x where b - Ax is in the cones. The last cone holds inequalities."""

    c: Any
    A: Any
    b: Any
    cones: list[Any]
    status: str
    value: float


def _pair(rng: np.random.Generator, cone: Any) -> tuple[Any, Any]:
    """Return a slack and multipliers that are strictly complementary."""
    sizes = 0.5 + rng.random(cone.size)
    if isinstance(cone, Zero):
        return 0 * sizes, rng.normal(size=cone.size)
    if isinstance(cone, SecondOrder):
        z = rng.normal(size=cone.size - 1)
        return np.r_[np.linalg.norm(z), z], sizes[0] * np.r_[np.linalg.norm(z), -z]
    slack = np.arange(cone.size) % 2 == 1
    if isinstance(cone, Nonnegative):
        return sizes * slack, sizes * ~slack
    Q = np.linalg.qr(rng.normal(size=(cone.size, cone.size)))[0]
    return packed(Q * (sizes * slack) @ Q.T), packed(Q * (sizes * ~slack) @ Q.T)


def _pairs(rng: np.random.Generator, cones: list[Any]) -> list[Any]:
    return [np.concatenate(own) for own in zip(*(_pair(rng, cone) for cone in cones), strict=True)]


def plant(rng: np.random.Generator, kind: str) -> Planted:
    """Return a problem in good units. Three in five have a solution."""
    n = int(rng.integers(3, 8))
    curved: Any = {"lp": [], "socp": [SecondOrder(3), SecondOrder(4)], "sdp": [PSD(3), PSD(2)]}[
        kind
    ]
    cones = [Zero(1), *curved, Nonnegative(2 * n)]
    (s, y), x = _pairs(rng, cones), rng.normal(size=n)
    A = rng.normal(size=(len(s), n)) * (rng.random((len(s), n)) < 0.7)
    A[np.arange(len(s)), rng.integers(n, size=len(s))] += 1
    if rng.random() < 0.5:  # signs of variables, some of which then rest at zero
        A[-n:], x = -np.eye(n), s[-n:]
    status = rng.choice(["converged", "infeasible", "unbounded"], p=[0.6, 0.2, 0.2])
    ray, c = np.zeros(n), -A.T @ y
    if status == "infeasible":
        A -= np.outer(y, y @ A) / (y @ y)
        s, c = -y, -A.T @ _pairs(rng, cones)[1]
    elif status == "unbounded":
        A[:, 0], c[0], ray[0] = -s, -1, 1
    b, value = A @ x + s, float(c @ x)

    loose = rng.normal(size=(rng.integers(3), n))
    loose[loose @ ray > 0] *= -1
    # A penalty column buys room in the inequalities, at a price that never pays.
    count, relief = int(rng.integers(3)), np.zeros(len(b) + len(loose))
    relief[len(b) - 2 * n : len(b)] = status != "infeasible" or y[-2 * n :] == 0
    relief = relief[:, None] * (rng.random((len(relief), count)) < 0.5)
    A = np.block([[np.vstack([A, loose]), -relief], [np.zeros((count, n)), -np.eye(count)]])
    b = np.r_[b, 10 ** rng.uniform(4, 9, len(loose)), np.zeros(count)]
    cones[-1] = Nonnegative(2 * n + len(loose) + count)
    return Planted(np.r_[c, 10 ** rng.uniform(4, 9, count)], A, b, cones, str(status), value)


def _outside(cones: list[Any], v: Any, dual: bool = False) -> float:
    """Return how far a vector is from the cones, or from their duals."""
    worst = 0.0
    for cone, own in zip(cones, np.split(v, np.cumsum([k.rows for k in cones])), strict=False):
        if isinstance(cone, Zero):
            own = 0 * own if dual else -abs(own)
        elif isinstance(cone, SecondOrder):
            own = own[:1] - np.linalg.norm(own[1:])
        elif isinstance(cone, PSD):
            own = np.linalg.eigvalsh(unpacked(own))
        worst = max(worst, -own.min())
    return worst


def _is_right(p: Planted, vector: Any, value: float) -> bool:
    """Check the solution or the certificate, which is in the original units."""
    if p.status == "infeasible":
        error = max(abs(p.A.T @ vector).max(), _outside(p.cones, vector, dual=True))
        return bool(error < -ACCURACY * (p.b @ vector))
    if p.status == "unbounded":
        return bool(_outside(p.cones, -p.A @ vector) < -ACCURACY * (p.c @ vector))
    errors = (
        _outside(p.cones, p.b - p.A @ vector),
        abs(p.c @ vector - p.value),
        abs(value - p.value),
    )
    return bool(max(errors) <= ACCURACY * (1 + abs(p.value)))


def _by_solve(
    c: Any, A: Any, b: Any, cones: list[Any], method: str, **limits: Any
) -> to2.ConicResult:
    return to2.solve(to2.ConicProblem(c, A, b, cones), method, **limits)


def _by_linprog(
    c: Any, A: Any, b: Any, cones: list[Any], method: str, **limits: Any
) -> to2.ConicResult:
    return to2.linprog(c, A[1:], b[1:], A[:1], b[:1], (None, None), method, **limits)


def _in_a_batch(
    c: Any, A: Any, b: Any, cones: list[Any], method: str, **limits: Any
) -> to2.ConicResult:
    batch: Any = _by_linprog(c, A, b, cones, method, batched=True, **limits)
    proof = {"infeasible": "rows", "unbounded": "variables"}.get(status := batch.status[0])
    certificate = proof and batch.certificate[proof][0]
    return replace(
        batch, status=status, x=batch.x[0], fun=float(batch.fun), certificate=certificate
    )


def _by_cvxpy(
    c: Any, A: Any, b: Any, cones: list[Any], method: str, **limits: Any
) -> to2.ConicResult:
    import cvxpy as cp

    from torchopt2.interop.cvxpy import Solver

    x = cp.Variable(len(c))
    problem = cp.Problem(cp.Minimize(c @ x), [A[:1] @ x == b[:1], A[1:] @ x <= b[1:]])
    data, chain, _ = problem.get_problem_data(Solver(method=method))
    return chain.solve_via_data(problem, data, solver_opts=limits)[0]


def case(kind: str, solver: Callable[..., to2.ConicResult], method: str, seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    p = plant(rng, kind)
    # The rows of a curved cone share one unit.
    runs = [[k.rows] if isinstance(k, PSD | SecondOrder) else [1] * k.rows for k in p.cones]
    lengths = np.concatenate(runs)
    rows = np.repeat(units(rng, len(lengths)), lengths)
    columns, (scale,) = units(rng, len(p.c)), units(rng, 1)
    data = scale * p.c * columns, rows[:, None] * p.A * columns, rows * p.b, p.cones
    result = solver(*data, method, max_iter=10_000)
    if result.status != p.status:
        return outcome(result.status, p.status, False)
    vector = (result.x if result.certificate is None else result.certificate).numpy()
    if p.status == "infeasible" and solver is not _by_solve:
        vector = -np.roll(vector, solver is not _by_cvxpy)  # a linear program has its own sign
    vector = vector * (rows if p.status == "infeasible" else columns)
    return outcome(result.status, p.status, _is_right(p, vector, result.fun / scale))


CASES: dict[str, Callable[[int], Outcome]] = {
    **{f"linprog {m}": partial(case, "lp", _by_linprog, m) for m in ("auto", "newton", "abip")},
    "linprog batched": partial(case, "lp", _in_a_batch, "auto"),
    "cvxpy auto": partial(case, "lp", _by_cvxpy, "auto"),
    **{
        f"{kind} {method}": partial(case, kind, _by_solve, method)
        for kind, methods in {
            "lp": ("auto", "abip"),
            "socp": ("auto", "abip"),
            "sdp": ("auto", "abip", "hdsdp", "ssnsdp"),
        }.items()
        for method in methods
    },
}
