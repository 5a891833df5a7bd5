"""What SOLNP+ finds out apart from its steps: units at the start, and curvature at the end."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations

import numpy as np
import torch

from torchopt2.core.vector import Array, host
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Slopes
from torchopt2.dfo.model import LocalModel
from torchopt2.dfo.moves import Moves
from torchopt2.linalg.spectrum import Direction, mixtures
from torchopt2.problems import probes
from torchopt2.problems.differences import FiniteDifferences
from torchopt2.problems.units import SMALL, ordinary_or_unit

_MOST_PAIRED = 6
_SPANNED = 0.05  # how far unit steps must reach into a direction to have measured it


def scale_limits(box: BlackBox, start: Evaluation) -> Array:
    """Return the most that each variable's scale should be, if the start has small entries.

    Such an entry may show a small unit, or be nearly zero by chance. It gets the change that would
    move some output as much as a relative change of a typical variable does.
    """
    x, sizes = start.x, np.full(len(start.x), np.inf)
    moving = box.free[x[box.free] != 0]
    if not (abs(x[moving]) < SMALL).any():
        return sizes
    steps = np.where(box.allowed(1.02 * x) == x, -0.02, 0.02) * x
    ends = box.at_all([x + steps * (np.arange(len(x)) == j) for j in moving])
    effects = np.array([abs((end if end.finite else start).values - start.values) for end in ends])
    for column in effects.T:
        if (felt := column > 0).any():
            fractions = (column[felt] / np.median(column[felt])).clip(max=1)
            sizes[moving[felt]] = np.minimum(sizes[moving[felt]], abs(x[moving[felt]]) / fractions)
    return sizes


def widths(box: BlackBox, start: Evaluation, scale: Array) -> Array:
    """Return the scales, lowered for large variables in which the function has narrow features.

    Such a feature looks like noise, until the steps of `FiniteDifferences` have found its width.
    """
    if not (large := scale > 1 / SMALL).any():
        return scale
    sides = (box.tensor(np.where(large, side, start.x)) for side in (box.lower, box.upper))
    differences = FiniteDifferences(box.layout, box.tensor(start.x), (next(sides), next(sides)))
    differences.jacobian(lambda x: box.at(x).values, start.x, start.values, box.eps)
    shortened = differences.steps < box.eps ** (1 / 3) * scale / 2
    return np.where(shortened, differences.steps / box.eps**0.25, scale)


def output_units(start: Evaluation, slopes: Slopes) -> Array:
    """Return units for the objective and the constraints, from their derivatives at the start."""
    sizes = np.maximum(np.linalg.norm(slopes.values, axis=1), abs(start.values) / 100)
    # One penalty price should not set the unit. Slopes that show as zero may be hidden by rounding.
    moduli = abs(slopes.values[0][slopes.values[0] != 0])
    sizes[0] = (
        np.median(moduli) if len(moduli) else slopes.rounding[0].min() * (start.values[0] != 0)
    )
    return host(ordinary_or_unit(torch.from_numpy(sizes), least=0.1))


def downhill(
    box: BlackBox,
    moves: Moves,
    model: LocalModel,
    y: Array,
    pairs: Sequence[tuple[Array, Array]],
    noise: float,
    margin: float,
) -> Evaluation | None:
    """Return a point that is lower by `margin` where the Lagrangian is flat or curves down.

    It costs an evaluation for each direction that keeps the active constraints and bounds and
    that the latest `pairs` have not measured, and while those are few, one for each two of them.
    """
    point, J = model.point, model.rows.J
    y = y * model.gradient.any()  # multipliers that only cancel each other hold nothing
    weights = np.r_[1, y]
    slope, x = model.gradient + y @ J, point.x[box.free]
    size = float(abs(model.gradient).max() + abs(model.hessian).max())
    at_bound = np.where(slope > 0, x <= box.lower[box.free], x >= box.upper[box.free])
    at_bound &= abs(slope) > 1e-4 * size
    active = J[(np.arange(len(y)) >= box.inequalities) | (y > 0)]
    active = active / np.linalg.norm(active, axis=1, keepdims=True).clip(1e-300)
    _, values, vectors = np.linalg.svd(np.vstack([active, np.eye(len(x))[at_bound], 0 * x]))
    basis = _unmeasured(vectors[int((values > 1e-6).sum()) :], pairs, weights)
    couples = list(combinations(range(len(basis)), 2)) if len(basis) <= _MOST_PAIRED else []
    if not 0 < len(basis) <= box.budget.max_evaluations - box.budget.evaluations - len(couples) - 8:
        return None

    def change(d: Array) -> tuple[Evaluation, float]:
        """Return the end of a step, and the Lagrangian's change beyond the first order."""
        end = moves.moved(point, d)
        if not end.finite:
            return end, 0.0
        return end, float(weights @ (end.values - point.values) - slope @ moves.between(point, end))

    h = min(0.1, max(1e-3, 100 * (noise / (size or 1.0)) ** 0.5))
    # A variable on a bound that does not hold it can move only one way.
    inward = (x <= box.lower[box.free]) * 1.0 - (x >= box.upper[box.free])
    basis = basis * np.where(basis @ inward < 0, -1, 1)[:, None]
    H = np.diag([change(h * d)[1] for d in basis])
    for i, j in couples:
        H[i, j] = H[j, i] = (change(h * (basis[i] + basis[j]))[1] - H[i, i] - H[j, j]) / 2
    values, vectors = np.linalg.eigh(H / h**2)
    least = max(20 * noise / h**2, 0.1 * h * abs(values).max(), 1e-6 * size)
    low = vectors.T[values <= least] @ basis
    directions = [(low[0], values[0])] if values[0] < -least else []
    mixed = mixtures(torch.from_numpy(x), torch.from_numpy(inward))
    directions += [(low @ vector.numpy() @ low, 0.0) for vector in mixed[::-1][: len(low)]]

    def lagrangian(end: Evaluation) -> float:
        """Points off a curved constraint count while they are near it for their distance."""
        length = min(1.0, float(np.linalg.norm(moves.between(point, end))))
        near = model.rows.distance(end.values[1:]) <= length**2 + model.rows.distance(
            point.values[1:]
        )
        return float(weights @ end.values) if near else math.inf

    return lowest_along(moves, point, lagrangian, directions, margin, J)


