import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.constrained import HS71, HS71_OPTIMUM, kkt_residual, planted
from torchopt2.dfo.subproblem import LinearizedConstraints

START = np.array([1.0, 5, 5, 1])
both_variants = pytest.mark.parametrize("variant", ["sqp", "alm"])


def hs71(x):
    """For one point, or a row of them."""
    loss = x[..., 0] * x[..., 3] * x[..., :3].sum(-1) + x[..., 2]
    return to2.Constrained(loss, ineq=25 - x.prod(-1), eq=(x * x).sum(-1) - 40)


class Counted:
    def __init__(self, function=hs71, fails_at=None):
        self.function, self.fails_at, self.points = function, fails_at, []

    def __call__(self, x):
        if len(self.points) == self.fails_at:
            raise OSError("the licence server is down")
        self.points.append(tuple(x.tolist()))
        return self.function(x)


def solve(function=hs71, **options):
    return to2.minimize(function, START, bounds=(1, 5), **options)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
@both_variants
def test_a_planted_point_and_its_multipliers_from_an_infeasible_start(variant, seed):
    problem, best, y, z = planted(seed)
    with torch.device("meta"):
        result = to2.minimize(**problem, method="solnp", tol=1e-5, variant=variant)
    assert result.success and kkt_residual(result, **problem) <= 1e-5
    torch.testing.assert_close(result.x, best, atol=1e-4, rtol=0)
    torch.testing.assert_close(result.multipliers[:2], (y, z), atol=1e-3, rtol=0)


def test_numpy_in_and_out_and_one_call_for_each_point():
    result = solve(box := Counted())
    assert result.success and result.method == "solnp" and isinstance(result.x, np.ndarray)
    assert result.fun == pytest.approx(HS71_OPTIMUM) and START.tolist() == [1, 5, 5, 1]
    assert len(set(box.points)) == len(box.points) == result.nfev < 100


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 120), st.sampled_from([0, 1e-3]))
@both_variants
def test_bounds_and_the_budget_hold_at_every_evaluation(variant, seed, budget, noise):
    rng = np.random.default_rng(seed)
    lower, centre = rng.normal(size=(2, 4))
    upper = lower + rng.choice([0, 1e-9, 1e-3, 1, math.inf], 4)
    box = Counted(lambda x: np.cosh(x - centre).sum() * rng.normal(1, noise))
    x0 = 3 * rng.normal(size=4)
    result = to2.minimize(box, x0, bounds=(lower, upper), max_evals=budget, variant=variant)
    assert len(set(box.points)) == len(box.points) == result.nfev <= budget
    assert ((lower <= box.points) & (box.points <= upper)).all() and tuple(result.x) in box.points
    if result.success:
        assert result.x == pytest.approx(centre.clip(lower, upper), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
@both_variants
def test_noise_is_measured_and_never_called_convergence(seed, variant):
    rng = np.random.default_rng(seed)
    result = solve(
        lambda x: to2.Constrained(*(v + rng.normal(0, 1e-4) for v in hs71(x))), variant=variant
    )
    truth = hs71(result.x)
    assert truth.loss < HS71_OPTIMUM + 1e-2 and max(truth.ineq, abs(truth.eq)) < 2e-3
    assert result.status == "stalled" and result.nfev < {"sqp": 300, "alm": 500}[variant]
    assert 1e-5 < float(result.message.split("noise of ")[1][:7]) < 1e-3


@pytest.mark.parametrize("start", [[2.0, 2.0], [0.5, 0.5], [-1e-2, 1.0]])
@both_variants
def test_nan_outside_the_domain_and_now_and_then(start, variant):
    def fun(x):
        if x.min() <= 0 or len(box.points) % 11 == 0:
            return math.nan
        return to2.Constrained(x @ np.log(x), eq=x @ [1, 1] - 0.2)

    result = to2.minimize(box := Counted(fun), np.array(start), variant=variant)
    assert result.x == pytest.approx([0.1, 0.1], abs=1e-4)
    assert to2.minimize(lambda x: math.nan, np.ones(2)).status == "numerical_error"


@pytest.mark.parametrize("count", [0, 1, 7, 30])
def test_an_exception_carries_the_best_point(count):
    with pytest.raises(OSError, match="licence") as caught:
        to2.minimize(box := Counted(scipy.optimize.rosen, count), START)
    result = caught.value.result
    assert result.nfev == count and not result.success
    assert tuple(result.x) == min(box.points, key=scipy.optimize.rosen, default=tuple(START))


def test_fixed_variables_in_a_dict():
    x0 = {"a": np.zeros((2, 2)), "b": 7.0}
    result = to2.minimize(
        lambda v: ((v["a"] - v["b"]) ** 2).sum(), x0, "solnp", bounds=({"b": 2}, {"b": 2})
    )
    assert result.success and result.x["b"] == 2 and result.x["a"] == pytest.approx(2, abs=1e-5)
    for level, status in ((8, "converged"), (9, "infeasible")):
        fixed = to2.minimize(np.sum, START, eq=lambda x: x.sum() - level, bounds=(2, 2))
        assert (fixed.status, fixed.nfev) == (status, 1)


@both_variants
def test_no_feasible_point_and_no_floor(variant):
    result = to2.minimize(np.sum, np.ones(2), ineq=lambda x: x @ x + 1, variant=variant)
    assert not result.success and result.violation == pytest.approx(1, abs=1e-3)
    assert to2.minimize(np.sum, np.ones(2), variant=variant).status == "unbounded"


@both_variants
def test_a_minimum_far_from_the_start(variant):
    result = to2.minimize(lambda x: ((x / 1e9 - 1) ** 2).sum() * 1e9, np.zeros(2), variant=variant)
    assert result.x == pytest.approx(1e9, rel=1e-5)


def test_float32_tensors():
    result = to2.minimize(**{**HS71, "x0": HS71["x0"].float()}, method="solnp")
    assert result.x.dtype == torch.float32 and result.violation < 1e-4
    assert result.fun == pytest.approx(HS71_OPTIMUM, rel=1e-4)


def test_batches_and_executors_take_the_same_path():
    expected, sizes = solve(), []
    results = [solve(lambda x: sizes.append(len(x)) or hs71(x), vectorized=True)]
    with ThreadPoolExecutor(3) as threads:
        results.append(solve(executor=threads))
    assert max(sizes) >= 4 and sum(sizes) == expected.nfev
    for result in results:
        assert result.x.tolist() == expected.x.tolist() and result.nfev == expected.nfev


def test_processes_need_only_pickle_the_functions():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = to2.minimize(scipy.optimize.rosen, np.zeros(2), executor=pool)
    assert result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "saved",
    [
        lambda raw: raw,
        lambda raw: raw + b'{"x": [1.0, 2',
        lambda raw: raw.decode().replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda raw: raw.rstrip(),
    ],
    ids=["whole", "cut short", "from Windows", "no last newline"],
)
def test_a_killed_run_resumes_without_paying_again(saved, tmp_path):
    path, expected = tmp_path / "runs" / "evaluations.jsonl", solve()
    with pytest.raises(OSError, match="licence"):
        solve(Counted(fails_at=17), log=path)
    path.write_bytes(saved(path.read_bytes()))
    result = solve(second := Counted(), log=path)
    assert result.x.tolist() == expected.x.tolist() and len(second.points) == expected.nfev - 17
    assert solve(Counted(fails_at=0), log=path).multipliers.eq == expected.multipliers.eq


