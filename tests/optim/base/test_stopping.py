"""Verdicts with no `tol`: in any units, at the limit of rounding, and at points that only look
like an end. Expected values are worked out by hand unless a peer is named."""

import math

import geoopt
import numpy as np
import pytest
import scipy.optimize
import torch

import torchopt2 as to2
from tests.constrained import both_methods
from tests.smooth import double, each_method, rosenbrock
from torchopt2.problems.units import variable_units

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_decay_in_any_unit(unit, solver):
    t = torch.linspace(0, 5, 60, dtype=torch.float64)
    y = 2 * torch.exp(-t / 1.3) + 0.02 * torch.sin(37 * t)
    peer = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-t / b), t.numpy(), y.numpy())[0]
    result = to2.least_squares(
        lambda p: p[0] * torch.exp(-t / p[1]) - unit * y, double(unit, 1), solver=solver
    )
    assert result.success and (result.x / double(unit, 1)).tolist() == pytest.approx(peer, rel=1e-6)


def test_a_float32_line_through_years():
    year = torch.arange(1990.0, 2021)
    y = 350 + 1.9 * (year - 1990) + year.sin()
    slope = np.polyfit(year.double(), y.double(), 1)[0]
    result = to2.least_squares(lambda p: p[0] * year + p[1] - y, torch.ones(2))
    assert result.success and result.nit < 30 and result.x[0] == pytest.approx(slope, abs=1e-3)


def test_a_small_gradient_in_a_long_valley_is_not_the_end():
    year = torch.arange(1990.0, 2021, dtype=torch.float64)
    powers, y = torch.stack([year**k for k in range(3)], 1), (year - 2000) ** 2 / 10 + year.sin()
    least = np.polyfit(year - 2005, y, 2, full=True)[1][0]
    result = to2.minimize(lambda p: (powers @ p - y).square().sum(), double(1, 1, 1))
    assert result.success and result.fun == pytest.approx(least, rel=1e-6)


@each_method("bfgs", "lbfgs", "newton", "trust-region")
@pytest.mark.parametrize(
    ("fun", "start", "best", "accuracy"),
    [
        (lambda x: x.cosh().sum(), 100.0, 0, 1e-6),
        (lambda x: ((x - 3e-9) / 1e-9).square().sum(), 1.0, 3e-9, 1e-13),
        (lambda x: ((x - 2e9) / 1e9).square().sum(), 0.0, 2e9, 1e3),
        (lambda x: -(-(((x - 1.7e9) / 10) ** 2)).exp().sum(), 1.7e9 + 6, 1.7e9, 1e-3),
        (lambda x: 1e9 + (x - 1).square().sum(), 0.0, 1, 1e-6),
    ],
    ids=["far", "nano from one", "giga from zero", "timestamp", "offset"],
)
def test_starts_that_hide_the_scale(method, options, fun, start, best, accuracy):
    result = to2.minimize(fun, double(start), method, **options)
    assert result.success and abs(result.x.item() - best) <= accuracy


@each_dtype
@pytest.mark.parametrize("n", [5, 200])
def test_a_loss_that_only_tends_to_zero_ends_early(dtype, n):
    X = torch.randn(n + 1, n, dtype=dtype)
    X *= X[:, :1].sign()
    result = to2.minimize(lambda w: torch.nn.functional.softplus(-X @ w).mean(), 0 * X[0])
    assert result.success and result.nit < 150 and 0 < result.fun < 3e-4


@each_dtype
@both_methods
def test_a_can_in_metres_from_a_start_of_ones(dtype, method):
    """The least surface for a volume has a height of twice the radius."""
    result = to2.minimize(
        lambda x: 2 * math.pi * x[0] * x.sum(),
        torch.ones(2, dtype=dtype),
        method,
        eq=lambda x: math.pi * x[0] ** 2 * x[1] - 3.3e-4,
        bounds=(0, None),
    )
    radius = (3.3e-4 / 2 / math.pi) ** (1 / 3)
    assert result.success and result.x.tolist() == pytest.approx([radius, 2 * radius], rel=1e-3)


def test_the_steps_do_not_depend_on_the_objectives_unit():
    ends = [to2.minimize(lambda x: 2.0**k * rosenbrock(x), double(-1.2, 1)) for k in (0, -40, 40)]
    assert all(end.success and end.x.equal(ends[0].x) and end.nfev == ends[0].nfev for end in ends)


def test_a_given_tolerance_is_absolute_and_results_are_in_the_users_units():
    units, seen = double(1e-6, 1e5), []

    def fun(x):
        return rosenbrock(x / units)

    result = to2.minimize(fun, double(-1.2, 1) * units, tol=1e-3, callback=seen.append)
    x = result.x.requires_grad_()
    assert result.success and result.optimality == torch.autograd.grad(fun(x), x)[0].abs().max()
    assert result.optimality <= 1e-3 and seen[-1].x.equal(x) and result.fun == fun(x)
    assert to2.minimize(lambda x: 1e-9 * rosenbrock(x), double(0, 0), tol=1e-6).nit == 0


