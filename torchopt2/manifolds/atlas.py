"""From geoopt's manifolds to our charts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.precision import at_full_precision
from torchopt2.manifolds import curved, embedded
from torchopt2.manifolds.chart import Chart, Joint


def chart(manifold: Any, x: Tensor) -> Chart:
    """Return the chart of a manifold at x. None stands for Euclidean space."""
    return Chart(x) if manifold is None else _maker(manifold.__class__)(manifold, x)


@at_full_precision
def check(manifold: Any, x: Tensor, name: str) -> None:
    """Refuse a manifold that we have no chart for, and a point that is not on it."""
    if manifold is None:
        return
    from torchopt2.manifolds.extra import Embedded, geoopt

    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(
            f"manifold must be a geoopt manifold, such as geoopt.Sphere(), got {manifold!r:.80}"
        )
    _maker(manifold.__class__)
    fits, reason = manifold.check_point(x, explain=True)
    if not fits:
        raise ValueError(f"{name} has the wrong shape for the {manifold}: {reason}")
    if isinstance(manifold, geoopt.Scaled):
        return check(manifold.base, x, name)
    if isinstance(manifold, geoopt.ProductManifold):
        for factor, part in zip(manifold.manifolds, manifold.unpack_tensor(x), strict=True):
            check(factor, part, name)
        return None
    if x.is_complex() and not isinstance(manifold, Embedded | geoopt.Euclidean):
        raise ValueError(
            f"{name} is complex, and the {manifold} is real: use to2.manifolds.ComplexSphere "
            "or ComplexStiefel"
        )
    if x.dtype.itemsize < 4:
        raise ValueError(f"{name} is {x.dtype}, too coarse to stay on a manifold: use float32")
    x = x.detach()
    if not bool(x.isfinite().all()):
        raise ValueError(f"{name} must be finite")
    if isinstance(manifold, geoopt.Stereographic):  # geoopt's own test of it keeps a margin
        inside = bool((manifold.k * x.square().sum(-1) > -1).all())
        reason = "it is outside the ball"
    elif isinstance(manifold, geoopt.Lorentz):  # and this one does not scale with x
        inside, reason = torch.allclose(manifold.projx(x).to(x), x, 1e-4), "x₀² is not k + |rest|²"
    else:
        with x.device:  # geoopt makes tensors on the default device
            inside, reason = manifold.check_point_on_manifold(x, explain=True, atol=1e-4, rtol=1e-4)
    if inside and isinstance(manifold, geoopt.SymmetricPositiveDefinite):
        inside, reason = not torch.linalg.cholesky_ex(x).info.any(), "it is singular"
    if not inside:
        raise ValueError(
            f"{name} is not on the {manifold} ({reason}): start from manifold.projx(x) or "
            "manifold.random(*shape)"
        )
    return None


@cache
def _maker(kind: Any) -> Callable[[Any, Tensor], Chart]:
    from torchopt2.manifolds.extra import Embedded, geoopt

    makers: dict[Any, Callable[[Any, Tensor], Chart]] = {
        Embedded: lambda m, x: m.chart(x),
        geoopt.Euclidean: lambda m, x: Chart(x),
        geoopt.Sphere: lambda m, x: embedded.SphereChart(x, m.projector),
        geoopt.EuclideanStiefel: lambda m, x: embedded.StiefelChart(x),
        geoopt.CanonicalStiefel: lambda m, x: embedded.CanonicalStiefelChart(x),
        geoopt.SymmetricPositiveDefinite: lambda m, x: curved.PositiveDefiniteChart(x),
        geoopt.Stereographic: lambda m, x: curved.StereographicChart(x, m),
        geoopt.Lorentz: lambda m, x: curved.LorentzChart(x, m.k),
        geoopt.Scaled: lambda m, x: chart(m.base, x),  # geoopt scales its distances, not `inner`
        geoopt.ProductManifold: _product,
    }
    for known, make in makers.items():
        # A subclass with a metric of its own is another manifold.
        if issubclass(kind, known) and kind.inner is known.inner:
            return make
    raise ValueError(
        f"the manifold {kind.__name__} is not supported, as its Hessian is unknown. These are: "
        "Euclidean, Sphere, Stiefel, SymmetricPositiveDefinite, PoincareBall, Stereographic, "
        "Lorentz, those of to2.manifolds, and their products."
    )


def _product(manifold: Any, x: Tensor) -> Chart:
    def join(parts: Any) -> Tensor:
        return torch.cat([part.reshape(*x.shape[:-1], -1) for part in parts], -1)

    pairs = zip(manifold.manifolds, manifold.unpack_tensor(x), strict=True)
    return Joint(x, [chart(*pair) for pair in pairs], manifold.unpack_tensor, join)
