"""`differentiable=True`, beside closed forms and finite differences."""

import geoopt
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import softshrink

import torchopt2 as to2
from tests.batched.test_functions import curves, decay, rosenbrock
from tests.batched.test_programs import planted, transport

ON = {"differentiable": True}


def distance(x, a):
    return (x - a).square().sum() / 2


def leaf(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def ridge(A, b, lam):
    return torch.linalg.solve(
        A.mT @ A + lam * torch.eye(A.shape[-1]).to(A), (A.mT @ b[..., None])[..., 0]
    )


def simplex(a):
    levels = (a.sort(descending=True).values.cumsum(-1) - 1) / torch.arange(1, a.shape[-1] + 1).to(
        a
    )
    return (a - levels.amax(-1, keepdim=True)).relu()


def nearest(a, **options):
    return to2.minimize(distance, torch.zeros_like(a), args=(a,), **options, **ON).x


def ridge_fit(A, b, lam, **options):
    def residual(x, A, b):
        return [A @ x - b, lam.sqrt() * x]

    return to2.least_squares(residual, 0 * A[..., 0, :], args=(A, b), **options, **ON).x


def on_the_simplex(a):
    eye = torch.eye(a.shape[-1]).to(a)
    return to2.quadprog(eye, -a, None, None, eye.sum(0)[None], [1], (0, None), **ON).x


def groups(a, w):
    return a * (1 - w / a.norm(dim=1, keepdim=True)).relu()


def thresholded(a):
    U, s, Vh = torch.linalg.svd(a, full_matrices=False)
    return U * (s - 1).relu() @ Vh


# The solve, its closed form, and the shapes of their arguments. A scalar is positive.
CLOSED_FORMS = {
    "fit": (ridge_fit, ridge, [(6, 3), (6,), ()]),
    "fit, large": (ridge_fit, ridge, [(400, 220), (400,), ()]),
    "fits": (lambda *a: ridge_fit(*a, batched=True), ridge, [(4, 6, 3), (4, 6), ()]),
    "fits, large": (lambda *a: ridge_fit(*a, batched=True), ridge, [(2, 400, 210), (2, 400), ()]),
    "bounds": (lambda a, u: nearest(a, bounds=(-u, u)), lambda a, u: a.clamp(-u, u), [(9,), ()]),
    "bounds, large": (lambda a: nearest(a, bounds=(0, None)), torch.relu, [(500,)]),
    "bounds, batch": (
        lambda a, u: nearest(a, bounds=(None, u), batched=True),
        torch.minimum,
        [(3, 4), (3, 4)],
    ),
    "ball": (
        lambda a, r: nearest(a, ineq=lambda x, _: x @ x - r * r),
        lambda a, r: a * r / a.norm(),
        [(5,), ()],
    ),
    "simplex, sqp": (
        lambda a: nearest(a, eq=lambda x, _: x.sum() - 1, bounds=(0, None)),
        simplex,
        [(8,)],
    ),
    "simplex, interior": (
        lambda a: nearest(
            a,
            method="pdal",
            inequalities="interior",
            eq=lambda x, _: x.sum() - 1,
            ineq=lambda x, _: -x,
        ),
        simplex,
        [(8,)],
    ),
    "plane, large": (
        lambda a: nearest(a, method="sqp", eq=lambda x, _: x.sum()),
        lambda a: a - a.mean(),
        [(300,)],
    ),
    "simplex, prox": (lambda a: nearest(a, regularizer=to2.prox.Simplex()), simplex, [(8,)]),
    "simplex, quadprog": (on_the_simplex, simplex, [(8,)]),
    "simplex, batch": (on_the_simplex, simplex, [(5, 8)]),
    "elastic net": (
        lambda a, w, r: nearest(a, regularizer=to2.prox.ElasticNet(w, r)),
        lambda a, w, r: (a - a.clamp(-w, w)) / (1 + r),
        [(9,), (), ()],
    ),
    "box": (
        lambda a, u: nearest(a, regularizer=to2.prox.Box(None, u)),
        torch.minimum,
        [(9,), (9,)],
    ),
    "groups": (
        lambda a, w: nearest(a, regularizer=to2.prox.GroupLasso(2 * w)),
        lambda a, w: groups(a, 2 * w),
        [(6, 2), ()],
    ),
    "groups, large": (
        lambda a, w: nearest(a, regularizer=to2.prox.GroupLasso(w)),
        groups,
        [(150, 2), ()],
    ),
    "nuclear norm": (
        lambda a: nearest(a, regularizer=to2.prox.NuclearNorm(1)),
        thresholded,
        [(4, 3)],
    ),
    "lasso": (
        lambda b, w: to2.lasso(torch.eye(9).to(b), b, w, **ON).x,
        lambda b, w: b - b.clamp(-w, w),
        [(9,), ()],
    ),
    "lasso, sparse and large": (
        lambda b: to2.lasso(scipy.sparse.eye(300, format="csr"), b, 0.5, **ON).x,
        lambda b: softshrink(b, 0.5),
        [(300,)],
    ),
}


def compare(name, dtype, device, error):
    solve, closed_form, shapes = CLOSED_FORMS[name]
    given = [leaf(*shape) if shape else leaf().sigmoid() for shape in shapes]
    found, expected = solve(*(own.to(device, dtype) for own in given)), closed_form(*given)
    assert (found.dtype, found.device.type) == (dtype, device)
    weights, found = torch.randn_like(expected), found.cpu().double()
    ours, theirs = (
        torch.autograd.grad(x, given, weights, retain_graph=True) for x in (found, expected)
    )
    torch.testing.assert_close((found, *ours), (expected, *theirs), atol=error, rtol=error)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_gradients_are_those_of_the_closed_form(name):
    @settings(max_examples=1 if "large" in name else 3)
    @given(st.integers(0, 10**6))
    def check(seed):
        torch.manual_seed(seed)
        compare(name, torch.float64, "cpu", 1e-7)

    check()


@pytest.mark.parametrize("name", [name for name in CLOSED_FORMS if "large" not in name])
def test_they_are_right_in_float32_on_the_device(name, device):
    compare(name, torch.float32, device, 1e-4)


def program(P, *rest):
    return to2.quadprog((P + P.mT) / 2, *rest, **ON)


def constrained(a, b):
    def fun(x):
        return (x - a).cosh().sum() + x[0] * x[1] / 4

    limits = {"ineq": lambda x: [b @ x + 1, x @ x - 100], "eq": lambda x: x[0] - x[2].sin() * a[0]}
    return to2.minimize(fun, [0, 0, 0], **limits, **ON).x


def batch_of_fits(y):
    fits = to2.least_squares(decay, [[1, 1, 1]], args=(y,), bounds=(0, 2), batched=True, **ON)
    return fits.x, fits.fun


def logistic(A, w):
    def fun(x, A):
        return torch.nn.functional.softplus(A @ x).sum() + x @ x / 10

    return to2.minimize(fun, [0, 0, 0], args=(A,), regularizer=to2.prox.L1(w), **ON).x


NONLINEAR = {
    "robust fit": lambda: (
        lambda y: (
            to2.least_squares(decay, [1, 1, 1], args=(y,), loss="soft_l1", f_scale=0.1, **ON).x
        ),
        [curves(1, 0.1)[1][0]],
    ),
    "fits": lambda: (batch_of_fits, [curves(4)[1]]),
    "smooth": lambda: (lambda a: to2.minimize(rosenbrock, [0, 0, 0], args=(a,), **ON).x, [leaf(2)]),
    "constrained": lambda: (constrained, [leaf(3), leaf(3)]),
    "regularized": lambda: (logistic, [leaf(8, 3), torch.tensor([0.1, 5, 0.2]).double()]),
    "quadprog": lambda: (lambda *a: program(*a).x, [own[0] for own in planted(1)[0]]),
    "quadprogs": lambda: (lambda *a: ((r := program(*a)).x, r.fun), planted(3)[0]),
    "linprog": lambda: (
        lambda *a: to2.linprog(*a, **ON).x,
        [-leaf(3).exp(), leaf(4, 3).exp(), leaf(4).exp()],
    ),
    "lasso": lambda: (lambda *a: to2.lasso(*a, **ON).x, [leaf(6, 10), leaf(6), leaf().sigmoid()]),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_gradients_agree_with_differences(name):
    solve, given = NONLINEAR[name]()
    given = [own.detach().clone().requires_grad_() for own in given]
    assert torch.autograd.gradcheck(solve, given, atol=1e-5, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_gradients_do_not_depend_on_units(unit):
    (P, c, A, b, E, e), *_ = planted(3)
    columns, b = unit * 10.0 ** torch.arange(6).double(), b.requires_grad_()
    plain = to2.quadprog(P, c, A, b, E, e, **ON).x
    scaled = to2.quadprog(
        P * columns * columns[:, None], c * columns, A * columns, b, E * columns, e, **ON
    )
    gradients = [torch.autograd.grad(x.sum(), b) for x in (plain, scaled.x * columns)]
    torch.testing.assert_close(*gradients)


def test_the_graph_does_not_grow_with_the_iterations():
    def solve(start):
        found = to2.minimize(rosenbrock, [start], args=(leaf(1, 1) * 0 + 1,), batched=True, **ON)
        pending, nodes = [found.x.grad_fn], set()
        while pending:
            if (node := pending.pop()) is not None and node not in nodes:
                nodes.add(node)
                pending += [parent for parent, _ in node.next_functions]
        return len(nodes), found.nit

    (short, few), (long, many) = solve([1.01, 1.0]), solve([-3.0, 5.0])
    assert many > 10 * few and long == short


def test_an_unsolved_problem_has_no_gradient_and_spoils_no_other():
    y, gain = curves(3)[1], torch.ones((), requires_grad=True)
    y[0, 3] = torch.nan

    def solve(y):
        return to2.least_squares(
            lambda p, y: decay(p, gain * y), [[1, 1, 1]], args=(y,), batched=True, **ON
        )

    fits = solve(y)
    assert fits.has_gradient.tolist() == [False, True, True]
    for output in (fits.x, fits.fun):
        with pytest.raises(RuntimeError, match="problem 0 was not solved"):
            output.sum().backward(retain_graph=True)
    kept = torch.autograd.grad(fits.x[fits.has_gradient].sum(), gain)
    torch.testing.assert_close(kept, torch.autograd.grad(solve(y[1:]).x.sum(), gain))


def test_an_infeasible_program_has_no_gradient_and_spoils_no_other():
    P, b = torch.eye(1, requires_grad=True), torch.tensor([[2.0, -1], [0, -1], [torch.nan, 0]])
    found = to2.quadprog(P, [-1.5], [[1], [-1]], b, **ON)
    with pytest.raises(RuntimeError, match="problem 1 and 1 more was not solved"):
        found.x.sum().backward(retain_graph=True)
    found.x[found.has_gradient].sum().backward()
    assert P.grad.item() == pytest.approx(-1.5)


DEGENERATE = {
    "a line of minima": lambda a: to2.least_squares(lambda x: x.sum() - a, [0, 0], **ON),
    "the same, large": lambda a: to2.least_squares(lambda x: x[:-1] - a, np.zeros(300), **ON),
    "a flat minimum": lambda a: to2.minimize(lambda x: (x - a) ** 4, 0, **ON),
    "a kink": lambda a: to2.minimize(lambda x: (x - a).abs() + x * x / 9, 0, "sqp", **ON),
    "the end of a line": lambda a: to2.minimize(
        lambda x: (x.sum() - a) ** 2, [5, -5], bounds=(0, None), **ON
    ),
    "a face": lambda a: to2.linprog([1, 1], [[-1, -1]], -a[None], **ON),
    "repeated rows": lambda a: to2.quadprog(1, 0, [[-1], [-1]], -a.expand(1, 2), **ON),
    "equal columns": lambda a: to2.lasso(np.ones((1, 2)), a[None], 0.1, **ON),
    "a limit": lambda a: to2.minimize(rosenbrock, [-1, 1], args=(a,), max_iter=2, **ON),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_a_solution_without_a_gradient_raises(name):
    result = DEGENERATE[name](torch.tensor(1.3, dtype=torch.float64, requires_grad=True))
    with pytest.raises(RuntimeError, match="x has no gradient"):
        result.x.sum().backward()


def test_repeated_rows_do_not_matter_to_the_objectives_gradient():
    c = torch.tensor([-3.0, 1], requires_grad=True)
    to2.quadprog(np.eye(2), c, [[1, 0], [1, 0]], [1, 1], **ON).x.sum().backward()
    assert c.grad.tolist() == pytest.approx([0, -1], abs=1e-6)


@pytest.mark.parametrize("method", ["sqp", "pdal"])
def test_a_corner_with_more_constraints_than_variables_has_a_gradient(method):
    a = torch.tensor([3.0, 0, -1, 0.5], dtype=torch.float64, requires_grad=True)
    x = nearest(a, method=method, eq=lambda x, _: x[:3].sum() - 1, bounds=(0, 1))
    assert torch.autograd.grad(x @ x, a)[0].tolist() == pytest.approx([0, 0, 0, 1])


@pytest.mark.parametrize(
    "solve",
    [
        lambda a: nearest(a, bounds=(None, 1)),
        lambda a: nearest(a, regularizer=to2.prox.L1(1)),
        lambda a: to2.quadprog(np.eye(2), -a, bounds=(None, 1), **ON).x,
    ],
)
def test_a_one_sided_gradient_warns(solve):
    a = torch.tensor([1.0, 3], dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match="one-sided"):
        solve(a).sum().backward()
    assert min(abs(a.grad[0] - side) for side in (0, 1)) < 1e-6


def test_second_derivatives_are_refused_and_drsom_does_without():
    a = leaf(4, 3)
    (slope,) = torch.autograd.grad(on_the_simplex(a).square().sum(), a, create_graph=True)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        slope.sum().backward()
    a, target = (0.1 * leaf(4, 3)).detach().requires_grad_(), torch.tensor([0.2, 0.3, 0.5])
    opt = to2.DRSOM([a], total_steps=40)
    for _ in range(40):
        loss = opt.step(lambda: distance(on_the_simplex(a), target))
    assert loss < 1e-3


def test_a_regularizer_follows_its_weight_and_can_still_be_copied():
    from copy import deepcopy

    w = torch.tensor(0.5, requires_grad=True)
    penalty = to2.prox.L1(w)
    w.data += 0.5
    assert nearest(torch.tensor([3.0]), regularizer=penalty).item() == pytest.approx(2)
    assert deepcopy(to2.prox.L1(2 * w)).weight == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"manifold": geoopt.Sphere()}, "manifold"),
        ({"method": "solnp"}, "solnp"),
        ({"jac": lambda x, a: x - a}, "jac"),
        ({"bounds": [(leaf(), 9), (0, 9), (0, 9)]}, "two whole tensors"),
    ],
)
def test_what_would_lose_a_gradient_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nearest(leaf(3), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [4, 210])
def test_mixed_units_change_neither_the_solution_nor_its_gradient(size, dtype):
    units, L = torch.logspace(0, -9, size, dtype=dtype), torch.randn(size, size, dtype=dtype)
    P = L @ L.T / size + torch.eye(size)
    c = torch.randn(50 if size < 100 else 1, size, dtype=dtype, requires_grad=True)

    def fun(x, c):
        return (x / units) @ (P @ (x / units) / 2 - c)

    exact = to2.quadprog(P, -c, bounds=(-1, 1), **ON).x
    options = {"bounds": (-units, units), "batched": size < 100, **ON}
    start, own = (0.1 * units[None], c) if size < 100 else (0.1 * units, c[0])
    found = to2.minimize(fun, start, args=(own,), **options).x.reshape(c.shape) / units
    pairs = [(x, *torch.autograd.grad(x.sum(), c)) for x in (found, exact)]
    torch.testing.assert_close(*pairs, atol=1e-3, rtol=1e-3)


