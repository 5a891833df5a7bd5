"""Gradient steps of Barzilai and Borwein's sizes on a manifold, with a preconditioner if given."""

from __future__ import annotations

import math

from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.core.scalars import squared
from torchopt2.manifolds.problem import ManifoldSpace, Site


def barzilai_borwein(space: ManifoldSpace, site: Site, state: State) -> Site | None:
    """Take a step, with the two step sizes in turn and Zhang and Hager's nonmonotone search."""
    count = state["count"] = state.get("count", 0) + 1
    preconditioner = space.preconditioner(site)
    direction = site.gradient if preconditioner is None else preconditioner(site.gradient)
    length, slope = site.optimality, squared(site.optimality)
    if preconditioner is not None:
        length, slope = norm(direction) or length, float(direction.dot(site.gradient))
    size = min(state.get("rate", 0.1 / length), 10 / length)
    level = state.get("level", site.value) + space.problem.noise(site.value)
    for _ in range(30):
        following = space.visit(site, -size * direction)
        if following.finite and following.value <= level - 1e-4 * size * slope:
            change = following.gradient - site.gradient
            product = abs(float(direction.dot(change))) or math.inf
            if count % 2:
                rate = size * slope / product
            else:
                mapped = preconditioner(change) if preconditioner else change
                rate = size * product / (float(change.dot(mapped)) or 1.0)
            state["rate"] = rate if 0 < rate < math.inf else 2 * size
            state["level"] = level + max(0.15, 1 / (count + 1)) * (following.value - level)
            return following
        size /= 4
    return None
