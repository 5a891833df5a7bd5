"""What every Optimizer promises, checked on all of them alike."""

import copy
import math
import warnings
from functools import partial

import geoopt
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from tests.helpers import assert_same, batch, flat, noisy_net, snapshot, through_file

VARIANTS = {
    "DRSOM": {},
    "DRSOM plain": {"variant": "plain"},
    "DRSOM full": {"full_batch": True},
    "GradientDescent": {},
    "NonlinearCG": {},
    "BFGS": {},
    "LBFGS": {},
    "Newton": {"solver": "cg"},
    "TrustRegion": {"solver": "steihaug"},
    "CubicNewton": {"solver": "lanczos"},
    "BlockCoordinateDescent": {},
    "LevenbergMarquardt": {"solver": "cg"},
    "LevenbergMarquardt sparse": {"solver": "sparse"},
    "LevenbergMarquardt cholesky": {"solver": "cholesky", "full_batch": False},
    "SemismoothNewton": {"regularizer": to2.prox.L1(1e-4), "full_batch": False},
    "SemismoothNewton always": {"regularizer": to2.prox.L1(1e-4), "newton": "always"},
    "SemismoothNewton full": {"regularizer": to2.prox.L1(1e-4), "full_batch": True},
    "PenaltySQP": {},
    "PenaltySQP minibatch": {"full_batch": False},
    "AugmentedLagrangian": {},
    "AugmentedLagrangian sparse": {"solver": "sparse"},
    "RiemannianDRSOM": {},
    "RiemannianDRSOM full": {"full_batch": True},
    "RiemannianLBFGS": {},
    "ARNT": {"warm_start": 1},
    "TRPO": {"max_kl": 0.05},
    "TRPO cg": {"max_kl": 0.05, "solver": "cg", "curvature": "differences"},
}


@pytest.fixture(params=VARIANTS)
def make(request, device):
    return partial(Case, request.param, device=device)


class Case:
    """A network with dropout and BatchNorm, and the closure that its optimizer wants."""

    def __init__(self, name, seed=0, dtype=torch.float32, device="cpu", **options):
        self.kind, self.model = name.split()[0], noisy_net(seed).to(device, dtype)
        if self.kind.startswith(("Riemannian", "ARNT")):
            sphere, last = geoopt.Sphere(), self.model[-1]
            last.weight = geoopt.ManifoldParameter(sphere.projx(last.weight.detach()), sphere)
        self.x, self.y = batch(0, 32, dtype, device)
        kind, options = getattr(to2, self.kind), VARIANTS[name] | options
        self.opt = kind(self.model.parameters(), **options)
        self.calls, self.logits = 0, []

    def step(self, backward=False, spoil=lambda call: 1.0):
        """`spoil` gives a factor for the outputs of each call, or raises."""
        with torch.no_grad():
            torch.manual_seed(1)
            old = copy.deepcopy(self.model)(self.x)
        self.calls, self.logits = 0, []

        def closure():
            if backward:
                self.opt.zero_grad()
            self.calls += 1
            logits = self.model(self.x) * spoil(self.calls)
            self.logits.append(logits.detach())
            loss = cross_entropy(logits, self.y)
            if backward:
                loss.backward()
            if self.kind == "LevenbergMarquardt":
                return logits - 3 * torch.eye(3, device=self.y.device)[self.y]
            if self.kind in ("PenaltySQP", "AugmentedLagrangian"):
                return to2.Constrained(loss, ineq=logits.square().mean() - 9)
            return (loss, (logits - old).square().mean()) if self.kind == "TRPO" else loss

        torch.manual_seed(1)
        self.opt.step(closure)
        return cross_entropy(self.logits[0], self.y).item() if self.logits else math.nan

    def run(self, steps, **how):
        return [self.step(**how) for _ in range(steps)]

    def whole(self):
        return [self.model.state_dict(), self.opt.state_dict()]


def test_every_optimizer_is_listed():
    classes = {k for k in to2.optim.__all__ if issubclass(getattr(to2, k), torch.optim.Optimizer)}
    assert classes == {key.split()[0] for key in VARIANTS}


def test_closure_kinds_agree_and_leave_one_forward_pass(make):
    plain, usual = make(), make()
    plain.run(3)
    usual.run(2, backward=True)
    reference = copy.deepcopy(usual.model)
    usual.step(backward=True)
    draws = torch.get_rng_state()
    torch.testing.assert_close(flat(usual.model), flat(plain.model), atol=1e-5, rtol=0)
    torch.manual_seed(1)
    reference(usual.x)
    assert_same(list(usual.model.buffers()), list(reference.buffers()))
    assert torch.equal(draws, torch.get_rng_state())


