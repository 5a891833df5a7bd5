"""The one form of a problem that the solvers take."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.sparse import csr_array

from torchopt2.conic.cones.product import ProductCone
from torchopt2.core.vector import Array


@dataclass(frozen=True)
class StandardForm:
    """Minimize x·Px/2 + c·x, where b - Ax lies in the cone."""

    c: Array
    A: csr_array
    b: Array
    cone: ProductCone
    P: csr_array | None = None
