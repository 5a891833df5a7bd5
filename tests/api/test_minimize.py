import math
import time
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.optim.drsom.test_models import OnceTanh
from tests.smooth import double, each_method, gradient, planted, rosenbrock
from torchopt2 import Status

second_order_methods = each_method("drsom", "newton", "trust-region", "cubic")


@each_method()
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 8))
def test_finds_a_planted_minimum(method, options, seed, n):
    fun, optimum = planted(seed, n)
    x0, calls = torch.zeros_like(optimum), []
    result = to2.minimize(lambda x: calls.append(1) or fun(x), x0, method, tol=1e-9, **options)
    assert result.success and result.status == "converged" and result.method == method
    assert result.optimality == gradient(fun, result.x).abs().max() <= 1e-9
    assert result.fun == fun(result.x) and result.nfev == len(calls)
    assert [iterate.nit for iterate in result.history] == list(range(result.nit + 1))
    torch.testing.assert_close(result.x, optimum, atol=1e-8, rtol=0)
    assert not x0.any()


@each_method()
def test_follows_a_curved_valley(method, options):
    result = to2.minimize(lambda x: rosenbrock(x, 5), double(-1.2, 1, 0.5), method, **options)
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1, 1], abs=1e-5)


@each_method()
def test_a_dict_of_real_and_complex_tensors(method, options):
    target = torch.randn(2, 2, dtype=torch.complex128)

    def fun(v):
        return (v["z"].conj() - v["scale"] * target).abs().square().sum() + (v["scale"] - 2) ** 2

    x0 = {"scale": torch.tensor(0.0).double(), "z": target * 1j, "idle": torch.ones(3)}
    result = to2.minimize(fun, x0, method, **options)
    assert result.success
    expected = {**x0, "scale": x0["scale"] + 2, "z": 2 * target.conj()}
    torch.testing.assert_close(result.x, expected, atol=1e-3, rtol=0)


@each_method()
@pytest.mark.parametrize("outside", [math.nan, math.inf])
def test_shorter_steps_keep_to_the_domain(method, options, outside):
    def fun(x):
        return (double(300, 1000) * x - x.log()).sum() if (x > 0).all() else outside

    result = to2.minimize(fun, double(0.9, 0.02), method, **options)
    assert result.success
    assert result.x.tolist() == pytest.approx([1 / 300, 1 / 1000])


@each_method("drsom", "gd", "cg", "bfgs", "lbfgs", "newton", "trust-region", "cubic", "bcd")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fun",
    [lambda x: x.sum(), lambda x: x[0] ** 2 - x[1] ** 2, lambda x: x[0] ** 2 - x[1].exp()],
    ids=["linear", "saddle", "exponential"],
)
def test_an_unbounded_objective_is_reported(method, options, dtype, fun):
    result = to2.minimize(fun, torch.ones(2, dtype=dtype), method, max_iter=500, **options)
    if options.get("trust_region") == "fixed" and result.nit == 500:
        assert result.status is Status.iteration_limit  # 500 steps of 0.5 prove nothing
    else:
        assert result.status is Status.unbounded
        assert -math.inf < result.fun == fun(result.x) < -1e14


@each_method()
def test_float32_is_honest(method, options):
    fun, optimum = planted(0, 6, torch.float32)
    result = to2.minimize(fun, torch.zeros(6), method, **options)
    assert result.success and result.x.dtype == torch.float32
    assert gradient(fun, result.x).abs().max() <= 1e-4

    def shifted(x):  # its minimizer is no float32 number
        return fun(x) + 0.123 * x.sum()

    result = to2.minimize(shifted, optimum + 1, method, tol=1e-12, **options)
    assert result.status is Status.stalled and not result.success
    assert 1e-12 < result.optimality == gradient(shifted, result.x).abs().max() < 1e-4


@second_order_methods
@pytest.mark.parametrize("n", [2, 60])
def test_leaves_an_exact_saddle_point(method, options, n):
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + (torch.linspace(1, 9, n - 1).double() * x[1:] ** 2).sum()

    saddle = torch.zeros(n, dtype=torch.float64)
    for x0 in (saddle, saddle.index_fill(0, torch.tensor(1), 1.0)):  # the second leads into it
        result = to2.minimize(fun, x0, method, **options)
        assert result.success and result.fun < 1e-10
    assert to2.minimize(fun, saddle, method, second_order=False, **options).fun == 1


