"""Patterns and values from products alone, against the matrices that made the products."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchopt2.derivatives.assembly import SparseDerivative
from torchopt2.derivatives.pattern import SPARSE_FRACTION, find_pattern
from torchopt2.derivatives.products import Products


def products(A, sides="both"):
    """The products with a matrix, and a list that gets the size of each batch."""
    counts = []

    def times(matrix):
        def product(vectors):
            counts.append(len(vectors))
            return torch.from_numpy(np.ascontiguousarray((matrix @ vectors.numpy().T).T))

        return product

    right, left = times(A) if sides != "left" else None, times(A.T) if sides != "right" else None
    return Products(A.shape, right, left, torch.zeros(0).double(), 2e-16), counts


def scattered(random, m, n, long):
    A = random.normal(size=(m, n)) * (random.random((m, n)) < 3 / n)
    for _ in range(long):
        A[random.integers(m)] = random.normal(size=n)
        A[:, random.integers(n)] = random.normal(size=m)
    return A


seeds, sizes, few = st.integers(0, 2**16), st.integers(1, 300), st.integers(0, 2)


@settings(max_examples=40)
@given(seeds, sizes, sizes, few, st.sampled_from(["both", "left", "right"]))
def test_a_jacobian_is_recovered(seed, m, n, long, sides):
    A = scattered(np.random.default_rng(seed), m, n, long)
    pattern = find_pattern(own := products(A, sides)[0])
    assert np.array_equal(pattern.toarray(), A != 0)
    np.testing.assert_allclose(SparseDerivative(pattern).at(own).toarray(), A, atol=1e-12)


@settings(max_examples=25)
@given(seeds, sizes, few)
def test_a_hessian_is_recovered(seed, n, long):
    A = scattered(np.random.default_rng(seed), n, n, long)
    own = products(A + A.T)[0]
    H = SparseDerivative(find_pattern(own), symmetric=True).at(own)
    np.testing.assert_allclose(H.toarray(), A + A.T, atol=1e-12)


@settings(max_examples=25)
@given(seeds, sizes, few, st.booleans())
def test_a_pattern_that_lacks_entries_is_widened(seed, n, long, symmetric):
    random = np.random.default_rng(seed)
    A = scattered(random, n, n, long)
    A = A + A.T if symmetric else A
    seen = scipy.sparse.csr_array((A != 0) & (random.random(A.shape) < 0.5))
    matrix = SparseDerivative(seen, symmetric).at(products(A)[0])
    np.testing.assert_allclose(matrix.toarray(), A, atol=1e-12)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_shuffled_band_with_a_border_takes_few_products(symmetric):
    n, order = 20_000, np.random.default_rng(0).permutation(20_000)
    A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[0], A[:, 0] = np.ones(n), np.ones((n, 1))
    own, counts = products(A := A.tocsr()[order][:, order])
    derivative = SparseDerivative(find_pattern(own, SPARSE_FRACTION), symmetric)
    assert sum(counts) < n / 40
    counts.clear()
    assert abs(derivative.at(own) - A).max() < 1e-12 and sum(counts) <= 10


def test_a_dense_matrix_shows_in_one_batch():
    own, counts = products(np.ones((500, 400)))
    assert find_pattern(own, SPARSE_FRACTION) is None and counts == [8]
