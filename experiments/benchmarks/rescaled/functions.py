"""Problems given as functions, for `minimize`, its relatives and the full-batch optimizers.

Each is planted in variables z near 1. The solver gets x = z·units, a start that shows those sizes,
and an objective and constraints in units of their own. A third are in float32.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.rescaled import Outcome, outcome, units

MAX_ITER = 2000


class Draws:
    """The random parts of one problem."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.dtype = torch.float32 if self.rng.random() < 1 / 3 else torch.float64
        self.accuracy = 1e-2 if self.dtype is torch.float32 else 1e-4
        self.n = int(self.rng.integers(3, 7))
        self.best, self.units = self.normal(self.n), self.factors(self.n)
        self.scale = float(units(self.rng, 1)[0])
        self.start = (self.best + self.normal(self.n)) * self.units

    def normal(self, *shape: int) -> Tensor:
        return torch.tensor(self.rng.normal(size=shape), dtype=self.dtype)

    def factors(self, count: int) -> Tensor:
        return torch.tensor(units(self.rng, count), dtype=self.dtype)

    def convex(self) -> Callable[[Tensor], Tensor]:
        """Return a strictly convex function of z, whose minimum at `best` may be zero."""
        A, level = self.normal(2 * self.n, self.n), float(self.rng.choice([0, 5]))

        def fun(z: Tensor) -> Tensor:
            error = z - self.best
            return (1 + (A @ error) ** 2).log().sum() / 8 + (error**2 + error**4).sum() + level

        return fun

    def judge(self, status: str, z: Tensor, best: Tensor | None = None) -> Outcome:
        error = (z - (self.best if best is None else best)).abs().max()
        return outcome(status, "converged", bool(error <= self.accuracy))


def _minimize(d: Draws, fun: Callable[[Tensor], Any], method: str | None, **more: Any) -> Outcome:
    """`method` may also name an Optimizer, which then takes steps."""

    def scaled(x: Tensor) -> Any:
        value = fun(x / d.units)
        if isinstance(value, to2.Constrained):
            return value._replace(loss=d.scale * value.loss)
        return d.scale * value

    if method == "batched":
        return _first(d, to2.minimize(scaled, d.start[None], batched=True, **more))
    if method is None or method.islower():
        result = to2.minimize(scaled, d.start, method, max_iter=MAX_ITER, **more)
        return d.judge(result.status, result.x / d.units)
    x = d.start.clone().requires_grad_()
    opt = getattr(to2, method)([x], **more)
    for _ in range(300):
        before = x.detach().clone()
        opt.step(lambda: scaled(x))
        if getattr(opt, "status", None) or (x.equal(before) and not hasattr(opt, "status")):
            break
    found = d.judge(getattr(opt, "status", None) or "converged", x.detach() / d.units)
    # Without a status nothing has been claimed.
    return Outcome.unsolved if found is Outcome.false and not getattr(opt, "status", 0) else found


def _first(d: Draws, batch: Any) -> Outcome:
    return d.judge(batch.status[0], batch.x[0] / d.units)


def smooth(method: str | None, seed: int, **options: Any) -> Outcome:
    d = Draws(seed)
    return _minimize(d, d.convex(), method, **options)


def fit(method: str, seed: int, **options: Any) -> Outcome:
    """The residual at the solution is orthogonal to the Jacobian's columns."""
    d = Draws(seed)
    A, noise = d.normal(4 * d.n, d.n) / 2, d.normal(4 * d.n) * float(d.rng.choice([0, 0.05]))
    noise -= A @ (A.pinverse() @ noise)

    def residual(z: Tensor) -> Tensor:
        return (A @ (z - d.best)).sinh() + noise

    def scaled(x: Tensor) -> Tensor:
        return d.scale * residual(x / d.units)

    if method == "batched":
        return _first(d, to2.least_squares(scaled, d.start[None], batched=True))
    if method != "lm":
        return _minimize(d, residual, method, **options)
    result = to2.least_squares(scaled, d.start, **options)
    return d.judge(result.status, result.x / d.units)


def constrained(method: str, seed: int) -> Outcome:
    """An equality, two active balls of three, a loose row, and a slack with a penalty price."""
    d = Draws(seed)
    d.best[-1], price = 0, 10 ** d.rng.uniform(1, 4 if d.dtype is torch.float32 else 7)
    convex, centres, a = d.convex(), d.normal(3, d.n - 1), d.normal(2, d.n - 1)
    best, y = d.best[:-1], d.best.new_tensor([1, 0.5 * (d.n > 3), 0])
    squares = (best - centres).square().sum(1) + (y == 0)
    slope, rows, loose = -2 * y @ (best - centres) - a[0], d.factors(5), 10 ** d.rng.uniform(3, 9)

    def fun(z: Tensor) -> to2.Constrained:
        own, slack = z[:-1], z[-1]
        balls = (own - centres).square().sum(1) - squares - slack
        ineq = torch.cat([balls, (a[1] @ own - loose)[None]])
        value = convex(z) + slope @ own + price * slack
        return to2.Constrained(value, rows[:4] * ineq, rows[4] * (a[0] @ (own - best)))

    lower = torch.full_like(d.best, -torch.inf)
    lower[-1], d.start[-1] = 0, d.start[-1].abs()
    return _minimize(d, fun, method, bounds=(lower, None))


def regularized(kind: str, method: str, seed: int, **options: Any) -> Outcome:
    """Half the entries are zero, at the kink of an l1 norm or on a bound."""
    d = Draws(seed)
    d.best[::2], d.best[1::2] = 0, d.best[1::2].abs()
    if kind == "l1":
        slope = torch.where(d.best == 0, 0.5, -1.0).to(d.dtype)
        options["regularizer"] = to2.prox.L1(d.scale / d.units)
    else:
        slope, d.start = (d.best == 0).to(d.dtype), d.start.abs()
        options["bounds"] = 0, 1e6 * d.units
    convex = d.convex()
    return _minimize(d, lambda z: convex(z) + slope @ z, method, **options)


