import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.api.test_minimize import assert_quadratic

each_method = pytest.mark.parametrize("method", ["inexact-lm", "exact-lm", "wirtinger"])


def error(found, truth):
    """Relative, up to the global phase."""
    phase = torch.vdot(found.flatten(), truth.flatten()).sgn()
    return ((phase * found - truth).norm() / truth.norm()).item()


@each_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, 1.0, 1e4]))
def test_gaussian_measurements(method, dtype, seed, scale):
    torch.manual_seed(seed)
    A, truth = scale * torch.randn(320, 40, dtype=dtype), torch.randn(40, dtype=dtype) / scale**0.5
    with torch.device("meta"):
        result = to2.phase_retrieval(A, (A @ truth).abs() ** 2, method)
    assert result.success and result.method == method
    assert error(result.x, truth) < 1e-12


@each_method
def test_coded_diffraction(method):
    image = torch.linspace(0, 1, 16 * 12, dtype=torch.float64).reshape(16, 12)
    A = to2.CodedDiffraction.random(image.shape, 10)
    intensities = torch.fft.fft2(A.masks * image).abs() ** 2
    result = to2.phase_retrieval(A, intensities, method)
    assert result.success and error(result.x, image + 0j) < 1e-12


def test_the_adjoint_of_coded_diffraction():
    A = to2.CodedDiffraction.random((5, 4), 3)
    x, y = torch.randn(5, 4, dtype=torch.complex128), torch.randn(3, 5, 4, dtype=torch.complex128)
    torch.testing.assert_close((y.conj() * A.forward(x)).sum(), (A.adjoint(y).conj() * x).sum())


@pytest.mark.parametrize("method", ["inexact-lm", "exact-lm"])
def test_converges_quadratically(method):
    A, truth = torch.randn(400, 40, dtype=torch.complex128), torch.randn(40, dtype=torch.complex128)
    errors = []
    to2.phase_retrieval(
        A, (A @ truth).abs() ** 2, method, callback=lambda i: errors.append(error(i.x, truth))
    )
    assert_quadratic(errors)


def test_noise_single_precision_and_darkness():
    A, truth = torch.randn(400, 20, dtype=torch.complex64), torch.randn(20, dtype=torch.complex64)
    noisy = (A @ truth).abs() ** 2 + 0.2 * torch.randn(400)
    result = to2.phase_retrieval(A, noisy)
    assert result.success and result.x.dtype == torch.complex64 and error(result.x, truth) < 0.01
    assert result.fun == pytest.approx(
        ((A @ result.x).abs() ** 2 - noisy).square().mean().item() / 4, rel=1e-3
    )
    assert not to2.phase_retrieval(A, torch.zeros(400)).x.any()


@pytest.mark.parametrize(
    ("A", "intensities", "message"),
    [
        (torch.ones(4, 2), torch.ones(3), "shape"),
        (torch.ones(4, 2), torch.ones(4) * 1j, "real"),
        (torch.ones(4, 2), torch.ones(4) * math.nan, "finite"),
        (torch.zeros(4, 2), torch.ones(4), "not zero"),
        (to2.CodedDiffraction(torch.ones(2, 3) + 0j), torch.ones(2, 4), "shape"),
        ([[1.0]], torch.ones(1), "forward and adjoint"),
    ],
)
def test_bad_input(A, intensities, message):
    with pytest.raises((TypeError, ValueError), match=message):
        to2.phase_retrieval(A, intensities)