def _unmeasured(basis: Array, pairs: Sequence[tuple[Array, Array]], weights: Array) -> Array:
    """Return the part of a space in which the latest steps have not shown upward curvature.

    A run that ends at a saddle point has kept to a subspace, and its steps span only that.
    """
    latest = [(s, weights @ change) for s, change in pairs][-2 * len(basis) :]
    if not len(basis) or not latest:
        return basis
    S, Y = (
        np.array([pair[k] / np.linalg.norm(pair[0]) for pair in latest]) @ basis.T for k in (0, 1)
    )
    along = np.linalg.norm(S, axis=1) > 1 - _SPANNED**2  # the others measure the constraints too
    if not along.any():
        return basis
    left, values, right = np.linalg.svd(S[along])
    count = int((values > _SPANNED).sum())
    H = (left.T[:count] @ Y[along] / values[:count, None]) @ right[:count].T
    # What is not symmetric in it is error.
    convex = np.linalg.eigvalsh(H + H.T)[0] > np.linalg.norm(H - H.T, 2) + _SPANNED * abs(H).max()
    return right[count:] @ basis if convex else basis


def lowest_along(
    moves: Moves,
    point: Evaluation,
    measure: Callable[[Evaluation], float],
    directions: Iterable[tuple[Array, float]],
    margin: float,
    J: Array | None = None,
    far: bool = False,
) -> Evaluation | None:
    """Return a point whose `measure` is lower by `margin`, along directions with curvatures.

    With a Jacobian, each point that it does not allow is first moved back to the constraints.
    With `far`, the steps do not take the variables' scales for granted.
    """

    def visit(step: torch.Tensor) -> Evaluation:
        end = moves.moved(point, step.numpy())
        return (
            moves.corrected(end, J)
            if J is not None and end.finite and measure(end) == math.inf
            else end
        )

    def value(step: torch.Tensor) -> float:
        return measure(end) if (end := visit(step)).finite else math.inf

    given = [Direction(torch.from_numpy(d), float(curvature), far) for d, curvature in directions]
    if not given:
        return None
    sizes = torch.ones_like(given[0].vector)
    step, lowered = probes.lowest_along(value, measure(point), given, sizes, float(margin))
    return visit(step) if lowered else None


def is_kink(moves: Moves, model: LocalModel, deviations: Array) -> bool:
    """Whether an output that matters leaves its linear model in proportion to a short step, and not
    to the step's square. Differences along the axes can then be zero where there is a way down."""
    point, slopes = model.point, model.slopes
    d = np.random.default_rng(2).uniform(-1, 1, len(slopes.steps)) * np.maximum(
        1e-5, 10 * slopes.steps
    )
    d = moves.inward(point, d)
    least = 100 * (deviations + slopes.rounding @ abs(d))

    def departure(fraction: float) -> Array:
        end = moves.moved(point, fraction * d)
        linear = point.values + slopes.values @ moves.between(point, end)
        return abs(end.values - linear) if end.finite else 0 * linear

    far = departure(1.0)
    near = model.rows.excess(point.values[1:] + 1e3 * far[1:]) != 0
    matters = np.r_[True, (model.multipliers != 0) | near]
    suspects = matters & (far > least + 1e-3 * abs(slopes.values) @ abs(d))
    return bool(suspects.any() and (suspects & (departure(1 / 8) > far / 12)).any())
