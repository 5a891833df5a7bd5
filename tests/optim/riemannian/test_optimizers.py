"""The optimizers on geoopt's parameters."""

from functools import partial

import pytest
import torch
from torch import nn

import torchopt2 as to2
from tests.helpers import (
    accuracy,
    check_resume_and_failures,
    loss_on,
    mlp,
    noisy_net,
    train,
    with_backward,
)
from tests.manifolds.test_charts import MANIFOLDS, SPD, function, geoopt, point
from torchopt2.closures import curvature
from torchopt2.closures.context import Context
from torchopt2.manifolds import atlas
from torchopt2.optim.stochastic.manifolds import ManifoldObjective

FULL_BATCH = {
    "rdrsom": partial(to2.RiemannianDRSOM, full_batch=True),
    "arnt": partial(to2.ARNT, warm_start=2),
    "rlbfgs": to2.RiemannianLBFGS,
}


def orthogonal(model):
    model[0].weight = geoopt.ManifoldParameter(geoopt.Stiefel().random(16, 8))
    return model


@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_minibatch_model_has_the_riemannian_hessian(name):
    x = geoopt.ManifoldParameter(point(name), MANIFOLDS[name][0])
    fun, chart = function(name, x.data), atlas.chart(x.manifold, x.data)
    v = torch.randn_like(x.data) / 4
    values = [fun(chart.move(t * chart.project(v))).item() for t in (-1e-4, 0, 1e-4)]
    expected = (values[0] - 2 * values[1] + values[2]) / 1e-8
    with torch.no_grad(), ManifoldObjective(lambda: fun(x), [x], Context(None), True) as objective:
        direction, spacing = objective.space.vector([v]), torch.tensor([1e-6]).double().numpy()
        found = [
            curvature.exact(objective, [direction]),
            curvature.differences(objective, [direction], spacing),
        ]
    assert [Q.item() for Q in found] == pytest.approx([expected] * 2, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"curvature": "exact", "weight_decay": 0.1}])
@pytest.mark.parametrize("backward", [False, True])
def test_trains_a_network_of_mixed_parameters(options, backward):
    model = orthogonal(mlp())
    with torch.device("meta"):
        opt = to2.RiemannianDRSOM(model.parameters(), total_steps=150, **options)
        for step in range(150):
            closure = partial(loss_on, model, step, 256)
            opt.step(with_backward(opt, closure) if backward else closure)
    weight = model[0].weight
    assert accuracy(model) > 0.95 and (weight.T @ weight - torch.eye(8)).abs().max() < 1e-6


def test_without_manifolds_it_is_drsom():
    models = mlp(), mlp()
    for kind, model in zip((to2.DRSOM, to2.RiemannianDRSOM), models, strict=True):
        train(model.double(), kind(model.parameters()), 30)
    torch.testing.assert_close(*(model.state_dict() for model in models))


@pytest.mark.parametrize("name", [name for name in MANIFOLDS if name != "grassmann"])
def test_minibatches_find_the_mean_on_every_manifold(name):
    manifold, target = MANIFOLDS[name][0], point(name)
    chart = atlas.chart(manifold, target)
    x = geoopt.ManifoldParameter(
        chart.move(0.3 * chart.project(torch.randn_like(target))), manifold
    )
    opt = to2.RiemannianDRSOM([x], total_steps=150)
    for noise in 0.01 * torch.randn(150, *x.shape):
        opt.step(lambda: (x - target - noise).abs().square().sum())
    assert (x - target).abs().max() < 0.02


def test_iterates_stay_on_the_manifold_for_10000_steps():
    x, y = (
        geoopt.ManifoldParameter(geoopt.Stiefel().random(4, 2)),
        geoopt.ManifoldParameter(geoopt.Sphere().random(3)),
    )
    opt = to2.RiemannianDRSOM([x, y], decay=False, interval=200)
    for pull in torch.randn(10_000, 11):
        opt.step(lambda: (torch.cat([x.flatten(), y]) - pull).square().sum())
    assert opt.last_step.length > 1e-3
    assert (x.T @ x - torch.eye(2)).abs().max() < 4e-7 and abs(y.norm() - 1) < 2e-7


