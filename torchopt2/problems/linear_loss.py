"""Losses of linear models. Since their form is known, curvature touches only the active columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchopt2.core import masks
from torchopt2.core.layout import Layout
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.problems.smooth import MOST_FACTORIZED, Curvature, Point, Problem

_BLOCK_ENTRIES = 1 << 17


class LinearLoss:
    """The mean over samples of a loss of `features @ weight + bias`. See `SquaredLoss`."""

    drops_gradient = False

    def __init__(self, features: Any, targets: Any) -> None:
        features, targets = masks.complete_samples(features, targets)
        self.features = _matrix(features)
        self.drops_gradient = getattr(features, "requires_grad", False)
        targets = torch.as_tensor(
            targets if isinstance(targets, Tensor) else np.asarray(targets),
            device=self.features.device,
        )
        if targets.shape != (len(self.features),) or not len(targets):
            raise ValueError(
                f"targets must have shape ({len(self.features)},), one for each row of features, "
                f"and not be empty, got {tuple(targets.shape)}"
            )
        if not bool(targets.isfinite().all()):
            raise ValueError("targets must be finite")
        self.targets = targets.to(self.features.dtype)

    def __len__(self) -> int:
        return len(self.targets)

    def __call__(self, x: Any, rows: Any = None) -> Tensor:
        weight, bias = self.parts(x)
        features, targets = self.features, self.targets
        if rows is not None:
            features, targets = features[rows], targets[rows]
        scores = features @ weight
        return self.losses(scores if bias is None else scores + bias, targets).mean()

    def parts(self, x: Any) -> tuple[Tensor, Tensor | None]:
        weight, bias = (x.get("weight"), x.get("bias")) if isinstance(x, Mapping) else (x, None)
        size, dtype = self.features.shape[1], self.features.dtype
        fits = isinstance(weight, Tensor) and (weight.shape, weight.dtype) == ((size,), dtype)
        if isinstance(x, Mapping):
            fits = fits and len(x) == 1 + (isinstance(bias, Tensor) and bias.numel() == 1)
        if not fits:
            raise ValueError(
                f"the variables must be a tensor of shape ({size},) and {dtype}, as the features "
                "are, or a dict with that as 'weight' and one number as 'bias'"
            )
        return weight, bias  # type: ignore[return-value]

    def check_finite(self) -> None:
        features = self.features
        if not bool(
            (features if isinstance(features, Tensor) else features.values()).isfinite().all()
        ):
            raise ValueError("features must be finite: fill in or drop the missing values")

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first and second derivative of each loss by its score."""
        raise NotImplementedError


