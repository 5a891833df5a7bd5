"""Plain Python and NumPy input, SciPy's arguments, and the ways to write bounds."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import rosen, rosen_der, rosen_hess

import torchopt2 as to2

FUNCTIONS = {
    "either": lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
    "numpy": lambda x: np.sum(np.cosh(x - np.array([1, 2.5]))),
    "math": lambda x: math.cosh(x[0] - 1) + (x[1] - 2.5) ** 2,
    "torch": lambda x: torch.cosh(x - torch.tensor([1, 2.5])).sum(),
    "float32 data": lambda x: (torch.eye(2) @ x - torch.tensor([1, 2.5])).square().sum(),
    "torch and math": lambda x: math.cosh(x[0] - 1) + torch.cosh(x[1] - 2.5),
}


@pytest.mark.parametrize("method", [None, "bfgs", "trust-region"])
@pytest.mark.parametrize(
    "x0", [[0, 0], (0.0, 0.0), np.zeros(2, int)], ids=["list", "tuple", "array"]
)
@pytest.mark.parametrize("fun", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_plain_start_with_any_function(fun, x0, method):
    seen = []
    result = to2.minimize(fun, x0, method, callback=seen.append)
    assert result.success and type(result.x) is type(seen[0].x) is np.ndarray
    np.testing.assert_allclose(result.x, [1, 2.5], atol=1e-3)


def test_the_result_says_where_derivatives_came_from():
    def run(name, method=None):
        return to2.minimize(FUNCTIONS[name], np.zeros(2), method)

    assert run("either").method == run("numpy").method == "solnp" and run("torch").method == "bfgs"
    assert "differences" in run("numpy", "bfgs").message
    assert (
        "differences" in run("torch and math").message and "differences" not in run("torch").message
    )


def test_numbers_integer_tensors_and_dicts():
    for fun in (lambda x: (x - 2) ** 2, lambda x: (x[0] - 2) ** 2, lambda x: torch.cosh(x - 2)):
        assert to2.minimize(fun, 0).x == pytest.approx(2, abs=1e-4)
    for name in ("torch", "numpy"):
        result = to2.minimize(FUNCTIONS[name], torch.tensor([0, 0]))
        torch.testing.assert_close(result.x, torch.tensor([1, 2.5]).double())
    for x0 in ({"a": 0, "b": [0, 0]}, {"a": 0, "b": torch.zeros(2)}):
        result = to2.minimize(lambda v: (v["a"] - 1) ** 2 + ((v["b"] - 2) ** 2).sum(), x0)
        assert [float(result.x["a"]), *result.x["b"].tolist()] == pytest.approx([1, 2, 2], abs=1e-3)


def test_a_large_function_that_takes_both_gets_autograd():
    result = to2.minimize(lambda x: ((x - 1) ** 2).sum(), np.zeros(20_000), bounds=(0, 0.5))
    assert result.success and result.nfev < 20 and (result.x == 0.5).all()


def test_the_users_own_error_is_the_one_raised():
    with pytest.raises(AttributeError, match=r"ndarray.*summ"):
        to2.minimize(lambda x: x.summ(), [1, 2])
    with pytest.raises(ZeroDivisionError):
        to2.minimize(lambda x: 1 / 0, [1, 2], "bfgs")
    for x0 in ("12", [1, None], None):
        with pytest.raises(TypeError, match="x0 must be"):
            to2.minimize(rosen, x0)


@pytest.mark.parametrize("start", [np.array, torch.tensor])
def test_args_reach_every_function(start):
    result = to2.minimize(
        lambda x, a, b: ((x - a) ** 2).sum(),
        start([0.0, 0.0]),
        args=(3, 1),
        ineq=lambda x, a, b: x[0] - b,
        eq=lambda x, a, b: x[1] - 2 * b,
    )
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)
    assert to2.least_squares(lambda x, a: x - a, start([0.0]), args=4.0).x == pytest.approx(4)


def test_scipys_arguments_work():
    calls = []
    result = to2.minimize(
        lambda x: calls.append(1) or rosen(x), [-1.2, 1], jac=rosen_der, hess=rosen_hess
    )
    assert result.method == "trust-region" and result.nfev == len(calls) < 50
    both = to2.minimize(lambda x: (rosen(x), rosen_der(x)), np.zeros(2), jac=True)
    np.testing.assert_allclose([*result.x, *both.x], 1, atol=1e-7)
    assert to2.minimize(rosen, [0, 0], "bfgs", options={"maxiter": 3, "disp": 0}).nit == 3
    assert to2.minimize(rosen, [0, 0], "bfgs", maxiter=2).nit == 2


@pytest.mark.parametrize("start", [np.array, torch.tensor])
@pytest.mark.parametrize("method", [None, "sqp", "pdal"])
def test_scipys_constraints_keep_scipys_sign(start, method):
    constraints = [
        {"type": "ineq", "fun": lambda x: [1 - x[0], 9 - x[1]]},
        scipy.optimize.LinearConstraint([[1, 1]], 2.5, 2.5),
    ]
    result = to2.minimize(
        lambda x: ((x - 2) ** 2).sum(), start([0.0, 0.0]), method, constraints=constraints
    )
    assert result.success and result.x == pytest.approx([1, 1.5], abs=1e-3)
    assert result.multipliers.ineq[0] == pytest.approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "L-BFGS-B"}, "use 'lbfgs'"),
        ({"method": "Nelder-Mead"}, "use 'solnp'"),
        ({"method": (1, 2)}, "args="),
        ({"options": {"ftol": 1e-9}}, "tol bounds"),
        ({"constraints": rosen}, "as ineq="),
        ({"constraints": {"type": "le", "fun": rosen}}, "'eq' or 'ineq'"),
        ({"jac": lambda x: [1, 2, 3]}, "jac must return 2 numbers"),
        ({"jac": True}, "its value and its derivative"),
        ({"jac": rosen_der, "method": "solnp"}, "only values"),
        ({"bounds": [(0, 1)] * 3}, "a pair for each of the 2"),
        ({"bounds": ([2, 3], [1, 5])}, "lower <= upper"),
    ],
)
def test_what_does_not_work_gives_our_spelling(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to2.minimize(rosen, [0, 0], **arguments)


def nearest(bounds, size):
    x0 = torch.zeros(size, dtype=torch.float64)
    return to2.minimize(lambda x: (x - 2).square().sum(), x0, bounds=bounds).x.tolist()


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (3, 5)], [1, 3]),
        (((None, 1), (3, None)), [1, 3]),
        ([[None, 1], [3, None]], [1, 3]),
        ([[3, 5], [0, 1]], [3, 1]),
        ([[0, 1], [1, 5]], [1, 2]),
        (([0, 0], [1, 1]), [1, 1]),
        ((torch.tensor([0, 1]), torch.tensor([3, 5])), [2, 2]),
        ((np.zeros(2), np.ones(2)), [1, 1]),
        ([(0, 1)], [1, 1, 1]),
        (scipy.optimize.Bounds([0, 3], [1, np.inf]), [1, 3]),
        (scipy.optimize.Bounds(ub=1), [1, 1]),
        ([(0, 1)], [1]),
        (np.array([[0, 1], [3, 4], [0, 9]]), [1, 3, 2]),
        (([0, 3, None], [1, None, 9]), [1, 3, 2]),
        ((0, [1, None, 9]), [1, 2, 2]),
        (torch.tensor([[0, 3, 0], [1, 4, 9]]), [1, 3, 2]),
    ],
)
def test_bounds_with_one_reading(bounds, expected):
    with warnings.catch_warnings(action="error"):
        assert nearest(bounds, len(expected)) == pytest.approx(expected)


def test_bounds_with_two_readings_keep_the_released_one_and_name_both():
    both = r"\(lower, upper\).* \[0, 3\] and \[1, 5\].* pair.* \[0, 1\] and \[3, 5\].*explicit"
    with pytest.warns(UserWarning, match=both) as seen:
        assert nearest([[0, 1], [3, 5]], 2) == pytest.approx([2, 2])
    assert [warning.filename for warning in seen] == [__file__]
    with warnings.catch_warnings(action="error"):  # in a fit, SciPy reads them as we do
        fit = to2.least_squares(lambda x: x - 2, [0.5, 4], bounds=([0, 1], [3, 5]))
    assert fit.x == pytest.approx([2, 2])


def test_a_result_prints_as_a_short_summary():
    result = to2.minimize(
        lambda v: (v["w"] - 1).square().sum() + v["b"] ** 2,
        {"w": torch.zeros(50, 40), "b": torch.ones(())},
    )
    text = repr(result)
    assert text == str(result) and len(text.splitlines()) == 6 and len(text) < 500
    assert "converged" in text and "w: [1, 1, 1, 1, 1, 1, ...] of shape (50, 40)" in text
    assert "x  [0, 1]" in repr(to2.linprog([1, -1], bounds=(0, 1)))


@pytest.mark.parametrize("method", [None, "newton", "trust-region", "cubic", "drsom", "pdal"])
def test_a_loss_whose_second_derivative_is_zero_everywhere_is_no_error(method):
    a = torch.tensor([1.0, 2, 3], dtype=torch.float64)
    result = to2.minimize(lambda x: (x - a).abs().sum(), 0 * a, method, max_iter=200)
    assert result.fun < (1e-6 if result.success or method is None else 6)
