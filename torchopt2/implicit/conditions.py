"""The optimality conditions of a batch of problems, and their linearization.

With multipliers λ, the Lagrangian's gradient g, and the active constraints c, a solution has

    x - prox(x - tg) = 0,    c(x) = 0.

The prox is a regularizer's, the projection on the bounds, or the identity. With its Jacobian D, the
Hessian H and the constraints' Jacobian J, both Newton's step and the adjoint come from one system,

    (D - D² + tDHD) y + DJᵀω = a,    JDy = b.

It is solved on the null space of JD, by Cholesky's method or by conjugate gradients. `sparse`
factorizes it whole.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.flat import Operator, lengths, noise_like
from torchopt2.core.vector import host
from torchopt2.linalg import stacks
from torchopt2.linalg.cg import MaskedCG
from torchopt2.linalg.equilibrate import scaled
from torchopt2.linalg.stacks import Cholesky, diagonal, most, shifted

MOST_DENSE = 200
"""Up to this many variables the Hessian is formed, and a singular one is seen at once."""


@dataclass(frozen=True)
class HostMatrix:
    """A sparse matrix that stands in for a stack of one. Calling it multiplies a row by it."""

    matrix: Any

    def __call__(self, v: Tensor) -> Tensor:
        return v.new_tensor(self.matrix @ host(v[0].detach()))[None]

    @property
    def mT(self) -> HostMatrix:
        return HostMatrix(self.matrix.T)

    def abs(self) -> HostMatrix:
        return HostMatrix(abs(self.matrix))

    def square(self) -> HostMatrix:
        return HostMatrix(self.matrix.power(2))

    def __mul__(self, factors: Tensor) -> HostMatrix:
        """Scale the rows by a column of factors."""
        return HostMatrix(
            scaled(self.matrix, host(factors.reshape(-1)), np.ones(self.matrix.shape[1]))
        )


def times(matrices: Tensor | HostMatrix, vectors: Tensor) -> Tensor:
    return stacks.times(matrices, vectors) if isinstance(matrices, Tensor) else matrices(vectors)


@dataclass
class Conditions:
    """The conditions at a point. Every tensor has a row for each problem.

    Attributes:
        residual: Both left-hand sides, side by side, with autograd's graph to the problem's data.
        target: prox(x - tg).
        hessian: tH, as matrices or as a product.
        mapping: D, as its diagonal or as a product.
        rows: J, with zeros for the constraints that are not `active`.
        step: t.
        sizes: The scales of the variables, which are not zero just because a variable is.
        kink: The active set is about to change, so the solution has only one-sided derivatives.
    """

    residual: Tensor
    target: Tensor
    hessian: Tensor | Operator
    mapping: Tensor | Operator
    rows: Any
    active: Tensor
    step: Tensor | float
    sizes: Tensor
    kink: Tensor


class FactorizedConditions:
    """The factorized system of some `Conditions`.

    Args:
        eps: The rounding unit of the problem's data.

    Attributes:
        singular: The solution is not an isolated minimum, as far as the factorization shows.
        dependent: Which of the active constraints take part in a linear dependence.
    """

    def __init__(self, at: Conditions, eps: float) -> None:
        like, self._eps = at.target, eps
        self._H, self._D = operator(at.hessian), operator(at.mapping)
        self._J, self._step, self._size = at.rows, at.step, like.shape[1]
        C = self._mapped(at, at.rows)
        self._M, self._scale = None, torch.ones_like(like)
        if isinstance(at.hessian, Tensor):
            self._M, self._scale = self._matrix(at, C)
        else:
            self._equilibrate()
        C = C * self._scale[:, None]
        norms = C.norm(dim=-1)
        self._weights = torch.where(norms > 0, 1 / norms, 0.0)
        self._C = C * self._weights[..., None]
        ridge = 100 * torch.finfo(like.dtype).eps
        self._gram = Cholesky(shifted(self._C @ self._C.mT, ridge + ~at.active))
        # The inverse of a nearly singular matrix magnifies noise in the rows that make it so.
        noise = noise_like(like.new_empty(C.shape[1]), 0).expand_as(norms)
        limit, magnified = max(1e4 * ridge, (100 * eps) ** 2), self._gram.solve(noise).abs()
        self.dependent = (self._gram.pivots < limit).any(1, keepdim=True) & at.active
        self.dependent &= magnified > 1e-4 * most(magnified)
        self.singular, self._factor = self._gram.failed, None
        if (M := self._M) is not None:
            if C.shape[1]:
                half = self._gram.half(self._C)
                along = shifted(-half.mT @ half, 1.0)
                along = along @ along  # this undoes the ridge
                M = shifted(along @ M @ along - along, 1.0)
            self._factor = Cholesky(M)
            small = (self._factor.pivots < max(1e-12, 20 * eps)).any(1, keepdim=True)
            self.singular = self.singular | self._factor.failed | small

    def _mapped(self, at: Conditions, matrices: Tensor) -> Tensor:
        """Return each matrix times D."""
        if isinstance(at.mapping, Tensor):
            return matrices * at.mapping[:, None]
        rows = [self._D(row) for row in matrices.unbind(1)]
        return torch.stack(rows, 1) if rows else matrices

    def _matrix(self, at: Conditions, C: Tensor) -> tuple[Tensor, Tensor]:
        """Return the system's matrix with a unit diagonal, and the scales that gave it that."""
        assert isinstance(at.hessian, Tensor)
        M = self._mapped(at, self._mapped(at, at.hessian).mT)
        if isinstance(at.mapping, Tensor):
            M = shifted(M, at.mapping * (1 - at.mapping) + (at.mapping == 0))
        else:  # nothing depends on the part of y in D's null space, which gets a unit curvature
            D = self._mapped(at, torch.diag_embed(torch.ones_like(at.target)))
            values, vectors = torch.linalg.eigh(D)
            values = torch.where(values > 100 * self._eps, values * (1 - values), 1.0)
            M = M + (vectors * values.clamp(min=0)[:, None]) @ vectors.mT
        squares = diagonal(M).abs()
        scale = torch.where(squares > 0, squares.rsqrt(), 0.0)
        if C.shape[1]:  # a variable without curvature takes its scale from the constraints
            sizes = most((C * scale[:, None]).abs())
            sizes = most((C.abs() / torch.where(sizes > 0, sizes, most(C.abs()))).nan_to_num().mT)
            scale = torch.where(scale > 0, scale, 1 / sizes[..., 0])
        scale = torch.where((scale > 0) & scale.isfinite(), scale, 1.0)
        return M * scale[:, None] * scale[..., None], scale

    def _equilibrate(self) -> None:
        """Find scales that give the rows about equal norms, from products with noise."""
        for sweep in range(10):
            probes = (noise_like(self._scale[0], 6 * sweep + k).sign() for k in range(6))
            images = [self._product(probe.expand_as(self._scale)) for probe in probes]
            norms = torch.stack(images).square().mean(0).sqrt()
            if not (most(norms) > 100 * norms.where(norms > 0, torch.inf)).any():
                break
            self._scale = self._scale * norms.rsqrt().nan_to_num(1.0, 1.0)

    def newton(self, at: Conditions) -> tuple[Tensor, Tensor]:
        """Return the next point of Newton's method, and the change in the multipliers."""
        first, second = at.residual.detach().tensor_split([self._size], 1)
        y, weights, _ = self._solve(self._D(self._H(first) - first), times(self._J, first) - second)
        return at.target + self._D(y), weights / self._step

    def adjoint(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient by the residual, given that by x, and for which it failed."""
        y, weights, failed = self._solve(self._D(v), torch.zeros_like(self._weights))
        mapped = self._D(y)
        u = v + mapped - self._H(mapped) - times(self._J.mT, weights)
        # Where D is one the sum above is y, but only after its terms have cancelled.
        u = mapped + (u - self._D(u))
        return -torch.cat([u, weights], 1), failed

    def fails(self) -> Tensor:
        """Return which systems are singular. Without a matrix, a solve with noise shows that."""
        if self._factor is not None:
            return self.singular
        return self.adjoint(noise_like(self._scale[0], 2) / self._scale)[1]

    def _solve(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a, C = a * self._scale, self._C
        y = times(C.mT, self._multipliers(b * self._weights))
        rest, failed = self._projected(a - self._product(y)), self.singular
        if self._factor is not None:
            y = y + self._factor.solve(rest)
        else:
            rtol = max(1e-11, self._eps)
            cg = MaskedCG(lambda v: self._projected(self._product(v)), rest, rtol)
            cg.finish(min(20_000, 20 * self._size))
            met = lengths(rest - self._projected(self._product(cg.x))) <= rtol**0.5 * lengths(a)
            y, failed = y + cg.x, failed | ~met
        weights = self._multipliers(times(C, a - self._product(y)))
        return y * self._scale, weights * self._weights, failed

    def _product(self, v: Tensor) -> Tensor:
        if self._M is not None:
            return times(self._M, v)
        mapped = self._D(v := v * self._scale)
        return self._D(v - mapped + self._H(mapped)) * self._scale

    def _multipliers(self, b: Tensor) -> Tensor:
        """Solve with CCᵀ, and refine once to undo the ridge."""
        solution, C = self._gram.solve(b), self._C
        return solution + self._gram.solve(b - times(C, times(C.mT, solution)))

    def _projected(self, v: Tensor) -> Tensor:
        C = self._C
        return v - times(C.mT, self._multipliers(times(C, v))) if C.shape[1] else v


def operator(given: Tensor | Operator) -> Callable[[Tensor], Tensor]:
    if not isinstance(given, Tensor):
        return given
    return given.mul if given.dim() == 2 else lambda v: times(given, v)
