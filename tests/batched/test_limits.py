"""A limit ends a batch without beginning its remaining chunks."""

import pytest
import torch

import torchopt2 as to2
from torchopt2.batched import driver


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(driver, "_CPU_BYTES", 20_000)


def test_no_chunk_is_begun_after_the_time_limit():
    calls, targets = [], torch.randn(400, 2).double().requires_grad_()
    result = to2.least_squares(
        lambda x, a: calls.append(1) or x.exp() - a.exp(),
        torch.ones(400, 2).double(),
        args=(targets,),
        time_limit=1e-9,
        batched=True,
        differentiable=True,
    )
    assert set(result.status) == {"time_limit"} and len(calls) < 20
    assert result.x[-1].tolist() == [1, 1] and result.fun[-1].isnan()
    with pytest.raises(RuntimeError, match="was not solved"):
        result.x[-1].sum().backward()


@pytest.mark.parametrize("call", range(3, 40, 4))
def test_ctrl_c_anywhere_keeps_what_was_solved(call):
    calls = []

    def fun(x):
        calls.append(1)
        if len(calls) == call:
            raise KeyboardInterrupt
        return (x - 3).square().sum()

    result = to2.minimize(fun, torch.ones(400, 2).double(), batched=True)
    assert result.status[-1] == "interrupted" and len(calls) < call + 10
    assert torch.allclose(result.x[result.success], torch.tensor(3.0).double())


def test_programs_stop_too():
    result = to2.quadprog(torch.eye(3), torch.randn(400, 3), bounds=(0, 1), time_limit=1e-9)
    assert result.status[-1] == "time_limit" and result.fun[-1].isnan()


def test_a_covariance_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="too large for the memory"):
        to2.least_squares(lambda x: x - 1, torch.zeros(1, 10**6), covariance=True, batched=True)
