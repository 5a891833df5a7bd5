"""How a phase of the sparse method begins: its scales, its barrier, and its first multipliers."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import scaled
from torchopt2.optim.pdal.sparse.newton import Linearization, Sides
from torchopt2.optim.pdal.sparse.state import BarrierState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality

FIRST_BARRIER = 0.1
_PUSH = 1e-2  # from a bound, as a fraction of its size or of the room between two
_LARGEST_ESTIMATE = 1e3


class Start:
    """Writes the beginning of a phase at a sample into the state."""

    def __init__(self, problem: ConstrainedProblem, sample: Sample, state: BarrierState) -> None:
        self._problem, self._sample, self._state = problem, sample, state
        self._sides, self._x, self._c = Sides.of(problem), host(sample.x), host(sample.constraints)

    def inside(self, margins: Array | None = None) -> Sample | None:
        """Return a point that keeps a margin from each bound, if x does not."""
        sides, x, problem = self._sides, self._x.copy(), self._problem
        if margins is None:
            width = (sides.upper - sides.lower)[sides.index]
            margins = _PUSH * np.minimum(np.maximum(1, abs(sides.limits)), width)
        x += sides.summed(sides.signs * (margins - sides.distances(x)).clip(0))
        if np.allclose(x, self._x, rtol=4 * problem.eps, atol=0):
            return None
        moved = problem.sample(self._sample.x.new_tensor(x))
        return moved if moved.finite and problem.differentiable(moved) else None

    def cold(self, rescale: bool) -> None:
        """Begin with multipliers of one, and for the equalities a least-squares estimate."""
        state, k, (m, n) = self._state, self._sides.count, (len(self._c), len(self._x))
        scales = self._choose_scales(rescale)
        state.begin(scales, FIRST_BARRIER)
        gaps = np.r_[np.maximum(-scales * self._c, _PUSH)[:k], self._distances()]
        state.save(gaps, np.ones_like(gaps), np.zeros(m - k))
        here = Linearization.of(self._problem, self._sample, state)
        state.first_infeasibility = max(1.0, float(abs(here.errors).sum()))
        system, rows = (
            self._problem.sparse.system,
            scaled(here.J, (np.arange(m) >= k).astype(float), np.ones(n)),
        )
        if m > k and system.factor(None, rows, np.ones(n), np.full(m, 1e-9)):
            estimate = system.solve(-here.slope(), np.zeros(m), 0.0)[1][k:]
            if abs(estimate).max() <= _LARGEST_ESTIMATE:
                state.equalities = torch.from_numpy(estimate)

    def warm(self, rescale: bool, earlier: Optimality) -> Sample | None:
        """Begin with an earlier solve's multipliers, and a barrier that suits their errors.

        Returns the point that this needs, if x is too near its bounds.
        """
        state, sides, k = self._state, self._sides, self._sides.count
        scales, weight = self._choose_scales(rescale), state.objective_scale
        y, slope = weight * host(earlier.multipliers) / scales, weight * host(earlier.slope)
        excess = scales * host(self._problem.constraints.excess(self._sample.constraints))
        gaps = np.r_[-(scales * self._c)[:k], sides.distances(self._x)].clip(0)
        duals = np.r_[y[:k], sides.signs * slope[sides.index]].clip(0)
        errors = excess, weight * host(earlier.free_slope), np.minimum(gaps, duals) ** 2
        error = abs(np.concatenate(errors)).max()
        state.begin(scales, barrier := float(np.clip(FIRST_BARRIER * error, 1e-16, FIRST_BARRIER)))
        # The smaller of each pair takes the value that centres it.
        near, root = gaps < duals, barrier**0.5
        larger = np.maximum(np.maximum(gaps, duals), root)
        gaps = np.where(near, barrier / larger, larger)
        room = (sides.upper - sides.lower)[sides.index]
        gaps[k:] = np.minimum(gaps[k:], np.where((near | (gaps == root))[k:], room / 4, room))
        state.save(gaps, barrier / gaps, y[k:])
        state.first_infeasibility = max(1.0, float(abs(excess).sum()))
        return self.inside(gaps[k:])

    def restoration(self) -> None:
        """Begin to minimize the squared violations, all on the scale of the largest."""
        state, k, violation = self._state, self._sides.count, self._sample.violation
        state.restoring, state.entry_violation = True, violation
        state.restorations += 1
        c = self._c / violation
        barrier = _PUSH * float(np.square(np.r_[c[:k].clip(0), c[k:]]).mean())
        state.begin(np.full(len(c), 1 / violation), barrier)
        larger = (abs(c[:k]) + np.sqrt(c[:k] ** 2 + 4 * barrier)) / 2
        gaps = np.r_[np.where(c[:k] < 0, larger, barrier / larger), self._distances()]
        state.save(gaps, barrier / gaps, c[k:])

    def _choose_scales(self, rescale: bool) -> Array:
        """Scale the objective's derivatives to 1, and return factors that do so for each row's."""
        problem, sample, state, free = self._problem, self._sample, self._state, self._sides.free
        if not rescale:
            state.objective_scale = 1.0
            return np.ones(len(self._c))
        zeros: Tensor = torch.zeros_like(sample.constraints)
        curvature = abs(problem.sparse.hessian(sample, 1.0, zeros).data).max(initial=0)
        slope = abs(host(problem.gradient(sample)) * free).max()
        state.objective_scale = 1 / float(max(slope, curvature) or 1.0)
        lengths = np.sqrt(problem.sparse.jacobian(sample).power(2) @ free)
        # A gradient may vanish by chance, so a large value counts as a slope too.
        lengths = np.maximum(lengths, abs(self._c) / max(1, abs(self._x).max()))
        return 1 / np.where(lengths > 1e-100, lengths, 1)

    def _distances(self) -> Array:
        """Return those to the bounds. A point that could not leave one counts as just inside."""
        least = 1e-8 * np.maximum(abs(self._sides.limits), _PUSH)
        return np.maximum(self._sides.distances(self._x), least)
