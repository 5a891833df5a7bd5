"""The multipliers of constraints that are to hold on average over minibatches.

A constraint c enters the loss with the weight y + unit·c̄/s, cut off at zero for an inequality. Here
c̄ is its recent mean and s its root mean square, so this is an augmented Lagrangian, or a PI
controller. The estimate y adds up unit·c/s, and so rests only where the mean of c is zero.

The unit is the size of y itself, and near zero a small part of the loss's spread over that of c. So
y finds its order of magnitude at a rate that has no units, and that nobody has to tune.

Time is counted by a clock that each step advances by its `lr` times its decay. So the multipliers
slow down with the steps, or they would run ahead of them and oscillate.

All this is a few operations on the numbers of one batch, so it is done on the host.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchopt2.core.vector import Array, Index

RATE = 0.01  # of y in one step, in units, at a violation of s
SHORT_RUN = 2000  # in a shorter run the rate is higher in proportion
FASTEST = 0.5  # the most that the rate is for one sight of a constraint, however rare
GAIN = 2.0  # of c̄, in the same units
SMALLEST_UNIT = 0.3  # of the loss's spread over the constraint's
LARGEST_FORCE = 1e3  # that a constraint may add to a batch's loss, in spreads of the loss
RECENT, LASTING = 0.9, 0.99  # the decays of the two kinds of running mean, in one step
SCALING = 0.97  # and that of the mean squares
FRESH = 0.1  # of the clock: the age up to which a value is reported as a violation
TINY = 1e-150


class Columns(NamedTuple):
    """What is kept of each constraint, as arrays.

    Attributes:
        estimate: y.
        force: The running mean of its weight. Noise and the cut at zero keep that above y.
        recent, lasting: Running means of the constraint.
        latest, seen_at: Its last value, and the clock at that step, or 0 for none.
        samples: How many steps have had it.
        error: The variance of `lasting`, over that of one value.
        presence, share: The sum of its parts in the batches so far, and their mean.
    """

    estimate: Array
    force: Array
    recent: Array
    lasting: Array
    latest: Array
    seen_at: Array
    samples: Array
    error: Array
    presence: Array
    share: Array


class Scales(NamedTuple):
    """The sizes of each constraint. Those with an index have the same units, and share theirs.

    Attributes:
        square, peak: The mean square while it was active, and the most that this has been.
        noise: Half the mean square of the changes between its values.
        steps: Those in which it was active.
    """

    square: Array
    peak: Array
    noise: Array
    steps: Array


class LossScale(NamedTuple):
    """The loss's running mean and variance over some steps, and the highest variance."""

    mean: float = 0.0
    variance: float = 0.0
    peak: float = 0.0
    steps: float = 0.0

    def after(self, loss: float) -> LossScale:
        weight, change = max(1 - LASTING, 1 / (self.steps + 1)), loss - self.mean
        variance = (1 - weight) * (self.variance + weight * change * change)
        return LossScale(
            self.mean + weight * change, variance, max(self.peak, variance), self.steps + 1
        )

    @property
    def spread(self) -> float:
        """The standard deviation, or the size of a constant loss. Until two steps have shown
        which it is, a constraint has no weight: any number would have the wrong units."""
        if self.steps < 2:
            return math.sqrt(TINY)
        return math.sqrt(self.variance) or math.sqrt(self.peak) or abs(self.mean) or 1.0


