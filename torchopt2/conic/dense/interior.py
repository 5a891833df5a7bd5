"""Mehrotra's predictor-corrector method on the homogeneous embedding, for a batch of programs.

With slacks s, multipliers y, and τ and κ at least zero, the embedding asks for

    Px + Aᵀy + τc = 0,    Ax + s = τb,    κ + c·x + b·y + x·Px/τ = 0.

Then x/τ is a solution if τ > 0, and otherwise x or y is a certificate (Andersen and Ye, 1999).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.batched.driver import RUNNING, BatchDriver, Rows, among, mark
from torchopt2.conic.cones.nonnegative import NonnegativeScaling, boundary_rates
from torchopt2.conic.dense.data import Programs
from torchopt2.conic.dense.measure import StackedMeasure
from torchopt2.conic.termination import certificates
from torchopt2.conic.termination.measure import Floors
from torchopt2.core.result import Status
from torchopt2.linalg.stacks import Cholesky, diagonal, dots, most, shifted, times

_PATIENCE = 8
_MARGIN = 0.01  # of the tolerance: the last digits cost one iteration
_SHARP = 1e-11


class NewtonSystem:
    """Solves P·dx + Aᵀ·dy = r and A·dx - dy/w = q. The rows beyond the weights w are equalities."""

    def __init__(self, data: Programs, weights: Tensor) -> None:
        self._data, self._count = data, data.inequalities
        A, eps = data.A, torch.finfo(weights.dtype).eps
        # Adding the equalities' squares changes no solution, and makes the matrix definite.
        self._weights = torch.cat([weights, torch.ones_like(data.b[:, self._count :])], 1)
        matrix = torch.baddbmm(data.P, A.mT, A * self._weights[..., None])
        diagonal(matrix).mul_(1 + 20 * eps).add_(eps**0.75)
        self._factor = Cholesky(matrix)
        if (failed := self._factor.failed).any():
            self._factor = Cholesky(shifted(matrix, failed * diagonal(matrix) * eps**0.6))
        self._schur = None
        if A.shape[1] > self._count:
            half = self._factor.half(A[:, self._count :].mT)
            schur = half.mT @ half
            self._schur = Cholesky(shifted(schur, 1e3 * eps * diagonal(schur) + eps**2))

    def solve(self, r: Tensor, q: Tensor, refine: bool) -> tuple[Tensor, Tensor]:
        dx, dy = self._solve(r, q)
        if not refine:
            return dx, dy
        P, _, A, _, count = self._data
        left = q - times(A, dx)
        left[:, :count] += dy[:, :count] / self._weights[:, :count]
        more = self._solve(r - times(P, dx) - times(A.mT, dy), left)
        return dx + more[0], dy + more[1]

    def _solve(self, r: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        A, count = self._data.A, self._count
        dx = self._factor.solve(r + times(A.mT, self._weights * q))
        if self._schur is None:
            return dx, self._weights * (times(A, dx) - q)
        equal = self._schur.solve(times(A[:, count:], dx) - q[:, count:])
        dx = dx - self._factor.solve(times(A[:, count:].mT, equal))
        return dx, torch.cat([(self._weights * (times(A, dx) - q))[:, :count], equal], 1)


class BatchedInteriorPoint:
    """Solves chunks of a batch of rescaled programs, to the relative errors `tol`.

    Args:
        eps: The rounding unit of the user's data.
        sharp: Go on for as long as that helps, to tell active constraints from nearly active ones.
        watch: Is given x and y at the start and after each iteration.
    """

    def __init__(
        self,
        driver: BatchDriver,
        tol: float,
        eps: float,
        sharp: bool = False,
        watch: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        self._driver, self._tol, self._sharp, self._watch = driver, tol, sharp, watch
        self._eps = eps

    def solve(self, data: Programs, floors: Floors, broken: Tensor) -> Rows:
        """Return each problem's best "x" and "y" with their "errors", its certificates "ray" and
        "infeasibility", and its "code" and "nit". The `broken` ones end at once."""
        self._count = count = data.inequalities
        ones = data.c.new_ones((len(data.c), 1))
        s = dict(zip("PcAb", data[:4], strict=True)) | {"broken": broken, "unproductive": 0 * ones}
        x, y = NewtonSystem(data, ones.expand(-1, count)).solve(-data.c, data.b, False)
        # The last column holds τ among the multipliers, and κ among the slacks.
        s |= {
            "u": x,
            "equal": y[:, count:],
            "z": _interior(y[:, :count]),
            "s": _interior(-y[:, :count]),
        }
        s |= {
            "x": x,
            "y": y,
            "errors": math.inf * ones.expand(-1, 3),
            "ray": 0 * x,
            "infeasibility": 0 * y,
        }
        s |= floors._asdict() | {"least": math.inf * ones}
        return self._driver.run(
            s, self._check, self._advance, ("x", "y", "errors", "ray", "infeasibility")
        )

    def _data(self, s: Rows) -> Programs:
        return Programs(s["P"], s["c"], s["A"], s["b"], self._count)

    def _measure(self, s: Rows, chosen: Tensor | None = None) -> StackedMeasure:
        if chosen is not None:
            s = among({key: s[key] for key in (*"PcAb", *Floors._fields)}, chosen)
        return StackedMeasure(self._data(s), self._eps, Floors(*(s[key] for key in Floors._fields)))

    def _check(self, s: Rows) -> Tensor:
        tau, kappa = s["z"][:, -1:], s["s"][:, -1:]
        y = torch.cat([s["z"][:, :-1], s["equal"]], 1)
        mu = (s["z"] * s["s"]).mean(1, keepdim=True)
        s["unproductive"] = (s["unproductive"] + 1) * ~(mu < 0.9 * s["least"])
        s["least"] = s["least"].fmin(mu)
        codes = torch.full_like(mu[:, 0], RUNNING, dtype=torch.long)
        codes = mark(codes, s["broken"], Status.numerical_error)
        ended = (s["unproductive"] > _PATIENCE) | ~(mu > torch.finfo(mu.dtype).eps ** 2)

        # The errors cost as much as half an iteration, and cannot be small before μ is.
        due = (mu < 0.1 * self._tol * tau * tau) | ended
        x, dual = s["u"] / tau, y / tau
        if self._watch is not None:
            self._watch(x, dual)
        errors, chosen = math.inf + s["errors"], due[:, 0].nonzero()[:, 0]
        if 2 * len(chosen) > len(due):
            errors = self._measure(s).relative_errors(x, dual)[0].where(due, math.inf)
        elif len(chosen):
            errors[chosen] = self._measure(s, chosen).relative_errors(x[chosen], dual[chosen])[0]
        now, before = most(errors), most(s["errors"])
        better = (now <= before) & x.sum(1, keepdim=True).isfinite()
        was_solved, goal = before <= self._tol, _MARGIN * self._tol
        if self._sharp:
            was_solved, goal = was_solved & ~(now < before), min(goal, _SHARP)
        for key, new in (("x", x), ("y", dual), ("errors", errors)):
            s[key] = torch.where(better, new, s[key])
        best = most(s["errors"])
        codes = mark(codes, was_solved | (best <= goal), Status.converged)
        if (tau < 1e-4 * kappa).any():
            measure = self._measure(s)
            for key, status, certificate in (
                ("infeasibility", Status.infeasible, certificates.infeasibility(measure, y)),
                ("ray", Status.unbounded, certificates.unboundedness(measure, s["u"])),
            ):
                s[key], codes = certificate.vector, mark(codes, certificate.holds, status)
        codes = mark(codes, ended & (best <= self._tol), Status.converged)
        return mark(codes, ended, Status.stalled)

    def _advance(self, state: Rows) -> Rows:
        data, x, z, s = self._data(state), state["u"], state["z"], state["s"]
        (P, c, A, b, count), tau, kappa = data, z[:, -1:], s[:, -1:]
        y, Px = torch.cat([z[:, :-1], state["equal"]], 1), times(P, x)
        mu, curved = (z * s).mean(1, keepdim=True), dots(x, Px) / tau
        dual, primal = Px + times(A.mT, y) + tau * c, times(A, x) - tau * b
        primal[:, :count] += s[:, :-1]
        gap, slope = kappa + dots(c, x) + dots(b, y) + curved, c + 2 * Px / tau
        squares = NonnegativeScaling(s[:, :-1], z[:, :-1]).squares
        system = NewtonSystem(data, 1 / squares)
        refine = bool((mu < 1e-8).any())
        ray_x, ray_y = system.solve(-c, b, refine)
        # This is κ/τ + x·Px/τ² - slope·dx - b·dy along the ray, written as a sum of squares.
        apart = ray_x - x / tau
        pivot = kappa / tau + dots(apart, times(P, apart))
        pivot = pivot + dots(ray_y[:, :count].square(), squares)
        pivot = pivot.maximum(kappa / tau + curved / tau - dots(slope, ray_x) - dots(b, ray_y))

        def direction(
            fraction: Tensor | float, products: Tensor, refine: bool
        ) -> tuple[Tensor, ...]:
            """Return the step that takes a fraction off the residuals, and `products` off z·s."""
            q = -fraction * primal
            q[:, :count] += (products / z)[:, :-1]
            dx, dy = system.solve(-fraction * dual, q, refine)
            dtau = (fraction * gap - products[:, -1:] / tau + dots(slope, dx) + dots(b, dy)) / pivot
            dx, dy = dx.addcmul(ray_x, dtau), dy.addcmul(ray_y, dtau)
            dz = torch.cat([dy[:, :count], dtau], 1)
            ds = -products.addcmul(s, dz) / z
            return dx, dy[:, count:], dz, ds, boundary_rates(z, dz, s, ds)

        *_, dz, ds, steepest = direction(1.0, z * s, False)
        centring = (1 - 1 / steepest.clamp(min=1)) ** 3
        dx, dy, dz, ds, steepest = direction(1 - centring, z * s + dz * ds - centring * mu, refine)
        length = (1 - centring.clamp(1e-3, 1e-2)) / steepest.clamp(min=1)
        moves = {"u": dx, "equal": dy, "z": dz, "s": ds}
        return state | {key: state[key].addcmul(move, length) for key, move in moves.items()}


def _interior(values: Tensor) -> Tensor:
    """Return the rows shifted to be at least one, with a last column of ones."""
    values = values + (1 + most(-values)).clamp(min=0)
    return torch.cat([values, values.new_ones((len(values), 1))], 1)
