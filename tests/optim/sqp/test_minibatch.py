"""PenaltySQP on minibatches."""

import math

import geoopt
import lightning
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.helpers import accuracy, assert_same, batch, flat, mlp, through_file
from tests.optim.constrained.test_optimizers import limited


def minibatch(params, steps=None, **options):
    return to2.PenaltySQP(params, full_batch=False, total_steps=steps, **options)


def step(opt, loss, **constraints):
    opt.zero_grad()
    opt.lagrangian(loss, **constraints).backward()
    opt.step()


def parts(model, x, y):
    """The loss, and a mean probability of the first class of at most 0.2, not a third."""
    logits = model(x).float()
    return cross_entropy(logits, y), {"share": logits.softmax(1)[:, 0].mean() - 0.2}


def assert_meets_the_share(model):
    assert abs(parts(model, *batch(10**6, 10**4))[1]["share"]) < 0.03 and accuracy(model) > 0.8


@pytest.mark.parametrize("scales", [(1, 1), (1e3, 1e-3), (1e-3, 1e3)])
def test_minibatches_find_the_constrained_mean_and_its_multiplier(scales):
    centre, x = torch.tensor([3.0, 4.0]), nn.Parameter(torch.zeros(2))
    opt = to2.PenaltySQP([x], full_batch=False, step_size=0.02, total_steps=800)
    for _ in range(800):
        samples, noise = centre + torch.randn(32, 2), 0.1 * torch.randn(2)
        opt.step(
            lambda: to2.Constrained(
                scales[0] * (x - samples).square().sum(1).mean(),
                scales[1] * (torch.stack([x @ x - 1, x[0] - 2]) + noise),
            )
        )
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=0.02)
    assert (opt.multipliers.ineq * scales[1] / scales[0]).tolist() == pytest.approx([4, 0], abs=0.4)


def test_minibatches_train_a_network_within_constraints_and_bounds():
    model = mlp()
    options = {"full_batch": False, "total_steps": 600, "step_size": 0.01, "bounds": (-0.5, 0.5)}
    opt = to2.PenaltySQP(model.parameters(), **options)
    for step in range(600):
        opt.step(lambda: limited(model, step, 128))
    _, ineq, eq = limited(model, 10**6, 10**4)
    assert abs(ineq) < 0.05 and eq.abs().max() < 0.05 and accuracy(model) > 0.9
    assert flat(model).abs().max() == 0.5


@pytest.mark.parametrize("absence", [None, "left out", math.nan, "closure"])
def test_a_constraint_that_most_batches_lack_is_enforced(absence, recwarn):
    x = nn.Parameter(torch.zeros(2))
    opt = minibatch([x], 1200)
    for number in range(1200):

        def values():
            limits = {"rare": x[0] - 1 + 0.1 * torch.randn(()), "usual": x[1] - 2}
            if number % 3 and absence == "left out":
                del limits["rare"]
            elif number % 3:
                limits["rare"] = (x[0] - 1e3).sqrt() if absence is math.nan else None
            return (x - 3 - 0.3 * torch.randn(2)).square().sum(), limits

        before = opt.multipliers
        if absence == "closure":
            opt.step(lambda: to2.Constrained(*values()))
        else:
            loss, limits = values()
            step(opt, loss, ineq=limits)
        assert number % 3 == 0 or opt.multipliers.ineq["rare"] == before.ineq["rare"]
    assert x.tolist() == pytest.approx([1, 2], abs=0.05) and opt.options["step"] == 1200
    found = {key: own.item() for key, own in opt.multipliers.ineq.items()}
    assert found == pytest.approx({"rare": 4, "usual": 2}, rel=0.15) and opt.violation < 0.1
    assert len(recwarn) == (absence is math.nan)


def test_indexed_constraints_have_the_multipliers_of_their_means():
    x, limits = nn.Parameter(torch.zeros(20)), torch.linspace(0, 4, 20)
    opt = minibatch([x], 1500)
    for rows in torch.randint(20, (1500, 8)):
        loss = (x - 2 - 0.3 * torch.randn(20)).square().sum()
        step(opt, loss, ineq=x[rows] - limits[rows], ineq_index=rows)
    torch.testing.assert_close(x.detach(), limits.clamp(max=2), atol=0.1, rtol=0)
    exact = 2 * (2 - limits).relu()
    assert (opt.multipliers.ineq - exact).norm() < 0.25 * exact.norm()


@pytest.mark.parametrize("unit", [1e-4, 1.0])
def test_an_equality_from_zero_in_any_units(unit):
    x = nn.Parameter(torch.zeros(5))
    opt = minibatch([x], 1500)
    for _ in range(1500):
        loss = (x - unit * (torch.arange(5) + torch.randn(5))).square().sum()
        step(opt, loss, eq=x.sum() - 5 * unit)
    assert (x / unit).tolist() == pytest.approx([-1, 0, 1, 2, 3], abs=0.3)


def test_a_hundred_thousand_constraints_that_are_each_seen_now_and_then():
    x, w = torch.randn(100_000, 5), nn.Parameter(torch.zeros(5))
    x /= x.norm(dim=1, keepdim=True)
    opt = minibatch([w], 500)
    for rows in torch.randint(len(x), (500, 2000)):
        step(opt, (w - 2).square().sum(), ineq={"cut": x[rows] @ w - 1}, ineq_index={"cut": rows})
    # The half-spaces leave about the unit ball. Unconstrained, the norm would be 4.5.
    assert (x @ w).max() < 1.08 and w.sum() > 0.97 * 5**0.5
    assert opt.multipliers.ineq["cut"].shape == (100_000,)


