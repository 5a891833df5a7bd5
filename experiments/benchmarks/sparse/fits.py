"""Least-squares problems with sparse Jacobians, and about `size` unknowns."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from experiments.benchmarks.sparse.algebra import Algebra, Fit, pieces
from experiments.tasks.smooth.pose_graph import MOVE_NOISE, TURN_NOISE, walk


def pose_graph(size: int, seed: int = 0) -> Fit:
    """A robot walks the blocks of a city, and recognizes corners. It starts from dead reckoning."""
    _, a, b, move, turn, start = walk(count := size // 3, seed)

    def residual(x: Any, lib: Algebra) -> Any:
        poses = pieces(x, count, count, count)
        east, north, angle = (lib.take(part, b) - lib.take(part, a) for part in poses)
        facing, c = lib.take(poses[2], a), lib.constant
        cos, sin = lib.cos(facing), lib.sin(facing)
        ahead, left = (
            cos * east + sin * north - c(move.real),
            cos * north - sin * east - c(move.imag),
        )
        return lib.join([ahead / MOVE_NOISE, left / MOVE_NOISE, (angle - c(turn)) / TURN_NOISE])

    return Fit(residual, start.ravel())


def bundle_adjustment(size: int, seed: int = 0) -> Fit:
    """Cameras in a row see each point five times, with a shared focal length and 2% outliers."""
    random, cameras = np.random.default_rng(seed), max(10, size // 150)
    points = (size - 6 * cameras) // 3
    along = random.uniform(0, cameras - 1, points)
    first = (along.round().astype(int) - 2).clip(0, cameras - 5)
    camera, point = (first[:, None] + np.arange(5)).ravel(), np.arange(points).repeat(5)
    poses = 0.1 * random.normal(size=(6, cameras))
    poses[0] += np.arange(cameras)
    cloud = along, random.uniform(-2, 2, points), random.uniform(4, 8, points)
    truth = np.r_[poses.ravel(), *cloud, 1.0]

    def pixels(x: Any, lib: Algebra) -> Any:
        *parts, focal = pieces(x, *[cameras] * 6, *[points] * 3, 1)
        ray = [lib.take(parts[6 + k], point) - lib.take(parts[k], camera) for k in range(3)]
        for k in range(3):
            cos, sin = (lib.take(f(parts[3 + k]), camera) for f in (lib.cos, lib.sin))
            u, v = ray[k - 2], ray[k - 1]
            ray[k - 2], ray[k - 1] = cos * u - sin * v, sin * u + cos * v
        return 500 * focal * lib.join([ray[0] / ray[2], ray[1] / ray[2]])

    seen = pixels(truth, Algebra(np))
    seen += random.normal(size=len(seen)) * np.where(random.random(len(seen)) < 0.02, 20, 0.5)
    x0 = truth + 0.02 * random.normal(size=len(truth))
    return Fit(lambda x, lib: pixels(x, lib) - lib.constant(seen), x0, "soft_l1")


def sensor_network(size: int, seed: int = 0) -> Fit:
    """Sensors know the distances to their ten nearest neighbours."""
    random, count = np.random.default_rng(seed), size // 2
    truth = random.uniform(0, count**0.5, (count, 2))
    distances, near = KDTree(truth).query(truth, 11)
    a, b = np.arange(count).repeat(10), near[:, 1:].ravel()
    measured = distances[:, 1:].ravel() * (1 + 0.01 * random.normal(size=len(a)))

    def residual(x: Any, lib: Algebra) -> Any:
        east, north = (lib.take(part, a) - lib.take(part, b) for part in pieces(x, count, count))
        return lib.sqrt(east**2 + north**2) - lib.constant(measured)

    return Fit(residual, (truth + 0.05 * random.normal(size=truth.shape)).T.ravel())


def absorption(size: int, seed: int = 0) -> Fit:
    """A smooth density that is often zero, and never less, from the light that passes it."""
    random = np.random.default_rng(seed)
    truth = np.sin(np.arange(size) / 40).clip(0) * (1 + np.cos(np.arange(size) / 170))

    def light(x: Any, lib: Algebra) -> Any:
        return lib.exp(-(x[:-2] + x[1:-1] + x[2:]) / 3)

    seen = light(truth, Algebra(np)) + 0.02 * random.normal(size=size - 2)

    def residual(x: Any, lib: Algebra) -> Any:
        return lib.join([light(x, lib) - lib.constant(seen), 2 * (x[:-2] - 2 * x[1:-1] + x[2:])])

    return Fit(residual, np.ones(size), bounds=(0, np.inf))


def denoising(size: int, seed: int = 0) -> Fit:
    """An image of discs within [0, 1], from noisy pixels, with a robust cost on its differences."""
    random, side = np.random.default_rng(seed), round(size**0.5)
    grid, (a, b) = np.arange(side * side).reshape(side, side), np.mgrid[:side, :side] / 5
    seen = ((np.sin(a) * np.sin(b) > 0.3) + 0.2 * random.normal(size=a.shape)).ravel()
    first, second = (
        np.r_[grid[1:].ravel(), grid[:, 1:].ravel()],
        np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()],
    )

    def residual(x: Any, lib: Algebra) -> Any:
        return lib.join(
            [3 * (x - lib.constant(seen)), 4 * (lib.take(x, first) - lib.take(x, second))]
        )

    return Fit(residual, np.full(side * side, 0.5), "huber", (0, 1))
