"""The Newton systems by a sparse LDLᵀ."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.cones.scaling import ProductScaling
from torchopt2.conic.interior.assembled import AssembledScaling, Blocks
from torchopt2.conic.interior.method import ConicInteriorPoint, EmbeddedPoint, KKTSolution
from torchopt2.conic.interior.system import Systems
from torchopt2.conic.termination.check import Termination
from torchopt2.core.vector import Array

_SHIFT, _LEAST_SHIFT = 1e-8, 1e-13
_ACCURACY, _REFINEMENTS = 1e-9, 8
_POOR = 1e-7  # a solve that ends above this relative residual lowers the regularization
_FAILED = 1e-6  # and above this it turns to pivoting
_CHEAP = 0.02  # seconds of a factorization, up to which there is pivoting


class SparseNewton(ConicInteriorPoint):
    def __init__(self, termination: Termination, systems: Systems) -> None:
        super().__init__(termination)
        self._system, self._matrix = systems.direct(blocks=True), systems.matrix
        self._blocks = Blocks(self._cone) if Blocks.pay(self._cone) else None
        self._shift, self._least_shift, self._worst = _SHIFT, _LEAST_SHIFT, 0.0
        self._pivoting = self._is_singular = False
        self._first = len(self._c) + self._zeros
        self._weights = np.ones(self._matrix.shape[0])

    @torch.inference_mode()  # it takes a fifth off each small operation
    def _step(self, point: EmbeddedPoint) -> EmbeddedPoint | None:
        self._is_singular |= self._pivoting and self._worst > _FAILED
        return super()._step(point)

    def _residuals(self, point: EmbeddedPoint) -> tuple[Tensor, Tensor]:
        both = torch.from_numpy(self._matrix @ torch.cat(point[:2]).numpy())
        both[self._first :] += point.s
        dual, primal = both[: len(self._c)], both[len(self._c) :]
        return primal.sub_(self._b, alpha=point.tau), dual.add_(self._c, alpha=point.tau)

    def _scaled(self, s: Tensor, y: Tensor) -> ProductScaling:
        if self._blocks is None:
            return super()._scaled(s, y)
        return AssembledScaling(self._cone, s, y, self._blocks)

    def _factor(self, scaling: ProductScaling) -> None:
        self._scaling, diagonals, above = scaling, [self._b.new_zeros(self._zeros)], [self._b[:0]]
        for batch, part in scaling.parts.items():
            if batch.width == 1:
                diagonal, terms = part.squares, []
            elif batch.is_expanded:
                diagonal, *terms = part.expansion()
            else:
                blocks = part.blocks() if self._blocks is None else part.root.mT @ part.root
                diagonal, terms = blocks.diagonal(0, 1, 2), [blocks[:, *_above(batch.width)]]
            diagonals.append(diagonal.flatten())
            above += [term.flatten() for term in terms]
        diagonal = torch.cat(diagonals)
        self._diagonal = diagonal[self._zeros :].numpy()
        # The rows of slack inequalities have large terms, which would hide the others' errors.
        self._weights[self._first :] = np.maximum(self._diagonal, 1) ** -0.5
        if self._worst > _POOR:
            self._shift = max(self._shift / 30, self._least_shift)
        self._worst = 0.0
        self._system.factor(self._shift, diagonal + self._shift, torch.cat(above), self._pivoting)

    def _times(self, v: Array) -> Array:
        """Multiply by the matrix without regularization, and by the weights of its rows."""
        product, y = self._matrix @ v, v[self._first :]
        square = self._diagonal * y if self._cone.linear else self._scaling.square_array(y)
        product[self._first :] -= square
        return product * self._weights

    def _refined(self, right: Array) -> Array:
        """Solve, and take the regularization out again. Plain refinement crawls along eigenvalues
        below it, so the corrections are combined to the least residual, as in GCR."""
        best, right = self._system.solve_array(right), right * self._weights
        left, whole = right - self._times(best), right @ right
        earlier: list[tuple[Array, Array]] = []
        while (size := left @ left) > _ACCURACY**2 * whole and len(earlier) < _REFINEMENTS:
            step = self._system.solve_array(left / self._weights)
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
        b, first, size = torch.cat([top, bottom]).numpy(), self._first, top.shape[0]
        if scaled is not None:
            b[first:] -= self._scaling.transpose(scaled).numpy()
        with np.errstate(all="ignore"):
            best = self._refined(b)
            # The systems of the start may have no solution, which is no fault of the factors.
            failed = scaled is not None and self._worst > _FAILED
            if failed and not self._pivoting and self._system.ldl.seconds < _CHEAP:
                self._pivoting = True
                self._factor(self._scaling)
                best = self._refined(b)
        x, y, z = map(torch.from_numpy, (best[:size], best[size:], best[first:]))
        return KKTSolution(x, y, self._scaling.apply(z))

    def _seeks_ray(self) -> bool:
        return self._is_singular

    def _slack_step(self, x: Tensor, bottom: Tensor, scaled: Tensor) -> Tensor:
        return self._scaling.transpose(scaled)

    def _recover(self) -> bool:
        self._shift = self._least_shift = 100 * self._shift
        return self._shift <= 1e-3


@cache
def _above(width: int) -> Any:
    return torch.triu_indices(width, width, 1, device="cpu").unbind()
