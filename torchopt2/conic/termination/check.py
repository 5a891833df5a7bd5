"""The rescaled problem that a solver works on, and the termination check of its iterates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.forms import Candidate, Form, Ray
from torchopt2.conic.rescale import Balance, ScaleFactors, Units, factors
from torchopt2.conic.result import ConicResult
from torchopt2.conic.termination.arrays import largest
from torchopt2.conic.termination.certificates import CERTAIN
from torchopt2.conic.termination.measure import SOLVED
from torchopt2.core.layout import Layout
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, from_host, host, hosts
from torchopt2.termination.budget import Limits
from torchopt2.termination.monitor import Monitor

_MOST_REFUSALS = 10
_PROVISIONAL_ITERATIONS = 2000


class Abandoned(Exception):
    """Ends a solver's attempt in favour of the next."""


class Termination:
    """Solvers report their points here. It keeps the best, and raises `Stop` at a status or a
    limit.

    Args:
        units: Those of an earlier problem with the same matrices. They are kept while they fit.

    Attributes:
        data: The standard form, rescaled.
        units: Those that the problem was first posed in.
        certificate: The best certificate so far.
        wants_multipliers: A callback's x comes from the multipliers, so `report` will not do.
        iterations: The count over all solvers so far, which they increase themselves.
    """

    def __init__(
        self, form: Form, limits: Limits, rescale: bool, spent: float, units: Units | None = None
    ) -> None:
        self.form, self.device = form, form.device
        self.monitor = Monitor(Layout(form.problem.c, "c"), limits, "solve", spent=spent)
        self.monitor.default_max_iter = 10**6
        self.tol, self.iterations = self.monitor.tol, 0
        self.wants_multipliers = form.dualized and self.monitor.calls_back
        self.best: Candidate | None = None
        self.certificate: Ray | None = None
        self._patience = math.inf
        self._rescale = self._may_balance = rescale
        self._holds: set[str] = set()
        self._squares = len(form.standard.cone.second_order_starts()) > 0
        self._balance, self._latest = Balance(form.standard), np.zeros(len(form.standard.c))
        self._unchecked: tuple[Tensor, Tensor, float] | None = None
        self._is_watched = self.monitor.calls_back or limits.progress
        self.units = self._pose(
            shrink=True, units=units if units and units.fit(form.standard) else None
        )

    def attempts(self) -> Iterator[None]:
        """Yield each time that `data` is posed anew, until there is a status.

        Cones that turn out lopsided are evened out. If shrinking loose rows and penalty columns
        fails, there may be no solution. The costs play no part in infeasibility, nor the right-hand
        side in unboundedness, so each is left out in turn. The last attempt shrinks nothing.
        """
        yield
        while not self.settled and self._is_uneven():
            self._balance.even_out(self._latest)
            self._pose(shrink=True)
            yield
        self._may_balance = False
        for side in ("primal", "dual", None) if self._speculative else ():
            if not self.settled and side not in self._holds:
                self._pose(shrink=side is not None, side=side)
                yield

    @property
    def provisional(self) -> bool:
        """Whether another attempt can follow, in which case a report may raise `Abandoned`."""
        return self._speculative or self._is_uneven()

    def _should_abandon(self) -> bool:
        """Whether this attempt's side is known to be feasible, or its time is up."""
        if self._side in self._holds:
            return True
        if self.iterations <= self._posed_at + _PROVISIONAL_ITERATIONS:
            return False
        lost = self.best is None or self.best.error > 1e-2
        return (lost and self._speculative) or self._is_uneven()

    def _is_uneven(self) -> bool:
        self.catch_up()
        return self._may_balance and self._balance.is_uneven(self._latest)

    def _pose(self, shrink: bool, side: str | None = None, units: Units | None = None) -> Units:
        """Set `data`. With a `side`, it asks only for a feasible point of that one."""
        self.catch_up()
        data = self._balance.data
        if side is not None:
            P = None if side == "primal" else data.P
            data = replace(data, b=data.b * (side != "dual"), c=data.c * (side != "primal"), P=P)
        if units is None:
            plain = ScaleFactors(np.ones(len(data.b)), np.ones(len(data.c)))
            units = Units(data, factors(data, shrink) if self._rescale else plain)
        self._rows, self._columns, self._primal, self._dual, shrunk = units.factors
        self.data = units.apply(data)
        self._speculative, self._side = shrunk or side is not None, side
        self._refusals, self._posed_at = 0, self.iterations
        return units

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def enter(self, x: Array, y: Array) -> tuple[Tensor, Tensor]:
        x, y = self.form.enter(x, y)
        y = self._balance.inward(y)
        return self.tensor(x / self._columns / self._primal), self.tensor(
            y / self._rows / self._dual
        )

    def check_time(self) -> None:
        self.monitor.budget.check_time()

    def remaining(self) -> int:
        return self.monitor.remaining(self.iterations)

    def observe(self, x: Tensor, y: Tensor, tau: float, kappa: float, margin: float = 1.0) -> float:
        """Check a point of the embedding, with y in its cone, and return its error.

        A solver whose digits come cheaply asks for a `margin` below the tolerance.
        """
        self._unchecked = None if tau > 0 else self._unchecked
        error = self.record(self._assess(x, y, tau), margin) if tau > 0 else math.inf
        if tau < kappa:
            self.offer(x, y, margin)
        self.monitor.check_limits(self.iterations)
        if not self.certificate and self._should_abandon():
            raise Abandoned
        return error

    def pass_over(
        self, x: Tensor, y: Tensor, tau: float, kappa: float, estimate: float, margin: float = 1.0
    ) -> float:
        """Do as `observe` for a point that is far from a solution, but log nothing and return the
        `estimate` of its error. It is checked after all if it turns out to be the last."""
        if self._is_watched or self._speculative:
            return self.observe(x, y, tau, kappa, margin)
        self._unchecked = x, y, tau
        if tau < kappa:
            self.offer(x, y, margin)
        self.monitor.check_limits(self.iterations)
        return estimate

    def catch_up(self) -> None:
        """Check the last point, if it was passed over."""
        if self._unchecked is not None:
            point, self._unchecked = self._unchecked, None
            self._keep(last := self._assess(*point))
            self._log(last.x, last.value, last.error, last.violation)

    def consider(self, x: Tensor, y: Tensor, last: bool = False) -> float:
        """Check a point that `report` has logged, and return its error. `last` raises nothing."""
        self._keep(candidate := self._assess(x, y, 1.0))
        if candidate.error <= self.tol and not last:
            raise Stop(Status.converged, "")
        return candidate.error

    def report(self, x: Tensor, estimate: float) -> None:
        """Log a point whose multipliers are expensive to form, with an estimate of its error."""
        form = self.form
        value = self._primal * self._dual * float(self.data.c @ host(x)) + form.offset
        variables = form.variables(self._columns * host(x) * self._primal)
        self._log(variables, form.sense * (-value if form.dualized else value), estimate, 0.0)
        self.monitor.check_limits(self.iterations)

    def gap_unit(self, x: Tensor) -> float:
        """Return the gap of the rescaled problem that amounts to a relative gap of 1 at x."""
        scale = self._primal * self._dual
        value = scale * float(self.data.c @ host(x))
        sizes = 2 * min(abs(value), abs(value + self.form.offset))
        return max(sizes, min(1.0, self.form.measure.least_objective)) / scale

    @property
    def settled(self) -> bool:
        return self.certificate is not None or (
            self.best is not None and self.best.error <= self.tol
        )

    def record(self, candidate: Candidate, margin: float = 1.0) -> float:
        self._keep(candidate)
        self._log(candidate.x, candidate.value, candidate.error, candidate.violation)
        if self._squares and candidate.error <= self.tol:
            # The square of a tiny number can lie below the objective's floor, and yet not be zero.
            size = (
                abs(candidate.value - self.form.problem.constant)
                / self.form.measure.least_objective
            )
            margin *= min(1.0, max(size, 1e-8))
            self._patience = min(self._patience, 2 * self.iterations + 20)
        if candidate.error <= (1.0 if self.iterations > self._patience else margin) * self.tol:
            raise Stop(Status.converged, "")
        return candidate.error

    def offer(self, x: Tensor | None, y: Tensor | None, margin: float = 1.0) -> None:
        """Check whether x or y is a certificate, and stop the solve once one is good enough."""
        A, P, cone, form = self.data.A, self.data.P, self.data.cone, self.form

        def outside(x: Array) -> Array:
            rows = A @ x
            rows[cone.zeros :] = host(cone.project(self.tensor(rows[cone.zeros :]), dual=True))
            return rows if P is None else np.r_[rows, P @ x]

        rays = []
        with np.errstate(all="ignore"):
            vectors = hosts(*(vector for vector in (x, y) if vector is not None))
            if y is not None and _is_promising(vectors[-1], self.data.b, A.T.dot):
                rays.append(form.infeasibility(self._balance.outward(self._rows * vectors[-1])))
            if x is not None and _is_promising(vectors[0], self.data.c, outside):
                rays.append(form.unboundedness(self._columns * vectors[0]))
        for ray in filter(None, rays):
            if self.certificate is None or ray.error <= self.certificate.error:
                self.certificate = ray
                self._patience = min(self._patience, 2 * self.iterations + 20)
        # In large units the residual itself cannot become small, so it gets only a while to.
        if self.certificate and (
            max(self.certificate.error, self.certificate.residual) <= CERTAIN * margin
            or self.iterations > self._patience
        ):
            raise Stop(self.certificate.status, "")
        self._refusals += len(rays)
        if (
            self._refusals > _MOST_REFUSALS
            and not (self.certificate or self._side)
            and self.provisional
        ):
            raise Abandoned

    def _assess(self, x: Tensor, y: Tensor, tau: float) -> Candidate:
        with np.errstate(all="ignore"):
            primal, dual = hosts(x, y)
            self._latest = self._columns * primal * (self._primal / tau)
            multipliers = self._balance.outward(self._rows * dual)
            return self.form.assess(self._latest, multipliers * (self._dual / tau))

    def _keep(self, candidate: Candidate) -> None:
        self._holds.update(
            side for side in ("primal", "dual") if candidate.errors[side] <= self.tol
        )
        if self.best is None or candidate.error <= self.best.error:
            self.best = candidate

    def _log(self, x: Array, value: float, error: float, violation: float) -> None:
        seen = self.monitor.calls_back  # otherwise the point need not travel
        point = from_host(x, self.form.problem.c.device) if seen else torch.from_numpy(x)
        self.monitor.log(point, value, error, violation, self.iterations)

    def result(self, status: Status, message: str, method: str) -> ConicResult:
        standard, like, certificate = self.form.standard, self.form.problem.c, None
        self.catch_up()
        best = self.best or self.form.assess(0 * standard.c, 0 * standard.b)
        if self.certificate and status is not Status.converged:
            status, ray = self.certificate.status, self.certificate
            what = (
                "No point is feasible"
                if status is Status.infeasible
                else "The objective has no bound"
            )
            message = f"{what}: the certificate holds within {ray.error:.1e}."
            certificate = from_host(ray.vector, like.device)
        elif best.error <= self.tol and status is not Status.infeasible:
            status = Status.converged
            message = SOLVED.format(tol=self.tol)
        value = {Status.infeasible: math.inf, Status.unbounded: -math.inf}.get(status)
        result = self.monitor.result(
            from_host(best.x, like.device),
            best.value if value is None else self.form.sense * value,
            best.error,
            status,
            message,
            violation=best.violation,
        )
        return ConicResult.of(
            result,
            method=method,
            nit=self.iterations,
            violated_row=best.violated_row,
            dual=torch.from_numpy(best.y).to(like),
            certificate=certificate,
            errors=best.errors,
            dimacs=best.dimacs or None,
            fun_error=best.uncertainty if value is None else None,
        )


def _is_promising(ray: Array, costs: Array, residual: Callable[[Array], Array]) -> bool:
    """Whether a ray of the rescaled problem is near enough a certificate to be worth the check."""
    improvement = -float(costs @ ray)
    return improvement > 0 and largest(residual(ray)) <= 100 * CERTAIN * max(
        improvement, largest(ray)
    )
