"""Certificates of infeasibility and unboundedness, checked against the scale of the data.

A problem with a huge solution also has rays with small residuals. But theirs are small terms,
where a certificate's are terms that cancel. So each residual must be small beside its own terms.
A solver leaves noise in the entries that should be zero, and noise does not cancel, so the entries
that take part in a failing residual are set to zero first. What is left is the certificate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torchopt2.conic.termination.arrays import Values, dots, largest
from torchopt2.conic.termination.measure import Measure
from torchopt2.core.scalars import maximum, where

CERTAIN = 1e-8
"""The relative error that a certificate may have."""
OUTWEIGHED = 0.1
"""Huge entries that improve nothing make any residual look small. So at a point of modest size, the
residual may be worth only this fraction of the improvement."""
_ROUNDS = 50


class Certificate(NamedTuple):
    """A ray along which the objective, or the dual's, improves by 1.

    Attributes:
        error: Its relative error, which is infinite if it was refused for another reason.
        residual: Its largest residual.
    """

    vector: Values
    error: Values
    residual: Values

    @property
    def holds(self) -> Values:
        return self.error <= CERTAIN


def infeasibility(
    m: Measure, y: Values, complete: Callable[[Values], Values] | None = None
) -> Certificate:
    """Return multipliers in the dual cone with Aᵀy = 0 and b·y = -1, which hold if y is near such.

    `complete` derives the multipliers of the variables' bounds from those of the rows.
    """
    cleaned, tiny = m.rotated(y), _tiny(m)
    for _ in range(_ROUNDS):
        y = cleaned
        sizes, residual = m.spread(abs(y)), m.transposed @ y
        errors = abs(residual) / (m.transposed_sizes @ sizes + tiny)
        if not (failing := (errors > CERTAIN) & (dots(m.b, y) < 0)).any():
            break
        cleaned = m.without_rows(y, m.sizes @ _numbers(m, failing) > 0)
        cleaned = complete(cleaned) if complete else cleaned
        if not (abs(cleaned - y) > 0).any():
            break
    error = largest(errors)
    if not failing.any():  # the multipliers of a batch are in their cone anyway
        outside = m.excess(y, sizes + tiny, dual=True)
        error = maximum(error, largest(m.xp.where(m.equalities, 0.0, outside)))
    worth = m.floors.least_constant * _total(m, residual, m.column_factors)
    certificate = _certificate(m, y, m.b, error, largest(residual), worth)
    return certificate._replace(vector=m.rotated(certificate.vector))


def unboundedness(m: Measure, x: Values) -> Certificate:
    """Return a direction with -Ax in the cone, Px = 0 and c·x = -1, which holds if x is near
    one."""
    cleaned, tiny = x, _tiny(m)
    for _ in range(_ROUNDS):
        x = cleaned
        scales, Px = m.spread(m.sizes @ abs(x)) + tiny, 0 * x if m.P is None else m.P @ x
        curving = abs(Px) / (tiny + (0 if m.P is None else m.quadratic_sizes @ abs(x)))
        outside = m.ray_excess(-(m.A @ x), scales)
        noise = (m.transposed_sizes @ _numbers(m, abs(outside) > CERTAIN) > 0) | (curving > CERTAIN)
        if not (noise := noise & (abs(x) > 0) & (dots(m.c, x) < 0)).any():
            break
        cleaned = m.xp.where(noise, 0.0, x)
    error, residual = maximum(largest(outside), largest(curving)), outside * scales
    worth = m.floors.least_cost * _total(m, residual, m.row_factors)
    return _certificate(m, x, m.c, error, maximum(largest(residual), largest(Px)), worth)


def _certificate(
    m: Measure, ray: Values, costs: Values, error: Values, residual: Values, worth: Values
) -> Certificate:
    """Scale a ray to an improvement of 1. One that is small beside its terms needs a smaller error,
    and must be more than the data's rounding."""
    improvement, terms = -dots(costs, ray), dots(abs(costs), abs(ray))
    real = (improvement > max(1e-12, 2 * m.eps) * terms) & (worth <= OUTWEIGHED * improvement)
    improvement = where(real, improvement, 1.0)
    error = where(real, error * maximum(1.0, 1e-4 * terms / improvement), math.inf)
    return Certificate(ray / improvement, error, residual / improvement)


def _total(m: Measure, residual: Values, factors: Values) -> Values:
    return dots(abs(residual), m.xp.ones_like(residual) if factors is None else factors)


def _numbers(m: Measure, flags: Values) -> Values:
    return m.xp.asarray(flags, dtype=m.c.dtype)


def _tiny(m: Measure) -> float:
    return float(m.xp.finfo(m.c.dtype).tiny) ** 0.5