class Family:
    """The constraints of one name.

    Args:
        is_inequality: They are c <= 0, and not c == 0.
        is_indexed: An index tells which constraint each value is a sample of.

    Attributes:
        table, scales: A row for each of the `Columns` and of the `Scales`.
        batches: How many batches there have been since the first that had this name.
    """

    def __init__(self, is_inequality: bool, is_indexed: bool, size: int) -> None:
        self.is_inequality, self.is_indexed, self.batches = is_inequality, is_indexed, 0
        self.table = self._storage = np.zeros((len(Columns._fields), size))
        self.scales = np.zeros((len(Scales._fields), 1 if is_indexed else size))

    @property
    def multipliers(self) -> Array:
        """The multipliers of the constraints' means over all the data."""
        own = Columns(*self.table)
        return own.force * own.share * (own.estimate != 0)

    @property
    def violations(self) -> Array:
        """The recent mean of each constraint, as far as it is violated."""
        return self._excess(Columns(*self.table).recent) * self._is_fresh

    def weights(
        self, index: Index, values: Array, clock: float, loss: LossScale
    ) -> tuple[Index, Array]:
        """Return a batch's distinct constraints in order, and the weights of their values."""
        rows, _, means = _by_constraint(index, values)
        known = rows < self.table.shape[1]
        own = np.zeros((len(self.table), len(rows)))
        own[:, known] = self.table[:, rows[known]]
        columns = Columns(*own)
        recent = self._recent(columns, rows, means, clock)
        scales = self._scales_after(columns, rows, means, recent)
        return rows, self._weights(columns, recent, scales, loss)

    def learn(
        self, index: Index, values: Array, parts: Array, clock: float, rate: float, loss: LossScale
    ) -> bool:
        """Take in the values of a step, and return whether some estimate has run away.

        Args:
            parts: The part that each value has in its batch.
        """
        rows, places, means = _by_constraint(index, values)
        self._grow(int(rows[-1]) + 1)
        old = Columns(*self.table[:, rows])
        recent = self._recent(old, rows, means, clock)
        scales = self._scales_after(old, rows, means, recent)
        spread, unit = np.sqrt(scales.square + TINY), _smallest_unit(scales, loss)
        rates = np.minimum(rate * (clock - old.seen_at), FASTEST)
        # In these coordinates noise that has mean zero moves y neither up nor down.
        angle = np.arcsinh(old.estimate / unit) + np.clip(rates * means / spread, -1, 1)
        parts = np.bincount(places, parts).astype(float)
        most = (
            LARGEST_FORCE * (math.sqrt(loss.peak) or loss.spread) / (spread * np.minimum(parts, 1))
        )
        estimate = np.clip(unit * np.sinh(angle), 0 if self.is_inequality else -most, most)
        weight = _weight(LASTING, old, clock)
        lasting = _toward(old.lasting, means, weight)
        presence = old.presence + parts
        self.table[:, rows] = Columns(
            estimate,
            _toward(old.force, self._weights(old, recent, scales, loss), weight),
            recent,
            lasting,
            latest=means,
            seen_at=np.full(len(rows), clock),
            samples=old.samples + 1,
            error=(1 - weight) ** 2 * old.error + weight**2,
            presence=presence,
            share=presence / self.batches,
        )
        self.scales[:, slice(None) if self.is_indexed else rows] = np.array(scales)
        stuck = self._excess(recent) > 0.9 * np.abs(lasting)
        return loss.steps > 1 and bool((stuck & (np.abs(estimate) >= most)).any())

    def clear_violation(self) -> float:
        """Return the largest violation that neither noise nor a settling run explains, or 0."""
        own, scales = Columns(*self.table), Scales(*self.scales)
        # The parameters have moved on since an older value, which says nothing of the end.
        is_final = own.seen_at >= own.seen_at.max() - 1 / (1 - RECENT)
        excess = np.minimum(self.violations, self._excess(own.lasting)) * is_final
        deviations = 3 + math.sqrt(2 * math.log(len(excess)))
        allowed = deviations * np.sqrt(scales.noise * own.error) + 0.02 * np.sqrt(scales.peak)
        return float(excess.max(where=excess > allowed, initial=0.0))

    @property
    def _is_fresh(self) -> NDArray[np.bool_]:
        """Which constraints were seen late enough for their values to hold still."""
        seen_at = Columns(*self.table).seen_at
        return seen_at >= (1 - FRESH) * seen_at.max()

    def _weights(self, own: Columns, recent: Array, scales: Scales, loss: LossScale) -> Array:
        unit = np.hypot(own.estimate, _smallest_unit(scales, loss))
        weights = own.estimate + GAIN * unit * recent / np.sqrt(scales.square + TINY)
        return np.maximum(weights, 0) if self.is_inequality else weights

    def _recent(self, own: Columns, rows: Index, means: Array, clock: float) -> Array:
        """Return c̄. The less noise there is, the more it is the newest value."""
        scales = Scales(*(self.scales if self.is_indexed else self.scales[:, rows]))
        clean = 1 - np.minimum(1, np.sqrt(scales.noise / (scales.square + TINY)))
        return _toward(own.recent, means, np.maximum(clean, _weight(RECENT, own, clock)))

    def _excess(self, values: Array) -> Array:
        return np.maximum(values, 0) if self.is_inequality else np.abs(values)

    def _grow(self, size: int) -> None:
        if size > self._storage.shape[1]:
            self._storage = np.pad(self.table, ((0, 0), (0, 2 * size - self.table.shape[1])))
        self.table = self._storage[:, : max(size, self.table.shape[1])]

    def _scales_after(self, own: Columns, rows: Index, means: Array, recent: Array) -> Scales:
        """Return the scales of these constraints. One that has room to spare changes none."""
        active = 1.0 * ((own.estimate != 0) | (self._excess(means) + self._excess(recent) > 0))
        changes = (means - own.latest) ** 2 / 2 * (own.samples > 0)
        squares = means**2
        if self.is_indexed:
            old, count = Scales(*self.scales), max(active.sum(), 1.0)
            squares, changes = squares @ active / count, changes @ active / count
            active = active.max()
        else:
            old = Scales(*self.scales[:, rows])
        weight = active * np.maximum(1 - SCALING, 1 / (old.steps + 1))
        square = _toward(old.square, squares, weight)
        noise = _toward(old.noise, changes, weight)
        return Scales(square, np.maximum(old.peak, square), noise, old.steps + active)


def dual_rate(total_steps: int | None) -> float:
    """Return the rate of y."""
    return RATE * max(1.0, SHORT_RUN / (total_steps or SHORT_RUN))


def _smallest_unit(scales: Scales, loss: LossScale) -> Array:
    return SMALLEST_UNIT * loss.spread / np.sqrt(np.sqrt(scales.peak * scales.square) + TINY)


def _weight(decay: float, own: Columns, clock: float) -> Array:
    """Return the weight of a new value in a mean that decays with the steps."""
    return np.maximum(1 - decay ** (clock - own.seen_at), 1 / (own.samples + 1))


def _toward(old: Array, new: Array, weight: Array) -> Array:
    return old + weight * (new - old)


def _by_constraint(index: Index, values: Array) -> tuple[Index, Index, Array]:
    """Return the distinct constraints, the place of each value among them, and their means."""
    rows, places, counts = np.unique(index, return_inverse=True, return_counts=True)
    return rows, places, np.bincount(places, values) / counts
