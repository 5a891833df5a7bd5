"""The Newton systems by a sparse LDLᵀ.

A small cone is a dense block of it. A large second-order cone is a diagonal and two terms of rank
one, each with an unknown of its own (Domahidi, Chu and Boyd, 2013).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt2.conic.cones.product import ProductCone
from torchopt2.conic.cones.scaling import ProductScaling
from torchopt2.conic.interior.method import ConicInteriorPoint, EmbeddedPoint, KKTSolution
from torchopt2.conic.termination.check import Termination
from torchopt2.core.vector import Array
from torchopt2.linalg.kkt import Direct

_SHIFT, _LEAST_SHIFT = 1e-8, 1e-13
_ACCURACY, _REFINEMENTS = 1e-12, 8
_POOR = 1e-10  # a solve that ends above this relative residual lowers the regularization


def block_entries(cone: ProductCone) -> int:
    """Return the number of entries in the dense blocks."""
    dense = (batch for batch in cone.batches if batch.width > 1 and not batch.is_expanded)
    return sum(batch.count * batch.width**2 for batch in dense)


def newton_system(termination: Termination) -> Direct:
    """Return the system with the pattern of these cones, which is not factorized yet."""
    data, pattern, further = termination.data, [np.zeros((2, 0), int)], list[float]()
    for start, batch in zip(data.cone.starts(), data.cone.batches, strict=True):
        if batch.is_expanded:
            rows = np.arange(batch.count * batch.width)
            for sign in (1.0, -1.0):
                unknowns = len(data.b) + len(further) + rows // batch.width
                pattern.append(np.array([start + rows, unknowns]))
                further += [sign] * batch.count
        else:
            offsets = start + batch.width * np.arange(batch.count)
            places = np.array(np.triu_indices(batch.width, 1))[:, None] + offsets[:, None]
            pattern.append(places.reshape(2, -1))
    return Direct(data.A, data.P, termination.check_time, np.concatenate(pattern, 1), further)


class SparseNewton(ConicInteriorPoint):
    def __init__(self, termination: Termination, system: Direct) -> None:
        super().__init__(termination)
        data, self._system, self._shift = termination.data, system, _SHIFT
        empty = scipy.sparse.csr_array((len(data.b),) * 2)
        self._matrix = scipy.sparse.block_array([[data.P, data.A.T], [data.A, empty]], format="csr")
        self._worst, self._least_shift = 0.0, _LEAST_SHIFT
        self._first = len(data.c) + self._zeros

    def _factor(self, scaling: ProductScaling) -> None:
        self._scaling, diagonals, above = scaling, [self._b.new_zeros(self._zeros)], [self._b[:0]]
        for batch, part in scaling.parts.items():
            if batch.is_expanded:
                diagonal, *terms = part.expansion()
            else:
                blocks = part.square(self._b.new_ones(batch.width).diag()[:, None]).transpose(0, 1)
                diagonal = blocks.diagonal(0, 1, 2)
                terms = [blocks[:, *np.triu_indices(batch.width, 1)]] if batch.width > 1 else []
            diagonals.append(diagonal.flatten())
            above += [term.flatten() for term in terms]
        diagonal = torch.cat(diagonals)
        self._diagonal = diagonal[self._zeros :].numpy()
        if self._worst > _POOR:
            self._shift = max(self._shift / 30, self._least_shift)
        self._worst = 0.0
        self._system.factor(self._shift, diagonal + self._shift, torch.cat(above))

    def _times(self, v: Array) -> Array:
        """Multiply by the matrix without regularization."""
        product, y = self._matrix @ v, v[self._first :]
        if self._cone.linear:
            product[self._first :] -= self._diagonal * y
        else:
            product[self._first :] -= self._scaling.square(torch.from_numpy(y)).numpy()
        return product

    def _refined(self, right: Array) -> Array:
        """Solve, and take the regularization out again. Plain refinement crawls along eigenvalues
        below it, so the corrections are combined to the least residual, as in GCR."""
        best = self._system.solve_array(right)
        left, whole = right - self._times(best), right @ right
        earlier: list[tuple[Array, Array]] = []
        while (size := left @ left) > _ACCURACY**2 * whole and len(earlier) < _REFINEMENTS:
            step = self._system.solve_array(left)
            image = self._times(step)
            for old_step, old_image in earlier:
                overlap = image @ old_image
                step, image = step - overlap * old_step, image - overlap * old_image
            length = np.sqrt(image @ image)
            earlier.append((step / length, image / length))
            trial = best + (image @ left) / length**2 * step
            rest = right - self._times(trial)
            if not (new := rest @ rest) < size:
                break
            best, left = trial, rest
            if new > size / 9:
                break
        self._worst = max(self._worst, float(np.sqrt(left @ left / whole)) if whole else 0.0)
        return best

    def _solve(self, top: Tensor, bottom: Tensor, scaled: Tensor | None = None) -> KKTSolution:
        b, first = torch.cat([top, bottom]), self._first
        if scaled is not None:
            b[first:] -= self._scaling.transpose(scaled)
        with np.errstate(all="ignore"):
            best = self._refined(b.numpy())
        solution = torch.from_numpy(best)
        return KKTSolution(
            solution[: len(top)], solution[len(top) :], self._scaling.apply(solution[first:])
        )

    def _homogeneous(
        self, point: EmbeddedPoint, primal: Tensor, dual: Tensor
    ) -> tuple[KKTSolution, float]:
        solution = self._solve(-self._c, self._b)
        return solution, float(self._c.dot(solution.x) + self._b.dot(solution.y))

    def _slack_step(self, x: Tensor, bottom: Tensor, scaled: Tensor) -> Tensor:
        return self._scaling.transpose(scaled)

    def _recover(self) -> bool:
        self._shift = self._least_shift = 100 * self._shift
        return self._shift <= 1e-3
