"""What every function that returns a `Result` promises, checked on all of them alike.

A case gives the call for a dtype, its inputs, and an error of x that is computed here.
"""

import copy
import math
from functools import partial

import geoopt
import pytest
import torch

import torchopt2 as to2
from tests import constrained, smooth
from tests.conic.sdp import test_semidefinite
from tests.helpers import assert_same
from torchopt2.api import families


def normal(dtype, *shape):
    generator = torch.Generator().manual_seed(len(shape))
    return torch.randn(*shape, generator=generator, device="cpu").to(
        torch.get_default_device(), dtype
    )


def distance(best):
    return lambda x: (x.cpu() - torch.as_tensor(best, device="cpu")).abs().max().item()


def unconstrained(method, dtype):
    fun, best = smooth.planted(0, 4, dtype)
    return (
        partial(to2.minimize, fun, method=method),
        [best.to(torch.get_default_device()) + 3],
        distance(best),
    )


def with_constraints(method, dtype):
    problem, best, *_ = constrained.planted(1, dtype=dtype)
    fun, x0 = problem.pop("fun"), problem.pop("x0")
    return partial(to2.minimize, fun, method=method, **problem), [x0], distance(best)


def on_a_sphere(method, dtype):
    weights = torch.arange(1, 6, dtype=dtype)
    call = partial(to2.minimize, lambda x: weights @ x**2, method=method, manifold=geoopt.Sphere())
    return call, [weights / weights.norm()], lambda x: (x.abs() - (weights == 1) * 1).abs().max()


def shrunk(method, dtype):
    """The lasso with orthogonal columns, whose answer is a soft threshold."""
    Q, scales = torch.linalg.qr(normal(dtype, 9, 4))[0], torch.tensor([1, 2, 3, 9], dtype=dtype)
    A, b = Q * scales, normal(dtype, 9)
    error = distance(torch.nn.functional.softshrink(A.T @ b, 0.3) / scales**2)
    if method == "lasso":
        return partial(to2.lasso, lam=0.3), [A, b], error
    call = partial(to2.minimize, lambda x: (A @ x - b).square().sum() / 2)
    return partial(call, regularizer=to2.prox.L1(0.3)), [5 + 0 * scales], error


def fitted(_, dtype):
    A, best = normal(dtype, 9, 3), normal(dtype, 3)
    call = partial(to2.least_squares, lambda x: (A @ (x - best)).sinh())
    return call, [best + 1], distance(best)


def linear(method, dtype):
    A, b = torch.tensor([[1, 2, 0], [3, 1, 1], [1, 1, 4]], dtype=dtype), torch.tensor([3, 5, 6.0])
    call = partial(to2.linprog, method=method, presolve=False)
    return call, [-A.sum(0), A, b.to(dtype)], distance(1)


def semidefinite(method, dtype):
    *data, cones, best = test_semidefinite.planted(0, (4,), 2, 4)

    def call(c, A, b, **limits):
        return to2.solve(to2.ConicProblem(c, A, b, cones), method, **limits)

    return call, [torch.tensor(v, dtype=dtype) for v in data], distance(best)


def separated(_, dtype):
    X = torch.tensor([[1, 5], [2, -7], [-1, 5], [-3, 2], [1, 0]], dtype=dtype)
    error = distance(torch.tensor([1, 0]))
    return partial(to2.svm, C=9.0), [X, X[:, 0].sign()], lambda x: error(x["weight"])


def split(_, dtype):
    b, eye = normal(dtype, 3), torch.eye(3, dtype=dtype)
    blocks = [(to2.prox.L1(0.3), eye), (lambda x: x @ x / 2, eye)]
    error = distance(torch.nn.functional.softshrink(b, 0.3))
    return partial(to2.admm, blocks), [b], lambda x: error(x[0])


def phases(method, dtype):
    A, best = normal(dtype, 60, 4), normal(dtype, 4)
    call = partial(to2.phase_retrieval, A, method=method)
    return call, [(A @ best) ** 2], lambda x: distance(best.abs())(x.abs())


KINDS = {
    unconstrained: list(families.METHODS),
    with_constraints: [*families.CONSTRAINED, "solnp"],
    on_a_sphere: list(families.RIEMANNIAN),
    shrunk: ["ssn", "lasso"],
    fitted: ["lm"],
    linear: ["auto", "abip", "newton"],
    semidefinite: ["auto", "abip", "newton", "hdsdp", "ssnsdp"],
    separated: ["svm"],
    split: ["admm"],
    phases: ["inexact-lm", "exact-lm", "wirtinger"],
}
CASES = {f"{k.__name__} {m}": partial(k, m) for k, methods in KINDS.items() for m in methods}


@pytest.fixture(params=CASES)
def case(request, device):
    if device != "cpu" and request.param == "linear newton":
        pytest.skip("sparse factorizations run on the CPU")

    def posed(dtype):
        with torch.device(device):
            return CASES[request.param](dtype)

    return posed


def tensors(x):
    return list(x.values()) if isinstance(x, dict) else x if isinstance(x, list) else [x]


def holds_a_point(result):
    return (
        not result.success and result.message and all(t.isfinite().all() for t in tensors(result.x))
    )


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-2), (torch.float64, 1e-6)])
def test_it_converges_in_the_datas_dtype_and_device_in_silence(case, dtype, tol, device, capfd):
    call, inputs, error = case(dtype)
    given, draws = copy.deepcopy(inputs), torch.get_rng_state()
    with torch.device("meta"):
        result = call(*inputs, tol=tol)
    assert result.success and result.optimality <= tol and error(result.x) < 3 * tol**0.5
    assert {(t.dtype, t.device.type, t.requires_grad) for t in tensors(result.x)} == {
        (dtype, device, False)
    }
    assert {type(v) for v in (result.fun, result.optimality, result.violation)} == {float}
    assert_same(inputs, given)
    assert capfd.readouterr() == ("", "") and torch.equal(draws, torch.get_rng_state())


def test_limits_are_kept_and_named(case):
    call, inputs, _ = case(torch.float64)
    for count in (0, 1):
        result = call(*inputs, max_iter=count, tol=1e-12)
        assert result.status == "iteration_limit" and result.nit <= count and holds_a_point(result)
    result = call(*inputs, time_limit=0)
    assert result.status == "time_limit" and holds_a_point(result)


def test_an_unreachable_tolerance_is_not_claimed(case):
    call, inputs, error = case(torch.float64)
    result = call(*inputs, tol=1e-30, max_iter=150)
    assert result.optimality <= 1e-30 if result.success else holds_a_point(result)
    assert result.status in ("converged", "stalled", "iteration_limit") and error(result.x) < 0.1


def test_a_callback_can_stop_or_fail(case):
    call, inputs, _ = case(torch.float64)

    def raises(error):
        def callback(iterate):
            raise error

        return callback

    for callback in (lambda iterate: True, raises(KeyboardInterrupt)):
        result = call(*inputs, tol=1e-12, callback=callback)
        assert result.status == "interrupted" and holds_a_point(result)
    with pytest.raises(ZeroDivisionError):
        call(*inputs, tol=1e-12, callback=raises(ZeroDivisionError))


def test_bad_arguments_are_named(case):
    call, (first, *rest), _ = case(torch.float64)
    for name, value in {
        "tol": -1,
        "max_iter": 1.5,
        "time_limit": math.nan,
        "callback": 3,
        "lrr": 1,
    }.items():
        with pytest.raises((TypeError, ValueError), match=name):
            call(first, *rest, **{name: value})
    with pytest.raises(ValueError, match=r"finite|NaN"):
        call(first * math.nan, *rest)
