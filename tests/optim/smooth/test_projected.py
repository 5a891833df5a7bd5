"""Bounds alone."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([3, 30, 150]), st.sampled_from([0, 5]))
def test_least_squares_in_a_box_in_any_units(seed, n, decades):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(2 * n, n)) + 0.3, rng.normal(size=2 * n)
    lower, upper = -rng.choice([0, 0.1, np.inf], n), rng.choice([0.05, np.inf], n)
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls").x
    units, money = 10.0 ** rng.uniform(-decades, decades, n), 10.0 ** rng.uniform(-9, 9)
    scaled, box = torch.tensor(A / units), [torch.tensor(side * units) for side in (lower, upper)]

    def fun(x):
        assert (box[0] <= x).all() and (x <= box[1]).all()
        return money * (scaled @ x - torch.tensor(b)).square().sum() / 2

    result = to2.minimize(fun, torch.tensor(0.03 * units), bounds=box)
    assert result.success and result.method == "projected-lbfgs"
    np.testing.assert_allclose(result.x.numpy() / units, expected, atol=1e-5)
    pull = result.multipliers.bounds.numpy() * units / money
    np.testing.assert_allclose(pull, A.T @ (b - A @ expected), atol=1e-3)
    assert result.best.fun == result.final.fun == result.fun


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize("bounds", [(-1, 1), (0, 1), (-1, 0)])
def test_a_maximum_is_left_even_on_a_bound(bounds, tol):
    result = to2.minimize(
        lambda x: -x.square().sum(), torch.zeros(3).double(), bounds=bounds, tol=tol
    )
    assert result.success and result.fun == -3


def test_linear_fixed_and_unbounded_cases():
    x0, slopes = torch.zeros(3).double(), torch.tensor([1e-9, -1.0, 5])
    result = to2.minimize(lambda x: slopes.double() @ x, x0, bounds=[(-1e6, 0), (0, 3), (2, 2)])
    assert result.success and result.x.tolist() == [-1e6, 3, 2]
    assert to2.minimize(torch.sum, x0, bounds=(None, 1)).status == "unbounded"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_that_is_infinite_on_the_bound(dtype):
    costs = torch.tensor([0.0, 1, 3], dtype=dtype)
    result = to2.minimize(lambda x: (torch.xlogy(x, x) + costs * x).sum(), 0 * costs, bounds=(0, 5))
    assert result.success
    torch.testing.assert_close(result.x, (-1 - costs).exp(), rtol=1e-3, atol=0)


def test_a_kink_is_still_solved_by_default():
    def fun(x):
        return 10 * (x[0] - x[1] ** 2).abs() + (1 - x[1]) ** 2

    result = to2.minimize(fun, torch.tensor([0.1, -0.7]).double(), bounds=(-1, 0.5))
    assert result.success and result.x == pytest.approx([0.25, 0.5], abs=1e-4)
    assert len(result.history) == result.nit + 1
