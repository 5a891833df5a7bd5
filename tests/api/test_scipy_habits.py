"""Calls as SciPy's users write them: each works as there, or says what to write."""

import inspect
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchopt2 as to2

T = np.linspace(0, 1, 40)
J = np.c_[T, np.ones(40)]
Y = 2 * T + 1 + 0.1 * np.sin(40 * T)
GAP = abs(T - 0.35) < 0.1
MASKED = np.ma.array(np.where(GAP, 1e3, Y), mask=GAP)


def line(t, a, b):
    return a * t + b


@pytest.mark.parametrize("jac", [None, lambda p: J, lambda p: scipy.sparse.csr_array(J)])
def test_a_fit_leaves_masked_data_out(jac):
    fit = to2.least_squares(lambda p: J @ p - MASKED, [1.0, 0.5], jac, covariance=True)
    best, covariance = scipy.optimize.curve_fit(line, T[~GAP], Y[~GAP])
    np.testing.assert_allclose(fit.x, best, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)


@pytest.mark.parametrize("size", [2, 150])
def test_a_mask_counts_whichever_way_the_function_is_first_tried(size):
    y = np.ma.array(np.r_[np.ones(size), np.full(size, 9.0)], mask=np.arange(2 * size) >= size)
    fit = to2.least_squares(lambda p: p[np.arange(2 * size) % size] - y, np.zeros(size))
    np.testing.assert_allclose(fit.x, 1, atol=1e-6)


@pytest.mark.parametrize("method", [None, "sqp"])
def test_a_masked_constraint_is_none(method):
    limits = np.ma.array([1.0, -5.0], mask=[False, True])
    result = to2.minimize(lambda x: ((x - 2) ** 2).sum(), [0, 0], method, ineq=lambda x: x - limits)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)


def test_what_numpy_masks_outside_the_domain_is_no_gain():
    y = np.ma.array([-8.0, -8.0, 0.0], mask=[False, False, True])
    fit = to2.least_squares(lambda p: np.ma.log(p[0] * np.ones(3)) - y, [5.0])
    assert fit.x == pytest.approx([math.exp(-8)], rel=1e-5)


def test_a_linear_loss_drops_masked_samples():
    best = to2.lasso(J[~GAP], Y[~GAP], 0.1).x
    rows = np.ma.array(J, mask=np.c_[GAP, 0 * GAP])
    for features, targets in (
        (J, MASKED),
        (rows, MASKED.data),
        (scipy.sparse.coo_array(J), MASKED),
    ):
        assert torch.allclose(to2.lasso(features, targets, 0.1).x, best, atol=1e-5)


def test_other_masked_data_is_refused_by_name():
    masked = np.ma.array([1.0, 2.0], mask=[False, True])
    for name, call in {
        "c": lambda: to2.linprog(masked),
        "x0": lambda: to2.minimize(np.sum, masked),
        "bounds": lambda: to2.minimize(np.sum, [0, 0], bounds=(0, masked)),
        "b_ub": lambda: to2.linprog(np.ones((3, 2)), np.eye(2), masked),
    }.items():
        with pytest.raises(ValueError, match=f"{name} has masked entries"):
            call()


def test_bounds_that_scipy_reads_the_other_way_are_pointed_out():
    arrays = [np.array([0, 1]), np.array([2, 3])]
    with pytest.warns(UserWarning, match="read as a pair for each") as first:
        fit = to2.least_squares(lambda x: x - 5, [1.0, 2.0], bounds=[(0, 1), (2, 3)])
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\)") as second:
        ours = to2.minimize(lambda x: -x.sum(), torch.ones(2), bounds=arrays)
    assert fit.x.tolist() == [1, 3] and ours.x.tolist() == [2, 3]
    assert first[0].filename == second[0].filename == __file__
    for bounds in (arrays, [[0, 1], [2, 3]], np.array(arrays)):
        with warnings.catch_warnings(action="error"):
            theirs = scipy.optimize.minimize(
                lambda x: -x.sum(), [0.5, 2.5], bounds=bounds, method=to2.scipy_method()
            )
        assert theirs.x.tolist() == [1, 3]


def test_keep_feasible_is_not_dropped_in_silence():
    limit = scipy.optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible=True holds only for bounds"):
        to2.minimize(lambda x: x @ x, [0.1, 0.1], constraints=limit)


def test_max_nfev_leaves_the_differences_out():
    def residual(x):
        return np.exp(x) - 2

    assert to2.least_squares(residual, np.zeros(30), max_nfev=40).success
    assert not to2.least_squares(residual, np.zeros(30), max_evals=40).success
    assert to2.least_squares(residual, np.zeros(30), max_nfev=2).status == "iteration_limit"