def test_options_that_see_the_point_see_it_in_the_users_units():
    units = double(1e-6, 1e5)

    def fun(x):
        return (x / units - 2).square().sum()

    for method, options in [
        ("newton", {"hessian": lambda x: (2 / units**2).diag()}),
        ("newton", {"hessian": lambda x: lambda v: 2 * v / units**2}),
        ("newton", {"hessian": lambda x: (2 / units**2).diag().to_sparse()}),
        ("bcd", {"block_solver": lambda i, x: 2 * units[i]}),
    ]:
        result = to2.minimize(fun, units, method, max_iter=1, **options)
        assert result.success and (result.x / units).tolist() == pytest.approx([2, 2])


@pytest.mark.parametrize("method", ["sqp", "pdal", "ssn", "solnp"])
@pytest.mark.parametrize("units", [(1e5, 1e-4), (1e-6, 1e3), (1e4, 1e-1)], ids=str)
def test_a_start_at_zero_that_hides_the_units_gets_no_false_status(method, units):
    def fun(x):
        error = x / double(*units) - 1
        return (error**2 + error**4).sum() + error.prod()

    result = to2.minimize(fun, double(0, 0), method, bounds=(0, None), max_iter=300)
    assert result.fun < 1e-6 if result.success else result.status in ("stalled", "iteration_limit")


def test_a_random_start_shows_no_units():
    x, slopes = torch.randn(2, 1000)
    assert variable_units(x, slopes[None]) is None
    assert variable_units(double(1e-10, 1, 2), double(1, 2, 1)[None]) is None


def test_an_optimizer_keeps_its_units_when_resumed():
    units = double(1e-6, 1e5)
    x, y = (double(-1.2, 1).mul(units).requires_grad_() for _ in range(2))
    opts = to2.LBFGS([x]), to2.LBFGS([y])
    for step in range(60):
        if step == 5:
            y.data.copy_(x)
            opts[1].load_state_dict(opts[0].state_dict())
        for own, opt in list(zip((x, y), opts, strict=True))[: 1 + (step >= 5)]:
            opt.step(lambda: rosenbrock(own / units))
    assert x.equal(y) and (x / units).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("lam", [1e-1, 1e-4])
def test_a_float32_lasso_ends_at_its_solution(lam):
    A = torch.randn(100, 10)
    b = A @ torch.arange(10.0) + torch.randn(100)
    result, exact = to2.lasso(A, b, lam), to2.lasso(A.double(), b.double(), lam, tol=1e-9)
    assert result.success and result.nit < 1000 and result.x.dtype == torch.float32
    assert (result.x - exact.x).abs().max() < 1e-2 and result.fun == pytest.approx(exact.fun, 1e-4)
    assert to2.lasso(A, b, lam, tol=1e-30).status == "stalled"


@each_dtype
@pytest.mark.parametrize("samples", [6, 60])
def test_a_lasso_with_columns_in_dollars_and_nanometres(dtype, samples):
    A, b = torch.randn(samples, 8).double(), torch.randn(samples).double()
    units = torch.logspace(-5, 5, 8).double()
    peer = to2.minimize(
        lambda z: (A @ z - b).square().sum() / 2, 0 * units, regularizer=to2.prox.L1(0.1 / units)
    )
    result = to2.lasso((A * units).to(dtype), b.to(dtype), 0.1, max_iter=5000)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=2e-4)


@each_dtype
@both_methods
def test_least_variance(dtype, method):
    S = torch.diag(torch.linspace(0.5, 2, 6, dtype=dtype) ** 2 * 1.6e-5) + 4e-6
    best, start = 1 / (S.diag() - 4e-6), torch.full((6,), 1 / 6, dtype=dtype)
    result = to2.minimize(
        lambda w: w @ S @ w, start, method, eq=lambda w: w.sum() - 1, bounds=(0, 1)
    )
    assert result.success and (result.x - best / best.sum()).abs().max() < 1e-3
    assert result.multipliers.eq.item() == pytest.approx(-2 * result.fun, rel=1e-2)


@pytest.mark.parametrize("method", ["sqp", "pdal", "solnp"])
def test_multipliers_and_violations_are_in_the_users_units(method):
    """In z = x/units: the least z·z with z₀ >= 1 and z₁ >= 2, the second as a bound."""
    units = double(1e-6, 1e5)
    result = to2.minimize(
        lambda x: 1e-7 * (x / units).square().sum(),
        3 * units,
        method,
        ineq=lambda x: 1e8 * (1 - x[0] / units[0]),
        bounds=(double(-math.inf, 2e5), None),
    )
    assert result.success and result.fun == pytest.approx(5e-7, rel=1e-5, abs=0)
    assert result.violation == max(0, 1e8 * (1 - result.x[0] / units[0]))
    assert result.multipliers.ineq.item() == pytest.approx(2e-15, rel=1e-3, abs=0)
    assert result.multipliers.bounds[1].item() == pytest.approx(-4e-12, rel=1e-3, abs=0)


