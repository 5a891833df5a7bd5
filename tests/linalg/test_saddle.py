"""The sparse saddle-point system, against dense eigenvalues and solves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack

from torchopt2.core import memory
from torchopt2.linalg import ldl
from torchopt2.linalg.saddle import NotSparse, SaddleSystem, Systems


def check(seed, n, m, shift, density):
    random = np.random.default_rng(seed)
    H = random.normal(size=(n, n)) * (random.random((n, n)) < density)
    J = random.normal(size=(m, n)) * (random.random((m, n)) < density) + np.eye(m, n)
    H, top, corner = H + H.T, np.full(n, shift), np.full(m, 1e-6)
    K = np.block([[H + np.diag(top), J.T], [J, -np.diag(corner)]])
    system = SaddleSystem(csr_array(H), csr_array(J), lambda seconds: None)
    is_minimum = system.factor(csr_array(H), csr_array(J), top, corner)
    assert is_minimum == ((np.linalg.eigvalsh(K) > 0).sum() == n)
    b = random.normal(size=n + m)
    expected = np.linalg.solve(K, b)
    x = np.concatenate(system.solve(b[:n], b[n:], 1e-12))
    assert abs(x - expected).max() <= 1e-6 * abs(expected).max()
    return system


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 60), st.integers(0, 30), st.sampled_from([0.1, 3, 20]))
def test_inertia_and_solution(seed, n, m, shift):
    check(seed, n, m, shift, 2 / n)


@pytest.mark.parametrize("shift", [0.1, 30.0])
def test_a_factor_that_fills_in(monkeypatch, shift):
    monkeypatch.setattr(ldl, "_SAFE", 0.0)
    assert not check(0, 700, 200, shift, 0.02)._ldl.is_sparse


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "fits", lambda entries: False)
    monkeypatch.setattr(ldl.qdldl, "Solver", None)
    with pytest.raises(NotSparse):
        Systems(lambda seconds: None).of(None, csr_array(np.eye(50)))


def test_a_mesh_of_blocks_stays_sparse():
    line = diags_array([1.0, 1.0], offsets=[0, 1], shape=(59, 60))
    grid = vstack([kron(line, eye_array(60)), kron(eye_array(60), line)])
    J = csr_array(kron(grid, np.ones((3, 3))))
    assert Systems(lambda seconds: None).of(None, J)._ldl.is_sparse
