"""Cones as the solvers see them: batches of one kind and size, and their product."""

from torchopt2.conic.algebra.nonsymmetric import NonsymmetricBatch
from torchopt2.conic.algebra.product import ProductCone, arrange, barrier_prox, rotation
from torchopt2.conic.algebra.symmetric import ConeBatch, MatrixBatch, SecondOrderBatch

__all__ = [
    "ConeBatch",
    "MatrixBatch",
    "NonsymmetricBatch",
    "ProductCone",
    "SecondOrderBatch",
    "arrange",
    "barrier_prox",
    "rotation",
]
