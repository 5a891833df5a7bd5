import csv
import re

import pytest
from PIL import Image
from typer.testing import CliRunner

from experiments.__main__ import app
from tests.helpers import ROOT


def invoke(name, output, *arguments):
    path = ROOT / "configs" / f"{name}.toml"
    return CliRunner().invoke(app, [str(path), "--quiet", "--output", str(output), *arguments])


@pytest.mark.parametrize(
    ("name", "arguments", "error"),
    [
        ("localization_80", [], 0.02),
        (
            "localization_10000",
            ["sensors=200", "anchors=30", "radio_range=0.3", "--only", "DRSOM"],
            1e-6,
        ),
        ("phase_retrieval", ["size=16"], 1e-12),
        (
            "pinn",
            ["width=10", "points=64", "max_iter=500", "time_limit=200", "--only", "BFGS"],
            0.05,
        ),
    ],
)
def test_each_method_recovers_the_truth(name, arguments, error, tmp_path):
    result = invoke(name, tmp_path, *arguments)
    assert result.exit_code == 0, result.output
    with (tmp_path / "metrics.csv").open(newline="") as file:
        errors = {row["optimizer"]: float(row["error"]) for row in csv.DictReader(file)}
    assert max(errors.values()) < error
    assert Image.open(tmp_path / "comparison.png").width > 1000
    assert "--restart" in invoke(name, tmp_path, *arguments).stderr


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("pinn", "optimizers.BFGS.method=bgfs", "optimizers.BFGS: .*Did you mean 'bfgs'"),
        ("pinn", "optimizers.BFGS.options.history=3", "no option 'history'"),
        ("pinn", "widht=3", "Did you mean 'width'"),
        ("phase_retrieval", "path=absent.png", "cannot read the image absent.png"),
        ("localization_80", "radio_range=1e-9", "no sensor has a neighbour"),
    ],
)
def test_bad_settings_stop_before_any_work(name, override, message, tmp_path):
    result = invoke(name, tmp_path, override)
    assert result.exit_code == 2 and re.search(message, result.stderr)
    assert not list(tmp_path.iterdir())
