"""Systems with the quasi-definite matrix [[P + ρI, Aᵀ], [A, -H]], by LDLᵀ or by CG."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchopt2.core.flat import length
from torchopt2.core.scalars import Scalar, maximum, minimum, quotient
from torchopt2.core.vector import Array, host
from torchopt2.linalg.cg import MaskedCG, conjugate_gradient
from torchopt2.linalg.ldl import LDL
from torchopt2.linalg.sparse import SparseMatrix

_MOST_CG = 500


class Direct:
    """Solves by LDLᵀ on the host.

    Args:
        check: Is called now and then in a long factorization, and may raise.
        pattern: The entries of H above its diagonal. Columns past its last are further unknowns,
            whose elimination adds terms of rank one to it.
        further: Their entries on the diagonal, each 1 or -1.
        earlier: A factorization whose analysis is taken over, if it has the same pattern.
    """

    needed, finished = 0, True

    def __init__(
        self,
        A: csr_array,
        P: csr_array | None = None,
        check: Callable[[], None] = lambda: None,
        pattern: Any = ((), ()),
        further: Any = (),
        earlier: LDL | None = None,
    ) -> None:
        (m, n), entries, (above, beside) = A.shape, A.tocoo(), np.asarray(pattern, int)
        P = csr_array((n, n)) if P is None else P
        upper, self._diagonal = scipy.sparse.triu(P, 1, "coo"), P.diagonal()
        rows = np.r_[n + above, entries.col, upper.row]
        columns = np.r_[n + beside, n + entries.row, upper.col]
        self._entries, self._further = np.r_[entries.data, upper.data], np.asarray(further, float)
        shape = rows, columns, np.r_[np.ones(n), -np.ones(m), self._further]
        self.ldl = earlier if earlier and earlier.has_pattern(*shape) else LDL(*shape, check)
        self.ldl.watch(check)
        self._last: tuple[Any, ...] | None = None

    def factor(
        self, rho: float, diagonal: Tensor, above: Tensor | None = None, pivoting: bool = False
    ) -> None:
        self._last = None
        rest = np.zeros(0) if above is None else -host(above)
        parts = [self._diagonal + rho, -host(diagonal), self._further, rest, self._entries]
        (self.ldl.factor_with_pivoting if pivoting else self.ldl.factor)(np.concatenate(parts))

    def analyse(self, most_seconds: float) -> None:
        """Find the pivots' order and the factor's pattern, if a factorization is that cheap."""
        if self.ldl.seconds <= most_seconds:
            self._last = None
            self.ldl.factor_identity()

    def refactor(self, rho: float, diagonal: Array) -> None:
        """Factorize, unless the last call of this has left the same factors."""
        if self._last != (key := (rho, diagonal.tobytes())):
            self.factor(rho, torch.from_numpy(diagonal))
            self._last = key

    def cost_of_factor(self) -> float:
        """Return the cost of a factorization, counted in solves."""
        return self.ldl.solves_for_a_factor()

    def solve(self, b: Tensor, guess: Tensor | None = None, tol: float = 0.0) -> Tensor:
        return torch.from_numpy(self.solve_array(b.numpy()))

    def solve_array(self, b: Array) -> Array:
        if not len(self._further):
            return self.ldl.solve(b)
        return self.ldl.solve(np.concatenate([b, 0 * self._further]))[: len(b)]


class Indirect:
    """Solves on any device, by CG on P + ρI + AᵀH⁻¹A with its diagonal as the preconditioner.

    Attributes:
        seconds: The nominal cost of the solves so far, in the terms of `LDL.seconds`.
        needed: The most iterations that `solve_blindly` has had use for since `adapt`.
        finished: Whether its last call reached the tolerance.
    """

    def __init__(self, A: csr_array, device: torch.device, P: csr_array | None = None) -> None:
        # A row with one entry, as a bound is, adds only to the diagonal.
        counts = np.diff(A.indptr)
        long = np.flatnonzero(counts > 1)
        rows, columns = _fast_order(A[long])
        self._long, self._order, self._back, self._single = (
            torch.from_numpy(indices).to(device)
            for indices in (long[rows], columns, np.argsort(columns), counts == 1)
        )
        self._A, self._core = (
            SparseMatrix(matrix).to(device) for matrix in (A, A[long[rows]][:, columns])
        )
        self._P = None if P is None else SparseMatrix(P[columns][:, columns]).to(device).tensor
        self._diagonal = 0.0 if P is None else torch.from_numpy(P.diagonal()).to(device)
        entries = 2 * self._core.nonzeros + (0 if P is None else P.nnz) + 4 * A.shape[1]
        self.seconds, self._product_seconds = 0.0, 5e-5 + 1e-9 * entries
        self._budget = 16
        self.needed: Scalar = 0
        self.finished: Scalar = True

    def adapt(self, needed: int) -> None:
        """Set the iterations of `solve_blindly`, from the value that `needed` has reached."""
        spare = needed // 2 if needed >= self._budget else 0
        self._budget, self.needed = min(_MOST_CG, max(needed + spare + 2, 4 * self._budget // 5)), 0

    def cost_of_factor(self) -> float:
        return 2.0

    def factor(self, rho: float, diagonal: Tensor, above: None = None) -> None:
        self._weights, squares = 1 / diagonal, self._A.T.square()
        self._own = (rho + squares @ (self._weights * self._single))[self._order]
        self._jacobi = 1 / (rho + self._diagonal + squares @ self._weights)[self._order]
        self._core_weights = self._weights[self._long]

    def solve_blindly(self, b: Tensor, guess: Tensor | None, tol: Scalar) -> Tensor:
        """Take a set number of iterations, so that the host never waits for the device."""
        return self.solve(b, guess, tol, blind=True)

    def solve(
        self, b: Tensor, guess: Tensor | None = None, tol: Scalar = 0.0, blind: bool = False
    ) -> Tensor:
        """Iterate until the preconditioned residual is `tol`, and has at least halved."""
        A, core, n = self._A.tensor, self._core, self._A.shape[1]
        forward, backward = core.tensor, core.T.tensor

        def apply(v: Tensor) -> Tensor:
            rows = (backward @ (forward @ v).mul_(self._core_weights)).addcmul_(self._own, v)
            return rows if self._P is None else rows.add_(self._P @ v)

        x = torch.zeros_like(b[:n]) if guess is None else guess[:n][self._order]
        residual = (b[:n] + self._A.T @ (b[n:] * self._weights))[self._order] - apply(x)
        rtol = minimum(0.5, maximum(1e-12, quotient(tol, length(residual * self._jacobi.sqrt()))))
        if b.is_cpu:
            solution = conjugate_gradient(
                apply, residual, rtol=rtol, max_iter=_MOST_CG, precondition=self._jacobi.mul
            )
            step, iterations = solution.x, solution.iterations
        else:
            cg, iterations = MaskedCG(apply, residual, rtol, precondition=self._jacobi.mul), 0
            while not iterations or (not blind and iterations < _MOST_CG and cg.going):
                for _ in range(count := self._budget * (1 if blind else 2)):
                    cg.advance()
                iterations += count
            step = cg.x
            if blind:
                self.needed, self.finished = maximum(self.needed, cg.iterations[0]), ~cg.going[0]
                if self._budget == _MOST_CG:
                    self.finished = True
        self.seconds += (iterations + 6) * self._product_seconds
        x = (x + step)[self._back]
        return torch.cat([x, (A @ x - b[n:]) * self._weights])


def _fast_order(A: csr_array) -> tuple[Any, Any]:
    """Order the rows and the columns for fast products. Neighbours in the graph become neighbours
    in memory, and rows of one length follow each other, which a processor can predict."""
    if not A.nnz:
        return np.arange(A.shape[0]), np.arange(A.shape[1])
    n, graph = A.shape[1], scipy.sparse.block_array([[None, A.T], [A, None]], format="csr")
    counts = np.diff(graph.indptr)
    # A dense row would make every column a neighbour of every other.
    keep = scipy.sparse.diags_array((counts < 10 * len(counts) ** 0.5).astype(float))
    order = reverse_cuthill_mckee((keep @ graph @ keep).tocsr(), symmetric_mode=True).astype(int)
    order = order[np.argsort(counts[order], kind="stable")]
    return order[order >= n] - n, order[order < n]
