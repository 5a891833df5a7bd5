"""Convex models as people write them in CVXPY. Each takes a size and a random generator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
from numpy.random import Generator

Family = Callable[[int, Generator], Any]


def springs(masses: int) -> tuple[Any, Any]:
    """Return the matrices of a step of masses on springs, with an actuator between each pair."""
    eye, n = np.eye, 2 * masses
    system = np.zeros((n + masses // 2,) * 2)
    system[:masses, masses:n] = eye(masses)
    system[masses:n, :masses] = eye(masses, k=1) + eye(masses, k=-1) - 2 * eye(masses)
    system[masses:n, n:] = np.kron(eye(masses // 2), [[1], [-1]])
    step = scipy.linalg.expm(system / 2)[:n]
    return step[:, :n], step[:, n:]


def control(steps: int, draws: Generator) -> Any:
    A, B = springs(6)
    x, u = cp.Variable((12, steps + 1)), cp.Variable((3, steps))
    motion = [x[:, 0] == draws.uniform(-1, 1, 12), x[:, 1:] == A @ x[:, :-1] + B @ u]
    cost = cp.sum_squares(x) + cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), [*motion, cp.abs(x) <= 4, cp.abs(u) <= 0.5])


def landing(steps: int, draws: Generator) -> Any:
    """Land with the least fuel, under a limit on the thrust. The units are metres and newtons."""
    p, v, f = cp.Variable((3, steps + 1)), cp.Variable((3, steps + 1)), cp.Variable((3, steps))
    h, gravity, thrust = 40 / steps, np.array([[0], [0], [3.7]]), cp.norm(f, axis=0)
    rules = [p[:, 0] == [*draws.uniform(-300, 300, 2), 1500], v[:, 0] == [20, -10, -50]]
    rules += [v[:, 1:] == v[:, :-1] + h * (f / 1900 - gravity), p[:, -1] == 0, v[:, -1] == 0]
    rules += [p[:, 1:] == p[:, :-1] + h * (v[:, 1:] + v[:, :-1]) / 2, thrust <= 14e3, p[2] >= 0]
    return cp.Problem(cp.Minimize(h * cp.sum(thrust)), rules)


def _market(assets: int, draws: Generator) -> tuple[Any, Any, Any]:
    loadings = draws.normal(0, 0.05, (max(2, assets // 20), assets))
    return draws.normal(0.05, 0.03, assets), loadings, draws.uniform(0.05, 0.3, assets)


def portfolio(assets: int, draws: Generator) -> Any:
    (means, loadings, own), w = _market(assets, draws), cp.Variable(assets)
    risk = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(own, w))
    gain = means @ w - 3 * risk - 0.002 * cp.norm1(w - 1 / assets)
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])


def risk_limit(assets: int, draws: Generator) -> Any:
    """A million dollars, with a limit on the standard deviation and on leverage."""
    (means, loadings, own), w = _market(assets, draws), cp.Variable(assets)
    risk = cp.norm(cp.hstack([loadings @ w, cp.multiply(own, w)]))
    return cp.Problem(cp.Maximize(means @ w), [cp.sum(w) == 1e6, cp.norm1(w) <= 2e6, risk <= 15e4])


def ellipsoid(order: int, draws: Generator) -> Any:
    """The smallest ellipsoid around some points."""
    points = draws.normal(size=(order, order)) @ draws.normal(size=(order, 6 * order))
    A, b = cp.Variable((order, order), PSD=True), cp.Variable((order, 1))
    return cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(A @ points + b, axis=0) <= 1])


def inscribed(order: int, draws: Generator) -> Any:
    """The largest determinant below two matrices."""
    X, roots = cp.Variable((order, order), PSD=True), draws.normal(size=(2, order, order))
    return cp.Problem(cp.Maximize(cp.log_det(X)), [X << root @ root.T for root in roots])


def design(order: int, draws: Generator) -> Any:
    """D-optimal design of experiments."""
    V, w = draws.normal(size=(order, 5 * order)), cp.Variable(5 * order, nonneg=True)
    return cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1])


def entropy(size: int, draws: Generator) -> Any:
    A, p = draws.normal(size=(min(20, size // 3), size)), cp.Variable(size)
    moments = A @ p == A @ draws.dirichlet(np.full(size, 0.3))
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, moments])


def logistic(samples: int, draws: Generator) -> Any:
    X, w = draws.normal(size=(samples, 12)), cp.Variable(12)
    signs = np.sign(X[:, 0] - X[:, 1] + draws.normal(size=samples))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(signs, X @ w))) + cp.norm1(w)))


def power_control(links: int, draws: Generator) -> Any:
    """A geometric program: the least power at which each radio link is heard."""
    p, gains = cp.Variable(links, pos=True), draws.uniform(0.01, 0.1, (links, 4))
    heard = [
        (1e-3 + gains[i] @ p[(i + np.arange(1, 5)) % links]) / p[i] <= 0.4 for i in range(links)
    ]
    return cp.Problem(cp.Minimize(cp.sum(p)), [*heard, p <= 5])


def denoising(size: int, draws: Generator) -> Any:
    """Total variation of a signal."""
    y, x = np.repeat(draws.normal(size=10), size // 10), cp.Variable(size)
    noisy = y + 0.3 * draws.normal(size=size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + 2 * cp.tv(x)))


def inpainting(side: int, draws: Generator) -> Any:
    """Total variation of an image, of which a third of the pixels are known."""
    image = np.kron(draws.integers(256, size=(4, 4)), np.ones((side // 4,) * 2))
    U, known = cp.Variable((side, side)), draws.random((side, side)) < 1 / 3
    return cp.Problem(cp.Minimize(cp.tv(U)), [U[known] == image[known]])


def _covariance(order: int, draws: Generator) -> Any:
    return np.cov(draws.normal(size=(order, 3 * order)).cumsum(0))


def graphical_lasso(order: int, draws: Generator) -> Any:
    S, K = _covariance(order, draws), cp.Variable((order, order), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(S @ K) - cp.log_det(K) + 0.1 * cp.sum(cp.abs(K))))


def correlation(order: int, draws: Generator) -> Any:
    """The nearest correlation matrix."""
    G, X = draws.uniform(-1, 1, (order, order)), cp.Variable((order, order), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - (G + G.T) / 2)), [cp.diag(X) == 1])


def factor_fit(order: int, draws: Generator) -> Any:
    """A covariance as a diagonal plus a matrix of least trace."""
    S, d = _covariance(order, draws), cp.Variable(order, nonneg=True)
    L = cp.Variable((order, order), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(S - L - cp.diag(d), "fro") + 0.1 * cp.trace(L)))


DEVELOPED: dict[Family, tuple[int, ...]] = {
    control: (5, 30, 300),
    landing: (10, 50, 500),
    portfolio: (10, 100, 1000),
    ellipsoid: (2, 5, 12),
    inscribed: (3, 6, 15),
    entropy: (10, 100, 3000),
    power_control: (5, 20, 100),
    denoising: (20, 500, 10_000),
    graphical_lasso: (3, 8, 20),
    correlation: (3, 10, 30),
}
HELD_OUT: dict[Family, tuple[int, ...]] = {
    risk_limit: (10, 100, 1000),
    design: (2, 6, 15),
    logistic: (20, 200, 3000),
    inpainting: (8, 24, 80),
    factor_fit: (3, 10, 30),
}
