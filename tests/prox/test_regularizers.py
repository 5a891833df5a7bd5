import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt2 import prox
from torchopt2.prox import saving

WEIGHTS = torch.tensor([0.0, 0.3, 1.0, 2.0])
REAL = [
    (prox.Box(-0.5, WEIGHTS), (3, 4)),
    (prox.Box(upper=0.2), ()),
    (prox.Orthant(), (7,)),
    (prox.Simplex(2.0), (3, 4)),
    (prox.Simplex(dim=0), (4, 3)),
]
EITHER = [
    (prox.L1(0.7), (3, 4)),
    (prox.L1(WEIGHTS), (3, 4)),
    (prox.ElasticNet(0.5, WEIGHTS), (3, 4)),
    (prox.GroupLasso(1.5), (4, 2, 2)),
    (prox.GroupLasso(WEIGHTS, dim=-1), (3, 4)),
    (prox.GroupLasso(WEIGHTS[1:], groups=[0, 2, 0, 1, 2]), (5,)),
    (prox.NuclearNorm(1.5), (3, 5)),
    (prox.NuclearNorm(1.5), (6, 2, 2)),
    (prox.L2Ball(2.0), (3, 4)),
    (prox.L2Ball(dim=1), (3, 4)),
    (prox.PSDCone(), (5, 5)),
    (prox.PSDCone(), (3, 3, 3)),
]
CASES = [(*case, torch.float64) for case in REAL + EITHER]
CASES += [(*case, torch.complex128) for case in EITHER]


def each(test):
    test = settings(max_examples=15)(given(st.integers(0, 10**6), st.floats(0.05, 3))(test))
    return pytest.mark.parametrize(("h", "shape", "dtype"), CASES, ids=str)(test)


def draw(count, shape, dtype, seed):
    torch.manual_seed(seed)
    return torch.randn(count, *shape, dtype=dtype)


def dot(a, b):
    return (a.conj() * b).real.sum().item()


@each
def test_the_prox_meets_the_subgradient_inequality(h, shape, dtype, seed, step):
    x, *others = draw(9, shape, dtype, seed)
    kept = x.clone()
    with torch.device("meta"):
        h.check(x)
        p = h.prox(x, step)
        assert p.dtype == dtype and x.equal(kept) and h(p).isfinite()
        for other, size in zip(others, [1e-3, 3] * 4, strict=True):
            u = h.prox(p + size * other, 1e-9)  # a point of the domain
            assert h(u).item() >= h(p).item() + dot(x - p, u - p) / step - 1e-10


@each
def test_the_jacobian_is_the_derivative_and_a_contraction(h, shape, dtype, seed, step):
    x, u, v = draw(3, shape, dtype, seed)
    with torch.device("meta"):
        D = h.jacobian(x, step)
        expected = (h.prox(x + 1e-7 * v, step) - h.prox(x - 1e-7 * v, step)) / 2e-7
        assert (D(v) - expected).abs().max() < 1e-6
        assert dot(u, D(v)) == pytest.approx(dot(v, D(u)), abs=1e-12)
        assert dot(D(v), D(v)) <= dot(v, D(v)) + 1e-12


@each
def test_kinks_and_ties_give_a_generalized_jacobian(h, shape, dtype, seed, step):
    x, v = draw(2, shape, dtype, seed)
    tied = (
        torch.eye(shape[-1], dtype=dtype).expand(shape) if isinstance(h, prox.PSDCone) else x.sgn()
    )
    for point in (0 * x, tied, h.prox(x, step)):
        product = h.jacobian(point, step)(v)
        assert dot(product, product) <= dot(v, product) + 1e-12


@each
def test_what_a_regularizer_says_of_itself_is_true(h, shape, dtype, seed, step):
    x, v = draw(2, shape, dtype, seed)
    mask = v.real > 0
    if h.keeps_zeros:
        assert not (h.prox(x * mask, step) * ~mask).any()
    if h.entrywise:
        assert (h.prox(x * mask, step) * mask).equal(h.prox(x, step) * mask)
    assert saving.decode(saving.encode(h), None).prox(x, step).equal(h.prox(x, step))


def test_values():
    x = torch.tensor([[3.0, -4.0], [0.0, 0.0]])
    assert prox.L1(2)(x) == 14 and prox.ElasticNet(1, 2)(x) == 32
    assert prox.GroupLasso(2)(x) == 10 and prox.GroupLasso(2, dim=1)(x) == 14
    assert prox.NuclearNorm(2)(x).item() == pytest.approx(10) and prox.L2Ball(5)(x) == 0
    for h in (prox.Orthant(), prox.Box(-4, 2), prox.L2Ball(4.9), prox.Simplex(), prox.PSDCone()):
        assert h(x) == math.inf
    assert prox.Simplex().prox(torch.tensor([1e20, 1e20, 0.0])).tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("detach", [False, True])
def test_a_users_regularizer_gets_a_jacobian(detach):
    class Barrier(prox.Regularizer):
        def prox(self, x, step=1.0):
            x = x.detach() if detach else x
            return (x + (x**2 + 4 * step).sqrt()) / 2

    x, v = torch.randn(2, 5).double()
    expected = v * (1 + x / (x**2 + 2).sqrt()) / 2
    torch.testing.assert_close(Barrier().jacobian(x, 0.5)(v), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.L1(-1), "weight must be at least 0"),
        (lambda: prox.L1(torch.tensor([1.0, math.nan])), "weight must be finite"),
        (lambda: prox.L1(torch.ones(2, 1)), r"weight has shape \(2, 1\)"),
        (lambda: prox.Box(1, 0), "lower <= upper"),
        (lambda: prox.GroupLasso(groups=[0.5, 1]), "whole number"),
        (lambda: prox.GroupLasso(groups=[0, 1]), "2 entries, for 3 slices"),
        (lambda: prox.Simplex(dim=1), "dim=1 does not exist"),
        (prox.NuclearNorm, "needs a matrix"),
        (prox.PSDCone, "needs a square matrix"),
    ],
)
def test_misuse_is_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build().check(torch.ones(3))
