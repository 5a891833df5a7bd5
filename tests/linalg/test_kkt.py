import numpy as np
import pytest
import qdldl
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.benchmarks.conic.pagerank import pagerank
from torchopt2.linalg import elimination, ldl
from torchopt2.linalg.kkt import Direct, Indirect


def system(seed, m=40, n=60, density=0.1):
    rng = np.random.default_rng(seed)
    A, root = (
        scipy.sparse.random_array(s, density=density, random_state=rng).tocsr()
        for s in [(m, n), (5, n)]
    )
    return (
        A,
        (root.T @ root).tocsr(),
        torch.from_numpy(rng.random(m) + 0.1),
        torch.from_numpy(rng.normal(size=m + n)),
    )


def dense_solve(A, P, h, b):
    K = np.block(
        [[P.toarray() + 0.01 * np.eye(A.shape[1]), A.T.toarray()], [A.toarray(), -np.diag(h)]]
    )
    return np.linalg.solve(K, b)


def test_the_estimate_tells_cheap_factors_from_expensive_ones():
    cheap, expensive = (
        pagerank(graph, 30_000, 0).A.to_scipy() for graph in ("staircase", "random")
    )
    assert Direct(cheap).ldl.seconds <= 0.7 < 5 < Direct(expensive).ldl.seconds


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.sampled_from([0.02, 0.1, 0.6]),
    st.sampled_from(["sparse", "staged", "cg"]),
)
def test_every_way_matches_a_dense_solve(seed, density, way):
    A, P, h, b = system(seed, density=density)
    with pytest.MonkeyPatch.context() as patch:
        if way == "staged":
            for name, value in [("SPARSE", 1e3), ("_CALL", 0.0), ("_DENSE", 1e-7)]:
                patch.setattr(elimination, name, value)
            patch.setattr(ldl, "_PANEL", 7)
        own = Indirect(A, torch.device("cpu"), P) if way == "cg" else Direct(A, P)
        for scale in (3, 1):
            own.factor(0.01, scale * h)
    assert way == "cg" or own.ldl.is_sparse == (way == "sparse")
    np.testing.assert_allclose(own.solve(b), dense_solve(A, P, h, b), rtol=1e-6, atol=1e-7)


def test_high_fill_turns_to_the_dense_factorization_and_can_be_stopped():
    A, _, h, b = system(0, 1200, 2400, 0.006)
    own = Direct(A, check=lambda: checks.append(1))
    for _ in range(2):
        checks = []
        own.factor(0.01, h)
    assert not own.ldl.is_sparse and len(checks) > 3
    x, y = np.split(own.solve(b).numpy(), [2400])
    np.testing.assert_allclose(np.r_[0.01 * x + A.T @ y, A @ x - h.numpy() * y], b, atol=1e-8)


@pytest.mark.parametrize("first", [True, False])
def test_a_zero_pivot_is_seen_and_mended(first):
    A = scipy.sparse.csr_array([[1.0, 1], [1, 1]])  # one equality twice, and no regularization
    own = Direct(A)
    if not first:
        own.factor(1.0, torch.ones(2).double())
    own.factor(1.0, torch.zeros(2).double())
    found = own.solve(torch.tensor([0, 0, 2, 2]).double())
    np.testing.assert_allclose(found[:2], [1, 1], rtol=1e-1)


def test_an_error_of_qdldl_becomes_one_of_linear_algebra(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("Error in matric factorization")

    monkeypatch.setattr(qdldl, "Solver", broken)
    with pytest.raises(torch.linalg.LinAlgError):
        Direct(system(0)[0]).factor(1.0, torch.ones(40).double())
