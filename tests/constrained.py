"""Every constrained method, problems with known answers, and a KKT check of our own."""

import pytest
import torch

import torchopt2 as to2

METHODS = {
    "sqp": ("sqp", {}),
    "sqp limited": ("sqp", {"history": 8}),
    "sqp folded": ("sqp", {"fold": True}),
    "pdal": ("pdal", {}),
    "pdal interior": ("pdal", {"inequalities": "interior"}),
    "pdal cg": ("pdal", {"solver": "cg"}),
    "pdal sparse": ("pdal", {"solver": "sparse"}),
    "pdal matrix-free": ("pdal", {"solver": "matrix-free"}),
    "pdal differences": ("pdal", {"curvature": "differences"}),
}
each_method = pytest.mark.parametrize(
    ("method", "options"), list(METHODS.values()), ids=list(METHODS)
)
both_methods = pytest.mark.parametrize("method", ["sqp", "pdal"])

HS71 = {
    "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    "x0": torch.tensor([1.0, 5, 5, 1], dtype=torch.float64),
    "ineq": lambda x: 25 - x.prod(),
    "eq": lambda x: x.square().sum() - 40,
    "bounds": (1, 5),
}
HS71_OPTIMUM = 17.0140173


def planted(seed, n=6, dtype=torch.float64):
    """A convex problem, with its minimizer and multipliers. Two of four balls are active."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        drawn = torch.randn(*shape, generator=generator, dtype=dtype, device="cpu")
        return drawn.to(torch.get_default_device())

    best, centres, A, B = normal(n), normal(4, n), normal(2, n), normal(n, n)
    y, z = (0.5 + normal(4).abs()) * best.new_tensor([1, 1, 0, 0]), normal(2)
    squares = (best - centres).square().sum(1) + (y == 0)
    slope = -2 * y @ (best - centres) - z @ A
    problem = {
        "fun": lambda x: slope @ x + (B @ (x - best)).square().sum() / n + (x - best).cosh().sum(),
        "x0": 2 * normal(n),
        "ineq": lambda x: (x - centres).square().sum(1) - squares,
        "eq": lambda x: A @ (x - best),
    }
    return problem, best, y, z


def kkt_residual(result, fun, ineq=None, eq=None, bounds=None, x0=None):
    x, (y, z, of_bounds) = result.x.double().requires_grad_(), result.multipliers
    lagrangian, errors = fun(x), []
    if ineq is not None:
        lagrangian = lagrangian + (y * ineq(x)).sum()
        errors += [ineq(x), -y, (y * ineq(x)).abs()]
    if eq is not None:
        lagrangian = lagrangian + (z * eq(x)).sum()
        errors.append(eq(x).abs())
    if bounds is not None:
        lagrangian, (lower, upper) = lagrangian + (of_bounds * x).sum(), bounds
        gap = torch.where(of_bounds < 0, x - lower, torch.where(of_bounds > 0, upper - x, 0))
        errors += [lower - x, x - upper, of_bounds.abs() * gap]
    errors.append(torch.autograd.grad(lagrangian, x)[0].abs())
    return max(error.max().item() for error in errors)


def solved(method, options=None, **problem):
    result = to2.minimize(**problem, method=method, **(options or {}))
    assert result.success, result
    assert kkt_residual(result, **problem) <= 1.01e-6
    return result
