"""DRSOM through torch.distributed.checkpoint, which loads only the keys that it expects."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint import state_dict as tool

import torchopt2 as to2
from tests.helpers import assert_same, mlp, through_file, train
from tests.released import cases
from tests.released.test_released import archived, assert_goes_on_converging, each_release

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
each_layout = pytest.mark.parametrize("flat", [False, True])


def loaded(folder, weights, options, steps=0):
    model, opt = cases.build("DRSOM", seed=5)
    cases.train("DRSOM", model, opt, steps)
    opt.zero_grad()
    model.load_state_dict(weights)
    state = {"opt": tool.get_optimizer_state_dict(model, opt, options=options)}
    dcp.load(state, checkpoint_id=folder)
    tool.set_optimizer_state_dict(model, opt, state["opt"], options=options)
    return model, opt


@each_layout
@each_release
def test_a_released_checkpoint_arrives_whole_and_goes_on_converging(tmp_path, flat, release):
    options = tool.StateDictOptions(flatten_optimizer_state_dict=flat)
    if release == "f9c6fc9":  # it handed the tool its plain state dict
        model, opt = cases.build("DRSOM")
        opt.state.update({p: {} for p in model.parameters()})
        opt.state_dict = lambda: archived(release, "DRSOM.pt")["optimizer"]
        state = tool.get_optimizer_state_dict(model, opt, options=options)
    else:
        state = archived(release, "distributed.pickle")[flat]
    dcp.save({"opt": state}, checkpoint_id=tmp_path)
    model, opt = loaded(tmp_path, archived(release, "DRSOM.pt")["model"], options)
    assert_same(opt.state_dict(), archived(release, "DRSOM.pickle")[1].state_dict())
    assert_goes_on_converging("DRSOM", model, opt)


@each_layout
@pytest.mark.parametrize("steps", [0, 1])
def test_the_preconditioner_resumes_to_the_bit(tmp_path, flat, steps):
    options, (model, opt) = (
        tool.StateDictOptions(flatten_optimizer_state_dict=flat),
        cases.build("DRSOM"),
    )
    cases.train("DRSOM", model, opt)
    state = tool.get_optimizer_state_dict(model, opt, options=options)
    dcp.save({"opt": state}, checkpoint_id=tmp_path)
    other, resumed = loaded(tmp_path, model.state_dict(), options, steps)
    for pair in [(model, opt), (other, resumed)]:
        cases.train("DRSOM", *pair)
    assert "input_root" in resumed.state[other[0].weight]
    assert_same([other.state_dict(), resumed.state_dict()], [model.state_dict(), opt.state_dict()])


def test_a_warmup_from_zero_is_not_harmed_by_looking_like_the_tool():
    opt = cases.build("DRSOM")[1]
    opt.options["lr"] = 0.0
    opt.step()
    copy = cases.build("DRSOM")[1]
    copy.load_state_dict(opt.state_dict())
    opt.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    assert [group["metric"] for group in opt.param_groups + copy.param_groups] == ["auto"] * 3
    assert copy.options["memory"] == opt.options["memory"]


@pytest.mark.parametrize("state_dtype", [None, torch.bfloat16])
@pytest.mark.parametrize("broadcast", [False, True])
def test_a_single_file_resumes_to_the_bit(tmp_path, broadcast, state_dtype):
    pairs = [(own, to2.DRSOM(own.parameters(), state_dtype=state_dtype)) for own in (mlp(), mlp(1))]
    (model, opt), (other, resumed) = pairs
    train(model, opt, 12)
    other.load_state_dict(model.state_dict())
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/group", rank=0, world_size=1)
    try:
        how = tool.StateDictOptions(full_state_dict=True, cpu_offload=True)
        saved = through_file(tool.get_optimizer_state_dict(model, opt, options=how))
        how = tool.StateDictOptions(full_state_dict=True, broadcast_from_rank0=broadcast)
        tool.set_optimizer_state_dict(other, resumed, saved, options=how)
    finally:
        torch.distributed.destroy_process_group()
    for pair in pairs:
        train(*pair, 12, 12)
    assert_same([other.state_dict(), resumed.state_dict()], [model.state_dict(), opt.state_dict()])
