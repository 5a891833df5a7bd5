"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as rows of S and Y, R the upper triangle of SYᵀ in order of age, and D its diagonal,

    H g = γ g + Sᵀ R⁻ᵀ((D + γ YYᵀ) p - γ Y g) - γ Yᵀ p,    where p = R⁻¹ S g.

So a direction costs two matrix-vector products, where the two-loop recursion costs four vector
operations for every pair. R⁻¹ and YYᵀ change by one row and column, and are kept on the host.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.optim.bfgs import Pair, QuasiNewtonRule
from torchopt2.optim.full_batch import FullBatchOptimizer
from torchopt2.optim.rule import State


@dataclass(frozen=True, kw_only=True)
class LBFGSRule(QuasiNewtonRule):
    history: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.history is not None:
            checks.count("history", self.history)

    def direction(self, gradient: Tensor, pair: Pair | None, state: State) -> Tensor | None:
        if "pairs" not in state:
            if pair is None:
                return None
            # By default, as many pairs as stay in a processor's cache.
            size = self.history or min(100, max(10, (1 << 17) // len(gradient)))
            small = torch.zeros((2 * size + 3, size), dtype=torch.float64, device="cpu")
            state.update(pairs=gradient.new_zeros((2 * size, len(gradient))), small=small, count=0)
        state["small"] = state["small"].cpu()
        small, size = state["small"].numpy(), len(state["pairs"]) // 2
        slot = state["count"] % size
        if pair is not None:
            state["pairs"][2 * slot], state["pairs"][2 * slot + 1] = pair.s, pair.y
            state.update(count=state["count"] + 1, scale=pair.sy / pair.yy)
        k, scale = min(state["count"], size), state["scale"]
        pairs, inverse, yy = state["pairs"][: 2 * k], small[:k, :k], small[size : size + k, :k]
        sy, previous = small[-3, :k], small[-2:, :k]

        products = (pairs @ gradient).cpu().double().numpy().reshape(k, 2).T
        if pair is not None:
            with_s, with_y = products - previous  # the old pairs' products with y
            inverse[slot], inverse[:, slot] = 0.0, 0.0
            inverse[:, slot] = -(inverse @ with_s) / pair.sy
            yy[slot], yy[:, slot] = with_y, with_y
            inverse[slot, slot], yy[slot, slot], sy[slot] = 1 / pair.sy, pair.yy, pair.sy
        previous[:] = products

        p = inverse @ products[0]
        weights = np.empty(2 * k)
        weights[0::2] = (sy * p + scale * (yy @ p - products[1])) @ inverse
        weights[1::2] = -scale * p
        on_device = torch.from_numpy(weights).to(gradient)
        return torch.addmv(gradient, pairs.T, on_device, beta=-scale, alpha=-1)


class LBFGS(FullBatchOptimizer):
    """Limited-memory BFGS.

    Args:
        history: The number of pairs kept. By default from 100 for small problems down to 10.
        line_search: "strong-wolfe" (the default), "weak-wolfe" or "armijo".
    """

    rule = LBFGSRule
