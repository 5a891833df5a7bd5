import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2 import conic
from torchopt2.conic.cones.product import arrange
from torchopt2.conic.cones.scaling import ProductScaling
from torchopt2.conic.cones.symmetric import barrier_prox

CONES = [
    conic.PSD(3),
    conic.Nonnegative(3),
    conic.SecondOrder(4),
    conic.Free(1),
    conic.RotatedSecondOrder(4),
    conic.Zero(2),
    conic.PSD(3),
    conic.SecondOrder(1),
    conic.PSD(2),
]


def unpacked(v, order):
    matrix = (
        torch.zeros(order, order).double().index_put_(tuple(torch.triu_indices(order, order)), v)
    )
    return (matrix + matrix.T) / math.sqrt(2) - matrix.diag().diag() * (math.sqrt(2) - 1)


def margins(cone, v, dual=False):
    """All at least zero inside the cone."""
    if isinstance(cone, conic.Zero | conic.Free):
        return -v.abs() if isinstance(cone, conic.Zero) != dual else 0 * v
    if isinstance(cone, conic.PSD):
        return torch.linalg.eigvalsh(unpacked(v, cone.size))
    if isinstance(cone, conic.RotatedSecondOrder):
        v = torch.cat([torch.stack([v[0] + v[1], v[0] - v[1]]) / math.sqrt(2), v[2:]])
    return v if isinstance(cone, conic.Nonnegative) else (v[0] - v[1:].norm())[None]


def lowest(v, dual=False):
    parts = v.split([cone.rows for cone in CONES])
    return min(margins(cone, part, dual).min() for cone, part in zip(CONES, parts, strict=True))


def complementary(seed):
    """Moreau's decomposition of a random point."""
    torch.manual_seed(seed)
    product, sorter = arrange(CONES, torch.device("cpu"))
    T = torch.from_numpy(sorter.toarray())
    w = torch.randn(len(T)).double()
    s = torch.cat([0 * w[:2], product.map(torch.relu, w[2:])])
    s, y = T.T @ s, T.T @ (s - w)
    assert lowest(s) > -1e-12 and lowest(y, True) > -1e-12 and abs(s @ y) < 1e-12
    return s, y


@given(st.integers(0, 10**6), st.floats(1e-6, 10))
def test_the_barrier_prox_is_on_the_central_path(seed, weight):
    torch.manual_seed(seed)
    product, _ = arrange(CONES, torch.device("cpu"))
    w, v = torch.randn(2, 27).double()
    u = product.map(barrier_prox(weight), w)
    times = product.each(lambda batch, a, b: batch.product(a, b), u, u - w)
    torch.testing.assert_close(times, weight * product.map(torch.ones_like, w))
    assert product.lowest(u) > 0
    W = ProductScaling(product, u, u - w)
    assert (W.product(W.point, W.divide(v)) - v).abs().max() < 1e-6
    torch.testing.assert_close(W.invert_transpose(u), W.apply(u - w))


SETTINGS = [("newton", {}), ("abip", {}), ("abip", {"linear_solver": "indirect"})]


@pytest.mark.parametrize(("method", "options"), SETTINGS, ids=str)
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_planted_optima_and_certificates(method, options, seed):
    s, y = complementary(seed)
    A, x = torch.randn(len(s), 8).double(), torch.randn(8).double()

    def solve(c, A, b):
        with torch.device("meta"):
            return to2.solve(to2.ConicProblem(c, A, b, CONES), method, max_iter=20_000, **options)

    b, c = A @ x + s, -A.T @ y
    result = solve(c, A, b)
    assert result.success and result.fun == pytest.approx((c @ x).item(), rel=1e-5, abs=1e-5)
    assert lowest(b - A @ result.x) > -3e-5 and lowest(result.dual, True) > -1e-9
    assert (A.T @ result.dual + c).abs().max() < 3e-5

    blind = A - y.outer(y @ A) / (y @ y)
    result = solve(-blind.T @ complementary(seed + 1)[1], blind, blind @ x - y)
    proof = result.certificate
    assert result.status == "infeasible" and lowest(proof, True) > -1e-9
    assert (blind.T @ proof).abs().max() < 1e-8 and (blind @ x - y) @ proof == pytest.approx(-1)

    A[:, 0], c[0] = -s, -1
    result = solve(c, A, A @ x + s)
    assert result.status == "unbounded" and lowest(-A @ result.certificate) > -1e-7
    assert c @ result.certificate == pytest.approx(-1)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="cones take 6 rows, and A has 3"):
        to2.ConicProblem([1], [[1]] * 3, [0] * 3, [conic.PSD(3)])
    with pytest.raises(ValueError, match="size of RotatedSecondOrder must be at least 2"):
        conic.RotatedSecondOrder(1)
    with pytest.raises(TypeError, match=r"to2\.read"):
        to2.solve("model.mps")


def test_packing_keeps_inner_products_and_can_be_undone():
    A, B = (M + M.T for M in torch.randn(2, 4, 4, dtype=torch.float64))
    assert conic.packed(A) @ conic.packed(B) == pytest.approx((A * B).sum().item())
    assert conic.unpacked(conic.packed(torch.stack([A, B]))[1]) == pytest.approx(B.numpy())
    with pytest.raises(ValueError, match="one PSD cone"):
        conic.unpacked([1.0, 2.0])
