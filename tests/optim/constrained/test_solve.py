"""Constraints through `minimize`."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.constrained import (
    HS71,
    HS71_OPTIMUM,
    both_methods,
    each_method,
    kkt_residual,
    planted,
    solved,
)
from tests.smooth import double, rosenbrock


@each_method
def test_hock_schittkowski_71(method, options):
    with torch.device("meta"):
        result = to2.minimize(**HS71, method=method, **options)
    assert result.success and kkt_residual(result, **HS71) <= 1e-6
    assert result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-5)
    assert HS71["x0"].tolist() == [1, 5, 5, 1]


@each_method
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_finds_a_planted_point_and_its_multipliers(method, options, seed):
    problem, best, y, z = planted(seed)
    result = solved(method, options, **problem)
    found = [result.x, result.multipliers.ineq, result.multipliers.eq]
    torch.testing.assert_close(found, [best, y, z], atol=1e-4, rtol=0)


@each_method
def test_duplicate_constraints(method, options):
    problem, best, *_ = planted(1)
    ineq, eq = problem["ineq"], problem["eq"]
    problem["ineq"] = lambda x: torch.cat([ineq(x), ineq(x), 3 * ineq(x)])
    problem["eq"] = lambda x: torch.cat([eq(x), -eq(x), eq(x).sum()[None]])
    torch.testing.assert_close(solved(method, options, **problem).x, best, atol=1e-5, rtol=0)


@each_method
def test_variables_absent_from_the_objective_or_from_everything(method, options):
    x0 = {"t": double(-5), "point": double(4, -3), "idle": double(7)}
    result = to2.minimize(
        lambda v: v["t"].sum(),
        x0,
        method,
        ineq=lambda v: {"near": (v["point"] - 1).square().sum() - v["t"]},
        eq=lambda v: [v["point"].sum()],
        **options,
    )
    assert result.success
    expected = {"t": double(2), "point": double(0, 0), "idle": double(7)}
    torch.testing.assert_close(result.x, expected, atol=1e-5, rtol=0)
    assert result.multipliers.ineq["near"].item() == pytest.approx(1, abs=1e-5)
    assert result.multipliers.eq[0].item() == pytest.approx(2, abs=1e-5)


@each_method
@pytest.mark.parametrize("start", [-3.0, 0.0, 1.0, 1e3])
def test_the_badly_scaled_example(method, options, start):
    result = to2.minimize(
        lambda x: -1e5 * x.sum(), double(start), method, eq=lambda x: 1e-5 * x, **options
    )
    assert result.success and abs(result.x.item()) < 1e-9
    assert result.multipliers.eq.item() == pytest.approx(1e10)


@both_methods
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_the_units_of_constraints_do_not_matter(method, seed):
    problem, best, *_ = planted(seed)
    ineq, eq = problem["ineq"], problem["eq"]
    problem["ineq"] = lambda x: ineq(x) * double(1e3, 1e-3, 1e4, 1e-4)
    problem["eq"] = lambda x: eq(x) * double(1e-3, 1e3)
    torch.testing.assert_close(solved(method, **problem).x, best, atol=1e-4, rtol=0)


def random_family(kind, seed, feasible):
    """The talk's two families, as two-sided rows or as squares, around a planted point.

    In an infeasible one, the last row is a mean of the others that no point can meet with them.
    """
    torch.manual_seed(seed)
    n = 2 + seed % 5
    A, point = torch.randn(6 * n, n).double(), 3 * torch.randn(n).double()
    width = 0.1 + torch.rand(6 * n).double()
    b = A @ point + width * (2 * torch.rand(6 * n) - 1)
    if not feasible:
        shares = torch.rand(6 * n - 1).double().softmax(0)
        A[-1], b[-1] = shares @ A[:-1], shares @ (b + width)[:-1] + width[-1] + 0.01 + seed % 3
    target = 5 * torch.randn(n).double()

    def ineq(x):
        r = A @ x - b
        return torch.cat([r - width, -r - width]) if kind == "linear" else r**2 - width**2

    return {"fun": lambda x: (x - target).square().sum(), "x0": 0 * target, "ineq": ineq}


@both_methods
@pytest.mark.parametrize("kind", ["linear", "squares"])
def test_no_feasible_problem_is_called_infeasible(method, kind):
    for seed in range(50):
        solved(method, **random_family(kind, seed, feasible=True))


@both_methods
@pytest.mark.parametrize("kind", ["linear", "squares"])
def test_infeasible_problems_end_at_the_least_violation(method, kind):
    for seed in range(50):
        problem = random_family(kind, seed, feasible=False)
        result = to2.minimize(**problem, method=method)
        assert result.status is to2.Status.infeasible, seed
        x, y = result.x.requires_grad_(), result.multipliers.ineq
        values = problem["ineq"](x)
        assert y.min() >= 0 and y.max() <= 1 + 1e-12
        # The constraints are convex, so this makes y·c a lower bound that x attains.
        assert torch.autograd.grad(y @ values, x)[0].norm() <= 1e-3 * (y @ values), seed
        excess = values.detach().clamp(min=0)
        attained = excess.sum() if method == "sqp" else y.norm() * excess.norm()
        assert (y @ values).item() == pytest.approx(attained.item(), rel=1e-3), seed


@each_method
def test_contradictory_equalities_meet_halfway(method, options):
    result = to2.minimize(
        lambda x: x.square().sum(),
        double(3, 3),
        method,
        eq=lambda x: x.square().sum() + 1,
        **options,
    )
    assert result.status is to2.Status.infeasible and not result.success
    assert result.violation == pytest.approx(1, abs=1e-4) and result.best is None


@each_method
def test_a_start_where_the_violation_is_greatest(method, options):
    problem = {"fun": lambda x: (x**2 * double(1, 2)).sum(), "eq": lambda x: x.square().sum() - 1}
    result = solved(method, options, x0=double(0, 0), **problem)
    assert result.fun == pytest.approx(1, abs=1e-5)


@each_method
@pytest.mark.parametrize("n", [5, 600])
def test_bounds_hold_at_every_evaluation(method, options, n):
    target, seen = 2 * torch.randn(n).double(), []

    def fun(x):
        seen.append(x.min().item() >= -1 and x.max().item() <= 0.5)
        return (x - target).cosh().sum()

    result = solved(method, options, fun=fun, x0=3 + 0 * target, bounds=(-1, 0.5))
    torch.testing.assert_close(result.x, target.clamp(-1, 0.5), atol=1e-5, rtol=0)
    assert all(seen)


@both_methods
def test_bounds_by_name_and_fixed_variables(method):
    x0, lower = {"a": double(0, 0), "b": double(0)}, {"a": double(2, -math.inf)}
    result = to2.minimize(
        lambda v: (v["a"] - 1).square().sum() + (v["b"] - 1).square().sum(),
        x0,
        method,
        bounds=(lower, {"a": 2.0, "b": 0.25}),
    )
    assert result.success
    torch.testing.assert_close(result.x, {"a": double(2, 1), "b": double(0.25)}, atol=1e-6, rtol=0)


@both_methods
def test_a_complex_eigenvector(method):
    A = torch.randn(5, 5, dtype=torch.complex128)
    A = A + A.mH
    result = to2.minimize(
        lambda x: torch.vdot(x, A @ x).real, A[0], method, eq=lambda x: x.norm() ** 2 - 1
    )
    assert result.success and result.fun == pytest.approx(
        torch.linalg.eigvalsh(A)[0].item(), abs=1e-5
    )


@pytest.mark.parametrize(
    ("method", "options"), [("sqp", {}), ("sqp", {"fold": True}), ("pdal", {})]
)
def test_orthonormal_columns_span_the_top_eigenvectors(method, options):
    A = torch.randn(30, 30).double()
    result = solved(
        method,
        options,
        fun=lambda V: -(V.T @ (A + A.T) @ V).trace(),
        x0=torch.randn(30, 5).double() / 12,
        eq=lambda V: V.T @ V - torch.eye(5),
    )
    assert result.fun == pytest.approx(-torch.linalg.eigvalsh(A + A.T)[-5:].sum().item(), abs=1e-4)


@both_methods
def test_many_constraints_need_no_jacobian(method):
    target = torch.randn(20_000, 2).double() + 3
    result = solved(
        method,
        fun=lambda x: (x - target).square().sum(),
        x0=torch.ones_like(target),
        ineq=lambda x: x.square().sum(1) - 1,
    )
    expected = target / target.norm(dim=1, keepdim=True).clamp(min=1)
    torch.testing.assert_close(result.x, expected, atol=1e-5, rtol=0)


@both_methods
def test_multistart_finds_the_better_valley(method):
    problem = {
        "fun": lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0],
        "x0": double(1.5, 1),
        "eq": lambda x: x[1] - x[0] ** 2,
    }
    assert solved(method, **problem).x[0] > 0.9
    state = torch.get_rng_state()
    assert solved(method, {"starts": 8, "spread": 3.0}, **problem).x[0] < -1
    assert torch.equal(state, torch.get_rng_state())


@both_methods
def test_float32_converges_at_its_own_tolerance(method):
    problem = {**HS71, "x0": HS71["x0"].float()}
    result = to2.minimize(**problem, method=method)
    assert result.success and result.x.dtype == torch.float32
    assert kkt_residual(result, **problem) < 1.2e-4
    assert to2.minimize(**problem, method=method, tol=1e-12).status is to2.Status.stalled


@both_methods
def test_a_function_that_is_nan_outside_its_domain(method):
    problem = {"fun": lambda x: (x * x.log()).sum(), "eq": lambda x: x.sum() - 0.03}
    result = solved(method, x0=double(0.1, 2, 5), **problem)
    assert result.x.tolist() == pytest.approx([0.01] * 3, abs=1e-6)
    result = to2.minimize(x0=double(-1, 1, 1), method=method, **problem)
    assert result.status is to2.Status.numerical_error


@both_methods
def test_an_unbounded_problem(method):
    result = to2.minimize(lambda x: x[0], double(0, 0), method, eq=lambda x: x[1] - 1)
    assert result.status is to2.Status.unbounded


@both_methods
def test_limits_and_the_three_kept_iterates(method):
    problem = {"fun": rosenbrock, "x0": double(-0.5, 0.5, 0), "ineq": lambda x: x @ x - 1}
    seen = []
    result = to2.minimize(**problem, method=method, max_iter=6, callback=seen.append)
    assert result.status is to2.Status.iteration_limit and result.nit == len(seen) == 6
    assert torch.equal(result.final.x, seen[-1].x) and torch.equal(result.x, result.best.x)
    assert result.fun == min(i.fun for i in result.history if i.violation <= 1e-6)
    assert result.most_feasible.violation == 0
    assert to2.minimize(**problem, method=method, max_evals=5).nfev == 5
    assert to2.minimize(**problem, method=method, time_limit=0).status is to2.Status.time_limit
    stopped = to2.minimize(**problem, method=method, callback=lambda i: i.nit == 2)
    assert stopped.status is to2.Status.interrupted and stopped.nit == 2


@both_methods
def test_one_function_may_return_everything(method):
    def both(x):
        return to2.Constrained(HS71["fun"](x), HS71["ineq"](x), HS71["eq"](x))

    result = to2.minimize(both, HS71["x0"], method, bounds=(1, 5))
    assert result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ineq": 3}, TypeError, "ineq must be a function"),
        ({"ineq": lambda x: x > 1}, TypeError, "not a comparison"),
        ({"ineq": lambda x: 1.0}, TypeError, "ineq must be a tensor"),
        ({"ineq": lambda x: x * 1j}, TypeError, "ineq must be real"),
        ({"eq": lambda x: x[x < 0.1] - 1}, ValueError, "same shape at every point"),
        ({"eq": lambda x: x.detach() - 1}, ValueError, "without a gradient"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"bounds": [(0, 1), (0, 1), (0, 1)]}, ValueError, r"\(lower, upper\)"),
        ({"bounds": (double(0, 0, 0), 1)}, ValueError, "do not fit"),
        ({"bounds": ({"y": 0}, 1)}, ValueError, "'y', which is not a variable"),
        ({"eq": lambda x: x, "method": "newton"}, ValueError, "use 'sqp' or 'pdal'"),
        ({"method": "sqp", "second_order": True}, ValueError, "use 'pdal'"),
        ({"method": "sqp", "steering": 1}, ValueError, "steering"),
        ({"method": "pdal", "solver": "lu"}, ValueError, "solver must be one of"),
        ({"method": "pdal", "solver": "dense", "x0": torch.zeros(10**5)}, ValueError, "'cg'"),
        ({"eq": lambda x: x, "fold": False, "x0": torch.zeros(10**5)}, ValueError, "too large"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        to2.minimize(**{"fun": rosenbrock, "x0": double(0, 0), **arguments})


@pytest.mark.parametrize(
    ("size", "term", "method"),
    [
        (5, torch.square, "sqp"),
        (40, torch.square, "pdal"),
        (40, lambda x: x.square() + x.relu(), "sqp"),
    ],
)
def test_the_default_goes_by_size_and_by_kinks(size, term, method):
    result = to2.minimize(
        lambda x: term(x).sum(), torch.ones(size).double(), eq=lambda x: x.mean() - 2
    )
    assert (
        result.method == method
        and result.success
        and result.x == pytest.approx([2] * size, abs=1e-5)
    )