def test_a_bound_of_1e30_is_none():
    assert to2.linprog([-1], bounds=(0, 1e30)).status == "unbounded"
    assert to2.linprog([-1, 0], [[1, 1]], [1e30]).status == "unbounded"
    assert to2.linprog([[1], [2]], bounds=(-1e30, 0), batched=True).status == ["unbounded"] * 2


def test_linprog_takes_scipys_methods_and_options():
    options = {"maxiter": 1e3, "disp": False, "presolve": True, "dual_feasibility_tolerance": 1e-8}
    given = {"A_eq": [[1, 1]], "b_eq": [1], "bounds": [(0, None)], "integrality": [0, 0]}
    result = to2.linprog([1, 1], **given, method="highs-ds", options=options, x0=None)
    assert sorted(result.x.tolist()) == [0, 1]
    with pytest.raises(ValueError, match="leave integrality out"):
        to2.linprog([1], integrality=1)


def test_further_arguments_are_passed_as_the_function_takes_them():
    def residual(p, t, y, weight=1.0):
        return weight * (line(t, *p) - y)

    best = np.linalg.lstsq(J, Y, rcond=None)[0]
    fit = to2.least_squares(residual, [0, 0], args=[T, Y], kwargs={"weight": 2}, max_nfev=1e3)
    np.testing.assert_allclose([*fit.x, fit.fun], [*best, 2 * ((J @ best - Y) ** 2).sum()], 1e-6)
    whole = to2.minimize(lambda x, a: ((x - a) ** 2).sum(), [0, 0], args=[1, 2])
    np.testing.assert_allclose(whole.x, [1, 2], atol=1e-5)


def test_diff_step_is_the_first_step():
    seen = []
    to2.least_squares(lambda p: seen.append(p[0]) or p - 1, [2.0], diff_step=1e-2, x_scale="jac")
    assert next(x for x in seen if x != 2) == pytest.approx(2.02)


def test_absolute_sigma_is_curve_fits():
    sigma = 0.5 + T
    fit = to2.least_squares(
        lambda p: (J @ p - Y) / sigma, [0, 0], covariance=True, absolute_sigma=True
    )
    covariance = scipy.optimize.curve_fit(line, T, Y, sigma=sigma, absolute_sigma=True)[1]
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (scipy.optimize.minimize, lambda **k: to2.minimize(lambda x: x @ x, [1.0], **k)),
        (scipy.optimize.least_squares, lambda **k: to2.least_squares(lambda x: x, [1.0], **k)),
        (scipy.optimize.curve_fit, lambda **k: to2.least_squares(lambda x: x, [1.0], **k)),
        (scipy.optimize.linprog, lambda **k: to2.linprog([1.0], **k)),
    ],
)
def test_each_of_scipys_arguments_works_at_its_default_or_says_what_to_write(theirs, ours):
    for name, parameter in inspect.signature(theirs).parameters.items():
        if parameter.default is not parameter.empty:
            try:
                assert ours(**{name: parameter.default}).success
            except TypeError as error:
                assert f"there is no {name}: " in str(error) or "leave method out" in str(error)


@pytest.mark.parametrize("options", [{}, {"method": "lbfgs"}, {"bounds": (-3, 3)}, {"fit": True}])
def test_several_starts_find_the_lower_well(options):
    def residual(x):
        return torch.cat([x * x - 1, 0.1 * (x + 1)])

    def solve(**more):
        if "fit" in options:
            return to2.least_squares(residual, torch.ones(1).double(), **more)
        return to2.minimize(
            lambda x: residual(x).square().sum(), torch.ones(1).double(), **options, **more
        )

    assert solve().x > 0 and solve(starts=12).x.item() == pytest.approx(-1)
    limited = solve(starts=12, max_evals=30)
    assert limited.status == "iteration_limit" and limited.nfev <= 30


@pytest.mark.parametrize("outliers", [0.0, 0.1])
@pytest.mark.parametrize("scale", [0.1, 1.5])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_one_standard_error_of_a_robust_fit_covers_two_thirds(loss, scale, outliers):
    draws, t = torch.Generator().manual_seed(0), torch.linspace(0, 1, 200).double()
    noise = torch.randn(500, 200, generator=draws).double()
    y = noise * (1 + 30 * (torch.rand(500, 200, generator=draws) < outliers))
    scale = scale if loss in ("soft_l1", "huber") else scale + 1  # the others have many minima
    fit = to2.least_squares(
        lambda p, y: p[0] * t + p[1] - y,
        torch.zeros(500, 2).double(),
        args=(y,),
        loss=loss,
        f_scale=scale,
        covariance=True,
        batched=True,
    )
    covered = (fit.x.abs() <= fit.covariance.diagonal(0, 1, 2).sqrt()).double().mean()
    assert 0.62 < covered < 0.75
