"""The small dense trust-region subproblem, solved exactly.

Each form minimizes the model m(a) = c·a + a·Qa/2 in the norm |a|² = a·Ga. When the columns
of D span a subspace, G = DᵀD makes |a| the length of the step Da. A basis in which G is the
identity and Q is diagonal reduces it to one equation in one multiplier. Directions
in the null space of G do not move the point and are left out.

The matrices have a handful of rows, so the work is done on the host in float64.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from torchopt2.core.vector import Array

_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class ModelMinimizer:
    """A minimizer a, which satisfies (Q + multiplier·G) a = -c on the range of G."""

    step: Array
    multiplier: float
    length: float
    decrease: float
    """The decrease m(0) - m(a) that the model predicts."""


class Diagonal:
    """A model in an orthonormal basis of its eigenvectors, with `curvatures` in ascending order."""

    def __init__(self, slopes: Array, curvatures: Array) -> None:
        self._slopes, self.curvatures = slopes, curvatures

    def solve(self, radius: float) -> ModelMinimizer:
        """Return the global minimizer subject to |a| <= radius.

        The radius may be infinite if the model is bounded below.
        """
        if not radius > 0:
            raise ValueError(f"radius must be above 0, got {radius!r}")
        floor = -float(self.curvatures.min(initial=0.0))
        # Measuring from the pole keeps full precision when the root lies next to it.
        gaps = self.curvatures + floor
        if math.isinf(radius):
            if floor > 0 or self._slopes[gaps == 0].any():
                raise ValueError("the model is unbounded below: give a finite radius")
            return self._solution(self._newton_point(gaps), 0.0)

        # No single coordinate may exceed the radius, which bounds the root from below.
        shift = float((np.abs(self._slopes) / radius - gaps).max(initial=0.0))
        point = self._newton_point(gaps + shift)
        length = math.hypot(*point)
        if shift == 0 and length <= radius:
            if floor > 0:  # The hard case: reach the boundary along the lowest eigenvector.
                point[0] = radius * math.sqrt(1 - (length / radius) ** 2)
            return self._solution(point, floor)

        # 1/|a| is concave in the shift, so Newton's method climbs to the root monotonically.
        for _ in range(100):
            if length <= radius * (1 + 4 * _EPS):
                break
            moving = point != 0
            poles = gaps[moving] + shift
            nearest = poles.min()  # factored out, since its reciprocal can overflow
            slope = np.sum((point[moving] / length) ** 2 * (nearest / poles))
            shift += float((length / radius - 1) * nearest / slope)
            point = self._newton_point(gaps + shift)
            length = math.hypot(*point)
        return self._solution(point * min(1.0, radius / length), floor + shift)

    def solve_regularized(self, regularization: float) -> ModelMinimizer:
        """Return the minimizer of m(a) + multiplier·|a|²/2.

        The multiplier is `regularization` plus the least shift that makes the model convex.
        """
        if not 0 < regularization < math.inf:
            raise ValueError(f"regularization must be finite and above 0, got {regularization!r}")
        floor = -float(self.curvatures.min(initial=0.0))
        point = self._newton_point(self.curvatures + floor + regularization)
        return self._solution(point, floor + regularization)

    def solve_cubic(self, weight: float) -> ModelMinimizer:
        """Return the global minimizer of m(a) + weight·|a|³/3."""
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be finite and above 0, got {weight!r}")
        floor = -float(self.curvatures.min(initial=0.0))
        gaps = self.curvatures + floor
        # It solves the trust-region problem whose radius is multiplier/weight. Bisect on the
        # logarithm of the multiplier's excess over the floor, which is at most `high`.
        high = math.sqrt(weight) * math.sqrt(math.hypot(*self._slopes))
        low = 1e-100 * high
        for _ in range(60 if high else 0):
            shift = math.sqrt(low) * math.sqrt(high)
            too_long = weight * math.hypot(*self._newton_point(gaps + shift)) > floor + shift
            low, high = (shift, high) if too_long else (low, shift)
        radius = (floor + high) / weight
        return self.solve(radius) if radius else self._solution(np.zeros_like(gaps), 0.0)

    def _newton_point(self, diagonal: Array) -> Array:
        point = np.zeros_like(diagonal)
        np.divide(-self._slopes, diagonal, out=point, where=diagonal > 0)
        return point

    def _solution(self, point: Array, multiplier: float) -> ModelMinimizer:
        decrease = -float(point @ (self._slopes + self.curvatures * point / 2))
        return ModelMinimizer(point, multiplier, math.hypot(*point), decrease)


class Subproblem(Diagonal):
    """A quadratic model, diagonalized once and then solved for any radius or regularization.

    Args:
        c: The linear term.
        Q: The curvature. It may be indefinite; only its symmetric part counts.
        G: The metric, positive semidefinite. The identity by default.
        rtol: With the columns scaled to unit length, eigenvalues of G below this fraction of the
            largest count as zero. Set it a little above the relative error of G's entries.
    """

    def __init__(
        self, c: ArrayLike, Q: ArrayLike, G: ArrayLike | None = None, *, rtol: float = 1e-13
    ) -> None:
        c, Q = np.asarray(c, dtype=np.float64), np.asarray(Q, dtype=np.float64)
        G = np.eye(c.size) if G is None else np.asarray(G, dtype=np.float64)
        if c.ndim != 1 or not Q.shape == G.shape == (c.size, c.size):
            raise ValueError(
                f"c must have shape (m,), Q and G (m, m); got {c.shape}, {Q.shape}, {G.shape}"
            )
        for name, value in (("c", c), ("Q", Q), ("G", G)):
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite")
        basis = _orthonormal_basis(G, rtol)
        curvatures, rotation = np.linalg.eigh(basis.T @ (Q + Q.T) @ basis / 2)
        self._basis = basis @ rotation
        self._metric = G
        super().__init__(self._basis.T @ c, curvatures)

    def absolute_curvature(self) -> Array:
        """Return Q with its eigenvalues in the G-norm replaced by their absolute values."""
        dual = self._metric @ self._basis
        return (dual * np.abs(self.curvatures)) @ dual.T

    def _solution(self, point: Array, multiplier: float) -> ModelMinimizer:
        return replace(super()._solution(point, multiplier), step=self._basis @ point)


def _orthonormal_basis(G: Array, rtol: float) -> Array:
    """Return columns B with BᵀGB = I that span the range of G."""
    lengths = np.sqrt(np.abs(np.diag(G)))
    # Unit columns first: a short direction is not a dependent one.
    scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(scale[:, None] * (G + G.T) / 2 * scale)
    if values.min(initial=0.0) < -max(math.sqrt(rtol), 1e-8):
        raise ValueError("G must be positive semidefinite")
    keep = values > rtol * values.max(initial=0.0)
    return scale[:, None] * vectors[:, keep] / np.sqrt(values[keep])