def test_deterministic_algorithms_change_nothing(make):
    """That setting also fills new memory with NaN."""
    expected = make().run(3)
    torch.use_deterministic_algorithms(True)
    try:
        assert make().run(3) == expected
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("key", ["weight_deacy", "betas", "weight_decay", "maximize"])
def test_a_groups_option_acts_or_is_refused(name, key):
    def built(**own):
        params = [{"params": noisy_net().parameters(), "name": "all", "initial_lr": 1.0, **own}]
        return getattr(to2, name.split()[0])(params, **VARIANTS[name])

    value = True if key == "maximize" else 0.1
    acting = dict.fromkeys(
        ("DRSOM", "RiemannianDRSOM", "SemismoothNewton"), ("weight_decay", "maximize")
    )
    if key in (acting | {"PenaltySQP minibatch": ("weight_decay",)}).get(name, ()):
        assert built(**{key: value}).param_groups[0][key]
        return
    assert built(weight_decay=0.0, maximize=False).param_groups[0]["name"] == "all"
    with pytest.raises(ValueError, match=key):
        built(**{key: value})


def test_a_resumed_run_equals_the_unbroken_one(make):
    case, resumed = make(), make(seed=1)
    case.run(2)
    weights, state = through_file(case.whole())
    resumed.model.load_state_dict(weights)
    resumed.opt.load_state_dict(state)
    assert case.run(2) == resumed.run(2)
    assert_same(resumed.whole(), case.whole())
    state["param_groups"][0]["format_version"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        resumed.opt.load_state_dict(state)
    assert_same(resumed.whole(), case.whole())


def test_a_failure_in_any_call_changes_nothing(make):
    case, ahead = make(), make()
    case.run(2)
    ahead.run(3)
    before = snapshot(case.model, case.opt)
    for fatal in {1, min(2, ahead.calls), ahead.calls}:
        for error in (RuntimeError, KeyboardInterrupt):

            def spoil(call):
                if call >= fatal:
                    raise error("from the closure")
                return 1.0

            with pytest.raises(error, match="from the closure"):
                case.step(spoil=spoil)
            assert_same(snapshot(case.model, case.opt), before)
    for value in (math.nan, math.inf):
        case.step(spoil=lambda call: value)
        assert_same(snapshot(case.model, case.opt), before)
    case.step()
    assert torch.equal(flat(case.model), flat(ahead.model))


@pytest.mark.parametrize("spoiled", [{2}, {3, 4}, range(2, 10**6)], ids=["one", "two", "all"])
def test_trial_points_that_are_not_finite_are_survived(make, spoiled):
    case = make()
    first, *_ = case.run(2)
    case.step(spoil=lambda call: math.nan if call in spoiled else 1.0)
    assert flat(case.model).isfinite().all() and case.run(3)[-1] < first


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_descends_in_the_datas_dtype_and_device_in_silence(make, dtype, device, capfd):
    case = make(dtype=dtype)
    case.model[0].bias.requires_grad_(False)
    frozen, threads = case.model[0].bias.clone(), torch.get_num_threads()
    with torch.device("meta"), warnings.catch_warnings(action="error"):
        losses = case.run(4)
    assert losses[-1] < losses[0] and torch.equal(case.model[0].bias, frozen)
    kept = [v for own in case.opt.state.values() for v in own.values() if torch.is_tensor(v)]
    assert all(v.device.type in (device, "cpu") for v in kept) and flat(case.model).dtype == dtype
    assert capfd.readouterr() == ("", "") and torch.get_num_threads() == threads
    assert torch.is_grad_enabled() and torch.get_default_dtype() == torch.float32


def test_autocast_around_step_covers_the_closure_alone(make, device):
    if device == "sim":
        pytest.skip("the simulated device has no autocast")
    case, dtypes = make(), set()
    case.model[-1].register_forward_hook(lambda _, x, out: dtypes.add(out.dtype) or out.float())
    with torch.autocast(device, torch.bfloat16):
        losses = case.run(3)
        assert torch.is_autocast_enabled(device)
    assert losses[-1] < losses[0] and dtypes == {torch.bfloat16}


def test_bad_arguments_are_named(make):
    for options, error in [
        ({"lr": -1}, ValueError),
        ({"lr": "1"}, TypeError),
        ({"betas": 1}, TypeError),
    ]:
        with pytest.raises(error, match=next(iter(options))):
            make(**options)
    case = make()
    before = snapshot(case.model, case.opt)
    for closure in (None, torch.ones(()), lambda: None, lambda: "loss", lambda: torch.ones(())):
        with pytest.raises((TypeError, ValueError), match=r"closure|residual"):
            case.opt.step(closure)
    with pytest.raises(ValueError, match="not saved by"):
        case.opt.load_state_dict(torch.optim.Adam(nn.Linear(2, 2).parameters()).state_dict())
    assert_same(snapshot(case.model, case.opt), before)
