"""One step on a minibatch. With u the preconditioned descent direction and β the momentum:

    d ← (1 - c)·d + c·rate·u,        x ← x + lr·decay·(β·d + (1 - β)·rate·u)

In a run of known length c = 1 - β, and the step is Nesterov's. In one of unknown length c falls as
1/step, so that d is the change in an average of the iterates that reaches ever further back. The
parameters then are mostly that average. Schedule-free methods (Defazio et al. 2024) take their
gradients at such a point, and switch to the average itself for testing. Here nothing is switched.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.closures.objective import Objective
from torchopt2.core.ranks import Ranks
from torchopt2.core.scalars import (
    Scalar,
    deferred,
    is_finite,
    maximum,
    quotient,
    to_device,
    where,
)
from torchopt2.core.vector import Vector
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.stochastic.buckets import Bucket, SparseBucket
from torchopt2.optim.stochastic.plan import Plan
from torchopt2.optim.stochastic.preconditioners import diagonal, whitening
from torchopt2.optim.stochastic.rates import AVERAGING, Bracket, averages, momentum_span
from torchopt2.optim.stochastic.rounding import Rounder
from torchopt2.optim.stochastic.weights import mean_squares

OUTLIER = 5.0  # a gradient is shortened to this multiple of the running root mean square


class Taken(NamedTuple):
    """A step's highest rate, its factors of u and of the previous d, and its length."""

    rate: Scalar
    step_sizes: tuple[Scalar, Scalar]
    length: Scalar


