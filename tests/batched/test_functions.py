"""Batches of `least_squares` and `minimize`."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2.batched import driver

TIMES = torch.linspace(0, 4, 24, dtype=torch.float64)


def decay(p, y):
    return p[0] * torch.exp(-p[1] * TIMES.to(y)) + p[2] - y


def curves(count, noise=0.02):
    truth = 0.5 + 2 * torch.rand(count, 3).double()
    clean = torch.stack([decay(p, 0 * TIMES) for p in truth])
    return truth, clean + noise * torch.randn_like(clean)


def rosenbrock(x, a):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2).sum()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 3e-3)])
@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1.8)}, {"loss": "cauchy", "f_scale": 0.03}])
def test_fits_agree_with_scipy(options, dtype, error, device):
    y = curves(6)[1]
    start = torch.ones(6, 3, dtype=dtype, device=device)
    fits = to2.least_squares(decay, start, args=(y.to(start),), batched=True, **options)
    assert fits.status == ["converged"] * 6 and fits.success.tolist() == [True] * 6
    assert {t.device for t in (fits.x, fits.fun, fits.nit, fits.success)} == {start.device}
    assert fits.x.dtype == fits.fun.dtype == dtype and start.eq(1).all()
    for x, fun, own in zip(fits.x.cpu(), fits.fun.cpu(), y, strict=True):
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        peer = scipy.optimize.least_squares(
            lambda p: decay(torch.tensor(p), own).numpy(), np.ones(3), "3-point", **tight, **options
        )
        assert x.numpy() == pytest.approx(peer.x, abs=error)
        assert fun.item() == pytest.approx(peer.cost, rel=error)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy"])
def test_a_start_of_ones_finds_curves_in_millions(loss):
    def saturation(p, y):
        return p[0] * TIMES / (p[1] + TIMES) - y

    truth = torch.tensor([[8e5, 0.6], [-3e6, 1.7]], dtype=torch.float64)
    y, options = torch.stack([saturation(p, 0) for p in truth]), {"loss": loss, "f_scale": 2e4}
    fits = to2.least_squares(saturation, torch.ones_like(truth), args=(y,), batched=True, **options)
    assert fits.success.all()
    torch.testing.assert_close(fits.x, truth)


def test_the_statistics_of_a_fit_are_those_of_a_single_one():
    y, options = curves(3)[1], {"jacobian": True, "covariance": True, "loss": "soft_l1"}
    fits = to2.least_squares(decay, [[1, 1, 1]], args=(y,), batched=True, **options)
    one = to2.least_squares(decay, torch.ones(3).double(), args=(y[2],), **options)
    for name in ("x", "residual", "jacobian", "covariance"):
        torch.testing.assert_close(getattr(fits, name)[2], getattr(one, name), atol=1e-6, rtol=1e-5)
    assert "3 converged" in repr(fits)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7, 120]))
def test_bounded_minima_meet_their_conditions(seed, size):
    torch.manual_seed(seed)
    A, b = torch.randn(4, size + 3, size).double(), 3 * torch.randn(4, size + 3).double()
    lower, upper = -torch.rand(4, size).double(), torch.rand(size).double()

    def fun(x, A, b):
        return (1 + (A @ x - b) ** 2).sqrt().sum() + (x**2).sum()

    found = to2.minimize(fun, 0 * lower, args=(A, b), bounds=(lower, upper), batched=True)
    slopes = torch.vmap(torch.func.grad(fun))(found.x, A, b)
    assert found.success.all()
    assert (found.x - (found.x - slopes).clamp(lower, upper)).abs().max() < 1e-4
    assert (slopes + found.multipliers.bounds).abs().max() < 1e-4


def test_a_problem_ends_as_it_would_alone_and_then_costs_nothing():
    sizes = []

    class Counted(torch.autograd.Function):
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, v: v)
        vmap = staticmethod(lambda info, dims, x: (sizes.append(info.batch_size) or x, dims[0]))

    start = torch.tensor([[1.0, 1], [1.01, 1.02], [-1.2, 1]]).double()
    found = to2.minimize(lambda x: rosenbrock(Counted.apply(x), 1), start, batched=True)
    assert found.nit[0] == 0 and found.nit[1] < found.nit[2]
    assert sizes.count(1) >= found.nit[2] - found.nit[1] and sizes.count(3) == 1
    alone = to2.minimize(rosenbrock, start[2:], args=(1,), batched=True)
    assert alone.nit == found.nit[2] and torch.allclose(found.x, torch.ones(1).double())


def test_each_problem_has_its_own_true_status():
    def fun(x, a):
        return a[0] * (x[0] - 1) ** 2 + a[1] * x[1] ** 2 + a[2] * x[1] + a[3] * x[1] ** 4

    a = [[1, 1, 0, 0], [1, np.nan, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0], [1, -2, 0, 1], [1, 1, 0, 0]]
    lower = torch.full((6, 2), -torch.inf)
    lower[5] = 11
    found = to2.minimize(fun, [[0, 0]], args=(np.array(a),), bounds=(lower, 10), batched=True)
    expected = ["converged", "numerical_error", "unbounded", "converged", "converged", "infeasible"]
    assert found.status == expected
    assert found.x[[0, 3, 4]].abs().numpy() == pytest.approx(np.array([[1, 0], [1, 0], [1, 1]]))


def test_a_kink_or_a_pole_is_not_called_a_minimum():
    def fun(x):
        return 10 * (x[0] - x[1] ** 2).abs() + (1 - x[1]) ** 2

    found = to2.minimize(fun, 2 * torch.randn(20, 2).double(), batched=True)
    assert ((found.x - 1).abs().amax(1) < 1e-3)[found.success].all()


def test_limits_and_tol_hold_for_each_problem():
    start = torch.tensor([[1.0, 1], [-1.2, 1]]).double()

    def solve(**limits):
        return to2.minimize(rosenbrock, start, args=1, batched=True, **limits)

    assert solve(max_iter=3).status == ["converged", "iteration_limit"]
    assert solve(max_evals=3).nfev.tolist() == [1, 3]
    assert solve(time_limit=0).status == ["converged", "time_limit"]
    assert solve(tol=0.5).nit[1] < solve().nit[1] and solve(tol=1e-11).optimality.max() <= 1e-11


def test_ctrl_c_keeps_what_was_found():
    calls = []

    def fun(x):
        calls.append(None)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return rosenbrock(x, 1)

    found = to2.minimize(fun, torch.tensor([[1.0, 1], [-1.2, 1]]), batched=True)
    assert found.status == ["converged", "interrupted"] and found.fun[1] < 24


def test_chunks_change_no_answer(monkeypatch):
    y = curves(30)[1]
    whole = to2.least_squares(decay, [[1, 1, 1]], args=(y,), batched=True)
    monkeypatch.setattr(driver, "_CPU_BYTES", 100_000)
    assert len([*driver.chunks(30, 1000, y.device)]) == 3
    parts = to2.least_squares(decay, [[1, 1, 1]], args=(y,), batched=True)
    torch.testing.assert_close((parts.x, parts.nit), (whole.x, whole.nit))


def test_variables_may_be_a_dict_or_complex_and_args_may_be_nested():
    data = {"z": torch.randn(5, 2, dtype=torch.complex128), "shift": 2.0}

    def residual(v, data):
        return {"a": v["z"] - data["z"], "b": v["r"] - data["shift"]}

    start = {"z": 0 * data["z"], "r": torch.zeros(5).double()}
    fits = to2.least_squares(residual, start, args=(data,), batched=True)
    torch.testing.assert_close(fits.x, {"z": data["z"], "r": 2 + start["r"]})
    assert fits.residual["a"].shape == (5, 2)


def test_a_function_without_second_derivatives_is_solved():
    points = torch.randn(4, 9, 2).double()
    found = to2.minimize(
        lambda x, points: torch.cdist(x[None], points).square().sum(),
        torch.zeros(4, 2).double(),
        args=(points,),
        batched=True,
    )
    torch.testing.assert_close(found.x, points.mean(1))


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_it_works_where_a_network_is_evaluated(mode):
    with mode():
        truth, y = curves(3, 0)
        fits = to2.least_squares(decay, torch.ones_like(truth), args=(y,), batched=True)
    torch.testing.assert_close(fits.x, truth)


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x.sum() * x[0].item(), r"item.*x\[0\]\.item\(\)"),
        (lambda x: x.sum() if x[0] > 0 else -x.sum(), "__bool__.*if x"),
        (lambda x: x[x > 0].sum(), "__getitem__"),
        (lambda x: (x + torch.randn(2)).sum(), "randn"),
        (lambda x: np.exp(x).sum(), "np.exp"),
        (lambda x: x, "one number"),
    ],
)
def test_an_operation_that_vmap_cannot_take_is_named(fun, message):
    with pytest.raises(ValueError, match=message):
        to2.minimize(fun, torch.ones(3, 2), batched=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": (torch.ones(4),)}, r"shape \(4,\), in a batch of 3"),
        ({"args": ([[1], [2], [3]],)}, "make it a tensor"),
        ({"eq": torch.sum}, "eq cannot be honoured"),
        ({"method": "bfgs"}, "method cannot be honoured"),
        ({"callback": print}, "callback cannot be honoured"),
        ({"bounds": (torch.ones(5), None)}, "do not fit"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to2.minimize(lambda x, *_: x @ x, torch.ones(3, 2), batched=True, **options)


@pytest.mark.parametrize("size", [1e-9, 1e6, 1e12])
def test_answers_far_from_the_start_are_found_in_float32(size):
    a = size * torch.tensor([[1.0, 2, 3]])
    fits = to2.least_squares(torch.sub, torch.ones(1, 3), args=(a,), batched=True)
    found = to2.minimize(lambda x, a: (x - a).square().sum(), 0 * a, args=(a,), batched=True)
    assert fits.success & found.success
    torch.testing.assert_close((fits.x, found.x), (a, a), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fits_to_little_but_noise_converge_where_the_model_is_in_float32(dtype):
    t = torch.linspace(0, 4, 32)
    y = (0.3 * torch.exp(-t) + torch.randn(200, 32)).to(dtype)

    def residual(p, y):
        return p[0] * torch.exp(-p[1] * t) - y

    fits = to2.least_squares(residual, [[1, 1]], args=(y,), bounds=(0, 9), batched=True)
    slopes = torch.vmap(torch.func.grad(lambda p, y: residual(p, y).square().sum()))(fits.x, y)
    assert fits.success.all() and (fits.x - (fits.x - slopes).clamp(0, 9)).abs().max() < 0.05


@pytest.mark.parametrize(
    "fun",
    [
        lambda p, d: -torch.distributions.Normal(p[0], p[1]).log_prob(d).sum(),
        lambda p, d: (
            len(d)
            * (root := torch.linalg.cholesky((p[1] * p[1].abs() + 0 * d[0]).reshape(1, 1))).log()
            + ((d - p[0]) / root).square().sum() / 2
        ),
    ],
)
def test_an_error_outside_the_domain_concerns_only_its_problem(fun):
    data = torch.randn(5, 20).double() / 100
    data[[0, 3], 0] = torch.nan
    found, good = to2.minimize(fun, [[1, 1]], args=(data,), batched=True), [1, 2, 4]
    assert [found.status[i] for i in (0, 3)] == ["numerical_error"] * 2
    expected = torch.stack([data.mean(1), data.std(1, correction=0)], 1)
    torch.testing.assert_close(found.x[good], expected[good])


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e7])
def test_a_start_of_ones_serves_for_data_in_any_unit(unit):
    truth, y = curves(20, 0)
    fits = to2.least_squares(decay, [[1, 1, 1]], args=(unit * y,), batched=True)
    torch.testing.assert_close(fits.x / torch.tensor([unit, 1, unit]), truth, rtol=1e-5, atol=0)
