"""Large fits with sparse Jacobians."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchopt2 as to2
from torchopt2.api import fitting
from torchopt2.problems.fit_structure import FitStructure


def levelling(size, outliers=0.0):
    """Heights from their differences, which leave a shift of all free."""
    random = np.random.default_rng(0)
    a = np.r_[1:size, 5:size]
    b, truth = np.r_[: size - 1, : size - 5], random.normal(size=size)
    noise = random.normal(size=len(a)) * np.where(random.random(len(a)) < outliers, 5, 0.01)
    data, rows = truth[a] - truth[b] + noise, np.arange(len(a))
    entries = np.repeat([1.0, -1.0], len(a)), (np.r_[rows, rows], np.r_[a, b])

    def residual(x):
        return x[a] - x[b] - (x.new_tensor(data) if torch.is_tensor(x) else data)

    return residual, scipy.sparse.csr_array(entries), data


def broyden(x):
    """His tridiagonal system, which has a root."""
    join = torch.cat if torch.is_tensor(x) else np.concatenate
    padded = join([0 * x[:1], x, 0 * x[:1]])
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def test_a_free_gauge():
    residual, A, data = levelling(5_000)
    result = to2.least_squares(residual, torch.zeros(5_000).double(), max_iter=15)
    expected = scipy.sparse.linalg.spsolve((A.T @ A)[1:, 1:].tocsc(), (A.T @ data)[1:])
    assert result.success and result.x.abs().max() < 10
    np.testing.assert_allclose(result.x[1:] - result.x[0], expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, 1)])
def test_losses_and_bounds_agree_with_scipy(loss, bounds):
    residual, A, _ = levelling(150, outliers=0.05)
    options = {"loss": loss, "bounds": bounds, "f_scale": 0.5}
    result = to2.least_squares(residual, torch.zeros(150).double(), **options)
    peer = scipy.optimize.least_squares(
        residual, np.zeros(150), lambda x: A.toarray(), ftol=1e-12, **options
    )
    assert result.success and peer.cost * (1 - 1e-4) <= result.fun <= peer.cost * (1 + 1e-7)


def test_a_root_on_the_device(device):
    result = to2.least_squares(broyden, -torch.ones(1_000, device=device), max_iter=20)
    assert result.success and broyden(result.x).abs().max() < 1e-5


@pytest.mark.parametrize("given", ["nothing", "pattern", "dense pattern", "half of it", "jac"])
def test_numpy_code_takes_few_calls(given):
    size = 700

    def jac(x):
        bands = [-np.ones(size - 1), 3 - 4 * x, np.full(size - 1, -2.0)]
        return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1]).tocsr()

    band = jac(np.zeros(size))
    options = {
        "pattern": {"jac_sparsity": band},
        "dense pattern": {"jac_sparsity": band.toarray()},
        "half of it": {"jac_sparsity": scipy.sparse.triu(band)},
        "jac": {"jac": jac},
    }
    result = to2.least_squares(
        lambda x: broyden(np.asarray(x)), -np.ones(size), **options.get(given, {})
    )
    assert result.success and result.nfev < size and abs(broyden(result.x)).max() < 1e-9


def test_a_pattern_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="a row for each of 9 residuals"):
        to2.least_squares(broyden, -np.ones(9), jac_sparsity=np.ones((8, 9)))


@pytest.mark.parametrize("form", [torch.tensor, np.array])
def test_matrices_that_are_too_large_to_be_dense(monkeypatch, form):
    monkeypatch.setattr(fitting, "_MOST_ENTRIES", 10**6)
    (residual, A, _), x0 = levelling(1_200), form(np.zeros(1_200))
    J = to2.least_squares(residual, x0, jacobian=True).jacobian
    dense = J.to_dense() if form is torch.tensor else J.toarray()
    np.testing.assert_allclose(dense, A.toarray(), atol=1e-7)
    with pytest.raises(ValueError, match="covariance=True takes"):
        to2.least_squares(residual, x0, covariance=True)


def test_a_large_fit_that_cg_solves_quickly_needs_no_factor(monkeypatch):
    monkeypatch.setattr(FitStructure, "find", None)
    result = to2.least_squares(broyden, -torch.ones(6_000).double())
    assert result.success and broyden(result.x).abs().max() < 1e-9


def test_one_that_cg_is_slow_on_gets_it():
    result = to2.least_squares(levelling(20_000)[0], torch.zeros(20_000).double(), max_iter=15)
    assert result.success and result.optimality < 1e-9
