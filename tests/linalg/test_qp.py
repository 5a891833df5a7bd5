import math

import numpy as np
import osqp
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt2.linalg.qp import BoxQP


def random_problem(seed, n, rank):
    torch.manual_seed(seed)
    A, lower = torch.randn(n, rank).double(), -torch.rand(n).double().round()
    return A @ A.T, 3 * torch.randn(n).double(), lower, torch.ones_like(lower)


@given(seed=st.integers(0, 10**6), n=st.integers(1, 30), rank=st.integers(1, 40))
def test_matches_osqp(seed, n, rank):
    Q, q, lower, upper = random_problem(seed, n, rank)
    with torch.device("meta"):
        x = BoxQP(Q, lower, upper).solve(q)
    peer = osqp.OSQP()
    matrices = (scipy.sparse.csc_matrix(m) for m in (np.triu(Q.numpy()), np.eye(n)))
    accuracy = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10**6, "verbose": False}
    peer.setup(next(matrices), q.numpy(), next(matrices), lower.numpy(), upper.numpy(), **accuracy)
    best = peer.solve(raise_error=True).info.obj_val
    assert (x @ Q @ x / 2 + q @ x).item() == pytest.approx(best, abs=1e-7)
    assert (x - (x - Q @ x - q).clamp(lower, upper)).abs().max() < 1e-9


def test_a_warm_start_takes_one_solve():
    Q, q, lower, upper = random_problem(0, 60, 80)
    qp = BoxQP(Q, lower, upper)
    x, cold = qp.solve(q), qp.solves
    warm = qp.solve(q * (1 + 1e-6), x)
    assert cold > 4 and qp.solves - cold <= 2
    torch.testing.assert_close(warm, qp.solve(q * (1 + 1e-6)))


def test_infinite_bounds_and_very_uneven_scales():
    Q, q, lower, _ = random_problem(1, 8, 20)
    scale = torch.logspace(-8, 8, 8).double()
    x = BoxQP(Q * scale * scale[:, None], lower - math.inf, lower + math.inf).solve(q * scale)
    torch.testing.assert_close(x * scale, torch.linalg.solve(Q, -q))
