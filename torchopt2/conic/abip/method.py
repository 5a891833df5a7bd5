"""ABIP: ADMM on the homogeneous self-dual embedding, with a barrier in place of the projection.

As published, the barrier's weight μ is lowered once the squared residual is below it. The default
lowers it while the square is still 10⁴ times larger, so that the barrier hardly acts.

At each restart the metric is balanced anew, by how far the primal and the dual point have come.
In a linear program each row then gets a weight of its own, from its slack over its multiplier, as
in the Newton system of an interior-point method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.abip.embedding import Embedding
from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import length
from torchopt2.core.scalars import read
from torchopt2.core.vector import host
from torchopt2.linalg.halpern import Halpern, reweigh
from torchopt2.linalg.kkt import Direct, Indirect

BARRIERS = ("early", "published", "none")
_NONE = 1e-40  # a μ that makes the prox a projection


@dataclass(frozen=True)
class ABIPOptions:
    """Whether to restart, whether μ falls by the hybrid rule, and which of `BARRIERS` says when."""

    restart: bool
    hybrid_mu: bool
    barrier: str


class ABIP:
    def __init__(
        self, termination: Termination, system: Direct | Indirect, options: ABIPOptions
    ) -> None:
        self._termination = termination
        self._options = options
        self._direct = isinstance(system, Direct)
        # The host leaves these alone for several iterations at a time.
        self._unwatched = self._direct or termination.device.type != "cpu"
        self._system = system
        self._embedding = Embedding(termination, system)
        self._first, self._weight = self._embedding.first, 1.0
        self._mu = (
            _NONE if options.barrier == "none" else 1 / (1 + termination.data.cone.degree) ** 2
        )
        self._rows = termination.tensor(
            np.ones(len(termination.data.b) - termination.data.cone.zeros)
        )
        self._balanced = termination.iterations
        self._anchor: tuple[Tensor, Tensor] | None = None
        self._checked_at = 0, math.inf

    def run(
        self, start: tuple[Tensor, Tensor] | None, goes_on: Callable[[int], bool] = lambda _: True
    ) -> None:
        """Iterate while it `goes_on` at that count, unless the termination stops it or it
        overflows."""
        termination = self._termination
        embedding = self._embedding
        n = len(self._termination.data.c)
        halpern, due = Halpern(self._start(start), self._options.restart), 0.0
        before, end = termination.iterations, math.inf
        while goes_on(halpern.total):
            w = halpern.point
            u, step = embedding.iterate(w, self._mu)
            residual = embedding.advance(halpern, step)
            v, system = embedding.R * (w - u + 2 * step), self._system
            residual, tau, kappa, needed, finished, halpern.count, halpern.total = read(
                [
                    residual,
                    u[-1],
                    v[-1],
                    system.needed,
                    system.finished,
                    halpern.count,
                    halpern.total,
                ]
            )
            termination.iterations = before + halpern.total
            if isinstance(system, Indirect):
                system.adapt(needed)
            if not finished:
                termination.check_time()
                continue
            if not residual < 1e100:
                return
            if halpern.total >= due or termination.remaining() <= 0:
                error = termination.observe(u[:n], u[n:-1], tau, kappa)
                due = halpern.total + (10 if self._unwatched else 2) + halpern.total // 20
                end = self._expected_end(halpern.total, error)
                due = min(due, end)
            termination.check_time()
            self._lower_mu(residual**2)
            if halpern.is_due(residual):
                self._balance(u, v, tau, kappa)
                halpern.restart(u + v / embedding.R)
            elif self._unwatched:
                # Iterations by CG cost too much to put off a restart for long.
                times = (10 if self._direct else 4) + halpern.count // 10
                times = min(times, 200, termination.remaining() - 1)
                embedding.run(halpern, self._mu, int(min(times, max(0, end - halpern.total - 1))))

    def _expected_end(self, count: int, error: float) -> float:
        """Predict the iteration at which the error is within `tol`, from its latest rate."""
        (then, earlier) = self._checked_at
        self._checked_at = (count, error)
        tol = self._termination.tol
        if not 0 < tol < error < earlier / 2 < math.inf:
            return math.inf
        return count + 1 + 1.5 * (count - then) * math.log(error / tol) / math.log(earlier / error)

    def _start(self, start: tuple[Tensor, Tensor] | None) -> Tensor:
        data, tensor = self._termination.data, self._termination.tensor
        u = torch.cat(
            [*(start or (tensor(0 * data.c), tensor(0 * data.b))), tensor(data.c).new_ones(1)]
        )
        v = torch.zeros_like(u)
        if start is not None:
            slack = tensor(data.b - data.A @ host(start[0]))[data.cone.zeros :]
            v[self._first : -1] = data.cone.project(slack)
            self._weight, self._mu = _ratio(*self._norms((u, v))) or 1.0, 1e-12 * self._mu
        self._embedding.set_metric(
            self._weight, self._rows, max(1.0, self._size(*self._norms((u, v))))
        )
        return u + v / self._embedding.R

    def _lower_mu(self, square: float) -> None:
        """The hybrid rule is aggressive while μ is large, and then cautious."""
        mu = self._mu
        if not self._options.hybrid_mu:
            mu = mu / 2 if square <= mu else mu
        elif self._options.barrier == "published":
            if square <= mu:
                mu = min(0.2 * mu, mu**1.5) if mu > self._termination.tol else 0.2 * mu
        elif 1e-4 * square <= mu:
            mu = min(0.2 * mu, mu**1.5) if mu > 1e-12 else 1e-5 * square
        self._mu = max(mu, _NONE)

    def _balance(self, u: Tensor, v: Tensor, tau: float, kappa: float) -> None:
        """Update the metric from how far s and y have moved since the last restart."""
        anchor, first, weight = self._anchor, self._first, self._embedding.last_weight
        if self._termination.iterations < self._balanced + 3 * self._embedding.cost_of_metric:
            return
        if not weight * tau > kappa:  # it looks like a certificate
            self._anchor = None
            return
        u, v = self._anchor = u / tau, v / tau
        if anchor is None:
            return
        moves = u - anchor[0], v - anchor[1]
        # Without a solution the point runs away, along a certificate.
        n, cone = len(self._termination.data.c), self._termination.data.cone
        y = torch.cat([moves[0][n:first], cone.project(moves[0][first:-1], dual=True)])
        self._termination.observe(moves[0][:n], y, 0.0, 1.0)
        *moved, s, y_size = self._norms(moves, (u, v))
        if ratio := _ratio(*moved):
            factor = min(max(ratio / self._weight, 1e-2), 1e2) ** 0.5
            self._weight = min(max(self._weight * factor, 1e-8), 1e8)
        if self._termination.data.cone.linear and len(self._rows):
            # A row that is clearly slack should hold x back little, and one that is tight a lot.
            root = self._weight**0.5
            pair = v[first:-1] / root, u[first:-1] * root
            self._rows = reweigh(self._rows, *pair, self._size(*moved))
        last = min(0.1 * self._size(s, y_size), 100 * weight)
        self._embedding.set_metric(self._weight, self._rows, last)
        self._balanced = self._termination.iterations

    def _norms(self, *points: tuple[Tensor, Tensor]) -> list[float]:
        """Return the norms of s and of y in the rows' weights, for each pair (u, v)."""
        roots, rows = self._rows.sqrt(), slice(self._first, -1)
        return read(
            [length(residual) for u, v in points for residual in (v[rows] / roots, u[rows] * roots)]
        )

    def _size(self, s: float, y: float) -> float:
        return s * s / self._weight + y * y * self._weight


def _ratio(s: float, y: float) -> float | None:
    return s / y if min(s, y) > 1e-14 else None
