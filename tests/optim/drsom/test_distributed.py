"""Two gloo processes under torchrun, against one process on the joined batch."""

import pytest
import torch

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, batch, flat, mlp, torchrun, train
from tests.optim.drsom.distributed_worker import (
    FULL_BATCH,
    LOOPS,
    MAX_NORM,
    NAN_STEPS,
    SCENARIOS,
    STEPS,
    full_batch,
    loop_options,
    network,
    objective,
    optimizer,
)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun("-m", "tests.optim.drsom.distributed_worker", folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def as_sharded(name):
    return {"metric": "auto"} if name.startswith("fsdp") else {}


@pytest.mark.parametrize("name", SCENARIOS)
def test_ranks_agree_and_match_one_process(ranks, name):
    assert_same(ranks[0][name], ranks[1][name])
    skipped = NAN_STEPS if "nan" in name else ()
    assert ranks[0][name]["accepted"] == [step not in skipped for step in range(STEPS)]

    model = mlp().double()
    opt = to2.DRSOM(model.parameters(), **SCENARIOS[name] | as_sharded(name))
    for step in range(STEPS):
        if step not in skipped:
            train(model, opt, 1, step)
    torch.testing.assert_close(ranks[0][name]["weights"], flat(model), atol=1e-9, rtol=0)
    assert accuracy(model) > 0.85


@pytest.mark.parametrize("name", LOOPS)
def test_the_ordinary_loop_matches_one_process(ranks, name):
    assert_same(ranks[0][name], ranks[1][name])
    skipped = NAN_STEPS if "nan" in name else ()
    assert ranks[0][name]["accepted"] == [step not in skipped for step in range(STEPS)]

    model, norms = network("sphere" in name), []
    opt = optimizer(name, model, loop_options(name) | as_sharded(name))
    for step in range(STEPS):
        if step not in skipped:
            # Each part weighs its constraints by its own values, as in accumulation. The parts are
            # added up as on the ranks, since training magnifies a difference in rounding.
            shares = 2 if "constrained" in name else 1
            parts = 2 if "constrained" in name and "accumulation" in name else 1
            inputs, labels = (
                t.unflatten(0, (shares, parts, -1)) for t in batch(step, dtype=torch.float64)
            )
            sums = []
            for share in range(shares):
                opt.zero_grad()
                for x, y in zip(inputs[share], labels[share], strict=True):
                    (objective(model, opt, x, y) / (shares * parts)).backward()
                sums.append([p.grad for p in model.parameters()])
            for p, *own in zip(model.parameters(), *sums, strict=True):
                p.grad = sum(own)
            if "clipping" in name:
                norms.append(torch.nn.utils.clip_grad_norm_(model.parameters(), MAX_NORM))
            opt.step()
    torch.testing.assert_close(ranks[0][name]["weights"], flat(model), atol=1e-9, rtol=0)
    assert accuracy(model) > 0.8
    assert "sparse" not in name or not model[0].weight.all()
    assert "constrained" not in name or opt.multipliers.ineq.any()
    assert "clipping" not in name or max(norms) > MAX_NORM


@pytest.mark.parametrize("name", [name for name in LOOPS if name.startswith("ddp")])
def test_the_ordinary_loop_gives_no_warning_under_ddp(ranks, name):
    assert ranks[0][name]["warnings"] == []


@pytest.mark.parametrize("name", [name for name in LOOPS if name.startswith("fsdp")])
def test_fsdp_says_that_it_does_without_the_kronecker_metric(ranks, name):
    told = any("get the default metric" in text for text in ranks[0][name]["warnings"])
    assert told == ("kronecker" in name)


@pytest.mark.parametrize("name", [name for name in LOOPS if "resume" in name])
def test_the_ordinary_loop_resumes_from_a_distributed_checkpoint(ranks, name):
    resumed, unbroken = (
        ranks[0][name],
        ranks[0][name.removesuffix(" resume").removesuffix(" whole")],
    )
    assert_same(resumed["weights"], unbroken["weights"])
    assert_same(resumed["memory"], unbroken["memory"])


@pytest.mark.parametrize("name", FULL_BATCH)
def test_full_batch_methods_share_the_data(ranks, name):
    assert_same(ranks[0][name], ranks[1][name])
    torch.testing.assert_close(ranks[0][name], full_batch(name, shards=1), atol=1e-8, rtol=0)
    assert (ranks[0][name] - flat(mlp())).norm() > 1


def test_an_ordinary_step_sends_two_scalars(ranks):
    traffic = ranks[0]["traffic"]
    assert traffic["bytes"][20:29] == [16] * 9
    assert traffic["bytes"][29] == 96
    assert traffic["bytes"][19] == 128  # this measurement also compares values with gradients
    assert traffic["bytes"][15] == 16 + 8 * (8**2 + 16**2)  # new roots
    assert traffic["batches"] == 30


@pytest.mark.parametrize("name", ["ddp loop", "fsdp loop clipping nan"])
def test_the_ranks_share_the_roots(ranks, name):
    if name not in LOOPS:
        pytest.skip("this torch has FSDP2 only on GPUs")
    # Two matrices, at steps 1, 2, 4, 8, 16, 32 and 48.
    assert [rank["roots"][name] for rank in ranks] == [7, 7]


def test_ranks_with_uneven_inputs_do_not_wait_for_each_other(ranks):
    assert [rank["uneven"] for rank in ranks] == [3, 9]


def test_processes_with_their_own_models_are_left_alone(ranks):
    (warning,) = ranks[0]["independent"]
    assert "process_group" in warning