@both_methods
@pytest.mark.parametrize(("n", "side"), [(2, 2), (2, 2e3), (3, 2), (6, 1)])
def test_a_product_from_zero_is_feasible(method, n, side):
    """By the inequality of the means, all sides are equal."""
    start = torch.zeros(n, dtype=torch.float64)
    result = to2.minimize(
        torch.sum, start, method, ineq=lambda x: side**n - x.prod(), bounds=(0, None)
    )
    assert result.success and result.fun == pytest.approx(n * side, rel=1e-5)


@both_methods
@pytest.mark.parametrize("seed", range(10))
def test_infeasible_never_follows_a_feasible_point(method, seed):
    """Far from its feasible set the constraint is flat, and the objective leads there."""
    torch.manual_seed(seed)
    slope = torch.randn(3).double()
    result = to2.minimize(
        lambda x: (x - 5 * slope).square().sum(),
        0.1 * torch.randn(3).double(),
        method,
        ineq=lambda x: 0.5 - (-x @ x).exp(),
    )
    assert result.status != "infeasible" and result.violation <= 1e-6
    assert not result.success or result.x.norm() == pytest.approx(math.log(2) ** 0.5, abs=1e-4)


@pytest.mark.parametrize("method", [None, "pdal", "solnp"])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("bounds", [(-4, 4), (0, 4)])
@pytest.mark.parametrize("n", [1, 7])
def test_bounds_that_do_not_bind_do_not_hide_a_maximum(method, scale, bounds, n):
    weights = scale * torch.arange(1.0, n + 1).double()
    result = to2.minimize(lambda x: weights @ x.cos(), 0 * weights, method, bounds=bounds)
    assert result.success and result.fun == pytest.approx(-weights.sum().item(), rel=1e-6, abs=0)


@pytest.mark.parametrize("method", [None, "pdal", "solnp"])
def test_a_saddle_inside_a_loose_ball(method):
    result = to2.minimize(
        lambda x: x.prod() + x.pow(4).sum() / 4, double(0, 0), method, ineq=lambda x: x @ x - 100
    )
    assert result.success and result.fun == pytest.approx(-0.5)


@pytest.mark.parametrize("start", [[0, 0], [0.5**0.5] * 2, [3**-0.5] * 3])
def test_solnp_leaves_the_maximum_on_a_sphere(start):
    result = to2.minimize(np.sum, np.array(start, float), eq=lambda x: x @ x - 1)
    assert result.success and result.fun == pytest.approx(-(len(start) ** 0.5), abs=1e-5)


def hill(p):
    ratio = (torch.arange(10, dtype=p.dtype) / p[1]) ** p[2]
    return p[0] * ratio / (1 + ratio)


@pytest.mark.parametrize(("first", "last"), [(0.8, 1.5), (1.5, 0.7)], ids=["at the start", "later"])
@pytest.mark.parametrize("method", ["lm", None, "sqp", "pdal", "ssn"])
def test_a_zero_dose_gets_differences_and_a_warning(method, first, last):
    best, start = double(5, 3, last), double(4, 2, first)
    with pytest.warns(UserWarning, match="Differences serve") as seen:
        if method == "lm":
            result = to2.least_squares(lambda p: hill(p) - hill(best), start)
        else:
            box = {"bounds": (0.1, 9)} if method else {}
            result = to2.minimize(
                lambda p: (hill(p) - hill(best)).square().sum(), start, method, **box
            )
    assert result.success and len(seen) == 1
    torch.testing.assert_close(result.x, best, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", [None, "sqp", "pdal"])
def test_equal_points_are_nudged_apart_in_silence(method):
    def fun(x):
        return ((x[0] - x[1]).square().sum().sqrt() - 1) ** 2

    result = to2.minimize(fun, torch.zeros(2, 2, dtype=torch.float64), method)
    assert result.success and result.fun < 1e-12


def test_the_karcher_mean_from_the_identity():
    spd, data = geoopt.SymmetricPositiveDefinite(), torch.diag_embed(double([1, 9], [4, 1]))
    start = torch.eye(2, dtype=torch.float64)
    result = to2.minimize(lambda X: spd.dist(X, data).square().sum(), start, manifold=spd)
    assert result.success
    torch.testing.assert_close(result.x, double(2, 3).diag(), atol=1e-5, rtol=0)


def test_too_many_variables_for_differences_are_refused_with_the_cause():
    result = to2.minimize(lambda x: (0 * x).sqrt().sum() + x @ x, torch.ones(20_000))
    assert result.status == "numerical_error" and "tiny number" in result.message


@pytest.mark.parametrize("n", [5, 7, 8])
def test_an_overshoot_by_many_decades_sets_no_scale(n):
    start = torch.zeros(n, dtype=torch.float64)
    result = to2.minimize(torch.sum, start, "sqp", ineq=lambda x: 1 - x.prod(), bounds=(0, None))
    assert not result.success or result.fun == pytest.approx(n, rel=1e-5)
