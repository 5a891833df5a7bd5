import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchopt2 as to2


def test_cyclic_admm_diverges_on_three_blocks_where_permuted_converges():
    """The example of Chen, He, Ye and Yuan."""
    A = torch.tensor([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]]).double()
    blocks, b = [(None, column) for column in A.split(1, 1)], A @ A.new_tensor([1, -2, 3])
    cyclic = to2.admm(blocks, b, order="cyclic")
    assert cyclic.status is to2.Status.numerical_error and cyclic.history[-1].violation > 1e6
    for seed in range(3):
        result = to2.admm(blocks, b, seed=seed)
        assert result.success and torch.cat(result.x).tolist() == pytest.approx(
            [1, -2, 3], abs=1e-4
        )


@pytest.mark.parametrize("mixed", [False, True])
def test_two_block_admm_solves_nonnegative_least_squares(mixed):
    A, b = torch.randn(12, 4).double(), torch.randn(12).double()
    link = torch.eye(4).double() + mixed * 0.2 * torch.randn(4, 4)
    blocks = [(lambda x: (A @ x - b).square().sum() / 2, link), (to2.prox.Orthant(), -link)]
    with torch.device("meta"):
        result = to2.admm(blocks, 0 * b[:4], penalty=8.0)
    assert result.success
    np.testing.assert_allclose(result.x[1], scipy.optimize.nnls(A.numpy(), b.numpy())[0], atol=1e-5)
