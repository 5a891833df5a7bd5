"""What each release saved opens whole, and runs go on from it. `cases.py` made the files."""

import csv
import io
import json
import pickle
import shutil
import zipfile
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch.nn.functional import cross_entropy
from typer.testing import CliRunner

import torchopt2 as to2
from tests.helpers import assert_same
from tests.released import cases
from torchopt2.cli import app
from torchopt2.compat.distributed import unfolded
from torchopt2.optim.stochastic.preconditioners import Eigenbasis

ROOT = Path(__file__).parent
RELEASES = {"f9c6fc9": cases.OPTIMIZERS, "3754315": cases.OPTIMIZERS | cases.LATER_OPTIMIZERS}
each_release = pytest.mark.parametrize("release", RELEASES)
each_optimizer = pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release, names in RELEASES.items() for name in names]
)


def archived(release, name):
    with zipfile.ZipFile(ROOT / release / "optimizers.zip") as archive:
        data = archive.read(name)
    return torch.load(io.BytesIO(data)) if name.endswith(".pt") else pickle.loads(data)


def contents(saved):
    """How often each tensor and number occurs, whatever its key."""
    if isinstance(saved, dict):
        dropped = {"format_version", "classic", "truncated"}  # these only told releases apart
        return sum((contents(v) for k, v in saved.items() if k not in dropped), Counter())
    if isinstance(saved, list | tuple):
        return sum(map(contents, saved), Counter())
    return Counter([repr((saved.dtype, saved.tolist()) if torch.is_tensor(saved) else saved)])


def loss_of(name, model):
    x, y = cases.data()
    if name == "LevenbergMarquardt":
        return (model(x) - torch.eye(3)[y]).square().mean().item()
    return cross_entropy(model(x), y).item()


def assert_goes_on_converging(name, model, opt):
    """It must get about as far as a run that today's code took from the start."""
    is_costly = ("SQP" in name or "Lagrangian" in name) and "minibatch" not in name
    fresh, steps = cases.build(name), 8 if is_costly else 20
    first = loss_of(name, fresh[0])
    cases.train(name, *fresh, steps=cases.STEPS + steps)
    before = loss_of(name, model)
    cases.train(name, model, opt, steps=steps)
    reached = loss_of(name, model)
    assert reached < before and first - reached > 0.7 * (first - loss_of(name, fresh[0]))


def assert_holds(new, old):
    """Everything in `old` is in `new`, which may have more, and a later version."""
    if isinstance(old, dict):
        for key in old.keys() - {"format_version"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    elif old == old if isinstance(old, float) else True:  # NaN is unequal to itself
        assert_same(new, old)


def test_every_optimizer_has_a_file():
    classes = {k for k in to2.optim.__all__ if issubclass(getattr(to2, k), torch.optim.Optimizer)}
    assert classes == {name.split("-")[0] for name in cases.OPTIMIZERS}


@each_optimizer
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_an_optimizer_arrives_whole_and_goes_on_converging(release, name, form):
    saved = archived(release, f"{name}.pt")
    if form == "pickle":
        model, opt = archived(release, f"{name}.pickle")
    else:
        model, opt = cases.build(name, seed=5)
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["optimizer"])
    now, then = unfolded(opt.state_dict()), unfolded(saved["optimizer"])
    for key, state in then["state"].items():
        assert contents(state) == contents(now["state"][key])
    for group, old in zip(now["param_groups"], then["param_groups"], strict=True):
        assert not contents(old) - contents(group)
        assert_holds(group, {key: old[key] for key in opt.defaults if key in old})
    if form == "pickle":
        assert_goes_on_converging(name, model, opt)


@pytest.mark.parametrize("name", cases.OPTIMIZERS)
def test_a_migrated_state_has_the_keys_that_todays_code_writes(name):
    """An entry under a key that nothing reads would be as good as lost."""
    model, opt = cases.build(name)
    cases.train(name, model, opt)
    old = archived("3754315", f"{name}.pickle")
    if name == "PenaltySQP-minibatch":  # its flat state is shared out by the first step
        cases.train(name, *old, steps=1)
    migrated = unfolded(old[1].state_dict())
    today = unfolded(opt.state_dict())
    for key, state in migrated["state"].items():
        unknown = state.keys() - today["state"][key].keys()
        unknown -= set(Eigenbasis.keys)  # still read, but no longer the default
        assert unknown <= {"test.trusted"}  # a flag of a test that is gone
    assert migrated["param_groups"][0].keys() == today["param_groups"][0].keys()


