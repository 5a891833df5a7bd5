"""Two gloo processes under torchrun, against one process on the joined batch."""

import pytest
import torch

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, flat, mlp, torchrun, train
from tests.optim.distributed_worker import NAN_STEPS, SCENARIOS, STEPS


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun("-m", "tests.optim.distributed_worker", folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_ranks_agree_and_match_one_process(ranks, name):
    assert_same(ranks[0][name], ranks[1][name])
    skipped = NAN_STEPS if "nan" in name else ()
    assert ranks[0][name]["accepted"] == [step not in skipped for step in range(STEPS)]

    model = mlp().double()
    opt = to2.DRSOM(model.parameters(), **SCENARIOS[name])
    for step in range(STEPS):
        if step not in skipped:
            train(model, opt, 1, step)
    torch.testing.assert_close(ranks[0][name]["weights"], flat(model), atol=1e-9, rtol=0)
    assert accuracy(model) > 0.85


def test_an_ordinary_step_sends_three_scalars(ranks):
    traffic = ranks[0]["traffic"]
    assert traffic["bytes"][20:] == [24] * 5
    assert traffic["bytes"][19] == 104
    assert traffic["batches"] == 25


def test_processes_with_their_own_models_are_left_alone(ranks):
    (warning,) = ranks[0]["independent"]
    assert "process_group" in warning