def test_accumulation_clipping_autocast_and_a_grad_scaler():
    model, scaler = mlp(), torch.amp.GradScaler("cpu", init_scale=2.0**20)
    opt = minibatch(model.parameters(), 500)
    for number in range(500):
        opt.zero_grad()
        for x, y in zip(*(part.chunk(2) for part in batch(number, 128)), strict=True):
            with torch.autocast("cpu", torch.float16):
                total = opt.lagrangian(*parts(model, x, y))
            scaler.scale(total / 2).backward()
        scaler.unscale_(opt)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(opt)
        scaler.update()
    assert_meets_the_share(model)
    assert 480 < opt.options["step"] < 500


@pytest.mark.filterwarnings("ignore")
def test_lightning():
    class Module(lightning.LightningModule):
        def training_step(self, own, _):
            return self.optimizers().lagrangian(*parts(self.net, *own))

        def configure_optimizers(self):
            return minibatch(self.parameters(), 400)

    module = Module()
    module.net = mlp()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet)
    trainer.fit(module, iter([batch(number, 128) for number in range(400)]))
    assert_meets_the_share(module.net)


def test_a_regularizer_a_constraint_and_a_manifold_meet_in_one_model():
    model, sphere = mlp(), geoopt.Sphere()
    model[2].weight = geoopt.ManifoldParameter(sphere.projx(model[2].weight.detach()), sphere)
    first, *rest = model.parameters()
    lasso = to2.prox.GroupLasso(0.03, dim=1)
    opt = minibatch([{"params": [first], "regularizer": lasso}, {"params": rest}], 600)
    for number in range(600):
        loss, limits = parts(model, *batch(number, 128))
        step(opt, loss, ineq=limits)
    assert_meets_the_share(model)
    assert first.any(0).tolist() == [True] * 3 + [False] * 5
    torch.testing.assert_close(model[2].weight.norm(dim=1), torch.ones(3))
    with pytest.raises(ValueError, match="off the Sphere"):
        minibatch(model[2].parameters(), regularizer=lasso)


@pytest.mark.parametrize(("last_seen", "warns"), [(370, False), (500, True)])
def test_only_values_from_the_end_are_reported_as_still_violated(last_seen, warns, recwarn):
    x = nn.Parameter(torch.zeros(1))
    opt = minibatch([x], 500)
    for number in range(1, 501):
        rows = torch.arange(1 + (last_seen - 5 < number <= last_seen))
        values = (0 * x + torch.tensor([-1.0, 0.5]))[rows]
        step(opt, (x - torch.randn(1)).square(), ineq=values, ineq_index=rows)
    assert any("still violated by 0.5" in str(own.message) for own in recwarn) == warns


def test_constraints_that_contradict_each_other_are_reported():
    x = nn.Parameter(torch.zeros(1))
    opt = minibatch([x], 600)
    with pytest.warns(RuntimeWarning) as caught:
        for _ in range(600):
            step(
                opt, (x - torch.randn(1)).square(), ineq={"low": x + 1, "high": 1 - x, "far": x - 9}
            )
    told = " ".join(str(own.message) for own in caught)
    assert "without bound" in told and "still violated" in told and "far" not in told
    assert opt.violation >= 1 and x.isfinite()


def test_named_multipliers_resume_to_the_bit():
    def run(model, opt, steps):
        for number in steps:
            x, y = batch(number)
            loss, limits = parts(model, x, y)
            step(opt, loss, ineq=limits, eq=model(x)[:, 1], eq_index=y)

    model, other = mlp(), mlp(1)
    opt, resumed = minibatch(model.parameters(), 99), minibatch(other.parameters())
    run(model, opt, range(10))
    other.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_file(opt.state_dict()))
    assert_same(resumed.multipliers, opt.multipliers)
    with torch.no_grad():  # as in validation
        opt.lagrangian(*parts(model, *batch(99)))
    for pair in ((model, opt), (other, resumed)):
        run(*pair, range(10, 20))
    assert_same([flat(other), resumed.state_dict()], [flat(model), opt.state_dict()])


def test_misuse_of_the_lagrangian_is_explained():
    x = nn.Parameter(torch.ones(3))
    opt = minibatch([x])
    for given, error, text in [
        ({"ineq": x < 1}, TypeError, "not a comparison"),
        ({"ineq": x, "ineq_index": [0, 1]}, ValueError, "give each entry the number"),
        ({"eq": x, "eq_index": torch.ones(3)}, TypeError, "whole numbers"),
        ({"eq": x, "eq_index": [0, 1, 10**12]}, ValueError, "below 10,000,000"),
    ]:
        with pytest.raises(error, match=text):
            opt.lagrangian(x.sum(), **given)
    with pytest.raises(ValueError, match="full_batch=False"):
        to2.PenaltySQP([x]).lagrangian(x.sum())
    step(opt, x.sum(), ineq=x)
    with pytest.warns(RuntimeWarning, match="pass their numbers as ineq_index"):
        step(opt, x.sum(), ineq=x[:2])