def on_a_sphere(method: str, seed: int) -> Outcome:
    """The lowest eigenvector. Only the objective has units."""
    import geoopt

    d = Draws(seed)
    Q = torch.linalg.qr(d.normal(d.n, d.n))[0]
    A, start = d.scale * Q * torch.arange(d.n) @ Q.T, d.normal(d.n)
    limits: dict[str, Any] = {"manifold": geoopt.Sphere(), "max_iter": MAX_ITER}
    result = to2.minimize(lambda x: x @ A @ x, start / start.norm(), method, **limits)
    return d.judge(result.status, result.x * (result.x @ Q[:, 0]).sign(), Q[:, 0])


def lasso(seed: int) -> Outcome:
    """The residual is planted so that its products with the columns are a subgradient."""
    d = Draws(seed)
    d.best[::2] = 0
    A, lam, unit = d.normal(4 * d.n, d.n), 10 ** d.rng.uniform(-4, 0), d.units[0]
    b = A @ d.best + A.T.pinverse() @ (lam * torch.where(d.best == 0, 0.5, d.best.sign()))
    size = d.scale**0.5
    result = to2.lasso(size * A / unit, size * b, float(d.scale * lam / unit), max_iter=20_000)
    d.accuracy *= 10  # the gap goes with the square of the error
    return d.judge(result.status, result.x / unit)


def svm(seed: int) -> Outcome:
    """Two samples face each other across the margin, and the rest lie beyond it."""
    d = Draws(seed)
    w, X, unit = d.best / d.best.norm(), d.normal(20, d.n), float(d.units[0])
    y = torch.ones(20, dtype=d.dtype)
    y[::2], X[:2] = -1, 0
    X += (y * (1 + d.normal(20).abs() * (torch.arange(20) > 1)) - X @ w).outer(w)
    result = to2.svm(X * unit, y, 10 / unit**2, max_iter=20_000)
    d.accuracy *= 30
    return d.judge(result.status, result.x["weight"] * unit, w)


def two_terms(method: str, seed: int) -> Outcome:
    """An elastic net plus a second term that holds x in a box, or pulls it toward a point."""
    d = Draws(seed)
    unit, target = float(d.units[0]), 3 * d.best
    net = to2.prox.ElasticNet(d.scale / unit, d.scale / unit**2)
    if method == "admm":
        eye, row = torch.eye(d.n, dtype=d.dtype), float(d.factors(1))
        pull = lambda x: d.scale * (x / unit - target).square().sum() / 2  # noqa: E731
        split = to2.admm([(net, row * eye), (pull, -row * eye)], 0 * target, max_iter=300)
        return d.judge(
            split.status, split.x[0] / unit, torch.nn.functional.softshrink(target, 1) / 2
        )
    box = to2.prox.Box(unit * (target - 1), unit * (target + 1))
    result = to2.minimize(net, unit * d.normal(d.n), regularizer=box, max_iter=MAX_ITER)
    return d.judge(result.status, result.x / unit, (0 * target).clamp(target - 1, target + 1))


def phases(method: str, seed: int) -> Outcome:
    """A real signal, which is known up to its sign."""
    d = Draws(seed)
    A, unit = d.normal(20 * d.n, d.n), float(d.units[0]) ** 0.5
    size = d.scale**0.25  # the objective goes with its fourth power
    result = to2.phase_retrieval(size * A / unit, (size * A @ d.best) ** 2, method)
    return d.judge(result.status, result.x / unit * (result.x @ d.best).sign())


_SMOOTH = ("drsom", "gd", "cg", "bfgs", "lbfgs", "newton", "trust-region", "cubic", "bcd")
_CLASSES = ("GradientDescent", "NonlinearCG", "BFGS", "LBFGS", "Newton", "TrustRegion")
CASES: dict[str, Callable[[int], Outcome]] = {
    "smooth default": partial(smooth, None),
    **{
        f"smooth {method}": partial(smooth, method)
        for method in (*_SMOOTH, *_CLASSES, "CubicNewton", "BlockCoordinateDescent", "solnp")
    },
    "smooth DRSOM": partial(smooth, "DRSOM", full_batch=True),
    "smooth batched": partial(smooth, "batched"),
    "bounds batched": partial(regularized, "box", "batched"),
    "fit batched": partial(fit, "batched"),
    "fit lm": partial(fit, "lm"),
    "fit lm cg": partial(fit, "lm", solver="cg"),
    "fit LevenbergMarquardt": partial(fit, "LevenbergMarquardt"),
    **{
        f"constrained {method}": partial(constrained, method)
        for method in ("sqp", "pdal", "solnp", "PenaltySQP", "AugmentedLagrangian")
    },
    **{f"bounds {m}": partial(regularized, "box", m) for m in ("sqp", "pdal", "ssn", "solnp")},
    "l1 ssn": partial(regularized, "l1", "ssn"),
    "l1 ssn fista": partial(regularized, "l1", "ssn", variant="fista"),
    "l1 SemismoothNewton": partial(regularized, "l1", "SemismoothNewton", full_batch=True),
    **{f"sphere {m}": partial(on_a_sphere, m) for m in ("arnt", "rdrsom", "rlbfgs")},
    **{f"phases {m}": partial(phases, m) for m in ("inexact-lm", "exact-lm", "wirtinger")},
    "lasso": lasso,
    "svm": svm,
    **{f"split {m}": partial(two_terms, m) for m in ("ssn", "admm")},
}