def test_a_first_order_method_leaves_a_maximum_unless_told_not_to():
    def fun(x):
        return (x.square().sum() - 1) ** 2

    assert to2.minimize(fun, double(0, 0), "lbfgs", second_order=False).fun == 1
    assert to2.minimize(fun, double(0, 0), "lbfgs").fun < 1e-12


def assert_quadratic(errors):
    close = [(a, b) for a, b in pairwise(errors) if a < 1e-2 and b > 1e-14]
    assert close and all(b < 20 * a**2 for a, b in close)


@each_method("newton", "trust-region", "cubic")
def test_converges_quadratically(method, options):
    fun, optimum = planted(1, 20)
    errors = []
    to2.minimize(
        fun,
        optimum + 0.3,
        method,
        tol=1e-13,
        callback=lambda iterate: errors.append((iterate.x - optimum).norm().item()),
        **options,
    )
    assert_quadratic(errors)


def test_drsom_without_a_radius_is_conjugate_gradients():
    from scipy.sparse.linalg import cg

    basis = torch.linalg.qr(torch.randn(40, 40, dtype=torch.float64))[0]
    A, b = basis * torch.linspace(1, 50, 40).double() @ basis.T, 100 * basis.sum(1)
    ours, theirs = [], []
    to2.minimize(
        lambda x: x @ A @ x / 2 - b @ x,
        torch.zeros_like(b),
        "drsom",
        radius=math.inf,
        max_iter=25,
        callback=lambda iterate: ours.append(iterate.x),
    )
    cg(A.numpy(), b.numpy(), maxiter=25, rtol=0, callback=lambda x: theirs.append(torch.tensor(x)))
    torch.testing.assert_close(ours, theirs, atol=1e-8, rtol=0)


def test_drsom_gains_from_a_larger_subspace():
    scales = torch.logspace(0, 4, 50, dtype=torch.float64)

    def fun(x):
        return (scales * (x - 1) ** 2).sum() + (x - 1).pow(4).sum()

    def iterations(**options):
        result = to2.minimize(fun, torch.zeros_like(scales), "drsom", **options)
        assert result.success
        return result.nit

    plain = iterations(krylov_interval=0)
    assert iterations(krylov_interval=5) < plain / 4
    jacobi = {"extra_directions": lambda x: [gradient(fun, x) / scales]}
    assert iterations(krylov_interval=0, **jacobi) < plain / 10


def test_drsom_with_a_fixed_radius_keeps_it():
    points = [double(9, 0)]
    to2.minimize(
        lambda x: x @ x,
        points[0],
        "drsom",
        trust_region="fixed",
        radius=2,
        callback=lambda iterate: points.append(iterate.x),
    )
    assert [x[0].item() for x in points] == pytest.approx([9, 7, 5, 3, 1, 0])


@each_method("drsom 2-d", "newton", "trust-region", "cubic")
@pytest.mark.parametrize("form", ["matrix", "sparse", "product"])
def test_a_given_hessian_is_used(method, options, form):
    calls = []

    def hessian(x):
        calls.append(x)
        diagonal = 1 - x.tanh() ** 2 + 1
        forms = {"matrix": diagonal.diag(), "sparse": diagonal.diag().to_sparse()}
        return forms.get(form, lambda v: diagonal * v)

    def fun(x):
        return (x.cosh().log() + x**2 / 2).sum()

    result = to2.minimize(fun, double(2, -1), method, hessian=hessian, **options)
    assert result.nit == to2.minimize(fun, double(2, -1), method, **options).nit <= len(calls)
    assert result.success


@each_method("drsom 2-d", "newton", "trust-region", "cubic")
def test_a_function_without_a_second_derivative(method, options):
    def fun(x):
        return (OnceTanh.apply(x) - double(0.5, -0.2)).square().sum()

    result = to2.minimize(fun, double(0, 1), method, tol=1e-10, **options)
    assert result.x.tanh().tolist() == pytest.approx([0.5, -0.2]) and result.nit < 20
    with pytest.raises(ValueError, match="once differentiable"):
        to2.minimize(fun, double(0, 1), method, curvature="exact", **options)


def test_exact_block_solver_gives_alternating_least_squares():
    Y = torch.randn(8, 6, dtype=torch.float64)

    def solver(name, v):
        return Y @ v["B"].pinverse() if name == "A" else v["A"].pinverse() @ Y

    x0 = {"A": torch.randn(8, 2).double(), "B": torch.randn(2, 6).double()}
    options = {"block_solver": solver, "tol": 1e-6, "second_order": False}
    result = to2.minimize(lambda v: (Y - v["A"] @ v["B"]).square().sum(), x0, "bcd", **options)
    assert result.success and result.nfev == 1 + 2 * result.nit
    assert result.fun == pytest.approx(torch.linalg.svdvals(Y)[2:].square().sum().item())


