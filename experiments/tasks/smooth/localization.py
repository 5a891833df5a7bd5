"""Sensor network localization: positions from noisy distances to neighbours and anchors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, eye_array, vstack
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from torch import Tensor

import torchopt2 as to2
from experiments import InputError
from experiments.tasks.base import Task
from torchopt2.conic import packed


class Localization(Task):
    """Sensors and anchors lie uniformly in a unit square. The anchors' positions are known.

    Each sensor measures its distance to at most `degree` nearest points within `radio_range`,
    with Gaussian relative noise. The loss is the sum of (|xᵢ - xⱼ|² - dᵢⱼ²)² over those pairs.
    It has many local minima, so the default start is a rough guess from path lengths.
    """

    def __init__(
        self,
        sensors: int,
        anchors: int,
        radio_range: float,
        degree: int,
        noise: float,
        seed: int,
        start: str = "paths",
    ) -> None:
        rng = np.random.default_rng(seed)
        points = rng.uniform(-0.5, 0.5, (sensors + anchors, 2))
        ranks = list(range(2, degree + 2))  # the nearest point is the sensor itself
        lengths, others = KDTree(points).query(
            points[:sensors], ranks, distance_upper_bound=radio_range
        )
        rows, columns = np.nonzero(np.isfinite(lengths))
        if len(rows) == 0:
            raise InputError("radio_range is so short that no sensor has a neighbour")
        pairs = np.unique(np.sort(np.stack([rows, others[rows, columns]]), axis=0), axis=1)
        distances = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
        distances *= 1 + noise * rng.normal(size=len(distances))
        self.truth, self.anchors = torch.from_numpy(points).split([sensors, anchors])
        self._first, self._second = torch.from_numpy(pairs).contiguous()
        self._squares = torch.from_numpy(distances**2)
        self.x0 = torch.zeros_like(self.truth)
        if start == "paths":
            ends = tuple(pairs.astype(np.int32))  # an early SciPy's dijkstra takes no int64
            graph = coo_array((np.abs(distances), ends), (len(points),) * 2).tocsr()
            self.x0 = torch.from_numpy(_from_paths(graph, points[sensors:], radio_range))
        elif start == "sdp":
            self.x0 = torch.from_numpy(_relaxed(pairs, distances, points[sensors:], sensors))

    def residual(self, x: Tensor) -> Tensor:
        # A coordinate at a time: gathering from a vector is several times faster than rows.
        gaps = (
            c.index_select(0, self._first) - c.index_select(0, self._second)
            for c in torch.cat([x, self.anchors]).T.contiguous()
        )
        return sum((gap * gap for gap in gaps), -self._squares)

    def loss(self, x: Tensor) -> Tensor:
        residual = self.residual(x)
        return residual.dot(residual)

    def error(self, x: Tensor) -> float:
        """Return the root mean square distance from the true positions."""
        return (x - self.truth).square().sum(1).mean().sqrt().item()

    def draw(self, axes: Axes, x: Tensor) -> None:
        size = min(30.0, 6000 / len(x))
        axes.plot(*torch.stack([x, self.truth]).permute(2, 0, 1).numpy(), color="tab:red", lw=0.6)
        axes.scatter(self.truth[:, 0], self.truth[:, 1], s=size, c="0.7", lw=0, label="true")
        axes.scatter(x[:, 0], x[:, 1], s=size / 2, c="tab:blue", lw=0, zorder=3, label="found")
        axes.scatter(
            self.anchors[:, 0],
            self.anchors[:, 1],
            s=2 * size,
            c="black",
            marker="s",
            lw=0,
            label="anchors",
        )
        axes.set_aspect("equal")
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=3, markerscale=(30 / size) ** 0.5
        )


def _from_paths(
    graph: csr_array, anchors: NDArray[np.float64], reach: float
) -> NDArray[np.float64]:
    """Estimate each sensor's position from its shortest paths to its eight nearest anchors."""
    sensors = graph.shape[0] - len(anchors)
    lengths, nearest = np.empty((sensors, 0)), np.empty((sensors, 0), dtype=int)
    for chunk in np.array_split(np.arange(len(anchors)), 1 + len(anchors) // 64):
        paths = dijkstra(graph, False, sensors + chunk, limit=10 * reach)[:, :sensors].T
        lengths = np.hstack([lengths, paths])
        nearest = np.hstack([nearest, np.broadcast_to(chunk, paths.shape)])
        order = lengths.argsort(1)[:, :8]
        lengths, nearest = (np.take_along_axis(a, order, 1) for a in (lengths, nearest))
    known, places = np.isfinite(lengths)[..., None], anchors[nearest]
    lengths, count = np.where(known, lengths[..., None], 0), np.maximum(known.sum(1), 1)
    x = (known * places).sum(1) / count
    for _ in range(50):  # majorization: the mean of where each anchor would put the sensor
        away = x[:, None] - places
        unit = away / (np.linalg.norm(away, axis=2, keepdims=True) + 1e-12)
        x = (known * (places + lengths * unit)).sum(1) / count
    return x


def _relaxed(pairs: Any, distances: Any, anchors: Any, sensors: int) -> NDArray[np.float64]:
    """Return the positions that Biswas and Ye's semidefinite relaxation gives.

    It finds the Z = [[I, Xᵀ], [X, Y]] whose squared distances have the least sum of errors. Z is
    the multiplier of a program with a variable for each distance.
    """
    if sensors > 1000 or len(distances) > 6000:
        raise InputError('start = "sdp" takes at most 1,000 sensors and 6,000 distances')
    unit = np.eye(sensors + 2)
    places = np.vstack([unit[2:], np.pad(anchors, ((0, 0), (0, sensors)))])
    vectors = np.vstack([places[pairs[0]] - places[pairs[1]], unit[:2], unit[0] + unit[1]])
    outer = vstack([csr_array(packed(np.outer(v, v))[None]) for v in vectors]).T
    box = eye_array(len(distances), len(vectors))
    problem = to2.ConicProblem(
        -np.r_[distances**2, 1, 1, 2],
        vstack([box, -box, outer]),
        np.r_[np.ones(2 * len(distances)), np.zeros(outer.shape[0])],
        [to2.conic.Nonnegative(2 * len(distances)), to2.conic.PSD(sensors + 2)],
    )
    rows = to2.solve(problem, tol=1e-5).dual.numpy()[2 * len(distances) :] / np.sqrt(2)
    return np.stack([rows[2 : sensors + 2], rows[sensors + 3 : 2 * sensors + 3]], 1)
