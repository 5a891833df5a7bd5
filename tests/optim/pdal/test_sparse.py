"""Large sparse programs, through the same calls as small ones."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, isotonic_regression, linear_sum_assignment
from torch import nn

import torchopt2 as to2
from tests.constrained import HS71, kkt_residual
from tests.helpers import assert_same, through_file
from torchopt2.derivatives import pattern
from torchopt2.linalg import saddle


def pendulum(knots, goal=math.pi, unit=1.0, dtype=torch.float64, device="cpu"):
    """A swing-up with a limited torque. Its rows are the angle in some unit, speed and torque."""
    step = 4 / (knots - 1)

    def dynamics(x):
        angle, speed = x[0] / unit, x[1]
        rates = torch.stack([speed * unit, x[2] - angle.sin()])
        defects = x[:2].diff() - step / 2 * (rates[:, 1:] + rates[:, :-1])
        return torch.cat([defects.flatten(), x[:2, 0], x[0, -1:] - goal * unit, x[1, -1:]])

    x0 = torch.zeros(3, knots, dtype=dtype, device=device)
    x0[0] = torch.linspace(0, math.pi * unit, knots)
    return {
        "fun": lambda x: step * x[2].square().sum(),
        "x0": x0,
        "eq": dynamics,
        "ineq": lambda x: torch.cat([x[2] - 1.3, -1.3 - x[2]]),
    }


def test_a_trajectory_meets_the_kkt_conditions():
    result = to2.minimize(**(problem := pendulum(2_000)), max_iter=60)
    assert result.success and result.method == "pdal"
    assert kkt_residual(result, **problem) < 1e-6 and result.x[2].max() > 1.3 - 1e-6


def test_it_agrees_with_the_dense_solver(device):
    sparse = to2.minimize(**(problem := pendulum(40, device=device)))
    dense = to2.minimize(**pendulum(40), method="pdal", solver="dense")
    assert sparse.success and sparse.x.device == problem["x0"].device
    assert sparse.fun == pytest.approx(dense.fun, rel=1e-7)


@pytest.mark.parametrize(("unit", "dtype"), [(1e9, float), (1e-9, float), (1.0, torch.float32)])
def test_units_and_precision_do_not_matter(unit, dtype):
    result = to2.minimize(**pendulum(200, unit=unit, dtype=dtype), max_iter=100)
    assert result.success
    assert result.fun == pytest.approx(to2.minimize(**pendulum(200)).fun, rel=1e-4)


@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1e-9, 0), (1e-9, 1), (1e6, 1)])
def test_thousands_of_active_inequalities(unit, start):
    y = torch.linspace(0, 1, 5_000).double() + 0.2 * torch.randn(5_000)
    result = to2.minimize(
        lambda x: (x - unit * y).square().sum(), 0 * y + start, ineq=lambda x: -x.diff()
    )
    assert result.success
    np.testing.assert_allclose(result.x / unit, isotonic_regression(y).x, atol=1e-4)


def test_redundant_equalities_and_active_bounds():
    cost = torch.rand(60, 60).double()
    result = to2.minimize(
        lambda plan: (cost * plan).sum(),
        torch.ones_like(cost),
        eq=lambda plan: [plan.sum(0) - 1, plan.sum(1) - 1],
        bounds=(0, None),
    )
    assert result.success
    assert result.fun == pytest.approx(cost[linear_sum_assignment(cost)].sum().item(), rel=1e-7)


def test_a_chain_whose_start_is_far_too_short():
    t, end = torch.linspace(0, 1, 1_001).double(), torch.tensor([1.0, 0.0])
    result = to2.minimize(
        lambda p: p[:, 1].mean(),
        torch.stack([t, t * (t - 1)], 1),
        eq=lambda p: [p.diff(dim=0).square().sum(1) - 0.002**2, p[0], p[-1] - end],
        max_iter=50,
    )
    a = brentq(lambda a: a * math.sinh(0.5 / a) - 1, 0.1, 1)  # of the catenary
    assert result.success
    assert -result.x[:, 1].min() == pytest.approx(a * math.cosh(0.5 / a) - a, rel=1e-4)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(["relu", "where", "branch", "product"]))
def test_entries_that_the_start_hides(seed, kind):
    target = 2 + torch.rand(300, generator=torch.Generator().manual_seed(seed)).double()

    def coupling(x):
        far = x.roll(7) - 1
        if kind == "branch":
            return far**3 if x.mean() > 1 else 0 * x
        hidden = {"relu": far.relu() ** 3, "where": torch.where(far > 0, far**3, 0)}
        return hidden.get(kind, x * x.roll(7))

    problem = {
        "fun": lambda x: (x - target).square().sum(),
        "x0": 0 * target,
        "ineq": lambda x: x + 0.1 * coupling(x) - 2.5,
    }
    result = to2.minimize(**problem, max_iter=40)
    assert result.success and result.method == "pdal" and kkt_residual(result, **problem) < 1e-6


def test_a_pattern_that_grows_dense_hands_over(monkeypatch):
    monkeypatch.setattr(pattern, "LONGEST_ROW", 20)
    target = 2 + torch.rand(150).double()
    problem = {
        "fun": lambda x: (x - target).square().sum() + (x.mean() - 1).relu() ** 3,
        "x0": 0 * target,
        "eq": lambda x: x[0] - x[1],
    }
    result = to2.minimize(**problem, method="pdal", max_iter=40)
    assert result.success and kkt_residual(result, **problem) < 1e-6


def test_an_unaffordable_factor_is_not_made(monkeypatch):
    monkeypatch.setattr(saddle, "_MOST_SECONDS", -1)
    assert to2.minimize(**pendulum(40), method="pdal").success
    with pytest.raises(ValueError, match="matrix-free"):
        to2.minimize(**pendulum(40), method="pdal", solver="sparse")


def test_true_statuses():
    ones = torch.ones(500).double()
    assert to2.minimize(lambda x: -x.sum(), ones, ineq=torch.diff).status == "unbounded"
    cycle = to2.minimize(lambda x: x @ x, ones, ineq=lambda x: x - x.roll(1) + 0.1)
    assert cycle.status == "infeasible" and cycle.violation == pytest.approx(0.1)


def test_a_kink_is_left_to_sqp():
    y = torch.randn(120).double()
    result = to2.minimize(
        lambda x: (x - y).abs().sum() + x @ x, 0 * y, eq=lambda x: x.sum() - 1, max_iter=2_000
    )

    def best(price):
        return y + (shifted := -price / 2 - y).sign() * (shifted.abs() - 0.5).relu()

    expected = best(brentq(lambda price: best(price).sum().item() - 1, -9, 9))
    assert result.method == "pdal+sqp" and (result.x - expected).abs().max() < 1e-3


@pytest.mark.parametrize("problem", [pendulum(300), HS71], ids=["sparse", "dense"])
def test_a_start_at_the_solution_is_confirmed(problem):
    first = to2.minimize(**problem, method="pdal")
    again = to2.minimize(**problem | {"x0": None}, method="pdal", start=first)
    assert again.success and again.nit <= 2 and again.fun == pytest.approx(first.fun, rel=1e-8)


def test_a_start_from_a_nearby_problem_saves_steps():
    first, moved = to2.minimize(**pendulum(300)), pendulum(300, goal=3.1)
    warm, cold = to2.minimize(**moved, start=first), to2.minimize(**moved)
    assert warm.success and warm.nit < cold.nit and warm.fun == pytest.approx(cold.fun, rel=1e-7)


def test_a_start_that_does_not_fit_is_refused():
    first = to2.minimize(**pendulum(50))
    with pytest.raises(ValueError, match="same keys and shapes"):
        to2.minimize(**pendulum(60), start=first)
    with pytest.raises(ValueError, match="multipliers"):
        to2.minimize(**pendulum(50) | {"ineq": lambda x: x[2] - 2}, start=first)
    with pytest.raises(TypeError, match="earlier result"):
        to2.minimize(**pendulum(50), start=first.x)


@pytest.mark.parametrize("method", ["sqp", "lbfgs", "solnp"])
def test_other_methods_take_the_point_of_a_start(method):
    def fun(x):
        return ((x - 2) ** 2).sum()

    first = to2.minimize(fun, torch.zeros(3).double(), bounds=(0, 3))
    again = to2.minimize(fun, method=method, bounds=(0, 3), start=first)
    assert again.success and again.history[0].fun < 1e-12


def test_the_solution_has_the_gradient_of_differences():
    def spin(goal, **options):
        return to2.minimize(**pendulum(1_000, goal), **options).x[1].square().mean()

    goal = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    spin(goal, differentiable=True).backward()
    assert goal.grad.item() == pytest.approx((spin(3.001) - spin(2.999)).item() / 0.002, rel=1e-3)


def test_an_optimizer_resumes_with_its_patterns():
    problem = pendulum(60)

    def run(x, state, steps):
        opt = to2.AugmentedLagrangian([x := nn.Parameter(x.detach().clone())])
        if state:
            opt.load_state_dict(through_file(state))
        for _ in range(steps):
            opt.step(lambda: to2.Constrained(*(problem[k](x) for k in ("fun", "ineq", "eq"))))
        return x, opt.state_dict()

    assert_same(run(*run(problem["x0"], None, 3), 3), run(problem["x0"], None, 6))
    end = run(problem["x0"], None, 30)[0]
    assert problem["fun"](end).item() == pytest.approx(to2.minimize(**problem).fun, rel=1e-7)
