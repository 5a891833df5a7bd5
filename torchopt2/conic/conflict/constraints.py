"""A program's constraints one by one, to be picked, solved alone and written out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchopt2.conic.cones import Cone, Free, Nonnegative, Zero
from torchopt2.conic.problem import ConicProblem, LinearProgram
from torchopt2.core.vector import host

_MOST_TERMS = 12


class Constraints:
    """The rows, followed by the bounds of the variables, as `low <= Ax <= high`.

    A cone that is not linear counts as one constraint, under the number of its first row.

    Attributes:
        curved: Those cones, by that number.
        everything: The numbers of all constraints that restrict anything.
    """

    def __init__(self, problem: LinearProgram | ConicProblem) -> None:
        self.problem, self.curved = problem, dict[int, Cone]()
        self.row_count, n = problem.A.shape
        self.A = scipy.sparse.vstack([problem.A.to_scipy(), scipy.sparse.eye_array(n)], "csr")
        if isinstance(problem, LinearProgram):
            self.low = np.r_[host(problem.row_lower), host(problem.lower)]
            self.high = np.r_[host(problem.row_upper), host(problem.upper)]
        else:
            self.low, self.high = np.full((2, self.A.shape[0]), [[-math.inf], [math.inf]])
            self._b, first = host(problem.b), 0
            for cone in problem.cones:
                rows = slice(first, first + cone.rows)
                if isinstance(cone, Zero | Nonnegative):
                    self.high[rows] = self._b[rows]
                    self.low[rows] = self._b[rows] if isinstance(cone, Zero) else -math.inf
                elif cone.rows and not isinstance(cone, Free):
                    self.curved[first] = cone
                first += cone.rows
        self.everything = np.union1d(self.sides()[0], np.array(list(self.curved), int))

    def sides(self) -> tuple[Any, Any]:
        """Return the number of each finite side, and its sign, which is 1 for an upper one."""
        above, below = (np.flatnonzero(np.isfinite(side)) for side in (self.high, self.low))
        return np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])

    def inequalities(self, numbers: Any, signs: Any) -> tuple[Any, Any]:
        """Return G and h of these sides, as Gx <= h."""
        G = scipy.sparse.diags_array(signs, format="csr") @ self.A[numbers]
        return G, np.where(signs > 0, self.high[numbers], -self.low[numbers])

    def alone(self, numbers: Any) -> LinearProgram | ConicProblem:
        """Return the problem of finding a point within only these constraints."""
        c = torch.zeros_like(self.problem.c, device="cpu")
        if isinstance(self.problem, LinearProgram):
            rows, is_kept = numbers[numbers < self.row_count], np.zeros(len(self.low), bool)
            is_kept[numbers] = True
            lower = np.where(is_kept, self.low, -math.inf)[self.row_count :]
            upper = np.where(is_kept, self.high, math.inf)[self.row_count :]
            return LinearProgram(c, self.A[rows], self.low[rows], self.high[rows], lower, upper)
        kinds = (Zero if self.low[i] == self.high[i] else Nonnegative for i in numbers)
        cones = [self.curved.get(i, kind(1)) for i, kind in zip(numbers, kinds, strict=True)]
        rows = np.array(self.rows(numbers), int)
        return ConicProblem(c, self.A[rows], self._b[rows], cones)

    def rows(self, numbers: Any) -> list[int]:
        """Return the rows of the problem that these constraints take."""
        firsts = numbers[numbers < self.row_count].tolist()
        sizes = (self.curved[i].rows if i in self.curved else 1 for i in firsts)
        return [i + k for i, size in zip(firsts, sizes, strict=True) for k in range(size)]

    def written(self, i: int, sign: int) -> str:
        """Write a constraint out. A `sign` of 1 leaves its lower side out, and -1 its upper."""
        if cone := self.curved.get(i):
            return f"rows {i} to {i + cone.rows - 1}: b - Ax in {cone!r}"
        rows, columns = (getattr(self.problem, key, None) for key in ("row_names", "column_names"))
        start, end = self.A.indptr[i : i + 2]
        shown, terms = slice(start, min(end, start + _MOST_TERMS)), []
        for j, entry in zip(self.A.indices[shown], self.A.data[shown], strict=True):
            terms += ["-" if entry < 0 else "+", *[f"{abs(entry):.12g}"] * bool(abs(entry) != 1)]
            terms.append(f"x[{j}]" if columns is None else str(columns[j]))
        text = " ".join(terms).removeprefix("+ ") or "0"
        text += f" + ... ({end - start} terms)" * bool(end > shown.stop)
        low, high = (f"{side[i] + 0.0:.12g}" for side in (self.low, self.high))
        if self.low[i] == self.high[i]:
            text = f"{text} = {high}"
        elif sign < 0 or self.high[i] == math.inf:
            text = f"{text} >= {low}"
        else:
            text = f"{low} <= " * bool(not sign and self.low[i] > -math.inf) + f"{text} <= {high}"
        label = "bound" if i >= self.row_count else f"row {i}" if rows is None else rows[i]
        return f"{label}: {text}"
