"""Programs in PyGRANSO's form, as its authors' talk states them."""

import pytest
import torch
from sklearn.svm import SVC
from torch import nn

from torchopt2.interop.pygranso import getNvarTorch, pygranso, pygransoStruct


def options(**values):
    opts = pygransoStruct()
    for name, value in values.items():
        setattr(opts, name, value)
    return opts


def disc(X):
    ci = pygransoStruct()
    ci.c1 = X.x1**2 + X.x2**2 - 2
    return [X.x1 + X.x2, ci, None]


def test_dictionary_learning_finds_an_atom():
    n = 10
    Y = torch.randn(n, 1000).double() * (torch.rand(n, 1000) < 0.3)

    def comb_fn(X):
        ce = pygransoStruct()
        ce.c1 = X.q.T @ X.q - 1
        return [torch.norm(X.q.T @ Y, p=1) / 1000, None, ce]

    opts = options(torch_device=torch.device("cpu"), QPsolver="osqp", maxit=500, opt_tol=1e-6)
    soln = pygranso(var_spec={"q": [n, 1]}, combined_fn=comb_fn, user_opts=opts)
    assert soln.termination_code == 0 and soln.final.x.shape == (n, 1)
    assert soln.final.x.abs().max().item() == pytest.approx(1, abs=1e-5)
    assert soln.final.feasible_to_tol and soln.most_feasible.tv <= soln.final.tv <= 1e-6


def test_svm_with_slack_variables_matches_libsvm():
    x = torch.randn(100, 10).double()
    y = (x[:, :1] + torch.randn(100, 1)).sign()

    def comb_fn(X):
        ci = pygransoStruct()
        ci.c1, ci.c2 = 1 - X.zeta - y * (x @ X.w + X.b), -X.zeta
        return [0.5 * X.w.T @ X.w + X.zeta.sum(), ci, None]

    soln = pygranso({"w": [10, 1], "b": [1, 1], "zeta": [100, 1]}, comb_fn)
    peer = SVC(kernel="linear", tol=1e-9).fit(x, y.ravel())
    assert soln.termination_code == 0 and soln.final.ci.shape == (200, 1)
    assert soln.final.x[:10, 0].tolist() == pytest.approx(peer.coef_[0], abs=1e-4)


def test_a_module_as_the_variables():
    model, x = nn.Linear(3, 3, bias=False).double(), torch.randn(20, 3).double()
    y = x @ (2 * torch.eye(3).double() + 0.3 * torch.randn(3, 3))

    def comb_fn(model):
        ce = pygransoStruct()
        ce.c1 = model.weight.T @ model.weight - torch.eye(3)
        return [(model(x) - y).square().mean(), None, ce]

    x0 = torch.eye(3).double().reshape(getNvarTorch(model.parameters()), 1)
    soln = pygranso(model, comb_fn, options(x0=x0, limited_mem_size=10))
    U, _, Vh = torch.linalg.svd(y.T @ x)
    torch.testing.assert_close(soln.final.x.reshape(3, 3), U @ Vh, atol=1e-5, rtol=0)
    assert torch.equal(model.weight.reshape(-1, 1), soln.final.x)


def test_options_and_termination_codes(capsys):
    variables, x0 = {"x1": [1], "x2": [1]}, torch.tensor([[1.0], [0.0]])
    soln = pygranso(variables, disc, options(x0=x0, double_precision=False, mu0=0.1))
    assert soln.best.x.dtype == torch.float32 and soln.best.f == pytest.approx(-2, abs=1e-3)
    assert capsys.readouterr().out == ""
    stops = [({"maxit": 1}, 4), ({"maxclocktime": 0}, 5), ({"fvalquit": 0.5}, 2)]
    for chosen, code in stops:
        assert pygranso(variables, disc, options(x0=x0, **chosen)).termination_code == code
    pygranso(variables, disc, options(x0=x0, print_level=1, print_frequency=2))
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("chosen", "error", "message"),
    [
        ({"maxiter": 3}, TypeError, "Did you mean 'maxit'"),
        ({"globalAD": False}, ValueError, "cannot be honoured"),
        ({"x0": torch.zeros(3, 1)}, ValueError, r"shape \(2, 1\)"),
    ],
)
def test_bad_options(chosen, error, message):
    with pytest.raises(error, match=message):
        pygranso({"x1": [1], "x2": [1]}, disc, options(**chosen))
