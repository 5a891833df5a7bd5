"""Problems on which a status could refute itself. Expected values are worked out by hand."""

import math

import numpy as np
import pytest
import torch

import torchopt2 as to2
from experiments.benchmarks.nonlinear.problem import Draws
from experiments.benchmarks.nonlinear.solvers import PEER
from experiments.benchmarks.nonlinear.statuses import FAMILIES, solves
from experiments.benchmarks.rescaled import Outcome
from tests.smooth import double

constrained_methods = pytest.mark.parametrize("method", ["sqp", "pdal", "solnp"])
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def zeros(n, dtype=torch.float64):
    return torch.zeros(n, dtype=dtype)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_of_the_benchmark_has_no_false_status(family):
    """It leaves out the slowest solvers, and takes a seed that depends on the family's name."""
    found = list(solves(family, len(family) % 4, f"^(?!{PEER}|solnp alm|differences)"))
    assert [own for own in found if own.outcome is Outcome.false] == []
    assert sum(own.outcome is Outcome.solved for own in found) >= 0.7 * len(found) > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_batch_of_one_and_a_single_solve_agree_at_the_same_point(family):
    draws = Draws(1)
    for p in FAMILIES[family](draws):
        if p.ineq or p.eq or p.l1 or p.decimals:
            continue
        solve, start = to2.least_squares if p.fit else to2.minimize, p.x0.to(draws.dtype)
        end = solve(p.fun, start, bounds=p.bounds, max_iter=1000)
        x = end.x if p.status == "converged" else start
        single = solve(p.fun, x, bounds=p.bounds, max_iter=1000)
        assert solve(p.fun, x[None], bounds=p.bounds, batched=True).status == [single.status]


@constrained_methods
@pytest.mark.parametrize("start", [0.0, -6.0, 12.0])
def test_no_step_trades_feasibility_for_a_flat_tail(method, start):
    seen = []
    result = to2.minimize(
        torch.sum, double(start), method, ineq=lambda x: 150 - x.exp(), callback=seen.append
    )
    assert result.success and result.fun == pytest.approx(math.log(150), abs=1e-6)
    assert min(own.fun for own in seen) > -10


@pytest.mark.parametrize("method", ["sqp", "pdal"])
@pytest.mark.parametrize("n", [6, 40])
def test_a_steep_objective_does_not_drag_the_violation_up(method, n):
    budget = {"ineq": lambda x: x.sum() - 3 * n, "bounds": (0, None)}
    result = to2.minimize(lambda x: -x.prod(), 1 + zeros(n), method, **budget)
    assert result.success and result.fun == pytest.approx(-(3.0**n), rel=1e-6)
    assert max(own.violation for own in result.history) < 30 * n


@constrained_methods
def test_a_fall_without_a_feasible_point_is_infeasible(method):
    result = to2.minimize(
        lambda x: -x[0], zeros(3), method, ineq=lambda x: torch.stack([1 - x[1], x[1]])
    )
    assert result.status == "infeasible"


@pytest.mark.parametrize("method", [None, "sqp", "pdal", "ssn", "solnp"])
def test_a_finite_box_is_not_unbounded(method):
    result = to2.minimize(lambda x: -x.exp().sum(), zeros(1), method, bounds=(0, 50))
    assert result.success and result.x.item() == 50


@pytest.mark.parametrize(
    ("fun", "best"),
    [
        (lambda x: (x * x / 6e23 - x).sum(), 3e23),
        (lambda x: ((2 * x - 100).exp() - x.exp()).sum(), 100 - math.log(2)),
    ],
)
def test_a_deep_or_distant_minimum_is_not_unbounded(fun, best):
    result = to2.minimize(fun, double(1))
    assert result.success and result.x.item() == pytest.approx(best)


@each_dtype
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"tol": 1e-6}])
def test_a_logarithm_is_unbounded(dtype, options):
    assert (
        to2.minimize(lambda x: -x.log().sum(), 1 + zeros(2, dtype), **options).status == "unbounded"
    )


def test_pythons_overflow_on_a_ray_is_no_error():
    assert to2.minimize(lambda x: -math.exp(x[0]), [0.0]).status == "unbounded"


@pytest.mark.parametrize("method", ["sqp", "pdal"])
@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 1e3), (torch.float64, 1.7e9)])
def test_a_gap_far_from_the_origin_is_still_a_gap(method, dtype, offset):
    centres = offset + torch.tensor([[0, 0], [3, 0]], dtype=dtype)
    result = to2.minimize(
        lambda x: x @ x, zeros(2, dtype), method, ineq=lambda x: (x - centres).square().sum(1) - 1
    )
    assert result.status in ("infeasible", "stalled") and result.violation > 1.2


@pytest.mark.parametrize("method", ["bfgs", "trust-region", "gd"])
def test_no_evaluated_point_is_lower_than_a_solution(method):
    for seed in range(12):
        torch.manual_seed(seed)
        seen, start = [], 6 * torch.randn(2).double()

        def fun(x):
            seen.append((value := (x * x / 20 + (3 * x).sin()).sum()).item())
            return value

        result = to2.minimize(fun, start, method)
        assert result.success and result.fun <= min(seen) + 1e-9


