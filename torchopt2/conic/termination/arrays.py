"""Reductions over the vector of one problem in NumPy, or over the rows of a batch in torch.

With these the termination test is written once. A number of each problem in a batch is a column.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from torchopt2.linalg import stacks

Values = Any
"""A NumPy vector or number, or a tensor with a row for each problem."""


def dots(a: Values, b: Values) -> Values:
    return stacks.dots(a, b) if isinstance(a, Tensor) else a @ b


def largest(values: Values) -> Values:
    """Return the largest modulus, or 0 if there are no values."""
    if isinstance(values, Tensor):
        return stacks.most(values.abs())
    return float(np.abs(values).max(initial=0))


def smallest(values: Values, counted: Values) -> Values:
    """Return the smallest of the counted values, or infinity if none counts."""
    if not isinstance(values, Tensor):
        return values.min(initial=np.inf, where=counted)
    if not values.shape[1]:
        return values.new_full((len(values), 1), np.inf)
    return values.where(counted, np.inf).amin(1, keepdim=True)


def small(values: Values, counted: Values) -> Values:
    """Return the value that a tenth of the counted ones are below, or 0 if none counts."""
    if isinstance(values, Tensor):
        return stacks.quantile(values, counted, 0.1)
    chosen = values[counted]
    return np.partition(chosen, len(chosen) // 10)[len(chosen) // 10] if len(chosen) else 0.0
