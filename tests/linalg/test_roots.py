"""Inverse square roots, against SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power

from torchopt2.linalg.roots import inverse_root, newton_schulz


@pytest.mark.parametrize("method", [inverse_root, newton_schulz])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-2)])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(size=st.integers(1, 60), rank=st.integers(1, 80), power=st.integers(-6, 6))
def test_a_damped_covariance_of_any_rank_and_scale(method, dtype, tolerance, size, rank, power):
    rows = np.random.default_rng(size).normal(size=(rank, size))
    C = rows.T @ rows
    C = 10.0**power * (C * size / C.trace() + 2e-3 * np.eye(size))
    expected = fractional_matrix_power(C, -0.5)
    found = method(torch.tensor(C, dtype=dtype)[None], 1e-3)[0].numpy()
    assert abs(found - expected).max() < tolerance * abs(expected).max()


@pytest.mark.parametrize("method", [inverse_root, newton_schulz])
def test_an_indefinite_matrix_gives_nan_and_spares_the_rest_of_its_batch(method):
    found = method(torch.diag_embed(torch.tensor([[4.0, -1.0], [4.0, 1.0]])), 0.1)
    assert found[0].isnan().any()
    torch.testing.assert_close(found[1], torch.diag(torch.tensor([0.5, 1.0])))
