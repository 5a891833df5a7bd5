"""HDSDP: dual scaling, which iterates on the slack S = C - Σ xᵢAᵢ alone.

Newton's step ΔS for the barrier of weight μ implies multipliers X = μS⁻¹(S - ΔS)S⁻¹ that meet
their equations. Whenever ΔS is below S they are in the cone, and so bound the optimum. They are
formed only to be checked.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.conic.sdp.blocks import Blocks
from torchopt2.conic.sdp.normal import Equalities, Normal
from torchopt2.conic.sdp.schur import Schur
from torchopt2.conic.sdp.slack import RelativeSpectrum, Slack
from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import norm
from torchopt2.core.result import Status, Stop
from torchopt2.linalg.cg import conjugate_gradient

_TURNING = 1.5
_CEILING = 1e4  # for the slack, in sizes of C
_PATIENCE = 40
_SLOW_CUBES = 8e9
_DECIDED = (Status.converged, Status.infeasible, Status.unbounded)


@dataclass
class SlackPoint:
    """An iterate, with the factorization of its slack C - Σ xᵢAᵢ + shift·I."""

    x: Tensor
    shift: float
    slack: Slack


class DualBound(NamedTuple):
    """A Newton step that implies feasible multipliers, and their duality gap."""

    point: SlackPoint
    normal: Normal
    step: Tensor
    mu: float
    gap: float


class HDSDP:
    def __init__(self, termination: Termination, schur: Schur) -> None:
        data = termination.data
        self._termination, self._schur = termination, schur
        self._blocks, self._equalities = Blocks(data, termination.device), Equalities(termination)
        self._c = termination.tensor(data.c)
        self._origin = self._equalities.solution(termination.tensor(data.b[: data.cone.zeros]))
        self._C = self._blocks.spread(-self._origin, self._blocks.constant.clone())
        sums = self._blocks.each(lambda C: C.abs().sum(-1), self._C)
        self._scale = float(sums.max()) or 1.0
        traces = self._blocks.gather(self._blocks.shifted(torch.zeros_like(self._C), 1))
        self._trace_gradient = traces / (_CEILING * self._scale)
        self._bound: DualBound | None = None
        self._point: SlackPoint | None = None
        # How many products with the Schur matrix cost what its factorization does.
        factor = schur.cost + len(data.c) ** 3 / 2
        self._products = int(factor / (4 * self._blocks.cubes + 30 * len(data.c) ** 2 + 1e7))

    def run(self, start: Tensor | None) -> None:
        """Iterate until the termination stops it, or return if no step makes progress."""
        x = 0 * self._c if start is None else self._equalities.project(start - self._origin)
        try:
            point = self._inside(x) or self._embedding(x)
            if point is not None:
                self._reduce_potential(point)
        except torch.linalg.LinAlgError:
            pass
        except (Stop, KeyboardInterrupt) as stop:
            status = getattr(stop, "status", Status.interrupted)
            if status is not Status.iteration_limit and self._blocks.cubes > _SLOW_CUBES:
                self._bound = None  # its multipliers would take many seconds to form
            if status not in _DECIDED:
                self._assess(last=True)
            raise
        self._assess(last=True)

    def _at(self, x: Tensor, shift: float) -> SlackPoint | None:
        self._termination.check_time()
        matrices = self._blocks.shifted(self._blocks.spread(-x, self._C.clone()), shift)
        slack = Slack(self._blocks, matrices)
        return SlackPoint(x, shift, slack) if slack else None

    def _inside(self, x: Tensor) -> SlackPoint | None:
        """Return the point at x if its slack is positive definite by more than rounding."""
        return self._at(x, -1e-13 * self._scale) and self._at(x, 0.0)

    def _factor(self, point: SlackPoint) -> Normal:
        self._termination.check_time()
        inverses = self._blocks.split(point.slack.inverse)
        self._termination.check_time()
        M = self._schur.assemble(inverses)
        return Normal(M, self._equalities)

    def _embedding(self, x: Tensor) -> SlackPoint | None:
        """Newton steps on the homogeneous embedding, scaled back to τ = 1 after each, until the
        shift is gone or too small to matter. μ is high, so that the objective hardly counts, and
        centring steps follow a short one."""
        blocks, c, point, shift = self._blocks, self._c, None, self._scale
        while point is None and math.isfinite(shift := 2 * shift):
            point = self._at(x, shift)
        mu = 0.0
        for _ in range(5 * _PATIENCE):
            if point is None or point.shift <= 1e-2 * self._termination.tol * min(1.0, self._scale):
                return point
            self._report(point)
            self._termination.check_time()
            x, shift, P = point.x, point.shift, point.slack.inverse
            normal, a = self._factor(point), blocks.gather(P)
            self._termination.check_time()
            # With C = S + Σ xᵢAᵢ - shift·I, a change of τ needs no product but S⁻².
            r = shift * blocks.gather(blocks.each(lambda P: P @ P, P))
            first, second = shift * blocks.trace(P), shift**2 * float(P.dot(P))
            affine, centring, lifted = (normal.solve(-v) for v in (c, a, r))
            mu = mu or 100 * math.sqrt(max(-float(c.dot(affine)), 0)) or 1.0
            if blocks.degree + float(a.dot(centring)) - first - float(r.dot(centring)) < 0:
                self._offer_multipliers(point, centring)
            # The step is Δx = xΔτ + u, with ΔS = SΔτ - Σ uᵢAᵢ - (1 + Δτ)·shift·I. The multipliers'
            # equations make u linear in Δτ, and that of the gap then gives Δτ.
            base, rate = affine / mu + lifted + centring, affine / mu + lifted - centring
            weights, level = a - r + c / mu, blocks.degree + 1
            dtau = (level - second + float(weights.dot(base))) / (
                level - 2 * first + second - float(weights.dot(rate))
            )
            u = base + dtau * rate
            change = blocks.shifted(blocks.spread(-u), -(1 + dtau) * shift)
            self._termination.check_time()
            spectrum = point.slack.spectrum(change)
            lowest = min(spectrum.lowest + dtau, dtau)
            length = 1.0 if lowest > -0.95 else 0.8 / -lowest
            for _ in range(30):
                tau = 1 + length * dtau
                if following := self._at(x + u * (length / tau), shift * (1 - length) / tau):
                    break
                length *= 0.7
            self._termination.iterations += 1
            if following is None or length == 1:
                return following
            if point := self._inside(following.x):
                return point
            point = following
            if point.shift < 1e-3 * self._scale:  # there may be no interior, where X ~ μ/shift
                mu *= min(1.0, point.shift / shift)
            for _ in range(3 if length < 0.3 else 0):
                self._termination.iterations += 1
                step = self._factor(point).solve(self._barrier_descent(point) - c / mu)
                spectrum = self._spectrum(point, step)
                point = self._advance(point, step, spectrum)[0]
                if spectrum.highest < 1:
                    break
        return None

    def _reduce_potential(self, point: SlackPoint) -> None:
        """Lower c·x/μ - log det S, where μ is the weight that the point is most central for, over
        ρ. While the steps find no bound on the optimum, μ is held and ρ shrinks."""
        c, degree, termination = self._c, self._blocks.degree, self._termination
        mu, rho, waited, ready = 0.0, 3.0, 0, False
        least_error, failures = math.inf, 0
        while waited < 2 * _PATIENCE and failures < 3:
            normal, descent = self._factor(point), self._barrier_descent(point)
            affine, centring = normal.solve(-c), normal.solve(descent)
            size = -float(c.dot(affine))
            central = max(0.0, float(c.dot(centring)) / size) if size > 0 else 0.0
            if ready:
                enough = (
                    termination.tol * termination.gap_unit(self._origin + point.x) / (2 * degree)
                )
                aim = 1 / (central * rho) if central else mu / rho
                mu = min(mu, max(aim, min(mu / 2, enough)))
            elif self._bound is None:
                mu = max(mu, 1 / (1.5 * central + size**-0.5) if size > 0 else 1.0)
            step = affine / mu + centring
            spectrum = self._spectrum(point, step)
            if spectrum.highest > _TURNING and 0 < central * mu < 1:
                # Back along the line from this weight to the central one, to where it turns less.
                mu = 1 / (central + (1 / mu - central) * _TURNING / spectrum.highest)
                step = affine / mu + centring
                spectrum = self._spectrum(point, step)
            following, length = self._advance(point, step, spectrum)
            if bounded := spectrum.highest < 1:
                square, trace = (
                    float(step.dot(descent - v)) for v in (c / mu, self._trace_gradient)
                )
                gap = mu * max(degree - (1 - length) * trace - length * square, 1e-3 * degree)
                self._bound = DualBound(point, normal, step, mu, gap)
            termination.iterations += 1
            point, centred = self._correct(following, normal, mu)
            ready = bounded or (
                centred
                and mu * degree > termination.tol * termination.gap_unit(self._origin + point.x)
            )
            waited = 0 if ready else waited + 1
            if spectrum.highest < 0.5 or centred:
                rho = min(5, rho * 1.3)
            elif waited == 2:
                rho = max(2.0, rho / 1.3)
            if self._report(point) <= 0.8 * termination.tol and bounded:
                error = self._assess()
                failures = failures + (error > least_error / 1.5)
                least_error = min(least_error, error)
                if point.shift:
                    point = self._at(point.x, point.shift / 10) or point

    def _barrier_descent(self, point: SlackPoint) -> Tensor:
        """Return the barrier's negative gradient. A small cost on the trace of S keeps S bounded
        where the multipliers have no interior, and fades with μ."""
        return self._trace_gradient - self._blocks.gather(point.slack.inverse)

    def _spectrum(self, point: SlackPoint, step: Tensor) -> RelativeSpectrum:
        self._termination.check_time()
        return point.slack.spectrum(self._blocks.spread(-step))

    def _advance(
        self, point: SlackPoint, step: Tensor, spectrum: RelativeSpectrum | None = None
    ) -> tuple[SlackPoint, float]:
        """Move to the barrier's minimum along a Newton step, and return the length too. A step that
        also makes S grow much is rotating it, and stays further from the curved boundary."""
        spectrum = spectrum or self._spectrum(point, step)
        if spectrum.lowest >= -1e-6 * spectrum.highest:
            self._termination.offer(step, None)
        length = spectrum.length(0.65 if spectrum.highest > 1 else 0.85)
        for _ in range(30):
            if following := self._at(point.x + length * step, point.shift):
                return following, length
            length *= 0.7
        raise torch.linalg.LinAlgError("no step stays inside the cone")

    def _correct(self, point: SlackPoint, normal: Normal, mu: float) -> tuple[SlackPoint, bool]:
        """Take more steps on a factor that was expensive. Also return whether they centred x."""
        for _ in range(min(6, self._products // 20)):
            self._termination.check_time()
            gradient = self._barrier_descent(point) - self._c / mu
            step = self._by_cg(point, normal, gradient)
            point = self._advance(point, step)[0]
            if float(gradient.dot(step)) < 1:
                return point, True
        return point, False

    def _by_cg(self, point: SlackPoint, normal: Normal, v: Tensor) -> Tensor:
        """Solve with this point's Schur matrix by CG, preconditioned by an earlier factor."""
        blocks = self._blocks

        def apply(v: Tensor) -> Tensor:
            return blocks.gather(self._schur.sandwich(blocks, point.slack.inverse, v))

        v, most = self._equalities.project(v), self._products // 10
        return conjugate_gradient(apply, v, rtol=0.1, max_iter=most, precondition=normal.solve).x

    def _report(self, point: SlackPoint) -> float:
        termination, x, self._point = self._termination, self._origin + point.x, point
        if self._bound is None and norm(point.x) > _CEILING * self._scale:
            termination.offer(point.x, None)  # it may be running away along a ray
        error = self._bound.gap / termination.gap_unit(x) if self._bound else math.inf
        if termination.wants_multipliers:
            termination.observe(x, self._recovered(x), 1.0, 0.0)
        else:
            termination.report(x, error)
        return error

    def _multipliers(self, point: SlackPoint, step: Tensor) -> Tensor:
        """Return S⁻¹(S - ΔS)S⁻¹."""
        return self._schur.sandwich(self._blocks, point.slack.inverse, step).add_(
            point.slack.inverse
        )

    def _rows(self, X: Tensor, c: Tensor) -> Tensor:
        return torch.cat(
            [self._equalities.multipliers(-c - self._blocks.gather(X)), self._blocks.pack(X)]
        )

    def _offer_multipliers(self, point: SlackPoint, centring: Tensor) -> None:
        """Offer a centring step's multipliers as a ray, since they are orthogonal to each Aᵢ."""
        self._termination.offer(None, self._rows(self._multipliers(point, centring), 0 * self._c))

    def _assess(self, last: bool = False) -> float:
        if self._point is None:
            return math.inf
        x = self._origin + self._point.x
        return self._termination.consider(x, self._recovered(x), last)

    def _recovered(self, x: Tensor) -> Tensor:
        """Return the multipliers of the last bound, refined while rounding leaves a residual."""
        blocks, termination = self._blocks, self._termination
        if self._bound is None:
            return self._rows(torch.zeros_like(self._C), self._c)
        point, normal, step, mu, _ = self._bound
        X, size = self._multipliers(point, step).mul_(mu), math.inf
        wanted = (
            1e-2 * termination.tol * termination.gap_unit(x) / max(norm(x), termination.gap_unit(x))
        )
        for _ in range(4):
            left = self._equalities.project(-self._c - blocks.gather(X))
            if not wanted < norm(left) < size / 2:
                break
            size = norm(left)
            trial = self._schur.sandwich(blocks, point.slack.inverse, normal.solve(left)).add_(X)
            if norm(self._equalities.project(self._c + blocks.gather(trial))) < size:
                X = trial
        return self._rows(X, self._c)
