"""Launches and waits are exact here, so each method is held to a budget.

The budgets leave a quarter of room, since rounding on another machine may change an iteration.
"""

import csv
from pathlib import Path

import pytest
import torch

from experiments.benchmarks import accelerator
from tests.device import counts, simulator
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.qp import BoxQP

with Path(__file__).with_name("budgets.csv").open(encoding="utf-8") as file:
    BUDGETS = {name: tuple(map(float, most)) for name, *most in list(csv.reader(file))[1:]}


def test_every_method_has_a_budget(device):
    assert set(BUDGETS) == {name for name in counts.ROWS if "BatchNorm" not in name}


@pytest.mark.parametrize("name", BUDGETS)
def test_it_keeps_to_its_budget(name, device):
    cost = counts.cost(name)
    assert all(own <= most for own, most in zip(cost, BUDGETS[name], strict=True)), cost


def test_a_large_qp_stays_on_the_device(device):
    factor, q = torch.randn(100, 120, dtype=torch.float64), torch.randn(100, dtype=torch.float64)
    given = factor @ factor.T, 0 * q, 0 * q + 0.05, q
    Q, lower, upper, slope = (part.to(device) for part in given)
    qp = BoxQP(Q, lower, upper)
    x = qp.solve(slope)
    assert (x - (x - Q @ x - slope).clamp(lower, upper)).abs().max() < 1e-10
    with simulator.counting() as warm:
        BoxQP(Q, lower, upper).solve(1.001 * slope, x)
    assert warm.to_host < Q.nbytes / 5


@pytest.mark.parametrize("shift", [0.1, -8.0])
@pytest.mark.parametrize("radius", [0.3, torch.inf])
def test_cg_ends_as_on_the_cpu_with_few_waits(device, shift, radius):
    factor, b = torch.randn(40, 60, dtype=torch.float64), torch.randn(40, dtype=torch.float64)
    A = factor @ factor.T + shift * torch.eye(40)

    def solve(A, b):
        how = {"radius": radius, "precondition": (1 / A.diagonal()).mul}
        return conjugate_gradient(A.mv, b, rtol=1e-3, max_iter=99, **how)

    expected = solve(A, b)
    with simulator.counting() as used:
        found = solve(A.to(device), b.to(device))
    assert (found.reason, found.iterations) == (expected.reason, expected.iterations)
    assert found.decrease == pytest.approx(expected.decrease)
    torch.testing.assert_close(found.x.cpu(), expected.x)
    assert used.syncs <= 2 + expected.iterations / 3


@pytest.mark.parametrize("there", [True, False])
def test_the_benchmark_for_a_gpu_prints_its_table(device, there, capsys):
    accelerator.main(device if there else "cpu", "mlp", batch=2, steps=2, rows=6, order=4)
    table = capsys.readouterr().out
    assert table.count("| Adam") == table.count("| CPU") == 2 and "(" not in table
