"""Fits with bounds, robust losses and covariances, beside SciPy."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2

T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
each_library = pytest.mark.parametrize("library", [np, torch], ids=["numpy", "torch"])


def decay(p, library, y=Y):
    return p[0] * library.exp(-p[1] * library.asarray(T)) + p[2] - library.asarray(y)


@each_library
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_fit_is_scipys(library, loss):
    y, options = Y + 5 * (np.arange(40) % 9 == 4), {"loss": loss, "f_scale": 0.2}
    ours = to2.least_squares(decay, [2, 1, 0], args=(library, y), **options)
    theirs = scipy.optimize.least_squares(decay, [2, 1, 0], args=(np, y), **options, **TIGHT)
    assert ours.success and ours.fun == pytest.approx(theirs.cost, rel=1e-9)
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-5)
    np.testing.assert_allclose(ours.residual, decay(ours.x, np, y), atol=1e-12)


@each_library
@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_fit_within_bounds_is_scipys_and_never_leaves_them(library, solver):
    lower, upper = [0, 1.6, -np.inf], [2.2, np.inf, np.inf]

    def residual(p):
        assert p[0] <= 2.2 and p[1] >= 1.6
        return decay(p, library)

    ours = to2.least_squares(residual, [0, 0, 0], bounds=(lower, upper), solver=solver)
    theirs = scipy.optimize.least_squares(
        decay, [1, 2, 0], bounds=(lower, upper), args=(np,), **TIGHT
    )
    assert ours.success and ours.x[:2].tolist() == [2.2, 1.6]
    np.testing.assert_allclose(
        [*ours.x, *ours.multipliers.bounds], [*theirs.x, *-theirs.grad], atol=1e-6
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_linear_fits_within_bounds_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, b, units = rng.normal(size=(12, 6)) + 1, rng.normal(size=12), 10.0 ** rng.uniform(-6, 6, 6)
    expected = scipy.optimize.lsq_linear(A, b, (-0.1, 0.2), "bvls").x
    bounds, scaled = (-0.1 * units, 0.2 * units), torch.tensor(A / units)
    result = to2.least_squares(lambda x: scaled @ x - torch.tensor(b), 0.1 * units, bounds=bounds)
    assert result.success and result.nit < 20
    np.testing.assert_allclose(result.x / units, expected, atol=1e-7)


@each_library
def test_the_jacobian_and_the_covariance_are_curve_fits(library):
    calls = []
    ours = to2.least_squares(
        lambda p: decay(calls.append(type(p)) or p, library),
        [1, 1, 0],
        jacobian=True,
        covariance=True,
    )
    x, covariance = scipy.optimize.curve_fit(lambda t, *p: decay(p, np, 0), T, Y, [1, 1, 0])
    np.testing.assert_allclose(ours.covariance, covariance, rtol=1e-4)
    expected = np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(40)]
    np.testing.assert_allclose(ours.jacobian, expected, atol=1e-5)
    assert ours.nfev == calls.count(calls[-1])


def test_nists_standard_deviations_of_danwood():
    # Daniel and Wood (1980), with the certified values of NIST's Statistical Reference Datasets.
    x = torch.tensor([1.309, 1.471, 1.490, 1.565, 1.611, 1.680], dtype=torch.float64)
    y = torch.tensor([2.138, 3.421, 3.597, 4.340, 4.882, 5.660], dtype=torch.float64)
    fit = to2.least_squares(lambda b: b[0] * x ** b[1] - y, [1, 5], covariance=True)
    np.testing.assert_allclose(fit.x, [7.6886226176e-01, 3.8604055871e00], rtol=1e-7)
    np.testing.assert_allclose(
        np.diag(fit.covariance) ** 0.5, [1.8281973860e-02, 5.1726610913e-02], rtol=1e-7
    )


@each_library
def test_what_the_data_leave_open_has_an_infinite_variance(library):
    fit = to2.least_squares(
        lambda p: decay([p[0] * p[1], p[2], 0.5], library), [1, 1, 1], covariance=True
    )
    assert np.isinf(np.diag(fit.covariance)).tolist() == [True, True, False]
    assert np.isinf(to2.least_squares(lambda p: p - 1, [0, 0], covariance=True).covariance).all()


def test_a_given_jacobian_and_a_complex_residual():
    def jac(p):
        return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)]

    given, plain = (
        to2.least_squares(lambda p: decay(p, np), [1, 1, 0], jac=own) for own in (jac, "2-point")
    )
    assert given.x == pytest.approx(plain.x) and 3 * given.nfev < plain.nfev
    with pytest.raises(ValueError, match="40 by 3"):
        to2.least_squares(lambda p: decay(p, np), [1, 1, 0], jac=lambda p: jac(p).T)
    circuit = to2.least_squares(
        lambda p: p[0] / (1 + 1j * T * p[1]) - 3 / (1 + 2j * T), [1, 1], loss="huber"
    )
    assert circuit.success and circuit.x == pytest.approx([3, 2])


def test_bad_arguments_are_named():
    for options, message in [
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale"),
        ({"method": "trf"}, "leave method out"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            to2.least_squares(lambda p: p, [1], **options)


CURVES = {
    "decay": (lambda p, t, library: p[0] * library.exp(-t / p[1]), [1.2, 2.0]),
    "saturation": (lambda p, t, library: p[0] * t / (p[1] + t), [0.8, 0.6]),
    "logistic": (lambda p, t, library: p[0] / (1 + library.exp(p[1] * (p[2] - t))), [1.1, 2, 2.4]),
}


@pytest.mark.parametrize("amplitude", [1e-9, 30, -3e3, 1e6])
@pytest.mark.parametrize("kind", ["float32", "float64", "numpy", "bounds", "soft_l1"])
@pytest.mark.parametrize("name", CURVES)
def test_a_start_of_ones_finds_a_curve_of_any_height(name, kind, amplitude):
    curve, truth = CURVES[name]
    y = curve(truth, T, np) + 0.01 * np.random.default_rng(0).normal(size=40)
    robust = {"loss": "soft_l1", "f_scale": 0.02} if kind == "soft_l1" else {}
    best = scipy.optimize.least_squares(lambda p: curve(p, T, np) - y, truth, **robust, **TIGHT).x
    best[0] *= amplitude

    library, options = np if kind == "numpy" else torch, {}
    dtype = torch.float32 if kind == "float32" else library.float64
    t, y, ones = (library.asarray(v, dtype=dtype) for v in (T, amplitude * y, [1] * len(truth)))
    if kind == "bounds":
        options = {"bounds": ([-np.inf] + [0.1] * (len(truth) - 1), np.inf)}
    elif robust:
        options = robust | {"f_scale": 0.02 * abs(amplitude)}
    found = to2.least_squares(lambda p: curve(p, t, library) - y, ones, **options)
    assert found.success
    np.testing.assert_allclose(found.x, best, rtol=2e-3 if kind == "float32" else 1e-5)


def test_a_far_start_is_not_probed_where_the_function_overflows():
    def residual(p):
        return [p[0] * math.exp(p[1] * t) - 1e6 * math.exp(0.3 * t) for t in T]

    np.testing.assert_allclose(to2.least_squares(residual, np.ones(2)).x, [1e6, 0.3], rtol=1e-6)


@each_library
def test_a_long_record_is_fitted_from_a_start_of_ones(library):
    t = library.linspace(0, 4, 501_000, dtype=library.float64)
    y = 3e3 * library.exp(-t / 2)
    found = to2.least_squares(lambda p: p[0] * library.exp(-t / p[1]) - y, [1, 1], max_iter=20)
    assert found.success
    np.testing.assert_allclose(found.x, [3e3, 2], rtol=1e-6)