def test_a_file_that_is_not_this_log_is_refused_and_kept(tmp_path):
    path = tmp_path / "log"
    solve(log=path, max_evals=5)
    good = path.read_text()
    for text, message in [
        ("my notes\n", "line 1: it is not a log"),
        (good.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (good.replace('"variables": 4', '"variables": 3'), "3 variables"),
        (good.replace('"values"', '"val', 1), "line 2: it is damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            solve(log=path)
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": lambda x: x}, ValueError, "one number"),
        ({"fun": lambda x: None}, TypeError, "real numbers"),
        ({"ineq": lambda x: x > 0}, TypeError, "comparison"),
        ({"x0": np.zeros(1001)}, ValueError, "1000 variables"),
        ({"x0": np.array([math.nan])}, ValueError, "finite"),
        ({"regularizer": to2.prox.L1(1.0)}, ValueError, "regularizer cannot"),
        ({"vectorised": True}, TypeError, "Did you mean 'vectorized'"),
        ({"vectorized": True}, ValueError, "for each of"),
        ({"executor": 4}, TypeError, "concurrent.futures"),
        ({"variant": "published"}, ValueError, "variant must be"),
        ({"scale": 0}, ValueError, "scale must be positive"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        to2.minimize(**{"fun": np.sum, "x0": START, "method": "solnp", **arguments})


def test_variables_that_far_outgrow_a_start_at_zero_converge():
    def loss(q):
        return -q[0] * (900 - 0.002 * q[0]) - q[1] * (400 - 0.001 * q[1])

    result = to2.minimize(loss, [0, 0], bounds=[(0, 1e5), (0, None)])
    assert result.success and result.x == pytest.approx([1e5, 2e5], rel=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_program_for_a_feasible_start_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    J, c, width = rng.normal(size=(4, 3)), rng.normal(size=4), rng.uniform(0.05, 2, 3)
    d, tau = LinearizedConstraints(J, 2, -width, width).feasible(c, 2.0)
    A = np.c_[J, -np.r_[c[:2].clip(0), c[2:]]]
    bounds = [*zip(-width, width, strict=True), (0, None)]
    best = scipy.optimize.linprog([0, 0, 0, 1], A[:2], -c[:2], A[2:], -c[2:], bounds)
    left = A @ np.r_[d, tau] + c
    assert tau == pytest.approx(best.fun, abs=1e-4) and max(*left[:2], *abs(left[2:])) < 1e-4


def test_inner_steps_keep_to_the_linearized_constraints():
    """From (1, 0) on the unit circle, the first outer iteration stays on the tangent x₀ = 1."""
    box = Counted(lambda x: to2.Constrained((x[1] - 0.1) ** 2 - x[0], eq=x @ x - 1))
    iterates = []
    to2.minimize(box, np.array([1.0, 0]), variant="alm", callback=lambda it: iterates.append(it.x))
    moved = next(x for x in iterates if x[1])
    assert moved[0] == pytest.approx(1, abs=1e-6) and moved[1] > 0.01