class SquaredLoss(LinearLoss):
    """The mean of (features @ weight + bias - targets)²/2 over the samples.

    Call it with the weight, or with a dict of "weight" and "bias", to get the loss as a scalar
    tensor. `rows=` picks a minibatch.

    Args:
        features: Samples by features: a dense tensor, or a sparse matrix from torch or SciPy.
        targets: One number for each sample.
    """

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return (scores - targets).square() / 2

    def derivatives(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return scores - targets, torch.ones_like(scores)


class LogisticLoss(LinearLoss):
    """The mean logistic loss of `features @ weight + bias`. It is called as `SquaredLoss` is.

    Args:
        features: As for `SquaredLoss`.
        targets: A label for each sample, of two values. The larger is the positive class.
    """

    def __init__(self, features: Any, targets: Any) -> None:
        super().__init__(features, targets)
        low, high = (float(end) for end in self.targets.aminmax())
        if bool(((self.targets > low) & (self.targets < high)).any()):
            raise ValueError("targets must have two values, such as 0 and 1, but has more")
        positive = self.targets > (low if low < high else 0)
        self.targets = 2 * positive.to(self.targets) - 1

    def losses(self, scores: Tensor, targets: Tensor) -> Tensor:
        return softplus(-targets * scores, threshold=40)

    def derivatives(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        wrong = torch.sigmoid(-targets * scores)
        return -targets * wrong, wrong * (1 - wrong)


class LinearProblem(Problem):
    """A `LinearLoss`, with the columns of the last working set at hand."""

    def __init__(self, loss: LinearLoss, layout: Layout, x0: Any) -> None:
        super().__init__(layout)
        self._loss, self._features = loss, loss.features
        self._has_bias = loss.parts(x0)[1] is not None
        self._bias_first = self._has_bias and (layout.keys or [])[0] == "bias"
        self._cached: tuple[Tensor, Tensor | SparseMatrix] | None = None
        self._curvatures: tuple[Tensor, Tensor] | None = None

    def _evaluate(self, x: Tensor) -> Point:
        scores, targets = self._scores(x), self._loss.targets
        value = float(self._loss.losses(scores, targets).mean())
        slopes, curvatures = self._loss.derivatives(scores, targets)
        self._curvatures = x, curvatures / len(curvatures)
        gradient = self._joined(self._features.T @ slopes, slopes.sum()) / len(slopes)
        largest = self.layout.largest(gradient)
        if self.budget.evaluations == 1 and not math.isfinite(largest):
            self._loss.check_finite()
        return Point(x, value, gradient, largest)

    def hessian_among(self, point: Point, index: Tensor | None, effort: int = 0) -> Curvature:
        if self._curvatures is None or self._curvatures[0] is not point.x:
            self.evaluate(point.x)
        assert self._curvatures is not None
        curvatures, size = self._curvatures[1], self.size if index is None else len(index)
        # The bias has no regularizer that lets it rest, or else it is treated as any other.
        place = 0 if self._bias_first else self.size - 1
        bias = self._has_bias and (index is None or bool((index == place).any()))
        columns = self._features
        if index is not None:
            columns = self._columns(
                (index[index != place] if bias else index) - int(self._bias_first)
            )

        def joined(weight: Tensor, total: Tensor) -> Tensor:
            return self._joined(weight, total) if bias else weight

        def product(v: Tensor) -> Tensor:
            self.budget.check_time()
            weight, offset = self._split(v) if bias else (v, 0.0)
            scaled = curvatures * (columns @ weight + offset)
            return joined(columns.T @ scaled, scaled.sum())

        # In the time of one dense product, BLAS forms about 30 columns of the matrix.
        sparse = columns if isinstance(columns, SparseMatrix) else None
        density = 1.0 if sparse is None else sparse.nonzeros / (len(curvatures) * size)
        if size > min(MOST_FACTORIZED, 30 * density * effort) or density < 0.02:
            diagonal = (
                None if sparse is None else joined(sparse.T.square() @ curvatures, curvatures.sum())
            )
            return Curvature(product, diagonal=diagonal)
        columns = columns.to_dense()
        matrix = columns.new_zeros((size, size))
        rows = max(256, _BLOCK_ENTRIES // size)  # a block stays in the cache between its two uses
        for block, roots in zip(
            columns.split(rows), curvatures.sqrt()[:, None].split(rows), strict=True
        ):
            scaled = joined(block * roots, roots)
            matrix.addmm_(scaled.T, scaled)
        return Curvature.of(self.finite(matrix))

    def _scores(self, x: Tensor) -> Tensor:
        weight, bias = self._split(x) if self._has_bias else (x, 0.0)
        count = int(weight.count_nonzero())
        if count == 0:
            return torch.zeros_like(self._loss.targets) + bias
        if self._cached is not None and int(weight[self._cached[0]].count_nonzero()) == count:
            return self._cached[1] @ weight[self._cached[0]] + bias
        return self._features @ weight + bias

    def _columns(self, index: Tensor) -> Tensor | SparseMatrix:
        features = self._features
        if self._cached is None or not torch.equal(self._cached[0], index):
            dense = isinstance(features, Tensor) and features.is_contiguous()
            self._cached = index, features.index_select(1, index) if dense else features.T[index].T  # type: ignore[union-attr]
        return self._cached[1]

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x[1:], x[0]) if self._bias_first else (x[:-1], x[-1])

    def _joined(self, weight: Tensor, bias: Tensor) -> Tensor:
        if not self._has_bias:
            return weight
        parts = [weight, bias.reshape(*weight.shape[:-1], 1)]
        return torch.cat(parts[::-1] if self._bias_first else parts, -1)


def _matrix(features: Any) -> Tensor | SparseMatrix:
    if isinstance(features, SparseMatrix):
        return features
    if (
        hasattr(features, "tocsr")
        or getattr(features, "layout", torch.strided) is not torch.strided
    ):
        return SparseMatrix(features)
    if not isinstance(features, Tensor):
        features = torch.as_tensor(np.asarray(features), device="cpu")
    if features.dim() != 2 or features.is_complex():
        raise ValueError(f"features must be a real matrix, got shape {tuple(features.shape)}")
    return features.detach() if features.is_floating_point() else features.double()
