"""A matrix that is known only by its products with batches of vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.vector import Array

Product = Callable[[Tensor], Tensor]
"""Maps vectors, which are the rows of a tensor, to their images."""
_BATCH_ENTRIES, _MOST_IN_BATCH = 500_000, 64


@dataclass(frozen=True)
class Products:
    """The products with a matrix A, of which one kind may be missing.

    Attributes:
        right, left: Give Av and Aᵀu.
        like: Has the dtype and the device of their vectors.
        accuracy: Their relative error.
        check: Is called now and then, and may raise.
    """

    shape: tuple[int, int]
    right: Product | None
    left: Product | None
    like: Tensor
    accuracy: float
    check: Callable[[], None] = lambda: None

    @property
    def T(self) -> Products:
        return replace(self, shape=self.shape[::-1], right=self.left, left=self.right)

    def of_groups(
        self, groups: Any, count: int, weights: Array | None = None, also: Array | None = None
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield the sum of each group of columns, in batches, each with its first group's number.

        Args:
            groups: The number of each column's group, or -1 for none.
            weights: Those of the columns in the sums.
            also: A vector whose image follows as one more group.
        """
        assert self.right is not None
        like, total = self.like, count + (also is not None)
        numbers = torch.as_tensor(groups, device=like.device)
        factors = like.new_ones(()) if weights is None else like.new_tensor(weights)
        most = min(_MOST_IN_BATCH, max(1, _BATCH_ENTRIES // max(self.shape)))
        for batch in np.array_split(np.arange(total), -(-total // most)) if total else ():
            self.check()
            seeds = (numbers == torch.as_tensor(batch, device=like.device)[:, None]) * factors
            if batch[-1] == count:
                seeds[-1] = like.new_tensor(also)
            yield int(batch[0]), self.right(seeds)
