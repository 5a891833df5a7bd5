"""The rescaled problem that a solver works on, and the judge of its iterates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.forms import Candidate, Form, Ray, Standard, largest
from torchopt2.core.layout import Layout
from torchopt2.core.problem import Problem
from torchopt2.core.result import Result, Status, Stop
from torchopt2.core.stopping import Limits, Monitor
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import equilibrate, scaled

CERTAIN = 1e-8
"""The error that a certificate may have."""


class Referee:
    """Solvers report their points here. It keeps the best, and raises `Stop` at a verdict or limit.

    Attributes:
        data: The standard form, rescaled.
        proof: The best certificate so far.
        wants_multipliers: They hold what a callback is given, so `report` will not do.
        iterations: Of all solvers so far. They count it up.
    """

    def __init__(self, form: Form, limits: Limits, rescale: bool, spent: float) -> None:
        self.form, self.device = form, form.device
        self._clock = Problem(Layout(form.problem.c, "c"))
        self.monitor = Monitor(self._clock, limits, "solve", spent)
        self.monitor.default_max_iter = 10**6
        self.tol, self.iterations = self.monitor.tol, 0
        self.wants_multipliers = form.dualized and limits.callback is not None
        self.best: Candidate | None = None
        self.proof: Ray | None = None
        own = form.standard
        self._rows, self._columns = (
            _factors(own) if rescale else (np.ones(len(own.b)), np.ones(len(own.c)))
        )
        b, c = self._rows * own.b, self._columns * own.c
        self._primal, self._dual = (_typical(v) if rescale else 1.0 for v in (b, c))
        A = scaled(own.A, self._rows, self._columns)
        self.data = Standard(c / self._dual, A, b / self._primal, own.cone)

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def enter(self, x: Array, y: Array) -> tuple[Tensor, Tensor]:
        x, y = self.form.enter(x, y)
        return self.tensor(x / self._columns / self._primal), self.tensor(
            y / self._rows / self._dual
        )

    def check_time(self) -> None:
        self._clock.check_time()

    def remaining(self) -> int:
        return self.monitor.remaining(self.iterations)

    def observe(self, x: Tensor, y: Tensor, tau: float, kappa: float, margin: float = 1.0) -> float:
        """Judge a point of the embedding, with y in its cone, and return its error.

        A solver whose digits come cheaply asks for a `margin` below the tolerance.
        """
        error = self.record(self._judge(x, y, tau), margin) if tau > 0 else math.inf
        if tau < kappa:
            self.offer(x, y, margin)
        self.monitor.check_limits(self.iterations)
        return error

    def consider(self, x: Tensor, y: Tensor, last: bool = False) -> float:
        """The same for a point that has been reported. The `last` one raises nothing."""
        self._keep(found := self._judge(x, y, 1.0))
        if found.error <= self.tol and not last:
            raise Stop(Status.converged, "")
        return found.error

    def report(self, x: Tensor, estimate: float) -> None:
        """Log a point whose multipliers are dear, with an estimate of its error."""
        form = self.form
        value = self._primal * self._dual * float(self.data.c @ host(x)) + form.offset
        own = form.variables(self._columns * host(x) * self._primal)
        self._log(own, form.sense * (-value if form.dualized else value), estimate, 0.0)
        self.monitor.check_limits(self.iterations)

    def gap_unit(self, x: Tensor) -> float:
        """The rescaled gap that is a relative one of 1."""
        scale = self._primal * self._dual
        value = scale * float(self.data.c @ host(x))
        return (1 + 2 * abs(value + self.form.offset)) / scale

    @property
    def settled(self) -> bool:
        return self.proof is not None or (self.best is not None and self.best.error <= self.tol)

    def record(self, found: Candidate, margin: float = 1.0) -> float:
        self._keep(found)
        self._log(found.x, found.value, found.error, found.violation)
        if found.error <= margin * self.tol:
            raise Stop(Status.converged, "")
        return found.error

    def offer(self, x: Tensor | None, y: Tensor | None, margin: float = 1.0) -> None:
        """Rays that may be certificates."""
        A, cone, form = self.data.A, self.data.cone, self.form

        def outside(x: Array) -> Array:
            rows = A @ x
            rows[cone.zeros :] = host(cone.map(torch.relu, self.tensor(rows[cone.zeros :])))
            return rows

        rays = []
        with np.errstate(all="ignore"):
            if y is not None and _proves(
                host(y), self.data.b, A.T.dot, A.T if cone.linear else None
            ):
                rays.append(form.infeasibility(self._rows * host(y)))
            if x is not None and _proves(host(x), self.data.c, outside, A if cone.linear else None):
                rays.append(form.unboundedness(self._columns * host(x)))
        for ray in rays:
            if ray.error <= (self.proof.error if self.proof else CERTAIN):
                self.proof = ray
        if self.proof and self.proof.error <= CERTAIN * margin:
            raise Stop(self.proof.status, "")

    def _judge(self, x: Tensor, y: Tensor, tau: float) -> Candidate:
        with np.errstate(all="ignore"):
            own, theirs = self._columns * host(x), self._rows * host(y)
            return self.form.judge(own * (self._primal / tau), theirs * (self._dual / tau))

    def _keep(self, found: Candidate) -> None:
        if self.best is None or found.error <= self.best.error:
            self.best = found

    def _log(self, x: Array, value: float, error: float, violation: float) -> None:
        own = torch.from_numpy(x).to(self.form.problem.c.device)
        self.monitor.log(own, value, error, violation, self.iterations)

    def result(self, status: Status, message: str, method: str) -> Result:
        own, like, certificate = self.form.standard, self.form.problem.c, None
        best = self.best or self.form.judge(0 * own.c, 0 * own.b)
        if self.proof and status is not Status.converged:
            status, ray = self.proof.status, self.proof
            what = (
                "No point is feasible"
                if status is Status.infeasible
                else "The objective has no bound"
            )
            message = f"{what}: the certificate holds within {ray.error:.1e}."
            certificate = torch.from_numpy(ray.vector).to(like.device)
        elif best.error <= self.tol and status is not Status.infeasible:
            status = Status.converged
            message = f"The primal, dual and gap errors are within {self.tol:.3g}."
        value = {Status.infeasible: math.inf, Status.unbounded: -math.inf}.get(status)
        result = self.monitor.result(
            torch.from_numpy(best.x).to(like.device),
            best.value if value is None else self.form.sense * value,
            best.error,
            status,
            message,
            violation=best.violation,
            dual=torch.from_numpy(best.y).to(like),
            certificate=certificate,
            errors=best.errors,
            dimacs=best.dimacs or None,
        )
        return replace(result, method=method, nit=self.iterations)


def _proves(ray: Array, costs: Array, residual: Callable[[Array], Array], matrix: Any) -> bool:
    """Whether a ray is a certificate of the rescaled problem.

    A huge solution makes small residuals too, but by small terms, and not by terms that cancel.
    So with `matrix`, they must cancel, once the ray is rid of its negligible entries.
    """
    gain = -float(costs @ ray)
    if not (gain > 0 and largest(residual(ray)) <= 100 * CERTAIN * gain):
        return False
    if matrix is None:
        return True
    sizes, top = abs(matrix), largest(ray)
    cleaned = (ray * (abs(ray) > top * 0.1**digits) for digits in range(3, 15))
    return any(
        costs @ v < 0 and (abs(residual(v)) <= 1e-2 * (sizes @ abs(v))).all() for v in cleaned
    )


def _factors(data: Standard) -> tuple[Array, Array]:
    """A row that is a bound has no say in its variable's scale, and then gets unit length."""
    groups, counts = data.cone.groups(), np.diff(data.A.indptr)
    bounds = (counts == 1) & (np.bincount(groups)[groups] == 1)
    rows, columns = equilibrate(data.A, groups=np.where(bounds, -1, groups))
    first = data.A.indptr[:-1][bounds]
    rows[bounds] = 1 / np.abs(data.A.data[first] * columns[data.A.indices[first]])
    return rows, columns


def _typical(values: Array) -> float:
    """The geometric mean of the entries that are not zero, which a huge bound does not sway."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-12 * largest(sizes)]
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0
