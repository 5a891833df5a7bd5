import csv

import pytest
import torch
from PIL import Image
from typer.testing import CliRunner

from experiments.__main__ import app
from experiments.runner import report, storage
from experiments.tasks.vision import models, training
from tests.helpers import ROOT, assert_same, torchrun
from torchopt2.core.files import atomic

DIGITS = ROOT / "configs" / "digits.toml"
SHORT = ["epochs=2", "seeds=[0]", "checkpoint_steps=5", "device=cpu"]


def invoke(output, *arguments):
    return CliRunner().invoke(app, [str(DIGITS), *SHORT, "--output", str(output), *arguments])


def metrics(output):
    with (output / "metrics.csv").open(newline="") as file:
        return [{**row, "seconds": None} for row in csv.DictReader(file)]


def weights(output):
    return {p.name: torch.load(p)["model"] for p in (output / "checkpoints").iterdir()}


def test_a_config_trains_reports_and_plots(tmp_path):
    result = invoke(tmp_path, "epochs=4")
    assert result.exit_code == 0, result.output
    assert "DRSOM, seed 0: 100%" in result.stderr and "| DRSOM" in result.stdout
    rows = metrics(tmp_path)
    assert [row["optimizer"] for row in rows] == ["DRSOM"] * 4 + ["Adam"] * 4 + ["SGD"] * 4
    assert float(rows[3]["test_accuracy"]) > 97 and float(rows[3]["radius"]) > 0
    assert Image.open(tmp_path / "comparison.png").width > 1000


@pytest.mark.parametrize(
    ("name", "label", "column", "least", "title"),
    [
        ("sparse", "L1", "zeros", 5, "Zeros"),
        ("constrained", "PenaltySQP", "worst_class", 80, "Worst"),
    ],
)
def test_the_structured_configs_train(tmp_path, name, label, column, least, title):
    path, more = ROOT / "configs" / f"cifar10_{name}.toml", ["data.source=digits", "batch_size=32"]
    more.append('optimizers.L1={name="semismooth-newton", strength=1e-3}')
    result = CliRunner().invoke(app, [str(path), *more, "--only", label, "--output", str(tmp_path)])
    assert result.exit_code == 0 and title in result.stdout, result.output
    last = metrics(tmp_path)[-1]
    assert float(last["test_accuracy"]) > 90 and float(last[column]) > least


def test_the_demo_sets_the_optimizers_apart(tmp_path):
    demo = [str(ROOT / "configs" / "demo.toml"), "--output", str(tmp_path)]
    assert CliRunner().invoke(app, demo).exit_code == 0
    rows = metrics(tmp_path)
    last = {
        label: report.curves(rows, label, "test_accuracy")[:, -1].astype(float).mean()
        for label in {row["optimizer"] for row in rows}
    }
    assert last["DRSOM"] > last["Adam, tuned"] > last["Adam, default"] > 70


def test_interrupted_runs_resume_bit_for_bit(tmp_path, monkeypatch):
    pytest.importorskip("prodigyopt")
    more = ["data.augment=true", "optimizers.P.name=prodigy", "optimizers.S.name=schedulefree"]
    assert invoke(tmp_path / "whole", *more).exit_code == 0
    step, calls = training.Run._step, iter(range(1, 10**6))

    def interrupted(*args):
        if next(calls) % 34 == 0:
            raise KeyboardInterrupt
        step(*args)

    monkeypatch.setattr(training.Run, "_step", interrupted)
    codes = [invoke(tmp_path / "broken", *more).exit_code for _ in range(9)]
    assert codes[:5] == [130] * 5 and codes[-1] == 0
    assert metrics(tmp_path / "broken") == metrics(tmp_path / "whole")
    assert_same(weights(tmp_path / "broken"), weights(tmp_path / "whole"))


def test_earlier_results_are_not_overwritten_by_accident(tmp_path):
    invoke(tmp_path, "--only", "DRSOM")
    before = weights(tmp_path)
    for arguments, message in [
        (["epochs=1"], "epochs = 2, not 1"),
        (["optimizers.DRSOM.lr=2"], "optimizer.lr = 1.0, not 2.0"),
        (["seeds=[1]", "model=mlp"], "model = 'cnn', not 'mlp'"),
        (["batch_size=5000", "--restart"], "exceeds"),
        (["device=abacus", "--restart"], "device 'abacus'"),
        (["optimizers.DRSOM.closure=false", "optimizers.DRSOM.radius=1.0"], "need closure = true"),
        (["--only", "adam"], "Did you mean 'Adam'"),
        (["--data", str(tmp_path / "absent.zip")], "absent.zip"),
    ]:
        result = invoke(tmp_path, *arguments)
        assert result.exit_code == 2 and message in result.stderr
        assert_same(weights(tmp_path), before)
    assert invoke(tmp_path, "--only", "Adam").exit_code == 0
    assert [row["optimizer"] for row in metrics(tmp_path)] == ["DRSOM"] * 2 + ["Adam"] * 2
    assert invoke(tmp_path, "--only", "DRSOM", "--restart", "epochs=2", "seeds=[0]").exit_code == 0
    assert len(metrics(tmp_path)) == 4
    assert invoke(tmp_path, "epochs=1", "--restart").exit_code == 0
    assert len(metrics(tmp_path)) == 3
    assert invoke(tmp_path, "epochs=1", "seeds=[1]", "--only", "SGD").exit_code == 0
    assert sorted(row["seed"] for row in metrics(tmp_path)) == ["0", "0", "0", "1"]


