"""A Jacobian whose rows are, for each weight matrix, short sums of outer products."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

MOST_ENTRIES = 50_000_000
"""No single matrix that stands for a Jacobian, or is made from one, has more."""
_PANEL, _PANEL_ENTRIES = 256, 1_000_000
_ELEMENTWISE = 40  # what an entry of a Hadamard product costs, in terms of a matrix product's

Rows = slice | Tensor


class Block(NamedTuple):
    """The columns of one parameter, from `offset` on. Row i is Σₜ left[i, t] ⊗ right[i, t]."""

    offset: int
    left: Tensor
    right: Tensor

    @property
    def columns(self) -> slice:
        return slice(self.offset, self.offset + self.left.shape[2] * self.right.shape[2])

    def rows(self, chosen: Rows = slice(None)) -> Tensor:
        return (self.left[chosen].mT @ self.right[chosen]).flatten(1)

    def times(self, v: Tensor) -> Tensor:
        return ((self.left @ v.view(self.left.shape[2], -1)) * self.right).sum((1, 2))

    def pull(self, u: Tensor) -> Tensor:
        return (self.left.flatten(0, 1).T @ (self.right * u[:, None, None]).flatten(0, 1)).flatten()

    def squares(self) -> Tensor:
        return ((self.left @ self.left.mT) * (self.right @ self.right.mT)).sum()

    def products(self, first: Rows, second: Rows) -> Tensor:
        """Return the inner products of some rows with others, without forming either."""
        terms = self.left.shape[1]
        a, b = (side[first].flatten(0, 1) @ side[second].flatten(0, 1).T for side in self[1:])
        a.mul_(b)
        return (
            a
            if terms == 1
            else a.view(-1, terms, a.shape[1]).sum(1).unflatten(1, (-1, terms)).sum(2)
        )


class RowJacobian:
    """Keeps a block as its factors where that makes JJᵀ cheaper, or its entries would not fit.

    Args:
        mixed, of_mixed: The numbers of a few rows that the blocks leave zero, and those rows.
        check: Is called between the parts of a long product, and may raise.
    """

    def __init__(
        self, blocks: list[Block], mixed: Tensor, of_mixed: Tensor, check: Callable[[], None]
    ) -> None:
        self._check = check
        self._mixed, self._of_mixed, self._blocks = mixed, of_mixed, list[Block]()
        self.shape = m, _ = len(blocks[0].left), of_mixed.shape[1]
        parts, columns, room = [of_mixed.new_zeros((m, 0))], [mixed[:0]], MOST_ENTRIES
        for block in blocks:
            (_, terms, a), b, span = block.left.shape, block.right.shape[2], block.columns
            if a * b > terms**2 * (a + b + _ELEMENTWISE) or m * a * b > room:
                self._blocks.append(block)
            else:
                parts.append(block.rows())
                columns.append(torch.arange(span.start, span.stop, device=mixed.device))
                room -= m * a * b
        self._dense, self._columns = torch.cat(parts, 1), torch.cat(columns)

    def times(self, v: Tensor) -> Tensor:
        image = sum((b.times(v[b.columns]) for b in self._blocks), self._dense @ v[self._columns])
        return image.index_add_(0, self._mixed, self._of_mixed @ v)

    def pull(self, u: Tensor) -> Tensor:
        """Return Jᵀu."""
        result = (u[self._mixed] @ self._of_mixed).index_add_(0, self._columns, u @ self._dense)
        for block in self._blocks:
            result[block.columns] += block.pull(u)
        return result

    def squares(self) -> Tensor:
        """Return the sum of the squared entries."""
        plain = self._dense.square().sum() + self._of_mixed.square().sum()
        return sum((block.squares() for block in self._blocks), plain)

    def rows(self, first: int, last: int) -> Tensor:
        """Return these rows as a matrix."""
        chosen = slice(first, last)
        numbers = torch.arange(self.shape[0], device=self._mixed.device)[chosen]
        result = (numbers[:, None] == self._mixed).to(self._dense.dtype) @ self._of_mixed
        result.index_add_(1, self._columns, self._dense[chosen])
        for block in self._blocks:
            result[:, block.columns] += block.rows(chosen)
        return result

    def of_variables(self) -> Tensor:
        """Return JᵀJ, of which only the lower triangle is right."""
        (m, n), height = self.shape, max(_PANEL, MOST_ENTRIES // 10 // self.shape[1])
        result = self._dense.new_zeros((n, n))
        for first in range(0, m, height):
            self._check()
            rows = self.rows(first, first + height)
            for start in range(0, n, _PANEL):
                end = start + _PANEL
                result[start:end, :end].addmm_(rows[:, start:end].T, rows[:, :end])
        return result

    def of_rows(self, chosen: Tensor | None = None) -> Tensor:
        """Return the `chosen` columns of JJᵀ, or else all, of which only the lower triangle is
        right."""
        m, dense = self.shape[0], self._dense
        width, others = (m, dense) if chosen is None else (len(chosen), dense[chosen])
        terms = max((block.left.shape[1] for block in self._blocks), default=1)
        height = max(16, min(_PANEL, _PANEL_ENTRIES // (width * terms**2)))
        result = dense.new_zeros((m, width))
        for first in range(0, m, height):
            self._check()
            own, seen = (
                slice(first, first + height),
                slice(first + height if chosen is None else None),
            )
            panel = result[own, seen].addmm_(dense[own], others[seen].T)
            for block in self._blocks:
                panel += block.products(own, seen if chosen is None else chosen)
        numbers = torch.arange(m, device=dense.device) if chosen is None else chosen
        for i, row in zip(self._mixed, self._of_mixed, strict=True):
            image = self.times(row)
            result = torch.where(numbers == i, image[:, None], result)
            result[i] = image[numbers]
        return result
