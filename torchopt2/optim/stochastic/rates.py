"""The step sizes: a rate for each block, from the slopes along its two directions.

Those are the preconditioned gradient u and the momentum d. This batch had no part in d, so g·d is
free of its noise on average, and its sum over the steps estimates the reduction of the loss. The
noise of the steps lifts the loss in proportion to rate·|g·u|. So a rate rises until that is out of
proportion to the reduction, or until the steps are long beside the weights.

A block is the parameters of one group that got their first gradient at the same step. The sums are
kept for each tensor, and one whose own limit is far below its block's follows its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.closures.objective import Objective
from torchopt2.core import scalars
from torchopt2.core.scalars import Scalar
from torchopt2.core.vector import Space, working_dtype
from torchopt2.optim.stochastic import weights

FIRST_RATE = 0.03  # of the weights' size over √fan-in, which pretrained transformers bear
GROWTH = 6.0  # in one step a rate may double, and later grow by this over the steps so far
RELEASE = 0.97  # of a rate that is too high, in one step
NOISE = 8.0  # the most that rate·|g·u| may be, in estimated reductions, which noise makes too low
TOLERANCE = 2.0  # a tensor follows its block's rate up to this multiple of its own limit
NEGLIGIBLE = 1e-12  # of its block's slope: a tensor with less has only rounding for a gradient
WALK = 6.0  # the most that rate·√steps may be, in sizes of the weights
NORMALIZED_WALK = 0.5  # and the least, where the loss does not depend on that size
DEPTH = 1.5  # the most that rate·layers may be, in sizes of the weights
OVERSHOOT = 0.3  # of g·d, as a fraction of one update's slope. Pure oscillation gives 0.5
LIFT = 0.1  # of the reduction: a rate falls while the momentum would undo this much
LIFT_FROM = 0.25  # of the highest rate. Far below it, a trained model has little to undo
DESCENT = -0.02  # of g·d, as a fraction of the slope at full momentum
SLOPE_WEIGHT = 0.1  # of a batch in the running slopes
USUAL_SIZE = 0.02  # of weights that all start at zero
UNKNOWN_STEPS = 500  # a run of unknown length, with its decay, walks as far as one of this many
LONGEST_SPAN, SPAN_RAMP = 10.0, 0.7  # the momentum reaches back the second times √steps
AVERAGING = 3.0  # the average reaches back over about one part in this many of the run
EARLY_STEPS = 100
INTERVAL = 5  # steps between looks at the weights' size, and after the early ones between new rates

Column = Any
"""A number for each tensor. On a CPU it is a NumPy array, whose calls take a third of the time."""
_NUMPY = SimpleNamespace(where=np.where, minimum=np.minimum, maximum=np.maximum, log=np.log)
_TORCH = SimpleNamespace(
    where=torch.where, minimum=scalars.minimum, maximum=scalars.maximum, log=torch.log
)


class History(NamedTuple):
    """The columns of the table of rates. A parameter's row is the entry "slopes" of its state.

    Attributes:
        rate: The rate of the next step, on Adam's scale.
        floor: Only overshooting lowers the rate below this.
        descent_slope, inertia_slope: Running means of |g·u| and of g·d.
        reduction: The estimated reduction of the loss so far.
        peak, block_peak: The most that it has been, and that its sum over the block has.
        normalized: 1 if the loss does not depend on the size of most of the block's weights, as
            under BatchNorm, and otherwise 0.
        weight_size: The typical root mean square of the block's tensors, less what noise added.
        steps: The steps that have told anything.
        level_steps: Those that did not clearly go downhill. Only they are worth averaging.
    """

    rate: Column
    floor: Column
    descent_slope: Column
    inertia_slope: Column
    reduction: Column
    peak: Column
    block_peak: Column
    normalized: Column
    weight_size: Column
    steps: Column
    level_steps: Column


class Bracket(NamedTuple):
    """What measured curvature says of the highest rate."""

    least: float
    most: float


def momentum_span(options: dict[str, Any], count: Column, minimum: Any = min) -> Column:
    """Return 1/(1 - β) for step `count`.

    Early gradients soon go stale, so by default it rises. But a short span lets each batch's noise
    into d, which hides the reduction of the loss, and so holds the rates down.
    """
    if options["momentum"] is not None:
        return 1 / (1 - options["momentum"])
    return minimum(1 + SPAN_RAMP * count**0.5, LONGEST_SPAN)


def averages(options: dict[str, Any]) -> bool:
    """Return whether a run averages its iterates, because it has no end to decay towards."""
    return options["decay"] and options["total_steps"] is None


class Rates:
    """The table of the parameters that have a gradient. Their states' rows become views of it."""

    def __init__(
        self,
        params: Sequence[Tensor],
        groups: Sequence[dict[str, Any]],
        states: Sequence[dict[str, Any]],
        space: Space,
    ) -> None:
        self._params, self._groups, self._states = params, groups, states
        dtype = reduce(torch.promote_types, (working_dtype(p.dtype).to_real() for p in params))
        empty = torch.zeros(len(History._fields), dtype=dtype, device=space.device)
        self.table = torch.stack([state.get("slopes", empty).to(empty) for state in states])
        self._xp = _NUMPY if self.table.is_cpu else _TORCH
        self._columns = self.column(self.table).T
        self.history = History(*self._columns)
        self._tiny = torch.finfo(dtype).tiny

        self._is_matrix = self._constant([p.dim() > 1 for p in params])
        self._entries = self._constant([p.numel() for p in params])
        self._layers = max(1, sum(p.dim() > 1 for p in params))
        self._distinct = list({id(group): group for group in groups}.values())
        self._masks = [self._constant([g is own for g in groups]) for own in self._distinct]
        blocks = [(id(g), s.get("joined", 0)) for g, s in zip(groups, states, strict=True)]
        self._blocks = self._constant([[b == own for b in blocks] for own in dict.fromkeys(blocks)])

    def column(self, values: Tensor) -> Column:
        return values.numpy() if self._xp is _NUMPY else values

    def tensor(self, values: Column) -> Tensor:
        return torch.from_numpy(values) if self._xp is _NUMPY else values

    def start(self, objective: Objective, inherited: float) -> None:
        """Give a rate to the parameters that have none, and make all rows part of the states.

        Args:
            inherited: The rate of a parameter that has taken steps and has no row, or 0.
        """
        if new := [i for i, state in enumerate(self._states) if "slopes" not in state]:
            size = self._weight_size(weights.mean_squares(objective))
            size = self._xp.where(size > 0, size, USUAL_SIZE)
            fan_in = self._constant([max(1, p.shape[1:].numel()) for p in self._params])
            first = FIRST_RATE * size / self._geometric_mean(fan_in, self._entries) ** 0.5
            free = self._pooled(self._constant(weights.are_scale_free(objective)) * self._entries)
            normalized = 1.0 * (2 * free > self._pooled(self._entries))
            columns = (column[new].tolist() for column in (first, normalized, size))
            for i, rate, is_normalized, weight_size in zip(new, *columns, strict=True):
                steps = self._states[i]["step"]
                rate = (steps and inherited) or self._groups[i]["initial_rate"] or rate
                row = History(*[0] * len(History._fields))._replace(
                    rate=rate,
                    floor=rate,
                    normalized=is_normalized,
                    weight_size=weight_size,
                    steps=steps,
                    level_steps=steps,
                )
                self.table[i] = self.table.new_tensor(row)
        for state, row in zip(self._states, self.table, strict=True):
            state["slopes"] = row

    def per_group(self, value: Callable[[dict[str, Any]], float]) -> Scalar:
        """Return a number of each tensor's group, without a copy to the device."""
        values = [value(group) for group in self._distinct]
        if len(set(values)) == 1:
            return values[0]
        return sum(own * mask for own, mask in zip(values, self._masks, strict=True))

    def present(self, bracket: Bracket | None, warmup: int) -> Column:
        """Return the rates of this step, within what the groups and the curvature allow."""
        xp, history = self._xp, self.history
        rate = history.rate
        if bracket is not None:
            shares = rate / rate.max()
            rising = self._slope_ratio(history) < DESCENT
            least = bracket.least * self._warm(history.steps + 1, warmup) * shares
            rate = xp.minimum(xp.maximum(rate, least * rising), bracket.most * shares)
        return self._capped(rate)

    def slopes_by_entry(self) -> Tensor:
        """Return each tensor's running |g·u| over its number of entries."""
        return self.tensor(self.history.descent_slope / self._xp.maximum(self._entries, 1.0))

    def _capped(self, rate: Column) -> Column:
        return self._xp.minimum(rate, self.per_group(lambda group: group["max_rate"] or 1e30))

    def follow(
        self,
        rate: Column,
        slopes: Tensor,
        factor: Scalar,
        options: dict[str, Any],
        squares: Callable[[], Tensor],
        count: int,
        valid: Scalar,
    ) -> None:
        """Take in the slopes of a step, and choose the next rates.

        Args:
            rate: The rates of that step.
            slopes: A row of |g·u| and one of g·d.
            factor: What `lr` and the decay multiplied the step by.
            options: The optimizer's.
            squares: Gives the mean square of each parameter.
            count: The number of this step for the parameter that has taken fewest.
            valid: Whether the step was taken.
        """
        xp, old, (descent, inertia) = self._xp, self.history, self.column(slopes)
        with np.errstate(all="ignore"):
            steps, reduction = old.steps + 1, old.reduction - factor * inertia
            weight = xp.maximum(1 / steps, SLOPE_WEIGHT)
            new = old._replace(
                rate=rate,
                descent_slope=old.descent_slope + weight * (descent - old.descent_slope),
                inertia_slope=old.inertia_slope + weight * (inertia - old.inertia_slope),
                reduction=reduction,
                peak=xp.maximum(old.peak, reduction),
                block_peak=xp.maximum(old.block_peak, self._pooled(reduction)),
                steps=steps,
            )
            if count % INTERVAL == 0:
                new = self._with_weights(new, squares)
            if count <= EARLY_STEPS or count % INTERVAL == 0:
                interval = 1 if count <= EARLY_STEPS else INTERVAL
                new = new._replace(rate=self._next_rate(new, factor, interval, options))
            self._write(new, valid)

    def _with_weights(self, history: History, squares: Callable[[], Tensor]) -> History:
        """Return the history after an interval, in which descent may have grown the weights."""
        ratio, size = self._slope_ratio(history), history.weight_size
        downhill = ratio < DESCENT
        # Weights that grew by noise must not raise the limit on noise. So the size rises by no more
        # than the part of the last steps on which the gradients agreed.
        if self._xp is _TORCH or downhill.any():
            earned = size - INTERVAL * ratio * self._geometric_mean(history.rate, self._entries)
            grown = self._xp.minimum(earned, self._weight_size(squares()))
            size = self._xp.maximum(size, downhill * grown)
        level_steps = history.level_steps + INTERVAL * ~downhill
        return history._replace(weight_size=size, level_steps=level_steps)

    def _next_rate(
        self, history: History, factor: Scalar, interval: int, options: dict[str, Any]
    ) -> Column:
        """Return the rates, moved by a bounded factor towards their limits, for so many steps."""
        xp, rate = self._xp, history.rate
        span = momentum_span(options, history.steps, xp.minimum)
        # The momentum is still to bring `span` steps at its present slope.
        expected = history.reduction - factor * span * history.inertia_slope
        gained = xp.maximum(history.block_peak, self._pooled(expected))
        slope = self._pooled(history.descent_slope) + self._tiny
        own = xp.maximum(history.peak, expected) + NEGLIGIBLE * gained
        own = own / (history.descent_slope + NEGLIGIBLE * slope + self._tiny)
        noise = NOISE * xp.minimum(gained / slope, TOLERANCE * own)
        lowest, highest = self._by_size(history, options)
        if averages(options):
            span = xp.maximum(history.level_steps / AVERAGING, span)
        ratio = self._slope_ratio(history)
        overshoots = ratio * span > OVERSHOOT * factor
        # Noise in |g·u| hides an oscillation in a few sharp directions. Its cost shows it.
        costs = self._pooled(history.inertia_slope * span) > LIFT * gained
        costs = costs & (rate * self._warm(history.steps, options["warmup"]) > LIFT_FROM * highest)
        limit = xp.minimum(xp.maximum(noise, lowest), highest)
        least = xp.maximum(RELEASE**interval * rate, xp.minimum(rate, history.floor) * ~overshoots)
        # A late jump would come before its cost can show, unless the gradient hardly turns.
        growth = xp.minimum(interval * xp.maximum(GROWTH / history.steps, -ratio), 1.0)
        most = rate * (1 + growth * ~overshoots) * ~costs
        rate = xp.maximum(xp.minimum(limit, most), least)
        return xp.maximum(self._capped(rate), self._tiny)

    def _by_size(self, history: History, options: dict[str, Any]) -> tuple[Column, Column]:
        """Return the rates that the weights' size allows whatever the noise, and at most.

        Noise only grows normalized weights, which then lowers their effective rate. It adds up over
        the steps, and the changes that one step makes add up over the layers.
        """
        walk = 1 / math.sqrt(options["total_steps"] or UNKNOWN_STEPS)
        size = history.weight_size * self._warm(history.steps, options["warmup"])
        lowest = NORMALIZED_WALK * walk * size * history.normalized
        return lowest, min(WALK * walk, DEPTH / self._layers) * size

    def _slope_ratio(self, history: History) -> Column:
        """Return each block's slope along d, over what it would be if all gradients were alike."""
        full = self._pooled(history.rate * history.descent_slope)
        return self._pooled(history.inertia_slope) / (full + self._tiny)

    def _warm(self, steps: Column, warmup: int) -> Column:
        return self._xp.minimum(steps / max(1, warmup), 1.0)

    def _weight_size(self, squares: Tensor) -> Column:
        """Return the typical root mean square of each block's tensors, or 0 if all are zero.

        That is the geometric mean over the entries, but no more than that over the matrices, since
        one table of embeddings may hold most entries and be far larger than the rest. A block of
        gains and biases goes by the matrices of the others.
        """
        xp, sizes = self._xp, self.column(squares.to(self.table)) ** 0.5
        counted = (sizes > 0) & (sizes < math.inf)
        sizes, matrices = xp.where(counted, sizes, 1.0), counted * self._is_matrix
        of_entries = self._geometric_mean(sizes, counted * self._entries)
        of_all = math.e ** ((xp.log(sizes) * matrices).sum() / xp.maximum(matrices.sum(), 1.0))
        of_all = xp.where(matrices.sum() > 0, of_all, of_entries)
        own = xp.where(self._pooled(matrices) > 0, self._geometric_mean(sizes, matrices), of_all)
        # A block that is all zero, as new adapters or heads may be, goes by the others too.
        is_zero = self._pooled(counted * self._entries) == 0
        return xp.where(is_zero, own * (matrices.sum() > 0), xp.minimum(of_entries, own))

    def _geometric_mean(self, values: Column, counts: Column) -> Column:
        total = self._xp.maximum(self._pooled(counts), 1.0)
        return math.e ** (self._pooled(self._xp.log(values) * counts) / total)

    def _pooled(self, values: Column) -> Column:
        """Return the sum over each tensor's block."""
        return self._blocks @ values @ self._blocks

    def _write(self, history: History, valid: Scalar) -> None:
        """Write the rows, unless the step was skipped or a sum has overflowed."""
        if self._xp is _NUMPY:
            rows = np.array(history)
            if valid and math.isfinite(rows.sum()):
                self._columns[...] = rows
            return
        table = torch.stack(history, 1)
        torch.where(table.sum().isfinite() & valid, table, self.table, out=self.table)

    def _constant(self, values: Any) -> Column:
        return self.column(self.table.new_tensor(values))