def test_the_default_follows_the_size():
    assert to2.minimize(rosenbrock, torch.zeros(100).double()).method == "bfgs"
    result = to2.minimize(rosenbrock, torch.zeros(101).double())
    assert result.method == "lbfgs" and result.success and result.fun < 1e-10


@each_method()
def test_limits_return_the_best_point(method, options):
    def interrupt(iterate):
        if iterate.nit == 3:
            raise KeyboardInterrupt

    for limit, status in [
        ({"max_iter": 0}, Status.iteration_limit),
        ({"max_iter": 4}, Status.iteration_limit),
        ({"max_evals": 7}, Status.iteration_limit),
        ({"time_limit": 0}, Status.time_limit),
        ({"callback": lambda iterate: iterate.nit == 3}, Status.interrupted),
        ({"callback": interrupt}, Status.interrupted),
    ]:
        result = to2.minimize(rosenbrock, double(-1.2, 1, 3), method, **limit, **options)
        assert result.status is status and not result.success
        assert result.nit == limit.get("max_iter", 3 if "callback" in limit else result.nit)
        assert result.nfev <= limit.get("max_evals", math.inf)
        assert result.fun == rosenbrock(result.x) == min(i.fun for i in result.history)


def test_a_start_that_is_not_finite_is_reported():
    result = to2.minimize(lambda x: x.log().sum(), double(0, 1))
    assert result.status is Status.numerical_error and "objective" in result.message
    assert result.x.tolist() == [0, 1]


def test_a_kink_is_not_called_converged():
    result = to2.minimize(lambda x: (x - math.pi).abs().sum() + 0.5 * x.sum(), double(0, 1), "bfgs")
    assert result.status is Status.stalled
    assert result.x.tolist() == pytest.approx([math.pi] * 2)


@each_method()
def test_no_tensor_strays_from_the_device(method, options, device):
    fun, optimum = planted(0, 4)
    x0 = torch.zeros_like(optimum, device=device)
    with torch.device("meta"), torch.no_grad():
        result = to2.minimize(fun, x0, method, second_order=True, **options)
    assert result.success and result.x.device == x0.device


def test_progress_writes_few_lines_to_a_log(capsys):
    def slow(iterate):
        time.sleep(0.11)

    to2.minimize(rosenbrock, double(0, 0), progress=True, callback=slow, max_iter=5)
    log = capsys.readouterr().err
    assert "\r" not in log and len(log.splitlines()) == 2 and "5/5" in log


def test_progress_is_shown_only_on_request(capfd):
    to2.minimize(rosenbrock, double(0, 0))
    assert capfd.readouterr() == ("", "")
    to2.minimize(rosenbrock, double(0, 0), progress=True)
    assert "optimality" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x0": ["0", "0"]}, TypeError, "x0 must be numbers"),
        ({"x0": [[0, 0], [0]]}, ValueError, "regular array"),
        ({"x0": torch.zeros(0)}, ValueError, "no entries"),
        ({"x0": double(0, math.nan)}, ValueError, "x0 must be finite"),
        ({"fun": None}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x}, ValueError, "least_squares"),
        ({"fun": lambda x: x.sum().item()}, TypeError, "got float"),
        ({"fun": lambda x: x.detach().sum()}, ValueError, "without a gradient"),
        ({"method": "L-BFGS"}, ValueError, "Did you mean 'lbfgs'"),
        ({"method": "lbfgs", "histroy": 3}, TypeError, "Did you mean 'history'"),
        ({"method": "lbfgs", "hessian": rosenbrock}, TypeError, "no option 'hessian'"),
        ({"method": "gd", "momentum": 0.5}, ValueError, "momentum needs"),
        ({"method": "drsom", "trust_region": "fixed"}, ValueError, "needs a radius"),
        ({"hessian": lambda x: x}, ValueError, "2 by 2"),
        ({"bounds": (0, 1), "method": "newton"}, ValueError, "bounds cannot be honoured"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"x0": torch.zeros(10**6), "method": "bfgs"}, ValueError, "use LBFGS"),
        ({"x0": torch.zeros(10**6), "solver": "dense", "method": "newton"}, ValueError, "'cg'"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        to2.minimize(**{"fun": rosenbrock, "x0": double(0, 0), **arguments})