@pytest.mark.parametrize("kept", [0, 3, 500])
def test_a_damaged_checkpoint_is_named(tmp_path, kept):
    path = tmp_path / "checkpoints" / "DRSOM-seed0.pt"
    storage.save_checkpoint(path, {}, {"model": torch.zeros(1000)})
    path.write_bytes(path.read_bytes()[:kept])
    result = invoke(tmp_path)
    assert result.exit_code == 2 and "DRSOM-seed0.pt is damaged" in result.stderr


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic(path) as file:
        file.write(b"half")
        raise OSError("disk full")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_torchrun_matches_one_process(tmp_path):
    arguments = ["model=transformer", "--only", "DRSOM", "--quiet"]
    invoke(tmp_path / "one", *arguments)
    printed = torchrun(
        "-m", "experiments", DIGITS, *SHORT, *arguments, "--output", tmp_path / "two"
    )
    assert printed.count("| DRSOM") == 1
    for one, two in zip(metrics(tmp_path / "one"), metrics(tmp_path / "two"), strict=True):
        assert float(two["train_loss"]) == pytest.approx(float(one["train_loss"]), rel=0.01)


@pytest.mark.parametrize("name", ["mlp", "cnn", "resnet8", "resnet18", "transformer"])
def test_models_fit_both_image_sizes(name):
    for channels, size in [(1, 8), (3, 32)]:
        model = models.build(name, channels, size, 10)
        assert model(torch.randn(2, channels, size, size)).shape == (2, 10)
    if name == "resnet18":
        assert sum(p.numel() for p in model.parameters()) == 11_173_962


@pytest.mark.parametrize("schedule", ["cosine", "warmup"])
def test_a_finished_run_is_extended_on_the_longer_schedule(tmp_path, schedule):
    more = [f"optimizers.SGD.schedule={schedule}", "optimizers.Adam.name=muon"]
    more = more[: 1 + hasattr(torch.optim, "Muon")]
    assert invoke(tmp_path, *more).exit_code == 0
    before = metrics(tmp_path)
    assert invoke(tmp_path, *more, "epochs=4").exit_code == 0
    after = metrics(tmp_path)
    assert [row for row in after if int(row["epoch"]) <= 2] == before and len(after) == 12
    for short, long in zip(before[1::2], after[3::4], strict=True):
        assert float(long["test_loss"]) < float(short["test_loss"])
    saved = torch.load(tmp_path / "checkpoints/SGD-seed0.pt")["stepper"]["optimizer"]
    assert saved["param_groups"][0]["lr"] == pytest.approx(0, abs=1e-9)


def own_model():
    return torch.nn.Sequential(
        torch.nn.Linear(5, 32), torch.nn.Dropout(0.1), torch.nn.Linear(32, 2)
    )


def own_data():
    x = torch.randn(1000, 5, generator=torch.Generator().manual_seed(0))
    y = (x[:, 0] > x[:, 1]).long()
    return torch.utils.data.TensorDataset(x[:800], y[:800]), (
        x[800:].double().numpy(),
        y[800:].tolist(),
    )


def test_the_users_own_model_and_data_train_and_resume(tmp_path, monkeypatch):
    own = [f"model={__name__}:own_model", f"data.source={__name__}:own_data", "epochs=6"]
    own += ["data.augment=false", "--only", "DRSOM"]
    assert invoke(tmp_path / "whole", *own).exit_code == 0
    assert float(metrics(tmp_path / "whole")[-1]["test_accuracy"]) > 90
    step = training.Run._step

    def interrupted(self, *arguments):
        if self.progress.step == 12:
            raise KeyboardInterrupt
        step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(training.Run, "_step", interrupted)
        assert invoke(tmp_path / "broken", *own).exit_code == 130
    assert invoke(tmp_path / "broken", *own).exit_code == 0
    assert metrics(tmp_path / "broken") == metrics(tmp_path / "whole")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=absent:build", "cannot import 'absent:build'"),
        ("model=builtins:dict", "must return a torch.nn.Module"),
        ("data.source=builtins:dict", "must return (train, test)"),
        (f"data.source={__name__}:own_data", "takes square images"),
        ("model=resnet19", "Did you mean"),
    ],
)
def test_a_wrong_import_path_is_explained(tmp_path, override, message):
    result = invoke(tmp_path, override, "data.augment=false")
    assert result.exit_code == 2 and message in result.stderr


def test_the_small_resnet_trains_under_autocast(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "has_bfloat16", lambda device: True)  # slow, but on any CPU
    own = ["model=narrow", "autocast=true", "epochs=1", "batch_size=32", "--only", "DRSOM"]
    assert "cannot be used" in invoke(tmp_path, *own, "--device", "cuda:99").stderr
    assert invoke(tmp_path, *own, "--device", "cpu").exit_code == 0
    assert float(metrics(tmp_path)[-1]["test_accuracy"]) > 80


def test_smoothed_labels_keep_the_training_loss_above_their_entropy(tmp_path):
    result = invoke(tmp_path, "epochs=4", "label_smoothing=0.2", "data.cutout=2", "--only", "DRSOM")
    assert result.exit_code == 0, result.output
    entropy = torch.special.entr(torch.tensor([0.82] + [0.02] * 9)).sum()
    last = metrics(tmp_path)[-1]
    assert float(last["train_loss"]) > entropy > float(last["test_loss"])
    assert float(last["test_accuracy"]) > 95
