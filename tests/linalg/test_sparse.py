import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt2 import SparseMatrix

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS")
FORMS = [
    lambda A: A,
    lambda A: A.to_sparse(),
    lambda A: A.to_sparse_csc(),
    lambda A: scipy.sparse.csc_matrix(A.numpy()),
    lambda A: scipy.sparse.coo_array(A.numpy()),
]


@given(st.integers(1, 6), st.integers(1, 6), st.floats(0, 1), st.sampled_from(FORMS))
def test_acts_as_the_dense_matrix(m, n, density, form):
    torch.manual_seed(m + n)
    A = torch.randn(m, n).double() * (torch.rand(m, n) < density)
    x, y, picks = torch.randn(n).double(), torch.randn(m, 2).double(), torch.randint(-m, m, (4,))
    with torch.device("meta"):
        S = SparseMatrix(form(A))
        pairs = [(S @ x, A @ x), (S.T @ y, A.T @ y), (S.square().to_dense(), A**2)]
        pairs += [(S[rows].to_dense(), A[rows]) for rows in (picks, y[:, 0] > 0, slice(1, None, 2))]
    for found, expected in pairs:
        torch.testing.assert_close(found, expected)
    assert S.nonzeros == A.count_nonzero()


def test_has_two_derivatives():
    S, x = SparseMatrix(torch.randn(5, 3).double().relu()), torch.randn(3).double().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: (S @ x).sin(), x)