@each_release
def test_drsom_goes_on_at_the_rate_that_it_had_found(release):
    model, opt = archived(release, "DRSOM.pickle")
    memory = archived(release, "DRSOM.pt")["optimizer"]["param_groups"][0]["memory"]
    x, y = cases.data()
    opt.zero_grad()
    cross_entropy(model(x), y).backward()
    opt.step()
    assert opt.last_step.rate == pytest.approx(memory["rate"] * memory.get("boost", 1.0))


@each_release
def test_minibatch_sqp_goes_on_from_its_moments_and_multipliers(release):
    model, opt = archived(release, "PenaltySQP-minibatch.pickle")
    old = opt.state[model[0].weight]
    old["estimates"] = estimates = torch.tensor([0.0, 2.0, 0.0, -3.0]).double()
    old["squares"] = 1e6 + old["squares"]
    cases.train("PenaltySQP", model, opt, steps=1)
    assert torch.cat([own.flatten() for own in opt.multipliers[:2]]).equal(estimates)
    assert all(own["step"] == 4 and own["square_avg"].min() > 1e5 for own in opt.state.values())


def test_a_step_size_that_was_chosen_stays_the_highest_rate():
    saved = archived("3754315", "PenaltySQP-minibatch.pt")["optimizer"]
    saved["param_groups"][0]["step_size"] = 1e-4
    model, opt = cases.build("PenaltySQP-minibatch")
    opt.load_state_dict(saved)
    cases.train("PenaltySQP", model, opt)
    assert 0 < max(opt.rates.values()) <= 1.001e-4


def test_pickled_problems_and_results_open():
    saved, today = archived("3754315", "objects.pickle"), cases.objects()
    assert to2.solve(saved.pop("problem")).fun == pytest.approx(saved["solve"].fun, abs=1e-5)
    assert to2.solve(saved.pop("linear_program")).fun == pytest.approx(-2.8, abs=1e-5)
    for name, result in saved.items():
        assert result.status == today[name].status and "converged" in repr(result)
        torch.testing.assert_close(result.fun, today[name].fun, atol=1e-5, rtol=0)
        assert all(hasattr(r, field) for r in (result, today[name]) for field in vars(result))
    assert saved["fit"].covariance.shape == (2, 2) and saved["solve"].dual.shape == (17,)
    assert saved["linprog"].ineqlin.marginals.tolist() == pytest.approx([-0.4, -0.2], abs=1e-5)
    assert saved["constrained"].multipliers.ineq.item() == pytest.approx(0.5**0.5, abs=1e-4)


@each_release
@pytest.mark.parametrize("name", ["vision", "rl"])
def test_an_experiment_resumes(release, name, tmp_path):
    if name == "rl":
        pytest.importorskip("gymnasium")
    resumed, unbroken = (
        shutil.copytree(ROOT / release / name, tmp_path / "resumed"),
        tmp_path / "unbroken",
    )
    (path,) = resumed.glob("checkpoints/*.pt")
    before = torch.load(path)["progress"]["rows"]
    rows = []
    for output in (resumed, unbroken):
        assert cases.experiment(ROOT / release / f"{name}.toml", output).exit_code == 0
        with (output / "metrics.csv").open(newline="") as file:
            rows.append(list(csv.DictReader(file)))
    assert len(before) < len(rows[0]) == len(rows[1])
    assert_holds(torch.load(path)["progress"]["rows"][: len(before)], before)
    if name == "vision":
        assert float(rows[0][-1]["test_accuracy"]) > 95


@each_release
def test_a_solution_file_starts_a_solve_and_keeps_its_keys(release, tmp_path):
    old = json.loads((ROOT / release / "plan.json").read_text())
    start = list(old["x"].values()), list(old["dual"].values())
    result = to2.solve(to2.read(ROOT / release / "plan.mps"), start=start)
    assert result.success and result.nit == 0 and result.fun == pytest.approx(26)
    path = tmp_path / "new.json"
    CliRunner().invoke(app, ["solve", str(ROOT / release / "plan.mps"), "--output", str(path)])
    new = json.loads(path.read_text())
    for key, value in old.items():
        assert type(new[key]) is type(value)
        if key not in ("message", "nit"):
            assert new[key] == pytest.approx(value, abs=1e-6)


@each_release
def test_an_evaluation_log_is_not_paid_for_again(release, tmp_path):
    log, calls = Path(shutil.copy(ROOT / release / "evaluations.jsonl", tmp_path)), []
    old = log.read_text().splitlines()
    result = cases.black_box(log, calls)
    assert result.success and result.x == pytest.approx([0.5, 1.5], abs=1e-5)
    assert log.read_text().splitlines()[: len(old)] == old
    # The later points of the log depend on the last digits of this machine's linear algebra.
    assert len(calls) <= result.nfev - 6
