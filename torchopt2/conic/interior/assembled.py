"""The scaling of many small cones as sparse matrices, whose products take one call each."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchopt2.conic.cones.product import ProductCone
from torchopt2.conic.cones.scaling import ProductScaling
from torchopt2.core.vector import Array

_WIDEST, _FEW_ENTRIES = 8, 40_000


class Blocks:
    """Block-diagonal matrices with a block for each cone, whose entries each scaling overwrites.

    WᵀW is kept as GᵀG, since its entries themselves would round its small eigenvalues away.

    Attributes:
        root, root_transposed: G and Gᵀ.
        finish, transpose: The maps from Gv to Wv, and from v to Wᵀv.
    """

    def __init__(self, cone: ProductCone) -> None:
        widths = np.concatenate([np.full(b.count, b.width) for b in cone.batches])
        lengths, firsts = np.repeat(widths, widths), np.repeat(widths.cumsum() - widths, widths)
        starts = np.r_[0, lengths.cumsum()]
        columns = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)
        self.root, self.root_transposed, self.finish, self.transpose = (
            csr_array((np.zeros(len(columns)), columns, starts), (len(lengths),) * 2)
            for _ in range(4)
        )

    @staticmethod
    def pay(cone: ProductCone) -> bool:
        """Return whether these take less time than the cones' own formulas."""
        wide = sum(b.count * b.width**2 for b in cone.batches if b.width > _WIDEST)
        return not cone.linear and wide <= _FEW_ENTRIES


class AssembledScaling(ProductScaling):
    """It holds only until the next one is made with these `blocks`."""

    def __init__(self, cone: ProductCone, s: Tensor, y: Tensor, blocks: Blocks) -> None:
        super().__init__(cone, s, y)
        self._blocks, entries = blocks, []
        for batch, part in self.parts.items():
            G = part.root.numpy()
            both = np.broadcast_to(np.eye(batch.width), G.shape), G.swapaxes(1, 2)
            entries.append([G, both[1], *(both if batch.is_symmetric else both[::-1])])
        for matrix, own in zip(vars(blocks).values(), zip(*entries, strict=True), strict=True):
            np.concatenate(own, axis=None, out=matrix.data)

    def apply(self, v: Tensor) -> Tensor:
        product = self._blocks.root @ v.numpy()
        return torch.from_numpy(product if self._cone.symmetric else self._blocks.finish @ product)

    def transpose(self, v: Tensor) -> Tensor:
        return torch.from_numpy(self._blocks.transpose @ v.numpy())

    def square_array(self, v: Array) -> Array:
        return self._blocks.root_transposed @ (self._blocks.root @ v)
