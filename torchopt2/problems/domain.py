"""Trial points outside a function's domain.

Those of `binary_cross_entropy` need care. On a CPU they raise an error that a method can recover
from. On CUDA they fail an assertion inside the kernel, after which no further call works. So that
kernel must never see them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy
from torch.overrides import TorchFunctionMode

from torchopt2.core.result import Stop

T = TypeVar("T")


def tentatively(call: Callable[[], T], outside: T) -> T:
    """Call a function at a point that only a probe has chosen, far from where the user expects it.

    An error or a warning there must not spoil the solve, so it counts as being `outside` the
    domain.
    """
    try:
        with np.errstate(all="ignore"):
            return call()
    except (Stop, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception:
        return outside


class DomainGuard(TorchFunctionMode):
    """Makes the cross entropy on an accelerator NaN where an input is no probability.

    Attributes:
        needed: It has seen such a call.
    """

    needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is not binary_cross_entropy or args[0].is_cpu:
            return func(*args, **kwargs)
        self.needed = True
        given: Tensor = args[0]
        inside = (given >= 0) & (given <= 1)
        loss = func(torch.where(inside, given, 0.5), *args[1:], **kwargs)
        return loss + torch.where(inside.all(), 0.0, math.nan).to(loss.dtype)
