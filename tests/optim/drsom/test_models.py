"""DRSOM at its defaults trains the models that break other second-order optimizers."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    assert_same,
    batch,
    flat,
    loss_on,
    mlp,
    noisy_net,
    train,
    with_backward,
)


def fit(params, loss_fn, steps=150, backward=False, **options):
    opt = to2.DRSOM(params, total_steps=steps, **options)
    for step in range(steps):
        opt.step(with_backward(opt, lambda: loss_fn(step)) if backward else lambda: loss_fn(step))
        assert opt.last_step.accepted
    return opt


class FirstToken(nn.Module):
    """Must report, at the last position, what stood at the first."""

    def __init__(self, body, sparse=False):
        super().__init__()
        self.embedding = nn.Embedding(6, 16, sparse=sparse)
        self.positions = nn.Parameter(torch.randn(4, 16))
        self.body, self.head = body, nn.Linear(16, 6)

    def forward(self, tokens):
        hidden = self.body(self.embedding(tokens) + self.positions)
        return self.head((hidden[0] if isinstance(hidden, tuple) else hidden)[:, -1])

    def loss(self, step, size=32):
        tokens = torch.randint(6, (size, 4), generator=torch.Generator().manual_seed(step))
        return cross_entropy(self(tokens), tokens[:, 0])


def transformer(dropout):
    return nn.TransformerEncoder(
        nn.TransformerEncoderLayer(16, 2, 32, dropout, batch_first=True), 1
    )


@pytest.mark.parametrize("curvature", ["auto", "exact"])
@pytest.mark.parametrize(
    "body",
    [lambda: transformer(0.1), lambda: transformer(0.0), lambda: nn.LSTM(16, 16, batch_first=True)],
    ids=["transformer", "fused attention", "lstm"],
)
def test_sequence_models(body, curvature):
    model = FirstToken(body())
    fit(model.parameters(), model.loss, 200, curvature=curvature)
    assert model.eval().loss(999, 500) < 0.05


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("curvature", ["auto", "differences"])
def test_sparse_gradients_give_the_dense_result(backward, curvature):
    """If every row is touched. Otherwise only the dense table's momentum moves the others."""
    weights = []
    for sparse in (False, True):
        torch.manual_seed(0)
        table, target = nn.Embedding(30, 4, sparse=sparse).double(), torch.randn(30, 4)

        def loss(step):
            rows = torch.randint(30, (16,), generator=torch.Generator().manual_seed(step))
            rows = torch.cat([rows, torch.arange(30)])
            return (table(rows) - target[rows]).square().mean()

        fit(table.parameters(), loss, 200, backward, curvature=curvature, metric="diagonal")
        weights.append(table.weight.detach())
    assert table.weight.grad.is_sparse
    torch.testing.assert_close(*weights, atol=1e-6, rtol=0)
    assert (weights[1] - target).abs().mean() < 0.02


def test_batchnorm_with_dropout():
    model = noisy_net()
    fit(model.parameters(), lambda step: loss_on(model, step))
    assert accuracy(model) > 0.93
    assert model[1].num_batches_tracked == 150


def test_a_module_that_joins_later_counts_its_batches_once():
    trunk, head = mlp(), nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 3))

    def loss(step):
        x, y = batch(step)
        return cross_entropy(head(trunk(x)) if step >= 19 else trunk(x), y)

    fit([*trunk.parameters(), *head.parameters()], loss)
    assert head[0].num_batches_tracked == 150 - 19
    assert accuracy(nn.Sequential(trunk, head)) > 0.93


def test_tied_frozen_and_unused_parameters():
    shared = nn.Linear(8, 8)
    model = nn.Sequential(shared, nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), mlp())
    model[2].weight = shared.weight
    frozen, unused = model[2].bias.requires_grad_(False), nn.Parameter(torch.ones(3))
    before = frozen.clone()
    opt = fit([unused, *model.parameters()], lambda k: loss_on(model, k), 300, weight_decay=0.01)
    assert accuracy(model) > 0.93
    assert torch.equal(frozen, before) and torch.equal(unused, torch.ones(3))
    assert frozen not in opt.state and unused not in opt.state


