"""The matrix preconditioners, and the rule that chooses among them."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, fractional_matrix_power
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, batch, flat, loss_on, mlp, through_file
from torchopt2.optim.stochastic import plan


def run(model, steps, closure=False, loss=loss_on, opt=None, start=0, **options):
    opt = opt or to2.DRSOM(model.parameters(), **{"total_steps": steps, **options})
    for step in range(start, start + steps):
        if closure:
            opt.step(lambda: loss(model, step))
        else:
            opt.zero_grad()
            loss(model, step).backward()
            opt.step()
    return opt


def bases(shape, metric):
    """The sides that a tensor of this shape gets, with the numbers that its state holds."""
    p = torch.zeros(shape, requires_grad=True)
    p.grad = torch.ones_like(p)
    (opt := to2.DRSOM([p], metric=metric)).step()
    state = {key: value for key, value in opt.state[p].items() if key != "slopes"}
    sides = {key[:-6]: len(value) for key, value in state.items() if key.endswith("_basis")}
    sides |= {key[:-5]: value.shape[:2] for key, value in state.items() if key.endswith("_root")}
    return sides, sum(value.numel() for value in state.values() if torch.is_tensor(value))


@pytest.mark.parametrize(
    "shape", [(3, 4), (5, 3, 2, 2), (6, 1, 3), (6, 4, 1, 1), (4, 131)], ids=str
)
def test_the_direction_is_adams_after_whitening(shape):
    """The reference forms each whole matrix, with SciPy. The last shape has three uneven blocks."""
    w = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    opt = to2.DRSOM([w], momentum=0.0, decay=False, initial_rate=0.1, max_rate=0.1)
    channels, kernel = shape[1], math.prod(shape[2:])
    side, covariances, squares = 44 if channels > 128 else channels, [0.0, 0.0], 0.0

    def root(C, size):
        blocks = [C[i : i + size, i : i + size] for i in range(0, len(C), size)]
        damped = [B * size / B.trace() + 3e-3 * np.eye(len(B)) for B in blocks]
        return block_diag(*(fractional_matrix_power(B, -0.5) if size > 1 else 1 for B in damped))

    for step in (1, 2):
        w.grad, start = torch.randn_like(w), w.detach().clone()
        opt.step()
        g = w.grad.reshape(-1, channels, kernel).numpy()
        newest = np.einsum("mck,mdk->cd", g, g), np.einsum("mck,mcl->kl", g, g)
        covariances = [0.99 * C + new for C, new in zip(covariances, newest, strict=True)]
        h = np.einsum("mck,cd,kl->mdl", g, *map(root, covariances, (side, kernel)))
        squares = 0.99 * squares + 0.01 * h * h
        floor = 1e-10 * opt.options["memory"]["mean_square"]
        expected = -opt.last_step.rate * h / np.sqrt(squares / (1 - 0.99**step) + floor)
        np.testing.assert_allclose((w.detach() - start).reshape(g.shape), expected, atol=1e-9)


def test_the_direction_is_adams_in_the_kronecker_product_of_the_bases():
    w = torch.randn(3, 4, dtype=torch.float64, requires_grad=True)
    opt = to2.DRSOM([w], metric="kronecker", momentum=0.0, decay=False)
    for step in range(1, 28):
        before, start = copy.deepcopy(opt.state.get(w)), w.detach().clone()
        w.grad = torch.randn_like(w)
        opt.step()
        if step > 16 and step % 4:  # on the other steps the bases move first
            Q = torch.kron(before["output_basis"], before["input_basis"])
            g, weight = Q.T @ w.grad.flatten(), 0.01 / (1 - 0.99**step)
            squares = before["square_avg"].flatten().lerp(g * g, weight)
            expected = -opt.last_step.rate * Q @ (g / squares.sqrt())
            torch.testing.assert_close((w - start).flatten(), expected, rtol=1e-4, atol=1e-9)


def test_the_bases_become_the_eigenvectors_of_the_gradients_statistics():
    left, right = (torch.linalg.qr(torch.randn(n, n)).Q for n in (3, 4))
    w = torch.zeros(3, 4, requires_grad=True)
    opt = to2.DRSOM([w], metric="kronecker")
    for _ in range(300):
        w.grad = (
            (left / 4 ** torch.arange(3)) @ torch.randn(3, 4) @ (right / 4 ** torch.arange(4)).T
        )
        opt.step()
    for key, truth in [("output_basis", left), ("input_basis", right)]:
        assert (opt.state[w][key] * truth).sum(0).abs().min() > 0.99


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("metric", ["auto", "kronecker"])
def test_it_undoes_correlated_inputs_which_the_diagonal_metric_cannot(closure, metric):
    torch.manual_seed(0)
    mixing = torch.logspace(0, -2, 8)[:, None] * torch.linalg.qr(torch.randn(8, 8)).Q

    def loss(model, step):
        x = batch(step, 256)[0]
        return (model(x @ mixing) - x[:, 2:6] / 10).square().mean()

    models = {name: nn.Linear(8, 4, bias=False) for name in (metric, "diagonal")}
    for name, model in models.items():
        run(model, 150, closure, loss, metric=name)
    assert loss(models[metric], -1) < 0.1 * loss(models["diagonal"], -1)


class EveryKind(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.conv = nn.Embedding(12, 6), nn.Conv1d(6, 8, 3, padding=1)
        self.lstm, self.head = nn.LSTM(8, 8, batch_first=True), nn.Linear(8, 12)

    def forward(self, tokens):
        return self.head(self.lstm(self.conv(self.table(tokens).mT).mT)[0])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("closure", [False, True])
def test_every_kind_of_weight_is_rotated_and_learns(closure, seed):
    def loss(model, _):
        tokens = torch.randint(12, (16, 4))
        return cross_entropy(model(tokens).mT, tokens)

    torch.manual_seed(seed)
    opt = run(model := EveryKind(), 120, closure, loss, metric="kronecker")
    assert loss(model, 0) < 0.1
    for p in (p for p in model.parameters() if p.dim() > 1):
        for basis in (opt.state[p][key] for key in ("input_basis", "output_basis")):
            torch.testing.assert_close(basis.T @ basis, torch.eye(len(basis)), atol=1e-5, rtol=0)
            assert basis.abs().max(0).values.min() < 0.95


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_keeps_the_metric_in_single(dtype, autocast):
    model = mlp() if autocast else mlp().to(dtype)
    with torch.autocast("cpu", dtype, enabled=autocast):
        opt = run(model, 150, metric="kronecker")
    assert accuracy(model) > 0.93
    tensors = [t for state in opt.state.values() for t in state.values() if torch.is_tensor(t)]
    assert {t.dtype for t in tensors} == {torch.float32}


@pytest.mark.parametrize(
    ("shape", "auto", "kronecker"),
    [
        ((7,), {}, {}),
        ((64, 32), {"input": (1, 32)}, {"input": 32, "output": 64}),
        ((1, 32), {"input": (1, 32)}, {"input": 32}),
        ((32, 16, 3, 3), {"input": (1, 16), "kernel": (1, 9)}, {"input": 144, "output": 32}),
        ((8, 128, 3, 3), {"input": (1, 128), "kernel": (1, 9)}, {"input": 9, "output": 8}),
        ((48, 768), {"input": (1, 768)}, {"input": 768, "output": 48}),
        ((40, 1536), {"input": (3, 512)}, {"output": 40}),
        ((10, 600), {"input": (4, 150)}, {"input": 600, "output": 10}),  # a head
        ((3000, 17), {}, {"input": 17}),  # a table of embeddings
        ((2, 1025), {}, {"output": 2}),
    ],
)
def test_the_choice_goes_by_shape(shape, auto, kronecker):
    assert bases(shape, "auto")[0] == auto and bases(shape, "kronecker")[0] == kronecker
    assert bases(shape, "diagonal") == ({}, 2 * math.prod(shape))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 1, 2, 5, 9]), min_size=1, max_size=4))
def test_the_memory_is_two_copies_and_two_squares_for_each_side(shape):
    if math.prod(shape):
        sides, numbers = bases(shape, "kronecker")
        assert numbers == 2 * math.prod(shape) + sum(2 * size**2 for size in sides.values())


def test_equal_shapes_share_their_calls_and_change_no_result(monkeypatch):
    def trained():
        torch.manual_seed(0)
        layers = [layer for _ in range(4) for layer in (nn.Linear(8, 8), nn.Tanh())]
        run(model := nn.Sequential(*layers).double(), 20, metric="kronecker")
        return flat(model)

    sizes, qr = [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda A: sizes.append(len(A)) or qr(A))
    together = trained()
    assert set(sizes) == {4}
    monkeypatch.setattr(plan, "_CPU_ENTRIES", 64)
    torch.testing.assert_close(trained(), together, atol=1e-8, rtol=0)
    assert sizes[-1] == 1


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_failed_decomposition_keeps_the_old_basis(monkeypatch, failure):
    def broken(A):
        if failure == "raises":
            raise torch.linalg.LinAlgError("it did not converge")
        return qr(A * math.nan)

    model, qr = mlp(), torch.linalg.qr
    opt = run(model, 10, metric="kronecker", total_steps=150)
    before = opt.state[model[0].weight]["input_basis"].clone()
    monkeypatch.setattr(torch.linalg, "qr", broken)
    run(model, 140, opt=opt, start=10)
    assert_same(opt.state[model[0].weight]["input_basis"], before)
    assert accuracy(model) > 0.95


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_failed_root_keeps_the_old_one(monkeypatch, failure):
    def broken(A):
        if failure == "raises":
            raise torch.linalg.LinAlgError("it did not converge")
        return A[:, 0] * math.nan, A

    model = mlp()
    opt = run(model, 10, total_steps=150)
    before = opt.state[model[0].weight]["input_root"].clone()
    monkeypatch.setattr(torch.linalg, "eigh", broken)
    run(model, 140, opt=opt, start=10)
    assert_same(opt.state[model[0].weight]["input_root"], before)
    assert accuracy(model) > 0.95


@pytest.mark.parametrize("closure", [False, True])
def test_a_resumed_run_is_the_same_to_the_bit(closure):
    model, other = mlp(), mlp(1)
    opt = run(model, 13, closure, metric="kronecker", total_steps=40)
    other.load_state_dict(model.state_dict())
    (resumed := to2.DRSOM(other.parameters())).load_state_dict(through_file(opt.state_dict()))
    for own, its in [(model, opt), (other, resumed)]:
        run(own, 20, closure, opt=its, start=13)
    assert_same(flat(other), flat(model))


def test_bad_choices_are_named():
    with pytest.raises(ValueError, match="kronecker"):
        to2.DRSOM(mlp().parameters(), metric="kroneker")
    with pytest.raises(ValueError, match="metric needs variant='averaged'"):
        to2.DRSOM(mlp().parameters(), metric="kronecker", full_batch=True)


def test_a_closure_does_not_take_one_small_batchs_curvature_for_the_datas():
    """With many more inputs than rows in a batch, a batch curves far more along its gradient."""
    torch.manual_seed(0)
    truth, model = torch.randn(2000) / 45, nn.Linear(2000, 1, bias=False)

    def loss(model, _):
        x = torch.randn(64, 2000)
        return (model(x)[:, 0] - x @ truth).square().mean()

    run(model, 300, True, loss)
    assert (model.weight[0] - truth).norm() < 0.3 * truth.norm()


@pytest.mark.parametrize("closure", [False, True])
def test_a_run_of_unknown_length_averages_the_noise_out(closure):
    truth, errors = torch.linspace(-2, 2, 30), []

    def loss(model, _):
        x = torch.randn(30, 30)
        return (model(x)[:, 0] - x @ truth - torch.randn(30)).square().mean()

    for averaged in (True, False):
        torch.manual_seed(0)
        model = nn.Linear(30, 1, bias=False)
        opt, own = to2.DRSOM(model.parameters(), decay=averaged), []
        for step in range(1000):
            opt.param_groups[0]["lr"] = 1.0 if averaged else (1 + step / 200) ** -0.5
            run(model, 1, closure, loss, opt)
            own.append((model.weight[0].detach() - truth).square().sum())
        errors.append(torch.stack(own[-200:]).mean())  # a single iterate's error is mostly chance
    assert errors[0] < errors[1] / 2
