"""Batches of `linprog` and `quadprog`."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from torchopt2.batched import driver


def planted(count, n=6, m=8, equalities=2):
    """Return the arguments of `quadprog`, the solutions and their multipliers."""
    L, x = torch.randn(count, n, n).double(), torch.randn(count, n, 1).double()
    A, E = torch.randn(count, m, n).double(), torch.randn(count, equalities, n).double()
    active = torch.arange(m)[:, None] < 2
    y, z = (
        (0.5 + torch.rand(count, m, 1).double()) * active,
        torch.randn(count, equalities, 1).double(),
    )
    P = L @ L.mT + torch.eye(n)
    c, b, e = -(P @ x + A.mT @ y + E.mT @ z), A @ x + ~active, E @ x
    return (P, c[..., 0], A, b[..., 0], E, e[..., 0]), x[..., 0], y[..., 0], z[..., 0]


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 2e-3)])
def test_planted_solutions_and_multipliers_are_found(dtype, error, device):
    data, *expected = planted(5)
    found = to2.quadprog(*(own.to(device, dtype) for own in data))
    assert found.status == ["converged"] * 5 and found.success.all()
    for own, truth in zip((found.x, *found.multipliers[:2]), expected, strict=True):
        assert (own.device.type, own.dtype) == (device, dtype)
        assert (own.cpu() - truth).abs().max() < error * truth.abs().max()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    c, A, b = rng.normal(size=(8, 4)), rng.normal(size=(8, 4, 4)), rng.normal(size=4) + 0.5
    found = to2.linprog(c, A, b)
    for i, status in enumerate(found.status):
        peer = scipy.optimize.linprog(c[i], A[i], b, options={"presolve": False})
        assert status == {0: "converged", 2: "infeasible", 3: "unbounded"}[peer.status]
        if peer.success:
            assert found.fun[i].item() == pytest.approx(peer.fun, abs=1e-6, rel=1e-6)
            for name in ("ineqlin", "lower"):
                assert getattr(found, name).marginals[i].numpy() == pytest.approx(
                    peer[name].marginals, abs=1e-4, rel=1e-4
                )
        elif status == "infeasible":
            y = -found.certificate["rows"][i].numpy()
            assert y.min() >= 0 and (A[i].T @ y).min() > -1e-6 and b @ y < -0.5
        else:
            ray = found.certificate["variables"][i].numpy()
            assert ray.min() > -1e-6 and (A[i] @ ray).max() < 1e-6 and c[i] @ ray < -0.5


@pytest.mark.parametrize("place", range(6))
def test_any_one_argument_may_have_the_leading_dimension(place):
    data, x, *_ = planted(1)
    given = [own.expand(3, *own.shape[1:]) if i == place else own[0] for i, own in enumerate(data)]
    torch.testing.assert_close(to2.quadprog(*given).x, x.expand(3, -1), atol=1e-5, rtol=0)


def test_bounds_may_differ_between_the_problems():
    target, upper = torch.randn(3).double(), torch.rand(4, 3).double()
    upper[1, 1] = torch.inf
    expected = target.clamp(min=0).minimum(upper)
    for bounds in ((0, upper), torch.stack([0 * target.expand(4, 3), upper], -1)):
        found = to2.quadprog(torch.eye(3), -target, bounds=bounds)
        torch.testing.assert_close(found.x, expected, atol=1e-5, rtol=0)
        assert (found.x >= 0).all() and (found.x <= upper).all()


def test_a_bad_problem_spoils_no_other():
    (P, c, A, b, E, e), x, *_ = planted(6)
    c[1, 0], A[2, 1], b[2, 1] = torch.nan, -A[2, 0], -b[2, 0] - 1
    P[3], A[3], b[3] = 0, 0, 1
    E[4, 1], e[4, 1], P[4], c[4] = E[4, 0], e[4, 0], 0, 0
    found = to2.quadprog(P, c, A, b, E, e)
    assert (
        found.status
        == ["converged", "numerical_error", "infeasible", "unbounded"] + ["converged"] * 2
    )
    assert found.fun[2:4].tolist() == [np.inf, -np.inf]
    torch.testing.assert_close(found.x[[0, 5]], x[[0, 5]], atol=1e-5, rtol=0)


def test_a_single_row_is_a_batch_only_if_asked():
    assert to2.linprog([[1, 2]], bounds=(1, 2)).x.shape == (2,)
    assert to2.linprog([[1, 2]], bounds=(1, 2), batched=True).x.shape == (1, 2)


def test_limits_and_chunks(monkeypatch):
    data, x, *_ = planted(9)
    monkeypatch.setattr(driver, "_CPU_BYTES", 50_000)
    torch.testing.assert_close(to2.quadprog(*data).x, x, atol=1e-5, rtol=0)
    short = to2.quadprog(*data, max_iter=1)
    assert set(short.status) == {"iteration_limit"} and short.optimality.min() > 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": torch.ones(4, 2)}, "leading dimensions must agree"),
        ({"c": torch.ones(3, 5)}, "must have shape"),
        ({"A_ub": torch.ones(1, 2)}, "go together"),
        (
            {"P": torch.stack([torch.eye(2), torch.eye(2), -torch.eye(2)])},
            "semidefinite.*problem 2",
        ),
        ({"P": torch.ones(3, 2, 2).triu()}, "symmetric"),
        ({"bounds": (torch.zeros(2), torch.ones(2))}, "could be"),
        ({"method": "abip"}, "cannot be honoured"),
        ({"presolve": False}, "cannot be honoured"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        to2.quadprog(**{"P": torch.eye(2).expand(3, 2, 2), "c": torch.ones(2)} | change)


def transport(size):
    """Return the rows that give a plan's two marginals, of which one row is redundant."""
    eye, ones = torch.eye(size), torch.ones(1, size)
    return torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)])


@pytest.mark.parametrize("size", [2, 12])
def test_equalities_that_agree_but_for_rounding_are_feasible(size):
    costs, marginals = torch.rand(size * size), torch.randn(6, 2, size).softmax(2).flatten(1)
    found = to2.linprog(costs, A_eq=transport(size), b_eq=marginals)
    assert found.success.all()
    for fun, b in zip(found.fun, marginals, strict=True):
        peer = scipy.optimize.linprog(costs, A_eq=transport(size)[1:], b_eq=b[1:])
        one = to2.linprog(costs, A_eq=transport(size), b_eq=b, method="newton")
        assert one.success and [fun.item(), one.fun] == pytest.approx([peer.fun] * 2, rel=1e-3)
    marginals[:, 0] += 0.01
    assert set(to2.linprog(costs, A_eq=transport(size), b_eq=marginals).status) == {"infeasible"}


def test_empty_rows_and_columns_for_vectors_are_read_as_in_a_single_solve():
    c = torch.tensor([[1.0], [2], [-3]])
    found = to2.quadprog(torch.eye(3).expand(2, 3, 3), c, [], [])
    torch.testing.assert_close(found.x, -c.T.expand(2, 3))


def test_a_covariance_of_few_samples_in_float32_gives_a_portfolio_without_risk():
    X = 0.01 * torch.randn(20, 4, 30)
    found = to2.quadprog(X.mT @ X, 0, A_eq=torch.ones(1, 30), b_eq=1, bounds=(0, None))
    assert found.success.all() and (X @ found.x[..., None]).abs().max() < 1e-5
