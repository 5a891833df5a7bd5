"""Every full-batch method, and functions whose minima are known."""

import pytest
import torch

METHODS = {
    "drsom": ("drsom", {}),
    "drsom 2-d": ("drsom", {"krylov_interval": 0}),
    "drsom 5-d": ("drsom", {"directions": 5, "curvature": "differences"}),
    "drsom fixed": ("drsom", {"trust_region": "fixed", "radius": 0.5}),
    "drsom regularized": ("drsom", {"trust_region": "regularized"}),
    "drsom interpolation": ("drsom", {"curvature": "interpolation"}),
    "gd": ("gd", {}),
    "gd backtracking": ("gd", {"variant": "backtracking"}),
    "gd heavy-ball": ("gd", {"variant": "heavy-ball"}),
    "gd nesterov": ("gd", {"variant": "nesterov"}),
    "cg": ("cg", {}),
    "cg polak-ribiere": ("cg", {"variant": "polak-ribiere"}),
    "cg fletcher-reeves": ("cg", {"variant": "fletcher-reeves"}),
    "bfgs": ("bfgs", {}),
    "bfgs weak-wolfe": ("bfgs", {"line_search": "weak-wolfe"}),
    "lbfgs": ("lbfgs", {}),
    "lbfgs armijo": ("lbfgs", {"line_search": "armijo", "history": 3}),
    "newton": ("newton", {}),
    "newton cg": ("newton", {"solver": "cg"}),
    "trust-region": ("trust-region", {}),
    "trust-region steihaug": ("trust-region", {"solver": "steihaug"}),
    "cubic": ("cubic", {}),
    "cubic lanczos": ("cubic", {"solver": "lanczos"}),
    "bcd": ("bcd", {}),
    "bcd random": ("bcd", {"order": "random", "blocks": 2}),
}


def each_method(*prefixes):
    chosen = {k: v for k, v in METHODS.items() if k.startswith(prefixes or "")}
    return pytest.mark.parametrize(("method", "options"), list(chosen.values()), ids=list(chosen))


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def rosenbrock(x, steepness=100):
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def planted(seed, n, dtype=torch.float64):
    """A strictly convex function that is not quadratic, and its minimizer."""
    generator = torch.Generator().manual_seed(seed)
    A, (optimum, *_) = torch.randn(2, 2 * n, n, generator=generator, dtype=dtype, device="cpu")

    def fun(x):
        error = x - optimum.to(x.device)
        z = A.to(x.device) @ error
        return (torch.logaddexp(z, -2 * z) + z / 2).sum() + error @ error / 2

    return fun, optimum


def gradient(fun, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(fun(x), x)[0]
