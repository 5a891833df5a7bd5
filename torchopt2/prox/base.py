"""What a solver asks of a regularizer."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import Operator


class Regularizer:
    """A convex function h of one tensor. A subclass writes `value` and `prox`.

    Attributes:
        entrywise: h is a sum over the entries, so the Jacobian is diagonal for real ones.
        keeps_zeros: An entry that is zero stays zero under `prox`, whatever the others are. A
            solver may then leave out most of the entries that are zero.
    """

    entrywise = False
    keeps_zeros = False

    def value(self, x: Tensor) -> Tensor:
        """Return h(x), which is infinite outside its domain."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x)")

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        """Return the u that minimizes step·h(u) + |u - x|²/2."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        """Return the product with a generalized Jacobian of `prox` at x, which is symmetric with
        eigenvalues in [0, 1]. By default it comes from autograd, or failing that from differences.
        """
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            image = self.prox(leaf, step)
        if image.requires_grad:
            return lambda v: torch.autograd.grad(image, leaf, v, retain_graph=True)[0]
        reach = math.sqrt(torch.finfo(x.dtype).eps) * (float(x.abs().max()) or 1.0)

        def difference(v: Tensor) -> Tensor:
            h = reach / (float(v.abs().max()) or 1.0)
            return (self.prox(x + h * v, step) - image) / h

        return difference

    def stop_at_kinks(self, start: Tensor, end: Tensor) -> Tensor | None:
        """Return `end`, with each entry or group that passed a kink on the way left at that kink.

        It lets a long Newton step find many zeros at once. None if h does not split like that.
        """
        return None

    def check(self, x: Tensor) -> None:
        """Raise a ValueError if h does not apply to a tensor like this."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.value(x)

    def __repr__(self) -> str:
        shown = (f"{key}={value!r:.60}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


class Indicator(Regularizer):
    """Zero on a convex set, and infinite outside. A subclass writes `prox`, the projection."""

    def value(self, x: Tensor) -> Tensor:
        """Return 0 if x is in the set but for rounding, and otherwise infinity."""
        slack = 50 * torch.finfo(x.dtype).eps * math.sqrt(x.numel()) * x.abs().max()
        inside = (self.prox(x, 1.0) - x).abs().max() <= slack
        return torch.full_like(slack, math.inf).masked_fill(inside, 0)


def weights(name: str, value: Any) -> float | Tensor:
    """Check that an argument is a number or a tensor of them, finite and at least zero."""
    if not isinstance(value, Tensor) and not getattr(value, "ndim", 0):
        return checks.number(name, value)
    value = value.detach() if isinstance(value, Tensor) else torch.from_numpy(value)
    if value.is_complex() or not bool(((value >= 0) & value.isfinite()).all()):
        raise ValueError(f"{name} must be finite and at least 0 everywhere")
    return value if value.dim() else float(value)


def like(value: float | Tensor, x: Tensor) -> float | Tensor:
    return value.to(x.device, x.dtype.to_real()) if isinstance(value, Tensor) else value


def check_fit(name: str, value: float | Tensor, shape: tuple[int, ...]) -> None:
    if isinstance(value, Tensor):
        pairs = zip(reversed(value.shape), reversed(shape), strict=False)
        if value.dim() > len(shape) or any(extent not in (1, size) for extent, size in pairs):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {tuple(shape)}"
            )


def check_real(regularizer: Regularizer, x: Tensor) -> None:
    if x.is_complex():
        raise ValueError(f"{type(regularizer).__name__} needs real variables, got {x.dtype}")


def check_dim(dim: int, x: Tensor) -> None:
    if not -x.dim() <= dim < x.dim():
        raise ValueError(f"dim={dim} does not exist in a tensor of shape {tuple(x.shape)}")


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Multiply entry by entry, with a complex number as a pair of real ones."""
    return (a.conj() * b).real if a.is_complex() else a * b
