"""The sparse Jacobian and Hessian of a constrained problem, and the system that they form."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.core.flat import noise_like
from torchopt2.core.vector import Array, host
from torchopt2.derivatives.assembly import SparseDerivative, pattern_of
from torchopt2.derivatives.pattern import SPARSE_FRACTION, find_pattern
from torchopt2.derivatives.products import Products
from torchopt2.linalg.equilibrate import scaled
from torchopt2.linalg.saddle import RIDGE, NotSparse, SaddleSystem, Systems
from torchopt2.linalg.spectrum import Direction
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.lagrangian import LagrangianHessian
from torchopt2.problems.units import nudge


class Structure:
    """Evaluates both matrices where the problem's tensors are, and assembles them on the host."""

    def __init__(self, problem: ConstrainedProblem, H: csr_array, J: csr_array) -> None:
        self._problem = problem
        self._hessian, self._jacobian = SparseDerivative(H, symmetric=True), SparseDerivative(J)
        self._systems = Systems(problem.budget.check_time)

    @classmethod
    def of(cls, problem: ConstrainedProblem, H: Tensor, J: Tensor) -> Structure:
        """Return the structure with `saved` patterns."""
        n, m = problem.size, problem.constraints.size
        return cls(problem, pattern_of(H, (n, n)), pattern_of(J, (m, n)))

    @classmethod
    def find(cls, problem: ConstrainedProblem, sample: Sample, always: bool) -> Structure | None:
        """Return that of a problem whose system can be factorized. Unless told `always`, a problem
        with a dense Hessian has none."""
        # A start of zeros or of equal numbers hides entries.
        nearby = problem.sample(
            sample.x + problem.inwards(sample.x, nudge(sample.x, problem.eps, 0))
        )
        sample = nearby if nearby.finite else sample
        products = _curvature(problem, sample, 1.0, noise_like(sample.constraints, 0))
        if (H := find_pattern(products, 1.0 if always else SPARSE_FRACTION)) is None:
            return None
        J = csr_array((0, problem.size))
        if len(sample.constraints):
            J = find_pattern(problem.products(problem.graphs(sample)[1]))
        try:
            structure = None if J is None else cls(problem, H, J)
            return structure if structure and structure.system else None
        except NotSparse:
            return None

    @property
    def system(self) -> SaddleSystem:
        """The system for the patterns so far."""
        return self._systems.of(self._hessian.pattern, self._jacobian.pattern)

    def saved(self) -> tuple[Tensor, Tensor]:
        """Return the patterns of the Hessian and of the Jacobian, for a state."""
        return self._hessian.saved(), self._jacobian.saved()

    def jacobian(self, sample: Sample) -> csr_array:
        """Return the constraints' Jacobian, in the pattern so far."""
        problem, known = self._problem, sample.known.get("sparse")
        if known is None or known.nnz != self._jacobian.pattern.nnz:
            known = self._jacobian.pattern.astype(float)
            if len(sample.constraints):
                known = self._jacobian.at(problem.products(problem.graphs(sample)[1]))
            problem.undefined_gradient |= not np.isfinite(known.data).all()
            sample.known["sparse"] = known
        return known

    def hessian(self, sample: Sample, weight: float, multipliers: Tensor) -> csr_array:
        """Return the Hessian of weight·f + multipliers·c."""
        H = self._hessian.at(_curvature(self._problem, sample, weight, multipliers))
        self._problem.finite(torch.from_numpy(H.data))
        return H

    def shortest(
        self, sample: Sample, rows: Tensor, residual: Tensor, sizes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the step that cancels the linearized residual of some rows and is shortest
        relative to `sizes`, and the factors that give all rows a length of one."""
        J, factors = self._unit_rows(sample, rows, sizes)
        (m, n), step = J.shape, torch.full_like(sizes, torch.nan)
        if self.system.factor(None, J, np.ones(n), np.full(m, RIDGE)):
            moves = self.system.solve(np.zeros(n), -factors * host(residual * rows), 1e-3)[0]
            step = sizes * sizes.new_tensor(moves)
        return step, sizes.new_tensor(factors)

    def downward(
        self, sample: Sample, y: Tensor, rows: Tensor, sizes: Tensor, least: float
    ) -> list[Direction]:
        """Return a direction that keeps some rows, and in which the Lagrangian's curvature is below
        -`least` times its largest. The inertia shows whether there is one, and inverse iteration
        finds it. Variables whose size is zero stay."""
        H = scaled(self.hessian(sample, 1.0, y), host(sizes), host(sizes))
        J, largest = self._unit_rows(sample, rows, sizes)[0], abs(H.data).max(initial=0) or 1.0
        (m, n), H.data, shift = J.shape, H.data / largest, least
        while not self.system.factor(H, J, np.full(n, shift), np.full(m, RIDGE)):
            if (shift := 10 * shift) > 100 * n:
                return []
        vector = host(noise_like(sizes, 0) * (sizes != 0))
        for _ in range(30 if shift > least else 0):
            vector = self.system.solve(vector, np.zeros(m), 1e-3)[0]
            vector /= np.linalg.norm(vector)
            if (curvature := float(vector @ (H @ vector))) < -shift / 30:
                return [Direction(sizes * sizes.new_tensor(vector), curvature * largest)]
        return [Direction(sizes * sizes.new_tensor(vector))] if shift > least else []

    def _unit_rows(self, sample: Sample, rows: Tensor, sizes: Tensor) -> tuple[csr_array, Array]:
        J = self.jacobian(sample)
        factors = host((1 / self._problem.row_lengths(sample, sizes)).nan_to_num(0.0, 0.0, 0.0))
        return scaled(J, factors * host(rows), host(sizes)), factors


def _curvature(problem: ConstrainedProblem, sample: Sample, weight: float, y: Tensor) -> Products:
    product = LagrangianHessian(problem, sample, weight, y).times
    accuracy = problem.eps ** (0.5 if problem.curvature == "differences" else 1)
    shape = problem.size, problem.size
    return Products(shape, product, product, sample.x, accuracy, problem.budget.check_time)
