"""Regularizers: convex functions, with kinks or infinite outside a set, whose prox is cheap."""

from torchopt2.prox.base import Indicator, Regularizer
from torchopt2.prox.norms import L1, ElasticNet, GroupLasso
from torchopt2.prox.sets import Box, L2Ball, Orthant, Simplex
from torchopt2.prox.spectral import NuclearNorm, PSDCone

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "Indicator",
    "L2Ball",
    "NuclearNorm",
    "Orthant",
    "PSDCone",
    "Regularizer",
    "Simplex",
]
