"""The Lagrangian of a minibatch, and the multipliers that are kept from one to the next."""

from __future__ import annotations

import ast
import json
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.ranks import Ranks
from torchopt2.core.result import Multipliers
from torchopt2.core.vector import Array, Index, from_host, hosts, working_dtype
from torchopt2.optim.sqp.multipliers import Columns, Family, LossScale
from torchopt2.optim.sqp.terms import Name, Term, shield_from_nan


class _Sample(NamedTuple):
    """The finite values of one name in one batch, which had `size` in all."""

    shape: Any
    numbers: Index
    values: Array
    size: int


class _Batch(NamedTuple):
    loss: float
    samples: dict[Name, _Sample]


def _joined(batches: Sequence[_Batch], name: Name, shape: Any) -> tuple[Index, Array, Array]:
    """Return the numbers and values of a name, and the part that each has in its batch."""
    own = [s for batch in batches if (s := batch.samples.get(name)) and s.shape == shape]
    parts = np.concatenate([np.full(len(s.values), 1 / s.size) for s in own])
    return np.concatenate([s.numbers for s in own]), np.concatenate([s.values for s in own]), parts


class Lagrangian:
    """The multipliers of all names.

    Attributes:
        pending: The batches since the last step.
    """

    def __init__(self) -> None:
        self.pending: list[_Batch] = []
        self._families: dict[Name, Family] = {}
        self._shapes: dict[Name, Any] = {}
        self._keys: dict[Name, Any] = {}
        self._loss = LossScale()
        self._clock, self._tick = 0.0, 1.0
        self._like = torch.zeros((), device="cpu")
        self._warned: set[tuple[str, Name]] = set()

    def __call__(self, loss: Tensor, terms: Sequence[Term], record: bool, ranks: Ranks) -> Tensor:
        """Return the loss plus the weighted constraints. This waits for the device once.

        Args:
            ranks: The processes whose values make up one batch with these.
        """
        total = loss.reshape(()).to(working_dtype(loss.dtype))
        flats = [term.values.to(total.device) for term in terms]
        value, *arrays = hosts(total.detach(), *(flat.detach() for flat in flats))
        batch, masks = _Batch(float(value), {}), [np.isfinite(values) for values in arrays]
        for term, values, finite in zip(terms, arrays, masks, strict=True):
            if finite.any() and math.isfinite(batch.loss):
                sample = _Sample(term.shape, term.numbers[finite], values[finite], len(values))
                batch.samples[term.name], self._keys[term.name] = sample, term.key
        batches = ranks.gather(batch)
        if not math.isfinite(batch.loss):
            return sum((0 * flat.sum() for flat in flats), total)
        weights = [np.zeros(len(values)) for values in arrays]
        for k, (term, finite) in enumerate(zip(terms, masks, strict=True)):
            if not finite.all():
                self._warn("nan", term.name, "is not finite in a batch, and is left out of those.")
                shield_from_nan(term.values, loss)
                flats[k] = torch.where(flats[k].isfinite(), flats[k], 0)
            if own := batch.samples.get(term.name):
                numbers, values, _ = _joined(batches, term.name, own.shape)
                clock, family = self._clock + self._tick, self._family(term.name, own)
                rows, found = family.weights(numbers, values, clock, self._loss)
                weights[k][finite] = found[rows.searchsorted(own.numbers)] / own.size
        self._like = total.new_empty(0)
        if record:
            self.pending.append(batch)
        if not terms:
            return total
        joined = torch.cat([own.to(torch.promote_types(own.dtype, total.dtype)) for own in flats])
        factors = from_host(np.concatenate(weights), total.device).to(joined.dtype)
        return total + (joined * factors).sum()

    def learn(self, tick: float, rate: float, ranks: Ranks) -> None:
        """Move the multipliers by the pending batches of all processes, and the clock by `tick`."""
        batches = [batch for own in ranks.gather(self.pending) for batch in own]
        if not batches:
            return
        self._clock, self._tick = self._clock + tick, tick
        self._loss = self._loss.after(sum(batch.loss for batch in batches) / len(batches))
        latest = {name: own for batch in batches for name, own in batch.samples.items()}
        for name, sample in latest.items():
            if self._shapes.setdefault(name, sample.shape) != sample.shape:
                self._warn("shape", name, _RESHAPED.format(kind=name.kind))
            self._families[name], self._shapes[name] = self._family(name, sample), sample.shape
        for name, family in self._families.items():
            family.batches += len(batches)
            if name in latest:
                values = _joined(batches, name, self._shapes[name])
                if family.learn(*values, self._clock, rate, self._loss):
                    self._warn("runaway", name, _RUNAWAY)

    def warn_of_violations(self) -> None:
        for name, family in self._families.items():
            if violation := family.clear_violation():
                self._warn("end", name, _VIOLATED.format(violation))

    @property
    def violation(self) -> float:
        """The largest violation of a recent mean, or NaN before the first step."""
        if not self._loss.steps:
            return math.nan
        return max((float(own.violations.max()) for own in self._families.values()), default=0.0)

    @property
    def multipliers(self) -> Multipliers | None:
        """The multipliers in the form of the constraints, or None before the first step."""
        if not self._loss.steps:
            return None
        return Multipliers(self._multipliers_of("ineq"), self._multipliers_of("eq"))

    def inherit(self, estimates: Tensor) -> None:
        """Start from multipliers that have no names, if there is one for each constraint."""
        families = sorted(self._families.values(), key=lambda own: not own.is_inequality)
        sizes = [family.table.shape[1] for family in families]
        if sum(sizes) == len(estimates):
            for family, part in zip(families, estimates.split(sizes), strict=True):
                own = Columns(*family.table)
                own.estimate[:] = own.force[:] = hosts(part)[0] * len(part)

    def saved(self) -> dict[str, Any]:
        """Return the state as one string and one tensor, whose keys no checkpoint has to know."""
        families = self._families.items()
        names = [[*n, self._shapes[n], own.table.shape[1], own.batches] for n, own in families]
        arrays = [part.ravel() for _, own in families for part in (own.table, own.scales)]
        numbers = torch.from_numpy(
            np.concatenate([[self._clock, self._tick, *self._loss], *arrays])
        )
        return {"constraints": json.dumps(names), "multipliers": numbers}

    @classmethod
    def restored(cls, constraints: str, multipliers: Tensor) -> Lagrangian:
        self, numbers = cls(), multipliers.cpu().numpy()
        first = 2 + len(LossScale._fields)
        self._clock, self._tick, *loss = numbers[:first].tolist()
        self._loss = LossScale(*loss)
        for *place, shape, size, batches in json.loads(constraints):
            name = Name(*place)
            family = self._families[name] = Family(name.kind == "ineq", shape is None, size)
            self._shapes[name], family.batches = shape and (tuple(shape[0]), shape[1]), batches
            for part in (family.table, family.scales):
                part[:] = numbers[first : (first := first + part.size)].reshape(part.shape)
        return self

    def _family(self, name: Name, sample: _Sample) -> Family:
        """Return the family of a name, or a new one if it has none of this shape."""
        if name in self._families and self._shapes[name] == sample.shape:
            return self._families[name]
        indexed = sample.shape is None
        return Family(name.kind == "ineq", indexed, 0 if indexed else sample.size)

    def _multipliers_of(self, kind: str) -> Any:
        names = [name for name in self._families if name.kind == kind]
        found = {self._key(name): self._shaped(name) for name in names}
        forms = {name.form for name in names}
        if forms == {"list"}:
            return [found.get(place) for place in range(max(found) + 1)]
        return found.get(None) if forms <= {"tensor"} else found

    def _key(self, name: Name) -> Any:
        try:
            return self._keys[name] if name in self._keys else ast.literal_eval(name.key)
        except (ValueError, SyntaxError):  # of an object, a state has only the text
            return name.key

    def _shaped(self, name: Name) -> Tensor:
        flat = from_host(self._families[name].multipliers, self._like.device).to(self._like.dtype)
        if self._shapes[name] is None:
            return flat
        shape, is_complex = self._shapes[name]
        return (torch.view_as_complex(flat.view(-1, 2)) if is_complex else flat).view(shape)

    def _warn(self, cause: str, name: Name, text: str) -> None:
        if (cause, name) not in self._warned:
            self._warned.add((cause, name))
            warnings.warn(f"The constraint {name} {text}", RuntimeWarning, stacklevel=4)


_RESHAPED = (
    "has changed its shape, so its multipliers start anew. If its entries belong to the examples "
    "of a batch, pass their numbers as {kind}_index."
)
_RUNAWAY = (
    "stays violated while its multiplier grows without bound. It may be infeasible, contradict "
    "another, or have no gradient."
)
_VIOLATED = (
    "is still violated by {:.3g} at the end of the run. Train for longer, or loosen it if it "
    "cannot be met."
)