@pytest.mark.parametrize("name", MANIFOLDS)
def test_no_chart_drifts(name):
    manifold, x = MANIFOLDS[name][0], point(name)
    for noise in 0.01 * torch.randn(300, *x.shape, dtype=x.dtype):
        chart = atlas.chart(manifold, x)
        x = chart.move(chart.project(noise))
    torch.testing.assert_close(manifold.projx(x), x, atol=3e-14, rtol=3e-14)


@pytest.mark.parametrize("method", FULL_BATCH)
def test_steps_are_the_iterates_of_minimize_and_lr_stays_on_the_manifold(method):
    A, expected = torch.randn(6, 6).double(), []
    x0 = geoopt.Stiefel().random(6, 2, dtype=torch.float64)
    options = {"warm_start": 2} if method == "arnt" else {}

    def fun(x):
        return (A @ x).sin().sum()

    to2.minimize(fun, x0, method, max_iter=5, callback=expected.append, **options)
    x, slow = (geoopt.ManifoldParameter(x0.clone(), x0.manifold) for _ in range(2))
    opt, other = FULL_BATCH[method]([x]), FULL_BATCH[method]([slow], lr=0.3)
    for iterate in expected:
        opt.step(lambda: fun(x))
        other.step(lambda: fun(slow))
        torch.testing.assert_close(x.data, iterate.x)
    assert fun(x) < fun(slow) < fun(x0) and (slow.T @ slow - torch.eye(2)).abs().max() < 1e-15


def test_an_expensive_term_beside_a_closure():
    x = geoopt.ManifoldParameter(geoopt.Sphere().random(5, dtype=torch.float64))
    A = torch.randn(5, 5).double()
    opt = to2.ARNT([x], expensive=lambda x: x @ A @ x)
    for _ in range(25):
        opt.step(lambda: x**2 @ torch.arange(5.0).double())
    lowest = torch.linalg.eigh((A + A.T) / 2 + torch.arange(5.0).diag()).eigenvectors[:, 0]
    assert abs(lowest @ x).item() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("kind", [*FULL_BATCH.values(), to2.RiemannianDRSOM])
def test_resumes_bit_for_bit_and_survives_failures(kind):
    def run(model, opt):
        for _ in range(3):
            torch.manual_seed(0)
            opt.step(lambda: loss_on(model, 0))

    def build(seed):
        model = orthogonal(noisy_net(seed))
        return model, kind(model.parameters())

    assert check_resume_and_failures(build, run)[1].num_batches_tracked == 6


def test_misuse_is_explained():
    model = orthogonal(mlp())
    with pytest.raises(ValueError, match=r"off the Stiefel.*use RiemannianDRSOM"):
        to2.DRSOM(model.parameters())
    with pytest.raises(ValueError, match="weight_decay has no meaning"):
        to2.RiemannianDRSOM([geoopt.ManifoldParameter(torch.eye(2), SPD)], weight_decay=0.1)
    opt = to2.RiemannianDRSOM(model.parameters())
    nn.init.normal_(model[0].weight)
    for misuse in (lambda: train(model, opt, 1), lambda: to2.ARNT(model.parameters())):
        with pytest.raises(ValueError, match=r"shape \(16, 8\) is not on the Stiefel"):
            misuse()


@pytest.mark.parametrize(
    "make", [to2.ARNT, to2.RiemannianLBFGS, partial(to2.RiemannianDRSOM, full_batch=True)]
)
def test_a_preconditioner_takes_lists_and_is_not_saved(make):
    levels = torch.arange(1.0, 201).double() ** 2
    x = geoopt.ManifoldParameter(torch.ones(200).double() / 200**0.5, geoopt.Sphere())
    shift = torch.ones(1, dtype=torch.float64, requires_grad=True)
    opt = make([x, shift], preconditioner=lambda _, v: [v[0] / levels, v[1]])
    for _ in range(40):
        loss = opt.step(lambda: levels @ x**2 + shift @ shift)
    assert loss.item() == pytest.approx(1, abs=1e-8)
    assert opt.state_dict()["param_groups"][0]["preconditioner"] is None
    with pytest.raises(TypeError, match="DRSOM has no option 'preconditioner'"):
        to2.DRSOM([torch.zeros(1)], full_batch=True, preconditioner=lambda x, v: v)
