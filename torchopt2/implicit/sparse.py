"""The optimality conditions of one large sparse problem, factorized on the host."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.vector import host
from torchopt2.derivatives.assembly import SparseDerivative
from torchopt2.derivatives.pattern import SPARSE_FRACTION, find_pattern
from torchopt2.derivatives.products import Products
from torchopt2.implicit.conditions import Conditions, FactorizedConditions, HostMatrix, operator
from torchopt2.linalg.equilibrate import equilibrate, scaled
from torchopt2.linalg.saddle import RIDGE, NotSparse, Systems
from torchopt2.problems.base import BaseProblem, Graph


class SparseDerivatives:
    """Assembles the Jacobian and the Hessian at the points of one polishing."""

    def __init__(self, eps: float) -> None:
        self._eps, self._known = eps, dict[bool, SparseDerivative]()
        self.systems = Systems(lambda seconds: None)

    def of(self, output: Tensor, leaf: Tensor, symmetric: bool) -> HostMatrix:
        """Return the derivative of one row of outputs, or raise `NotSparse`."""
        problem, graph = BaseProblem(Layout(leaf, "x")), Graph([leaf], output[0].to(leaf))
        shape = output.shape[1], leaf.shape[1]
        if not shape[0]:
            return HostMatrix(csr_array(shape))
        if symmetric:
            product = partial(problem.pull_each, graph)
            A = Products(shape, product, product, leaf.detach(), self._eps)
        else:
            A = problem.products(graph)
        if symmetric not in self._known:
            if (pattern := find_pattern(A, SPARSE_FRACTION if symmetric else 1.0)) is None:
                raise NotSparse
            self._known[symmetric] = SparseDerivative(pattern, symmetric)
        return HostMatrix(self._known[symmetric].at(A))


class SparseConditions(FactorizedConditions):
    """The system of `Conditions` whose matrices are sparse, and whose prox is that of bounds."""

    def __init__(self, at: Conditions, eps: float, systems: Systems) -> None:
        assert isinstance(at.mapping, Tensor)
        assert isinstance(at.hessian, HostMatrix) and isinstance(at.rows, HostMatrix)
        self._H, self._D, self._J = operator(at.hessian), operator(at.mapping), at.rows
        self._step, self._size = at.step, at.target.shape[1]
        self._weights = at.target.new_zeros(at.active.shape)
        free, active = host(at.mapping[0]), host(at.active[0])
        H, J = scaled(at.hessian.matrix, free, free), scaled(at.rows.matrix, active, free)
        lengths, largest = J.power(2).sum(1) ** 0.5, abs(H.data).max(initial=0) or 1.0
        first = np.r_[free / largest**0.5, largest**0.5 / np.where(lengths > 0, lengths, 1)]
        whole = scipy.sparse.block_array([[H, J.T], [J, None]], format="csr")
        self._factors = first * equilibrate(scaled(whole, first, first), pock_chambolle=False)[0]
        columns, rows = np.split(self._factors, [self._size])
        H, J = scaled(H, columns, columns), scaled(J, rows, columns)
        self._system, corner = systems.of(H, J), 1 - active + RIDGE
        # Rows that repeat each other cannot meet a random right-hand side.
        missed = noise = np.random.default_rng(0).normal(size=len(active)) * active
        if len(active) and self._system.factor(None, J, np.ones(len(free)), corner):
            missed = J @ self._system.solve(0 * free, noise)[0] - noise
        self.dependent = torch.as_tensor(abs(missed) > 1e-4, device=at.active.device)[None]
        # A minimum is isolated if it stays one with a little less curvature.
        isolated = self._system.factor(H, J, 1 - free - max(1e-11, eps), corner)
        self._usable = self._system.factor(H, J, 1 - free, corner)
        self.singular = at.kink.new_full((1, 1), not (isolated and self._usable))

    def fails(self) -> Tensor:
        return self.singular

    def _solve(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._usable:
            return 0 * a, 0 * b, self.singular
        first, second = np.split(self._factors * host(torch.cat([a, b], 1)[0]), [self._size])
        solution = self._factors * np.concatenate(self._system.solve(first, second, 1e-12))
        y, weights = a.new_tensor(solution)[None].tensor_split([self._size], 1)
        return y, weights, self.singular
