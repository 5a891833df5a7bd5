import numpy as np
import pytest
import torch

import torchopt2 as to2
from torchopt2.conic.dense.data import Programs
from torchopt2.conic.dense.measure import StackedMeasure
from torchopt2.conic.forms import ConicForm
from torchopt2.conic.termination import certificates


def sparse(claim, c, A, b, ray):
    problem, cpu = to2.ConicProblem(c, A, b, [to2.conic.Nonnegative(len(b))]), torch.device("cpu")
    return bool(getattr(certificates, claim)(ConicForm(problem, cpu).measure, np.array(ray)).holds)


def batched(claim, c, A, b, ray):
    *data, ray = (torch.tensor(np.array([v], float)) for v in (0 * np.diag(c), c, A, b, ray))
    return bool(
        getattr(certificates, claim)(StackedMeasure(Programs(*data, len(b)), 1e-16), ray).holds
    )


@pytest.mark.parametrize("proves", [sparse, batched])
def test_huge_multipliers_that_cancel_prove_no_infeasibility(proves):
    """x₀ = x₁ and x₀ >= 1 hold at (1, 1), and no longer once x₁ <= 0 is added."""
    A, b = [[1.0, -1], [-1, 1], [-1, 0]], [0.0, 0, -1]
    assert not proves("infeasibility", [1.0, 1], A, b, [1e10, 1e10, 1])
    assert proves("infeasibility", [1.0, 1], [*A, [0, 1]], [*b, 0], [1e10 + 1, 1e10, 1, 1])


@pytest.mark.parametrize("proves", [sparse, batched])
def test_a_huge_move_that_costs_nothing_proves_no_unboundedness(proves):
    """The least of -x₂ is -1, where x₀ = x₁ and x₂ <= 1 + x₀ - x₁."""
    A, b = [[1.0, -1, 0], [-1, 1, 0], [-1, 1, 1]], [0.0, 0, 1]
    assert not proves("unboundedness", [0.0, 0, -1], A, b, [1e10, 1e10, 1])
    assert proves("unboundedness", [0.0, 0, -1], A[:2], b[:2], [1e10, 1e10, 1])
