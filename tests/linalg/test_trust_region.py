import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt2.linalg.trust_region import Subproblem

seeds = st.integers(0, 2**32 - 1)
radii = st.floats(-4, 4).map(lambda power: 10**power)


def projected(seed, m, n=8):
    """A model in n dimensions, seen through m directions of very different lengths."""
    rng = np.random.default_rng(seed)
    H, g = rng.normal(size=(n, n)), rng.normal(size=n)
    D = rng.normal(size=(n, m)) * 10.0 ** rng.uniform(-6, 6, m)
    return g, H + H.T, D


def subproblem(g, H, D):
    return Subproblem(D.T @ g, D.T @ H @ D, D.T @ D)


@settings(max_examples=300)
@given(seeds, st.integers(1, 5), radii)
def test_solution_meets_the_conditions_for_a_global_minimum(seed, m, radius):
    g, H, D = projected(seed, m)
    solution = subproblem(g, H, D).solve(radius)
    step, basis = D @ solution.step, np.linalg.qr(D)[0]
    shifted = H + solution.multiplier * np.eye(len(g))
    assert np.linalg.norm(step) <= radius * (1 + 1e-9)
    assert np.abs(basis.T @ (shifted @ step + g)).max() <= 1e-8 * (1 + radius)
    assert np.linalg.eigvalsh(basis.T @ shifted @ basis).min() >= -1e-8
    assert solution.multiplier == 0 or np.linalg.norm(step) == pytest.approx(radius)
    assert solution.length == pytest.approx(np.linalg.norm(step))
    assert solution.decrease == pytest.approx(-g @ step - step @ H @ step / 2)


@given(seeds, radii)
def test_dependent_and_zero_directions_change_nothing(seed, radius):
    g, H, D = projected(seed, 2)
    padded = np.column_stack([D, -3 * D[:, 0], np.zeros(len(g))])
    expected = D @ subproblem(g, H, D).solve(radius).step
    step = padded @ subproblem(g, H, padded).solve(radius).step
    np.testing.assert_allclose(step, expected, atol=1e-7 * radius)


@pytest.mark.parametrize("slope", [0.0, 1e-300, 1e-30, 1e-16, 1e-12])
def test_hard_case_and_its_neighbours(slope):
    solution = Subproblem([slope, 3.0], np.diag([-2.0, 1.0])).solve(2.0)
    np.testing.assert_allclose(np.abs(solution.step), [math.sqrt(3), 1.0])
    assert solution.multiplier == pytest.approx(2.0)
    assert solution.decrease == pytest.approx(5.5)


@given(seeds)
def test_hard_case_in_a_skewed_metric(seed):
    D = np.random.default_rng(seed).normal(size=(3, 3)) + 4 * np.eye(3)
    solution = subproblem(np.array([0, 0, 3.0]), np.diag([-2, -2, 1.0]), D).solve(2.0)
    assert solution.decrease == pytest.approx(5.5)
    assert np.linalg.norm(D @ solution.step) == pytest.approx(2.0)


def test_degenerate_models():
    assert Subproblem([0.0], [[0.0]], [[0.0]]).solve(1.0).step == [0.0]
    assert Subproblem([0.0], [[0.0]]).solve(1.0).length == 0
    assert Subproblem([2.0], [[0.0]], [[4.0]]).solve(1.0).step == pytest.approx([-0.5])
    assert Subproblem([0.0], [[-1.0]]).solve(3.0).length == pytest.approx(3.0)


def test_infinite_radius_gives_the_newton_step():
    Q, c = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -4.0])
    np.testing.assert_allclose(Subproblem(c, Q).solve(math.inf).step, np.linalg.solve(Q, -c))
    with pytest.raises(ValueError, match="unbounded"):
        Subproblem(c, -Q).solve(math.inf)


@given(seeds, radii)
def test_regularized_form_matches_a_dense_solve(seed, weight):
    g, H, D = projected(seed, 3)
    solution = subproblem(g, H, D).solve_regularized(weight)
    basis = np.linalg.qr(D)[0]
    reduced = basis.T @ H @ basis
    shift = weight + max(0, -np.linalg.eigvalsh(reduced)[0])
    expected = basis @ np.linalg.solve(reduced + shift * np.eye(3), -basis.T @ g)
    assert solution.multiplier == pytest.approx(shift)
    np.testing.assert_allclose(D @ solution.step, expected, atol=1e-6 * np.linalg.norm(expected))


def test_absolute_curvature_does_not_depend_on_the_basis():
    D = np.array([[1.0, 50.0], [2.0, -10.0]])
    mirrored = subproblem(np.ones(2), np.diag([-2.0, 3.0]), D).absolute_curvature()
    np.testing.assert_allclose(mirrored, D.T @ np.diag([2.0, 3.0]) @ D)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Subproblem([1.0], np.eye(2)), "shape"),
        (lambda: Subproblem([math.nan], [[1.0]]), "c must be finite"),
        (lambda: Subproblem([1.0], [[1.0]], [[-1.0]]), "semidefinite"),
        (lambda: Subproblem([1.0], [[1.0]]).solve(0.0), "radius"),
        (lambda: Subproblem([1.0], [[1.0]]).solve_regularized(-1.0), "regularization"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(seeds, radii, st.booleans())
def test_cubic_form_meets_the_conditions_for_a_global_minimum(seed, weight, hard):
    g, H, _ = projected(seed, 1)
    values, vectors = np.linalg.eigh(H)
    slopes = vectors.T @ g
    slopes[0] *= not hard
    step = Subproblem(slopes, np.diag(values)).solve_cubic(weight).step
    shifted = values + weight * np.linalg.norm(step)
    np.testing.assert_allclose(shifted * step, -slopes, atol=1e-9 * (1 + np.linalg.norm(step)))
    assert shifted.min() >= -1e-9
