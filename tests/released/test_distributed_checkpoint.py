"""DRSOM through torch.distributed.checkpoint, which loads only the keys that it expects."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint import state_dict as tool

from tests.helpers import assert_same
from tests.released import cases
from tests.released.test_released import archived

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
each_layout = pytest.mark.parametrize("flat", [False, True])


def loaded(folder, weights, options):
    model, opt = cases.build("DRSOM", seed=5)
    model.load_state_dict(weights)
    state = {"opt": tool.get_optimizer_state_dict(model, opt, options=options)}
    dcp.load(state, checkpoint_id=folder)
    tool.set_optimizer_state_dict(model, opt, state["opt"], options=options)
    return model, opt


@each_layout
def test_a_checkpoint_of_version_1_goes_on_as_the_release_did(tmp_path, flat):
    options, saved = tool.StateDictOptions(flatten_optimizer_state_dict=flat), archived("DRSOM.pt")
    model, opt = cases.build("DRSOM")
    opt.state.update({p: {} for p in model.parameters()})
    opt.state_dict = lambda: archived("DRSOM.pt")["optimizer"]
    state = tool.get_optimizer_state_dict(model, opt, options=options)
    dcp.save({"opt": state}, checkpoint_id=tmp_path)
    model, opt = loaded(tmp_path, saved["model"], options)
    cases.train("DRSOM", model, opt)
    torch.testing.assert_close(model.state_dict(), saved["later"], atol=1e-6, rtol=0)


@each_layout
def test_the_kronecker_metric_resumes_to_the_bit(tmp_path, flat):
    options, (model, opt) = (
        tool.StateDictOptions(flatten_optimizer_state_dict=flat),
        cases.build("DRSOM"),
    )
    cases.train("DRSOM", model, opt)
    state = tool.get_optimizer_state_dict(model, opt, options=options)
    dcp.save({"opt": state}, checkpoint_id=tmp_path)
    other, resumed = loaded(tmp_path, model.state_dict(), options)
    for pair in [(model, opt), (other, resumed)]:
        cases.train("DRSOM", *pair)
    assert "input_basis" in resumed.state[other[0].weight]
    assert_same([other.state_dict(), resumed.state_dict()], [model.state_dict(), opt.state_dict()])
