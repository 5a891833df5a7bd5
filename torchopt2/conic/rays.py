"""Certificates of infeasibility and unboundedness, checked against the scale of the data.

A problem with a huge solution also has rays with small residuals. But theirs are small terms,
where a certificate's are terms that cancel. So each residual must be small beside its own terms.
A solver leaves noise in the entries that should be zero, and noise does not cancel, so the entries
that take part in a failing residual are set to zero first. What is left is the certificate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchopt2.conic.measure import Measure, largest
from torchopt2.core.vector import Array

CERTAIN = 1e-8
"""The relative error that a certificate may have."""
OUTWEIGHED = 0.1
"""Huge entries that gain nothing make any residual look small. So at a point of modest size, the
residual may be worth only this share of the gain."""
_ROUNDS = 50
_TINY = 1e-150


def least_gain(eps: float) -> float:
    """Return the share of its terms that a ray must gain, to be more than the data's rounding."""
    return max(1e-12, 2 * eps)


class Proof(NamedTuple):
    """A ray that gains 1, with its relative error and its largest residual."""

    vector: Array
    error: float
    residual: float


class Rays:
    """Turns approximate rays into certificates, or refuses them."""

    def __init__(self, measure: Measure, eps: float) -> None:
        self._measure, self._least = measure, least_gain(eps)

    def infeasibility(
        self, y: Array, complete: Callable[[Array], Array] | None = None
    ) -> Proof | None:
        """Return multipliers in the dual cone with Aᵀy = 0 and b·y = -1, if y is near such.

        `complete` derives the multipliers of the variables' bounds from those of the rows.
        """
        m = self._measure
        y, diagonal = m.rotated(y), m.is_diagonal()
        for _ in range(_ROUNDS):
            if not -(m.b @ y) > 0:
                break
            sizes, residual = m.spread(np.abs(y)), m.transposed @ y
            errors = np.abs(residual) / (m.transposed_sizes @ sizes + _TINY)
            if largest(errors) <= CERTAIN:
                if np.abs(residual) @ m.least_sizes > OUTWEIGHED * -(m.b @ y):
                    break
                outside = m.excess(y, sizes + _TINY, dual=True)[m.cone.zeros :]
                error = max(largest(errors), largest(outside))
                return _proof(m.rotated(y), m.b * y, error, residual, self._least)
            noise = diagonal & (m.sizes @ (errors > CERTAIN) > 0)
            y, before = y * (m.spread(1.0 - noise) > 0), y
            y = complete(y) if complete else y
            if np.array_equal(y, before):
                break
        return None

    def unboundedness(self, x: Array) -> Proof | None:
        """Return a direction with -Ax in the cone, Px = 0 and c·x = -1, if x is near one."""
        m = self._measure
        diagonal, equal = m.is_diagonal(), np.arange(len(m.b)) < m.cone.zeros
        bounded = diagonal & ~m.is_signed()
        for _ in range(_ROUNDS):
            if not -(m.c @ x) > 0:
                break
            scales, rows = m.spread(m.sizes @ np.abs(x)) + _TINY, -(m.A @ x)
            s, pull = rows / scales, 0 * x if m.P is None else m.P @ x
            bends = np.abs(pull) / (_TINY + (0 if m.P is None else m.quadratic_sizes @ np.abs(x)))
            failing = np.where(bounded, np.where(equal, np.abs(s), -s) > CERTAIN, np.abs(s) > 2)
            if not failing.any() and largest(bends) <= CERTAIN:
                outside = m.excess(rows, scales)
                if (error := max(largest(outside), largest(bends))) <= CERTAIN:
                    if np.abs(outside * scales) @ m.least_multipliers > OUTWEIGHED * -(m.c @ x):
                        break
                    return _proof(x, m.c * x, error, np.r_[outside * scales, pull], self._least)
                failing = np.abs(outside) > CERTAIN
            x, before = np.where((m.transposed_sizes @ failing > 0) | (bends > CERTAIN), 0, x), x
            if np.array_equal(x, before):
                break
        return None


def _proof(ray: Array, terms: Array, error: float, residual: Array, least: float) -> Proof | None:
    """Scale a ray to gain 1, or refuse it. A gain small beside its terms needs a smaller error."""
    gain, total = -float(terms.sum()), float(np.abs(terms).sum())
    if not gain > least * total:
        return None
    error *= max(1.0, 1e-4 * total / gain)
    return Proof(ray / gain, error, largest(residual) / gain) if error <= CERTAIN else None