class Step:
    """Nothing is written before `take`.

    Args:
        groups, states: Those of each of the objective's parameters.
        options: The optimizer's.
        factors: For each parameter, its `lr` times the built-in decay.
        on_device: The step is to read nothing, so its scalars are tensors.

    Attributes:
        number: The number of this step, from 1.
        valid: The loss and the gradient are finite. If not, the step changes nothing.
        bracket: What curvature says of the rates, if it was measured.
    """

    def __init__(
        self,
        objective: Objective,
        groups: Sequence[dict[str, Any]],
        states: Sequence[dict[str, Any]],
        plan: Plan,
        options: dict[str, Any],
        factors: Sequence[float],
        on_device: bool,
    ) -> None:
        self.objective, self.states, self.options = objective, states, options
        self.groups, self._plan, self.factors = groups, plan, factors
        self.number: int = options["step"] + 1
        self.bracket: Bracket | None = None
        self.rounder = Rounder(self.number)
        value, norm = objective.scalars(read=not on_device)
        self.valid: Scalar = is_finite(value + norm) if on_device else True
        self._tells: Scalar = self.valid & (norm > 0)

        usual, square = options["memory"]["mean_square"], norm * norm / max(1, plan.entries)
        if on_device:
            usual = to_device(usual, objective.space.device)
        # Parameters that join bring gradients of a size that nothing has foretold.
        is_outlier = (square > OUTLIER**2 * usual) & (usual > 0) & all(s["step"] for s in states)
        self._scale = where(is_outlier, OUTLIER * quotient(usual, square) ** 0.5, 1.0)
        change = diagonal.average_weight(self.number) * (square * self._scale**2 - usual)
        self._mean_square = where(self.valid, usual + change, usual)

        self._gradients = list(objective.compact.tensors)
        self._buckets = list(plan.buckets)
        for stack in plan.sparse:
            (i,) = stack.members
            self._buckets.append(
                SparseBucket(stack, objective.rows[i], states[i], self._gradients[i])
            )
        for i in objective.rows.keys() - {stack.members[0] for stack in plan.sparse}:
            self._gradients[i] = objective.gradient.tensors[i]

    def rates(self) -> Tensor:
        """Return the rate of each parameter."""
        rates = self._plan.rates
        return rates.tensor(rates.present(self.bracket, self.options["warmup"]))

    @property
    def gradient_size(self) -> Scalar:
        """The running root mean square of the gradient's entries, or 1 if that is zero."""
        return where(self._mean_square > 0, self._mean_square, 1.0) ** 0.5

    def gradient_sizes(self) -> Tensor:
        """Return the typical size of each parameter's gradient entries, from its slopes."""
        return self._plan.rates.slopes_by_entry()

    def shift_gradient(self, terms: dict[int, Tensor]) -> None:
        """Add to some parameters' gradients those of a term that is to be minimized."""
        for sign in (1, -1):
            if own := [i for i in terms if self.groups[i]["maximize"] == (sign < 0)]:
                gradients, added = [self._gradients[i] for i in own], [terms[i] for i in own]
                sums = torch._foreach_add(gradients, added, alpha=sign)
                for i, total in zip(own, sums, strict=True):
                    self._gradients[i] = total

    def step_sizes(self, rate: Scalar) -> tuple[Scalar, Scalar]:
        """Return the factors of u and of the previous d in the step, at a rate."""
        beta, newest = self._momentum(0)
        return (1 - beta + beta * newest) * rate, beta * (1 - newest)

    def descent(self, rates: Tensor) -> Vector:
        """Return u, with each parameter's part times its entry of `rates`."""
        descent = self.objective.gradient.scaled(0.0)
        for bucket in self._with_rates(rates):
            self._precondition(bucket, learn=False)
            bucket.scale_step()
            bucket.add_to(descent.tensors, 1.0, self.rounder)
            bucket.discard()
        return descent

    def take(self, sharers: Ranks, fraction: float = 1.0, record: Vector | None = None) -> Taken:
        """Update the preconditioners, the momentum, the parameters and the rates.

        Args:
            sharers: The processes that have the same statistics, and share the work on them.
            fraction: The part of the step, and of the new momentum, to keep.
            record: A vector to which the step is added too.
        """
        objective, options, valid = self.objective, self.options, self.valid
        self._update_preconditioners(sharers)
        rates, weights, squares = self.rates(), objective.point.tensors, []
        with objective.moving() as target:
            for bucket in self._with_rates(rates):
                i = bucket.members[0]
                beta, newest = self._momentum(i)
                self._precondition(bucket, learn=True)
                bucket.measure_slopes()
                bucket.scale_step()
                step, direction = bucket.step, bucket.direction
                direction.lerp_(step, _weight(valid, newest, step))
                step.lerp_(direction, _weight(valid, beta, step))
                if fraction != 1:
                    torch._foreach_mul_([step, direction], fraction)
                bucket.store(self.rounder)
                squares.append(deferred(step.dot(step)) * objective.space.shards[i])
                if record is not None:
                    bucket.add_to(record.tensors, self.factors[i], self.rounder)
                self._decay(bucket, weights)
                bucket.add_to(target.tensors, self.factors[i], self.rounder)
        torch.clear_autocast_cache()
        top = deferred(rates.max())
        descent, inertia = self.step_sizes(top)
        length = self._follow(rates, squares) ** 0.5
        for state in self.states:
            state["step"] += 1
        memory = options["memory"] | {"mean_square": self._mean_square}
        options.update(step=self.number, memory=memory)
        return Taken(top, (fraction * descent, fraction * inertia), length)

    def _momentum(self, i: int) -> tuple[float, Scalar]:
        """Return β and c for a parameter."""
        span = momentum_span(self.options, self.states[i]["step"] + 1)
        if not averages(self.options):
            return 1 - 1 / span, 1 / span
        level_steps = self._plan.rates.history.level_steps[i]
        level_steps = level_steps if isinstance(level_steps, Tensor) else float(level_steps)
        return 1 - 1 / span, 1 / maximum(span, level_steps / AVERAGING)

    def _with_rates(self, rates: Tensor) -> Iterator[Bucket]:
        """Yield each bucket, with the negatives of its members' rates."""
        spread, first = rates.index_select(0, self._plan.owners).neg_(), 0
        for bucket in self._buckets:
            bucket.rates.copy_(spread[first : (first := first + len(bucket.members))])
            yield bucket

    def _clean_(self, gradient: Tensor, i: int) -> Tensor:
        """Zero the gradient of a skipped step, shorten an outlier, and turn one to maximize."""
        scale = -self._scale if self.groups[i]["maximize"] else self._scale
        if self.valid is not True:
            return gradient.nan_to_num_(0.0, 0.0, 0.0).mul_(where(self.valid, scale, 0.0))
        return gradient if scale == 1 else gradient.mul_(scale)

    def _precondition(self, bucket: Bucket, learn: bool) -> None:
        """Load the bucket, and make its step the preconditioned gradient."""
        i = bucket.members[0]
        bucket.load(self._gradients)
        self._clean_(bucket.gradient, i)
        gradient, count = bucket.transformed(), self.states[i]["step"] + 1
        squares = bucket.squares if learn else bucket.squares.clone()
        scales = diagonal.normalize(
            gradient, squares, count, self._mean_square, self.valid, bucket.spare
        )
        torch.mul(gradient, scales, out=bucket.step)
        bucket.transform_back()

    def _update_preconditioners(self, sharers: Ranks) -> None:
        space, due = self.objective.space, []
        for members, _, preconditioner in self._plan.stacks:
            i = members[0]
            if preconditioner.samples(count := self.states[i]["step"] + 1):
                gradients = torch.stack([self._gradients[j] for j in members]).contiguous()
                self._clean_(gradients, i)
                due += preconditioner.observe(
                    gradients, count, self.valid, lambda part, i=i: space.across_shards(part, i)
                )
        if due:
            whitening.refresh(due, self.valid, sharers)

    def _decay(self, bucket: Bucket, weights: Sequence[Tensor]) -> None:
        """Add AdamW's weight decay to the bucket's step. It shrinks a weight at most to zero."""
        i = bucket.members[0]
        decay, factor = self.groups[i]["weight_decay"], self.factors[i]
        if decay and factor and not is_curved(self.objective.params[i]):
            bucket.rates.mul_(where(self.valid, float(decay), 0.0)).clamp_(min=-1 / factor)
            bucket.add_weights(weights)

    def _follow(self, rates: Tensor, squares: Sequence[Scalar]) -> Scalar:
        """Let the controller see the slopes, and return the step's squared length."""
        space, plan, options = self.objective.space, self._plan, self.options
        slopes = plan.by_parameter([bucket.slopes for bucket in self._buckets])
        square: Scalar = 0.0
        for part in squares:
            square = square + (part.to(space.device) if isinstance(part, Tensor) else part)
        if max(space.shards) > 1:
            last = to_device(square, space.device).to(slopes.dtype)[None]
            numbers = space.ranks.average(torch.cat([slopes.flatten(), last]))
            slopes, square = numbers[:-1].view(2, -1), deferred(numbers[-1])
        factors = dict(zip(map(id, self.groups), self.factors, strict=True))
        plan.rates.follow(
            plan.rates.column(rates),
            slopes,
            plan.rates.per_group(lambda group: factors[id(group)]),
            options,
            lambda: mean_squares(self.objective),
            min(state["step"] for state in self.states) + 1,
            self._tells,
        )
        return square


def _weight(valid: Scalar, weight: Scalar, like: Tensor) -> Scalar:
    """Return the weight of an interpolation, or 0 in a skipped step."""
    weight = weight if valid is True else valid.to(like.dtype) * weight
    return weight.to(like) if isinstance(weight, Tensor) else weight
