"""The weight μ of the barrier. It falls as far as Newton's step can follow the central path."""

from __future__ import annotations

from torchopt2.optim.pdal.sparse.newton import Linearization, Variables
from torchopt2.optim.pdal.sparse.state import BarrierState

_LEAST, _SMALL = 1e-40, 1e-15
_FRACTIONS = [0.2 / 4**cuts for cuts in range(5)]
_LONG = 0.5  # the fraction of a step that must stay inside the bounds
_AHEAD = 1e-2  # the barrier's part of the objective stays above this fraction of what is left


def lowered(here: Linearization, step: Variables, state: BarrierState) -> Variables:
    """Lower μ if its problem is nearly solved, and return the step for the new one.

    The tests are in terms of the step, so they depend on no units. The step is affine in μ, and so
    one more solve gives it for all.
    """
    mu, count = state.barrier, len(step.gaps)
    if not count or mu <= _LEAST:
        return step
    worth = float((here.multipliers + here.multipliers_of(step)) @ here.residual)
    left = (abs(here.barrier_slope(step, mu) - worth) + abs(worth)) / (count * mu)
    if state.unproductive < 2 and (left > 1 or here.reach(step) < _LONG):
        return step
    affine = here.step(0.0)
    for fraction in _FRACTIONS:
        other = Variables(*(a + fraction * (b - a) for a, b in zip(affine, step, strict=True)))
        if fraction < _FRACTIONS[0] and (here.reach(other) < _LONG or fraction < _AHEAD * left):
            break
        best, state.barrier = other, fraction * mu
    state.filter, state.lowered, state.unproductive = (), True, 0
    return best


def corrected(here: Linearization, step: Variables, mu: float) -> Variables | None:
    """Return the step with Mehrotra's correction for the products d·z, unless that shortens it."""
    if not len(step.gaps):
        return None
    reach = here.reach(step)
    other = here.step(mu - reach * step.gaps * step.duals)
    return other if here.reach(other) >= reach else None


def still_holds(state: BarrierState, value: float, tol: float) -> bool:
    """Return whether the barrier keeps a point from the solution by a relative `tol`.

    Where the objective tends to zero, the gap always shows beside its `value`. Then x must have
    come to rest, since the start may have been on quite another scale.
    """
    shows = float(state.gaps.dot(state.duals)) / state.objective_scale > tol * abs(value)
    rests = state.barrier <= _SMALL and state.relative_step <= tol**0.5
    return shows and not rests and state.barrier > _LEAST