def test_a_backward_function_that_leaves_torch_is_refused():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach().numpy()
            return x * x

        @staticmethod
        def backward(ctx, v):
            return v * torch.from_numpy(2 * ctx.x)

    a = leaf(3)
    with pytest.raises(ValueError, match="backward with torch"):
        to2.minimize(lambda x: distance(x, a) + Square.apply(x).sum(), 0 * a, **ON)


def test_only_the_repeated_rows_must_not_be_learned():
    a, row = (3 * leaf(30, 4)), leaf(1, 4)
    x = to2.quadprog(np.eye(4), -a, row, [100], np.ones((1, 4)), [1], (0, 1), **ON).x
    assert x.min() >= 0 and x.max() == 1
    torch.testing.assert_close(*(torch.autograd.grad(v.square().sum(), a) for v in (x, simplex(a))))


def test_the_marginals_of_a_transport_plan_can_be_learned():
    def plan(logits, dtype=torch.float64):
        rows = {"A_eq": transport(3).to(dtype), "b_eq": logits.to(dtype).softmax(2).flatten(1)}
        return to2.quadprog(np.eye(9), costs, **rows, bounds=(0, None), **ON).x

    costs, logits = np.linspace(0, 1, 9) ** 2, leaf(4, 2, 3)
    assert torch.autograd.gradcheck(plan, logits, atol=1e-5, fast_mode=True)
    both = [
        torch.autograd.grad(plan(logits, d).square().sum(), logits)
        for d in (torch.float32, torch.float64)
    ]
    torch.testing.assert_close(*both, atol=1e-4, rtol=0)


def test_one_entry_of_the_quadratic_term_may_change_and_bounds_hold_exactly():
    P = torch.tensor([[2, 0.1, 0], [0.1, 1, 0], [0, 0, 1]], dtype=torch.float64, requires_grad=True)

    def solve(P):
        return to2.quadprog(P, [-1, -2, 3], bounds=(0, None), **ON).x

    assert solve(P)[2] >= 0 and torch.autograd.gradcheck(solve, P)
