"""What geoopt lacks: Riemannian Hessians, and four manifolds.

geoopt is imported only when one of these is used, since it is slow to import, and warns.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchopt2.manifolds.derivatives import hessian

if TYPE_CHECKING:
    from torchopt2.manifolds.extra import ComplexSphere, ComplexStiefel, FixedRank, Grassmann

__all__ = ["ComplexSphere", "ComplexStiefel", "FixedRank", "Grassmann", "hessian"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("torchopt2.manifolds.extra"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
