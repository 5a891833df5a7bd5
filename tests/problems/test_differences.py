"""The Jacobian by finite differences, against derivatives worked out by hand and against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2.core.layout import Layout
from torchopt2.problems.differences import FiniteDifferences

EPS = np.finfo(float).eps


def differences(x, bounds=None):
    start = torch.from_numpy(x)
    return FiniteDifferences(Layout(start, "x0"), start, bounds)


@settings(max_examples=40)
@given(st.floats(-9, 9), st.floats(0, 9))
def test_the_step_follows_the_width_of_a_line_wherever_it_lies(decades, offset):
    width = 10**decades
    x = np.array([width * 10**offset])
    t = x + width * np.linspace(-3, 3, 11)

    def line(p):
        return np.exp(-(((t - p[0]) / width) ** 2))

    exact = 2 * (t - x) / width**2 * line(x)
    found = differences(x).jacobian(line, x, line(x), EPS)[:, 0]
    assert abs(found - exact).max() <= 1e-5 * abs(exact).max()


@pytest.mark.parametrize("decimals", [3, 5, 8])
def test_the_step_outgrows_the_rounding_of_the_values(decimals):
    x = np.array([0.7, -1.3])

    def printed(p):
        return np.round([p @ p, 3 * p[0] - p[1]], decimals)

    found = differences(x).jacobian(printed, x, printed(x), EPS)
    assert found == pytest.approx(np.array([2 * x, [3, -1]]), abs=0.02)


def test_a_step_that_was_found_is_kept_and_an_ordinary_one_needs_no_search():
    calls, x = [], np.array([1.7e9, 2.0])

    def function(p):
        calls.append(p)
        return np.array([np.tanh(p[0] - 1.7e9 + 0.3), p[1] ** 2])

    own, values = differences(x), function(x)
    own.jacobian(function, x, values, EPS)
    assert sum(p[1] != 2 for p in calls) == 2
    calls.clear()
    own.jacobian(function, x, values, EPS)
    assert len(calls) == 4


def test_no_step_leaves_the_bounds():
    x, seen = np.array([0.0, 1.0, 0.5]), []
    bounds = torch.tensor([0, 0, 0.5]).double(), torch.tensor([1, 1, 0.5]).double()
    found = differences(x, bounds).jacobian(
        lambda p: seen.append(p) or np.exp(p), x, np.exp(x), EPS
    )
    assert found.diagonal() == pytest.approx([1, np.e, 0])
    assert (np.array(seen) >= bounds[0].numpy()).all() and (
        np.array(seen) <= bounds[1].numpy()
    ).all()


@pytest.mark.parametrize(("centre", "width"), [(2.87e9, 2e3), (1.7e9, 4.0)], ids=["hertz", "time"])
def test_a_narrow_peak_far_from_zero_is_fitted_as_scipy_fits_it_near_zero(centre, width):
    u = np.linspace(-10, 10, 201) * width
    y = 100 * np.exp(-((u / width) ** 2)) + np.random.default_rng(0).normal(size=201)
    start, shift = np.array([width / 2, 1.5 * width, 80]), np.array([centre, 0, 0])

    def residual(p, t):
        return p[2] * np.exp(-(((t - p[0]) / p[1]) ** 2)) - y

    peer = scipy.optimize.least_squares(residual, start, "3-point", args=(u,), ftol=1e-14)
    result = to2.least_squares(residual, start + shift, args=(u + centre,))
    assert result.success and result.nfev < 150
    assert result.x - shift == pytest.approx(peer.x, rel=1e-5, abs=1e-5 * width)