@pytest.mark.parametrize("batched", [False, True])
@each_dtype
def test_a_fit_leaves_the_saddle_of_two_equal_terms(batched, dtype):
    t = torch.linspace(0, 1, 30, dtype=dtype)
    y = 3 * (-t).exp() + 4 * (-9 * t).exp()
    result = to2.least_squares(
        lambda p: p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp() - y,
        torch.ones((1, 4) if batched else 4, dtype=dtype),
        batched=batched,
    )
    assert result.success
    assert sorted(result.x.flatten().tolist()) == pytest.approx([1, 3, 4, 9], rel=1e-3)


@pytest.mark.parametrize("start", [torch.zeros, torch.ones])
def test_a_large_factorization_leaves_its_symmetric_start(start):
    M = torch.randn(40, 3) @ torch.randn(3, 30)
    x0 = {"a": start(40, 3), "b": start(3, 30)}
    result = to2.minimize(lambda v: (v["a"] @ v["b"] - M).square().sum(), x0)
    assert result.success and result.fun < 1e-6


def test_each_row_of_a_batch_is_probed_on_its_own():
    def fun(x, a):
        return a[0] * x.prod() + a[1] * (x - 0.5).square().sum() + a[2] * x[0] ** 3

    a = double([-1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1])
    found = to2.minimize(fun, zeros((4, 3)), args=(a,), bounds=(0, 2), batched=True)
    assert found.success.all() and found.fun.tolist() == pytest.approx([-8, 0, 0, -8])


def test_an_error_at_a_probe_leaves_the_solution_standing():
    def fun(x):
        if abs(x[1]) > 3:
            raise ValueError("out of range")
        return (x[0] - 2) ** 2

    result = to2.minimize(fun, double(0, 1))
    assert result.success and result.x.tolist() == pytest.approx([2, 1])


@pytest.mark.parametrize("method", [None, "bfgs"])
@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_steps_widen_on_a_plateau_of_rounded_values(method, decimals):
    def printed(x):
        return round(float(2 + (x[0] - 0.3) ** 2 + 3 * (x[1] + 1.2) ** 2), decimals)

    assert to2.minimize(printed, np.ones(2), method).fun <= 2 + 1.01 * 10.0**-decimals


def test_a_numpy_function_has_curvature_along_a_constraint():
    weights = np.array([1.0, 2, 3])
    result = to2.minimize(lambda x: weights @ x**2, [0, 0, 1], "sqp", eq=lambda x: x @ x - 1)
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize(
    ("fun", "best"),
    [
        (lambda x: math.log(math.cosh((x[0] - 4000) / 8)), 0),
        (lambda x: 1e7 * math.exp(x[0] / 1e7 - 5) - x[0], -4e7),
        (lambda x: 1 / (1 + float(x[0]) ** 4), 0),
    ],
)
def test_an_overflow_on_a_ray_proves_nothing(fun, best):
    result = to2.minimize(fun, [1.0])
    assert result.status != "unbounded" and result.fun == pytest.approx(best, abs=1e-5)


def test_probes_across_a_plateau_stay_near():
    seen = []

    def fun(x):
        seen.append(abs(x[0]))
        return [5, 3, 1, 1, 1, 1][int(x[0])] + (x[1] - 1) ** 2

    for method in (None, "bfgs"):
        assert to2.minimize(fun, [3.5, 0], method).fun == pytest.approx(1)
    assert max(seen) < 200


def test_the_probes_of_a_batch_keep_to_its_limits():
    calls = []

    def plateau(x):
        calls.append(None)
        return (x[0] - 1) ** 2 + 0 * x[1:].sum()

    found = to2.minimize(plateau, torch.ones(2, 4), batched=True, max_evals=5)
    assert found.status == ["iteration_limit"] * 2 and found.nfev.tolist() == [5, 5]
    assert len(calls) < 10

    def solve(start, max_iter):
        return to2.minimize(
            lambda x: x[0].cosh() - x[1] ** 4 + x[1] ** 6, start, batched=True, max_iter=max_iter
        )

    alone, both = solve(double([0, 0]), 16), solve(double([0, 0], [8, 0]), 16)
    assert both.success[0] and both.nit[0] == alone.nit[0]
    unmoved = solve(double([0, 0]), 0)
    assert unmoved.status == ["iteration_limit"] and unmoved.nit[0] == 0 and not unmoved.x.any()


@pytest.mark.parametrize("method", ["sqp", "pdal"])
def test_no_iteration_is_allowed_at_a_saddle_either(method):
    result = to2.minimize(torch.prod, zeros(2), method, ineq=lambda x: x @ x - 1, max_iter=0)
    assert result.status == "iteration_limit" and result.nit == 0


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_the_centre_of_a_simplex_is_a_maximum(tol):
    result = to2.minimize(lambda x: -x @ x, zeros(12), regularizer=to2.prox.Simplex(), tol=tol)
    assert result.success and result.fun == pytest.approx(-1)


def test_a_complex_numpy_start_takes_differences():
    result = to2.least_squares(lambda z: np.asarray(z) ** 2 - 2j, np.array([1 + 0.5j]))
    assert result.success and result.x == pytest.approx([1 + 1j])


@pytest.mark.parametrize("edge", [3e7, 2e9])
def test_values_alone_reach_a_feasible_set_far_from_a_start_at_zero(edge):
    result = to2.minimize(
        lambda x: (x - edge).square().sum(), zeros(3), "solnp", ineq=lambda x: edge + 1 - x
    )
    assert result.success
    assert (result.x - edge).tolist() == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_step_whose_square_overflows_raises_nothing():
    assert Outcome.false not in {own.outcome for own in solves("reliability", 2003, "pdal")}
