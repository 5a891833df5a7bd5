"""What release f9c6fc9 saved opens whole, and runs go on from it. `cases.py` made the files."""

import csv
import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import pytest
import torch
from typer.testing import CliRunner

import torchopt2 as to2
from tests.helpers import assert_same
from tests.released import cases
from torchopt2.cli import app

FOLDER = Path(__file__).parent / "f9c6fc9"
each_optimizer = pytest.mark.parametrize("name", cases.OPTIMIZERS)


def archived(name):
    with zipfile.ZipFile(FOLDER / "optimizers.zip") as archive:
        data = archive.read(name)
    return torch.load(io.BytesIO(data)) if name.endswith(".pt") else pickle.loads(data)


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
def test_an_optimizer_goes_on_as_the_release_did(name, form):
    saved = archived(f"{name}.pt")
    if form == "pickle":
        model, opt = archived(f"{name}.pickle")
    else:
        model, opt = cases.build(name, seed=5)
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["optimizer"])
    assert_holds(opt.state_dict(), saved["optimizer"])
    cases.train(name, model, opt)
    torch.testing.assert_close(model.state_dict(), saved["later"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["vision", "rl"])
def test_an_experiment_resumes(name, tmp_path):
    resumed, unbroken = shutil.copytree(FOLDER / name, tmp_path / "resumed"), tmp_path / "unbroken"
    (path,) = resumed.glob("checkpoints/*.pt")
    before = torch.load(path)["progress"]["rows"]
    rows = []
    for output in (resumed, unbroken):
        assert cases.experiment(FOLDER / f"{name}.toml", output).exit_code == 0
        with (output / "metrics.csv").open(newline="") as file:
            rows.append(list(csv.DictReader(file)))
    assert len(before) < len(rows[0]) == len(rows[1])
    assert_holds(torch.load(path)["progress"]["rows"][: len(before)], before)
    if name == "vision":
        assert float(rows[0][-1]["test_accuracy"]) > 95


def test_a_solution_file_starts_a_solve_and_keeps_its_keys(tmp_path):
    old = json.loads((FOLDER / "plan.json").read_text())
    start = list(old["x"].values()), list(old["dual"].values())
    result = to2.solve(to2.read(FOLDER / "plan.mps"), start=start)
    assert result.success and result.nit == 0 and result.fun == pytest.approx(26)
    path = tmp_path / "new.json"
    CliRunner().invoke(app, ["solve", str(FOLDER / "plan.mps"), "--output", str(path)])
    new = json.loads(path.read_text())
    for key, value in old.items():
        assert type(new[key]) is type(value)
        if key not in ("message", "nit"):
            assert new[key] == pytest.approx(value, abs=1e-6)


def test_an_evaluation_log_is_not_paid_for_again(tmp_path):
    log, calls = Path(shutil.copy(FOLDER / "evaluations.jsonl", tmp_path)), []
    old = log.read_text().splitlines()
    result = cases.black_box(log, calls)
    assert result.success and result.x == pytest.approx([0.5, 1.5], abs=1e-5)
    assert log.read_text().splitlines()[: len(old)] == old
    # The later points of the log depend on the last digits of this machine's linear algebra.
    assert len(calls) <= result.nfev - 6
