"""Newton's step from a dense Hessian, and the directions in which that does not curve up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import noise_like
from torchopt2.core.scalars import Scalar, any_of, per_problem
from torchopt2.linalg.stacks import Cholesky, diagonal, dots, most, shifted

_ROUNDS = 12
_MOST_EIGENVECTORS = 3


class Direction(NamedTuple):
    """A vector v, with v·Hv if that is negative. A probe goes `far` if the sizes are in doubt."""

    vector: Tensor
    curvature: Scalar = 0.0
    far: bool = False


class Spectrum:
    """The eigenvalues of an equilibrated Hessian H, or of each in a stack.

    Args:
        sizes: Positive sizes of the variables, which stand in where the diagonal is zero.
        free: The variables that may move, if not all.
    """

    def __init__(self, hessian: Tensor, sizes: Tensor, free: Tensor | None = None) -> None:
        self._hessian, self._sizes, self._scales = hessian, sizes, _jacobi(hessian, sizes)
        if free is not None:
            self._sizes = sizes * free
            self._scales = self._scales * free
        for _ in range(_ROUNDS):  # Ruiz's, of which a definite matrix needs none
            scaled = hessian * self._scales[..., None] * self._scales[..., None, :]
            largest = scaled.abs().amax(-1)
            if not bool(((largest > 4) | ((largest < 0.25) & (largest > 0))).any()):
                break
            self._scales = self._scales * largest.where(largest > 0, 1.0).rsqrt()
        scaled = scaled if free is None else shifted(scaled, ~free)
        self._values, self._vectors = torch.linalg.eigh(scaled.nan_to_num(0.0, 0.0, 0.0))
        self._spread = most(self._values.abs())

    def newton(self, gradient: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        """Return Newton's step, with negative curvature mirrored, and its predicted reduction."""
        slopes, curvatures = self._coordinates(gradient * self._scales), self._values.abs()
        flat = curvatures <= 4 * eps * self._spread
        coordinates = -slopes / curvatures.masked_fill(flat, math.inf)
        predicted = -dots(slopes, coordinates) / 2
        if bool(flat.any()):  # there the model falls for as far as the variables may go
            left = self._combined(slopes * flat).abs() / self._scales
            predicted = predicted + dots(left.nan_to_num(0.0, 0.0), self._sizes)
        return self._combined(coordinates) * self._scales, predicted

    def is_definite(self, fraction: float) -> bool:
        """Return whether there is no `doubtful` direction."""
        return bool((self._values > fraction * self._spread).all())

    def nonpositive_directions(self, fraction: float, mixed: Sequence[Tensor]) -> list[Direction]:
        """Return directions whose curvature is below this `fraction` of the largest.

        Negative eigenvectors come first, and then combinations of all that qualify, since a
        product of several variables changes only if they all do.

        Args:
            mixed: The weights of the variables in those combinations, as `mixtures` gives them.
        """
        least, directions = fraction * self._spread, []
        low = self._values <= least
        if any_of(negative := self._values[..., :1] < -least):
            # Equilibration stretches a variable with little effect, which this one does not.
            scaled = self._hessian * self._sizes[..., None] * self._sizes[..., None, :]
            values, vectors = torch.linalg.eigh(scaled.nan_to_num(0.0, 0.0, 0.0))
            vector = vectors[..., 0] * self._sizes * negative
            directions.append(Direction(vector, per_problem(values[..., :1] * negative)))
        for i, values in enumerate(self._values[..., :_MOST_EIGENVECTORS, None].unbind(-2)):
            if any_of(negative := values < -least):
                vector = self._vectors[..., i] * self._scales * negative
                directions.append(Direction(vector, per_problem(values * negative)))
        for mixture in mixed[::-1][: int(low.sum(-1).max())]:  # more would repeat themselves
            directions.append(
                Direction(self._combined(self._coordinates(mixture) * low) * self._scales)
            )
        return directions

    def _coordinates(self, vector: Tensor) -> Tensor:
        return (vector[..., None, :] @ self._vectors)[..., 0, :]

    def _combined(self, coordinates: Tensor) -> Tensor:
        return (self._vectors @ coordinates[..., None])[..., 0]


def mixtures(like: Tensor, inward: Tensor | None = None) -> list[Tensor]:
    """Return a vector of ones and two random ones, which point `inward` where that is not zero."""
    row = like.reshape(-1, like.shape[-1])[0]
    vectors = [
        vector.expand_as(like) for vector in (row * 0 + 1, noise_like(row, 1), noise_like(row, 2))
    ]
    return (
        vectors
        if inward is None
        else [vector.where(inward == 0, vector.abs() * inward) for vector in vectors]
    )


def is_definite(hessians: Tensor, free: Tensor, fraction: float) -> Tensor:
    """Return which of a stack have no `Spectrum.doubtful` direction, at a tenth of its cost."""
    scales = _jacobi(hessians, torch.ones_like(hessians[:, 0])) * free
    scaled = hessians * scales[..., None] * scales[:, None]
    return ~Cholesky(shifted(scaled, (~free).to(scaled) - fraction * free.shape[1])).failed


def _jacobi(hessian: Tensor, sizes: Tensor) -> Tensor:
    entries = diagonal(hessian).abs()
    return entries.rsqrt().where(entries > 0, sizes)
