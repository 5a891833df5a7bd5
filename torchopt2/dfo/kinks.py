"""Getting past kinks, such as those of `min`, `max` and `abs`, by a proximal bundle method.

One gradient cannot describe a kink. So the objective and each inequality are modelled by the
largest of several cuts, which are their linearizations at points nearby. A step that fails adds
the cuts that it lacked.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import compress

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Differences, Slopes
from torchopt2.dfo.estimates import Estimate, infeasibility_of
from torchopt2.dfo.moves import Moves
from torchopt2.dfo.subproblem import LinearizedConstraints


@dataclass(eq=False)
class Cut:
    """The linearization of one output at a sample, and the last iteration that leant on it."""

    output: int
    sample: Evaluation
    slope: Array
    used: int = -(10**9)


class Bundle:
    """The method. If `unit_free`, residuals are in the variables divided by their `scale`.

    Attributes:
        is_smooth: Whether it ended because many steps in a row needed no cut but the latest.
    """

    def __init__(
        self, box: BlackBox, moves: Moves, differences: Differences, scale: Array, unit_free: bool
    ) -> None:
        self._box, self._moves, self._scale = box, moves, scale[box.free]
        self._differences, self._unit_free = copy(differences), unit_free
        self._differences.central = False
        self.is_smooth, self._locality = False, 1e-2
        self._residual: tuple[Array, Array]
        self._random = np.random.default_rng(3)

    def iterates(self, point: Evaluation, slopes: Slopes) -> Iterator[Estimate]:
        """Yield the estimate of each iteration, from a point that has these `slopes`."""
        self._slopes = slopes
        # A wrong cut may block all progress, until the bundle is dropped.
        for _ in range(2):
            for estimate in self._descent(point):
                yield estimate
            if self.is_smooth:
                return
            point = estimate.sample

    def _descent(self, point: Evaluation) -> Iterator[Estimate]:
        """Iterate from an empty bundle, until many iterations in a row make no progress."""
        size, latest = len(self._scale), self._cuts(point)
        lengths = abs(self._slopes.values).sum(1)
        cuts, stiffness = latest, abs(latest[0].slope).max() or 1.0
        # The prices of violations in an exact penalty. They never fall, and so cannot cycle.
        prices = lengths[0] / np.maximum(lengths[1:], abs(point.values[1:])).clip(1e-8)
        count, unproductive, plain, lowest = 0, 0, 0, np.inf
        while unproductive < 3 * size + 15 and not self.is_smooth:
            count, unproductive = count + 1, unproductive + 1
            d, predicted, cut_weights, levels = self._step(point, cuts, stiffness)
            yield (estimate := self._estimate(point, cuts, cut_weights, levels))
            if estimate.relative < lowest / 4:
                lowest, unproductive = estimate.relative, 0
            if lowest < 1e-3:  # far cuts speed the way, and near ones prove the end
                self._locality = 0.1
            for cut in compress(cuts, cut_weights):
                cut.used = count
            alone = all(cut.sample is latest[0].sample for cut in compress(cuts, cut_weights))
            prices = np.maximum(prices, 2 * abs(estimate.multipliers))
            if not (trial := self._moves.moved(point, d)).finite:
                stiffness *= 10
                continue
            before, after = (prices @ abs(self._box.excess(s.values[1:])) for s in (point, trial))
            expected = predicted + before
            actual = point.values[0] - trial.values[0] + before - after
            recent = (c for c in cuts if count - c.used < 2 * size + 5 and c not in latest)
            cuts, new = self._one_sided(recent), self._cuts(trial)
            if actual > max(0.1 * expected, 0):
                prices *= 3 if after > before + 0.1 * abs(predicted) else 1
                unproductive = (
                    0 if actual > 100 * self._differences.deviations(point)[0] else unproductive
                )
                cuts += self._one_sided(cut for cut in latest if cut.used == count)
                point, latest, plain = trial, new, plain + 1 if alone else 0
                stiffness /= 3 if actual > 0.7 * expected else 1
            else:
                cuts, plain = cuts + self._one_sided(new), 0
                stiffness *= 1.5 if actual < -3 * expected else 1
            cuts, self.is_smooth = cuts + latest, plain > size + 2

    def lower(self, estimate: Estimate, least: float) -> Evaluation | None:
        """Return a point that is lower by `least` and no less feasible, if a few rays hold one.

        A steep kink makes any slope beside it look negligible, so this tests a solution.
        """
        point, (left, terms) = estimate.sample, self._residual
        axes = np.diag(-np.sign(left))[abs(left) > terms / 2]
        for ray in (-left / (abs(left).max() or 1.0), *axes):
            best = point
            for length in 10.0 ** np.arange(-3, 13):
                trial = self._moves.moved(point, length * ray)
                if not (trial.violation <= point.violation and trial.values[0] < best.values[0]):
                    break
                best = trial
            if best.values[0] < point.values[0] - least:
                return best
        return None

    def _one_sided(self, cuts: Iterable[Cut]) -> list[Cut]:
        """Leave out the cuts of equalities, which would contradict each other."""
        return [cut for cut in cuts if cut.output <= self._box.inequalities]

    def _cuts(self, point: Evaluation) -> list[Cut]:
        """Linearize all outputs just beside a point, since steps often end exactly on a kink."""
        moves, differences, size = self._moves, self._differences, len(self._scale)
        for _ in range(4):
            last = self._slopes
            offset = np.minimum(300 * last.steps, 3e-2) * self._random.uniform(-1, 1, size)
            beside = moves.moved(point, moves.inward(point, offset))
            beside = beside if beside.finite else point
            curvature = np.full(size, abs(last.values[0]).max())
            self._slopes = differences.slopes(beside, np.r_[1, 0 * point.values[1:]], curvature)
            if self._is_smooth_near(beside):
                break
        return [Cut(j, beside, slope) for j, slope in enumerate(self._slopes.values)]

    def _is_smooth_near(self, sample: Evaluation) -> bool:
        """Whether the differences predict one more point. Across a kink they make a wrong cut."""
        slopes = self._slopes
        end = self._moves.moved(sample, -slopes.steps * self._random.uniform(0.5, 1))
        d = self._moves.between(sample, end)
        allowed = (10 * slopes.rounding + 1e-3 * abs(slopes.values)) @ abs(d)
        error = abs(end.values - sample.values - slopes.values @ d) if end.finite else 0
        return bool((error <= allowed).all())

    def _step(
        self, point: Evaluation, cuts: list[Cut], stiffness: float
    ) -> tuple[Array, float, Array, Array]:
        """Minimize the model plus `stiffness`·|d|²/2. Return d, the objective's predicted
        reduction, and for each cut its multiplier and its level at the point."""
        outputs, G = np.array([c.output for c in cuts]), np.array([c.slope for c in cuts])
        offsets = np.array([self._moves.between(cut.sample, point) for cut in cuts])
        values = point.values[outputs]
        linear = np.array([cut.sample.values[cut.output] for cut in cuts]) + (G * offsets).sum(1)
        # A cut counts for less the worse it fits here, and the further away it was made.
        distance = self._locality * abs(G).max(1) * np.square(offsets).sum(1)
        one_sided, objective = outputs <= self._box.inequalities, outputs == 0
        levels = np.where(objective, 0, values)
        levels -= one_sided * np.maximum(abs(values - linear), distance)
        # One more variable lies above the objective's cuts.
        unit = 2 * abs(G[objective]).sum(1).max() or 1.0
        low, high = self._moves.room(point)
        rows = LinearizedConstraints(
            np.c_[G, -unit * objective], one_sided.sum(), np.r_[low, -np.inf], np.r_[high, np.inf]
        )
        step = rows.solve(
            np.r_[np.zeros(len(low)), unit], stiffness * np.eye(len(low) + 1), levels, 1e6
        )
        d, cut_weights = step.d[:-1], step.multipliers / (step.multipliers[objective].sum() or 1.0)
        return d, -float((levels + G @ d)[objective].max()), cut_weights, levels

    def _estimate(
        self, point: Evaluation, cuts: list[Cut], cut_weights: Array, levels: Array
    ) -> Estimate:
        """Measure a point by the combination of cuts that its step has found."""
        box, G = self._box, np.array([cut.slope for cut in cuts])
        left, terms = self._residual = cut_weights @ G, abs(cut_weights) @ abs(G)
        low, high = self._moves.room(point)
        room = np.where(left > 0, -low, high)
        slack, gradient = float(abs(cut_weights) @ abs(levels)), abs(left) * room.clip(max=1)
        level = float(terms.max()) + 1e-300
        relative = max(float((gradient / (terms + 0.1 * level)).max()), slack / level)
        weights = np.zeros(len(point.values))
        np.add.at(weights, [cut.output for cut in cuts], cut_weights)
        of_bounds = np.zeros(len(point.x))
        of_bounds[box.free] = np.where(room < 1, -left / self._scale, 0)
        given = max(slack, (abs(left) / self._scale * (room * self._scale).clip(max=1)).max())
        optimality = max(given * np.ravel(box.output_units)[0], box.as_given(point).violation)
        residual = max(slack, gradient.max()) if self._unit_free else given
        J = self._slopes.values[1:] / self._scale
        errors = relative, 0.0, infeasibility_of(box, point, J, self._scale)
        return Estimate(point, weights[1:], of_bounds, residual, 0.0, optimality, *errors)
