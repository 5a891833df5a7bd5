"""Half precision and sparse gradients."""

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, flat, mlp, through_file, train
from tests.optim.drsom.test_no_closure import loop
from torchopt2.optim.stochastic.rounding import Rounder


def state_bytes(opt):
    entries = (entry for state in opt.state.values() for entry in state.items())
    return sum(t.nbytes for key, t in entries if torch.is_tensor(t) and key != "slopes")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("value", [1.0, 1 - 1e-4, -1 - 1e-4, 0.0, 0.0123])
def test_rounding_goes_to_a_neighbour_and_is_unbiased(device, dtype, value):
    rounded = Rounder(1).round_(torch.full((40_000,), value, device=device), dtype).cpu()
    unit = torch.finfo(dtype).eps * abs(value)
    assert torch.equal(rounded, rounded.to(dtype).float())
    assert (rounded - value).abs().max() <= unit
    assert abs(rounded.double().mean() - value) <= 0.01 * unit


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("cause", ["gradient", "decay"])
def test_updates_far_below_the_rounding_add_up(dtype, cause):
    moves = []
    for own in (dtype, torch.float32):
        w, decay = torch.ones(4000, dtype=own, requires_grad=True), float(cause == "decay")
        opt = to2.DRSOM([w], initial_rate=1e-4, max_rate=1e-4, decay=False, weight_decay=decay)
        loop(None, opt, 50, loss=lambda *_: (1 - decay) * w.float().sum())
        moves.append(1 - w.float().mean().item())
    assert moves[0] == pytest.approx(moves[1], rel=0.1) and moves[1] > 4e-3


@pytest.mark.parametrize("run", [loop, train])
def test_a_bfloat16_state_is_half_as_large_trains_and_resumes(device, run):
    model, twin, whole = (mlp(seed).to(device) for seed in range(3))
    opt = to2.DRSOM(model.parameters(), total_steps=120, state_dtype=torch.bfloat16)
    run(model, opt, 20)
    run(whole, usual := to2.DRSOM(whole.parameters()), 1)
    assert 2 * state_bytes(opt) == state_bytes(usual)
    twin.load_state_dict(model.state_dict())
    (resumed := to2.DRSOM(twin.parameters())).load_state_dict(through_file(opt.state_dict()))
    for pair in [(model, opt), (twin, resumed)]:
        run(*pair, 30, 20)
    assert_same(flat(twin), flat(model))
    assert accuracy(model) > 0.85


class LargestResult(TorchDispatchMode):
    """The most entries that an operation has made or passed over, other than by rows."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or "index" in func.__name__):
            for t in torch.utils._pytree.tree_leaves((args, result)):
                if torch.is_tensor(t) and not t.is_sparse:
                    self.entries = max(self.entries, t.numel())
        return result


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_sparse_step_works_on_the_rows_that_it_touches(dtype):
    table, head = nn.Embedding(20_000, 4, sparse=True, dtype=dtype), nn.Linear(4, 1, dtype=dtype)
    start = table.weight.detach().clone()
    opt = to2.DRSOM([table.weight, *head.parameters()], total_steps=300, weight_decay=0.01)

    def loss(*_):
        rows = 2 * torch.randint(50, (32,))
        return (head(table(rows))[:, 0].float() - rows.cos()).square().mean()

    loop(None, opt, 1, loss=loss)
    with LargestResult() as largest:
        for _ in range(6):
            opt.step()
    assert 0 < largest.entries <= 4 * 32 * 4
    loop(None, opt, 293, loss=loss)
    assert loss() < 1e-3
    moved = (table.weight != start).any(1)
    assert moved.nonzero()[:, 0].tolist() == list(range(0, 100, 2))


def test_a_gradient_may_be_sparse_dense_or_empty_by_turns():
    table = nn.Parameter(torch.zeros(12, 3))

    def loss(_, step):
        rows = torch.randint(12, (8 * (step % 7 != 3),))
        return (nn.functional.embedding(rows, table, sparse=step % 2 == 1) - 1).square().sum()

    loop(None, to2.DRSOM([table], total_steps=400), 400, loss=loss)
    torch.testing.assert_close(table.detach(), torch.ones(12, 3), atol=0.02, rtol=0)
