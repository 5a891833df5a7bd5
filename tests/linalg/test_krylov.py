import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.lanczos import lanczos, smallest_eigenpair

seeds, sizes = st.integers(0, 1000), st.integers(1, 12)


def symmetric(seed, n):
    torch.manual_seed(seed)
    A = torch.randn(n, n, dtype=torch.float64)
    return A + A.T, torch.randn(n, dtype=torch.float64)


@given(seeds, sizes, st.sampled_from([1e-200, 1.0, 1e100]))
def test_cg_matches_a_dense_solve(seed, n, scale):
    A, b = symmetric(seed, n)
    A = A @ A + torch.eye(n)
    found = conjugate_gradient(A.mv, scale * b, rtol=1e-12, max_iter=10 * n)
    assert found.reason == "converged"
    torch.testing.assert_close(found.x / scale, torch.linalg.solve(A, b))


@given(seeds, sizes, st.floats(0.01, 100), st.floats(0, 10))
def test_steihaug_stays_inside_and_beats_the_cauchy_point(seed, n, radius, shift):
    A, b = symmetric(seed, n)
    A = A + shift * torch.eye(n)
    found = conjugate_gradient(A.mv, b, rtol=1e-10, max_iter=10 * n, radius=radius)
    assert found.x.norm() <= radius * (1 + 1e-7)
    assert found.reason == "converged" or found.x.norm() == pytest.approx(radius)
    assert found.decrease == pytest.approx((b @ found.x - found.x @ A @ found.x / 2).item())
    line = torch.linspace(0, radius, 50, dtype=torch.float64)[:, None] * b / b.norm()
    assert found.decrease >= (line @ b - (line @ A * line).sum(1) / 2).max() - 1e-9


@given(seeds, sizes)
def test_lanczos_projects_onto_an_orthonormal_basis(seed, n):
    A, start = symmetric(seed, n)
    for space in lanczos(A.mv, start, n):
        V = space.basis
        np.testing.assert_allclose(V @ V.T, np.eye(len(V)), atol=1e-12)
        np.testing.assert_allclose(V @ A @ V.T, space.T, atol=1e-10)
        outside = (A @ V.T).numpy() - V.T.numpy() @ space.T
        assert np.linalg.norm(outside) == pytest.approx(space.residual, abs=1e-10)


@given(seeds, st.integers(1, 60))
def test_smallest_eigenpair_matches_eigh(seed, n):
    A, like = symmetric(seed, n)
    found = smallest_eigenpair(A.mv, like, rtol=1e-9)
    assert found.value == pytest.approx(torch.linalg.eigvalsh(A)[0].item())
    torch.testing.assert_close(A @ found.vector, found.value * found.vector)