def test_a_layer_used_on_some_steps_rests_on_the_others():
    model, extra = mlp(), nn.Linear(8, 3)
    opt = to2.DRSOM([*model.parameters(), *extra.parameters()])
    for step in range(100):
        (x, y), before, used = batch(step), flat(extra), step % 3 == 0
        opt.step(lambda: cross_entropy(model(x) + extra(x) if used else model(x), y))
        assert torch.equal(flat(extra), before) != used
    assert accuracy(model) > 0.9


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("curvature", ["auto", "differences"])
def test_activation_checkpointing_changes_nothing(reentrant, backward, curvature):
    expected = noisy_net()
    fit(expected.parameters(), lambda step: loss_on(expected, step), curvature=curvature)
    model = noisy_net()

    def loss(step):
        x, y = batch(step)
        return cross_entropy(checkpoint(model[2:], model[:2](x), use_reentrant=reentrant), y)

    fit(model.parameters(), loss, 150, backward, curvature=curvature)
    assert_same(model.state_dict(), expected.state_dict())
    assert accuracy(model) > 0.93


@pytest.mark.parametrize("what", ["module", "function"])
def test_compiled_code(what):
    torch.compiler.reset()
    model, graphs = noisy_net(), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("inductor" if what == "module" else "aot_eager")(
            graph, inputs
        )

    target = model if what == "module" else lambda x: model(x)
    compiled = torch.compile(target, backend=backend, fullgraph=True)

    def loss(step):
        x, y = batch(step)
        return cross_entropy(compiled(x), y)

    fit(model.parameters(), loss, backward=what == "function")
    assert accuracy(model) > 0.93
    assert model[1].num_batches_tracked == 150
    assert 1 <= len(graphs) <= 2


class OnceTanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.tanh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * (1 - ctx.saved_tensors[0].tanh() ** 2)


@pytest.mark.parametrize("variant", ["averaged", "plain"])
def test_a_function_that_is_only_once_differentiable(variant):
    model = mlp()

    def loss(step):
        x, y = batch(step, 128)
        return cross_entropy(model[2](OnceTanh.apply(model[0](x))), y)

    with pytest.raises(ValueError, match=r"once differentiable.*curvature='auto'"):
        fit(model.parameters(), loss, variant=variant, curvature="exact")
    fit(model.parameters(), loss, variant=variant)
    assert accuracy(model) > 0.93


@pytest.mark.parametrize("backward", [False, True])
def test_a_loss_that_differentiates_the_network(backward):
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))

    def solution(x):
        return x * (1 - x) * net(x)

    def loss(_):
        x = torch.rand(32, 1, requires_grad=True)
        (slope,) = torch.autograd.grad(solution(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + math.pi**2 * torch.sin(math.pi * x)).square().mean()

    fit(net.parameters(), loss, 400, backward)
    grid = torch.linspace(0, 1, 50)[:, None]
    assert (solution(grid) - torch.sin(math.pi * grid)).abs().max() < 0.02


@pytest.mark.parametrize("curvature", ["auto", "exact", "differences"])
def test_complex_and_real_parameters_of_mixed_precision(curvature):
    truth = torch.randn(6, dtype=torch.complex64)
    z = torch.zeros(6, dtype=torch.complex64, requires_grad=True)
    offset = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def loss(_):
        x = torch.randn(32, 6, dtype=torch.complex64)
        return (x @ z.conj() + offset - (x @ truth.conj() + 0.5)).abs().square().mean()

    fit([z, offset], loss, 200, curvature=curvature)
    assert (z - truth).abs().max() < 0.01
    assert offset.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_parameters(dtype):
    model = mlp().to(dtype)
    train(model, to2.DRSOM(model.parameters(), total_steps=150), 150)
    assert accuracy(model) > 0.93


def straight_through(x, levels):
    return x + ((levels * x).round() / levels - x).detach()


@pytest.mark.parametrize(
    "hidden",
    [
        lambda layer, x: straight_through(layer(x).tanh(), 2),
        lambda layer, x: nn.functional.linear(x, straight_through(layer.weight, 8)).tanh(),
        lambda layer, x: (4 * layer(x) - 3 * layer(x).detach()).tanh(),
        lambda layer, x: (0.2 * layer(x) + 0.8 * layer(x).detach()).tanh(),
    ],
    ids=["quantized activations", "quantized weights", "gradient too large", "gradient too small"],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_gradient_that_is_not_the_derivative_of_the_loss(hidden, seed):
    model = mlp(seed)

    def loss(step, size=32):
        x, y = batch(step, size)
        return cross_entropy(model[2](hidden(model[0], x)), y)

    fit(model.parameters(), loss, 200)
    assert loss(-1, 1000) < 0.2


def test_exact_curvature_explains_reentrant_checkpointing():
    model, (x, y) = mlp(), batch(0)

    def loss(_):
        return cross_entropy(checkpoint(model[1:], model[0](x), use_reentrant=True), y)

    with pytest.raises(ValueError, match="curvature='auto'"):
        fit(model.parameters(), loss, curvature="exact")
