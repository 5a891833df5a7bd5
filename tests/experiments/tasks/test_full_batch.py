import csv
import re

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.integrate import trapezoid
from typer.testing import CliRunner

from experiments.__main__ import app
from experiments.tasks.constrained import topology, tumour
from tests.helpers import ROOT


def invoke(name, output, *arguments):
    path = ROOT / "configs" / f"{name}.toml"
    return CliRunner().invoke(app, [str(path), "--quiet", "--output", str(output), *arguments])


def last_rows(output):
    with (output / "metrics.csv").open(newline="") as file:
        rows = {row["optimizer"]: row for row in csv.DictReader(file)}
    assert rows
    return rows.values()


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
        ("low_rank", ["size=40", "rank=2", "observed=0.5"], 1e-8),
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
    assert max(float(row["error"]) for row in last_rows(tmp_path)) < error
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


@pytest.mark.parametrize(
    ("name", "arguments", "error"),
    [
        ("dictionary", ["size=10"], 1e-3),
        ("svm", ["--only", "SQP"], 1e-3),
        ("trajectory", ["knots=60", "--only", "Lagrangian, sparse"], 3.0),
        ("pose_graph", ["poses=3000", "--only", "Levenberg-Marquardt, sparse"], 1.0),
        ("orthogonal_rnn", ["width=24", "max_iter=150", "--only", "SQP, folded"], 0.2),
        ("pinn_constrained", ["points=64", "max_iter=80", "--only", "Lagrangian"], 0.1),
    ],
)
def test_constrained_tasks_end_feasible_and_near_the_truth(name, arguments, error, tmp_path):
    result = invoke(name, tmp_path, "time_limit=200", *arguments)
    assert result.exit_code == 0, result.output
    for row in last_rows(tmp_path):
        assert float(row["error"]) < error and float(row["violation"]) < 1e-2


def test_the_element_has_the_textbook_stiffness():
    matrix = topology.element_stiffness(0.3)
    assert matrix[0, 0] == pytest.approx((1 / 2 - 0.3 / 6) / (1 - 0.3**2))
    assert matrix[0, 1] == pytest.approx((1 / 8 + 0.3 / 8) / (1 - 0.3**2))
    assert np.linalg.matrix_rank(matrix) == 5  # two shifts and a rotation cost nothing


def test_compliance_has_the_right_gradient():
    density = (0.2 + torch.rand(4, 12).double()).requires_grad_()
    assert torch.autograd.gradcheck(topology.Beam(4, 0.4, 0).compliance, density, atol=1e-3)


def test_the_beam_is_far_stiffer_than_evenly_spread_material(tmp_path):
    assert invoke("topology", tmp_path, "height=8", "max_iter=60", "--only", "SQP").exit_code == 0
    (row,) = last_rows(tmp_path)
    even = topology.Beam(8, 0.4, 0).compliance(torch.full((8, 24), 0.4).double())
    assert float(row["error"]) < even / 3 and float(row["violation"]) < 1e-2


@pytest.mark.parametrize(
    ("name", "arguments", "errors"),
    [
        ("logistic_digits", ["passes=25"], [1e-9, 0.1, 0.1, 0.1]),
        ("completion", ["size=40", "observed=0.6", "passes=200"], [1e-8, 1e-6, 0.1, 0.1, 0.5]),
        ("pruning", ["width=32", "passes=40"], [0.5] * 5),
    ],
)
def test_regularized_tasks_near_the_optimum_within_their_passes(name, arguments, errors, tmp_path):
    result = invoke(name, tmp_path, *arguments)
    assert result.exit_code == 0, result.output
    for row, error in zip(last_rows(tmp_path), errors, strict=True):
        assert float(row["error"]) < error and float(row["passes"]) > 0


def test_a_users_libsvm_file_is_solved(tmp_path):
    path = tmp_path / "$1 $x^.txt"
    path.write_text("1 1:1 2:1\n0 1:-1\n1 2:2\n0 1:1 2:-1\n1 1:-1\n")
    arguments = [f"source={path}", "--only", "Semismooth Newton"]
    assert invoke("logistic_sparse", tmp_path / "out", *arguments).exit_code == 0
    assert all(float(row["optimality"]) < 1e-9 for row in last_rows(tmp_path / "out"))
    path.write_text("1 1:1\n0 one\n")
    assert "line 2" in invoke("logistic_sparse", tmp_path / "other", *arguments).stderr


@pytest.mark.parametrize(
    ("name", "arguments", "energy"),
    [
        # Without interaction: the oscillator's ground state, and the Laplacian's two lowest modes.
        ("condensate", ["size=40", "beta=0", "omega=0.3"], 1.0),
        (
            "kohn_sham",
            ["points=9", "orbitals=2", "alpha=0"],
            2 - np.cos(np.pi / 10) - np.cos(np.pi / 5),
        ),
    ],
)
def test_ground_states_have_the_known_energy(name, arguments, energy, tmp_path):
    result = invoke(name, tmp_path, *arguments)
    assert result.exit_code == 0, result.output
    for row in last_rows(tmp_path):
        assert float(row["error"]) == pytest.approx(energy, abs=1e-6)


def test_the_orthogonal_network_learns(tmp_path):
    small = ["data.source=digits", "data.train_size=1024", "batch_size=32", "seeds=[0]"]
    labels = ["--only", "R-DRSOM", "--only", "RiemannianAdam 1e-2"]
    assert invoke("orthogonal_network", tmp_path, *small, *labels).exit_code == 0
    assert all(float(row["test_accuracy"]) > 90 for row in last_rows(tmp_path))
    assert "needs 'rdrsom'" in invoke("demo", tmp_path, "model=orthogonal").stderr


def test_running_out_of_passes_is_a_limit_and_no_interruption(tmp_path):
    result = invoke("completion", tmp_path, "size=20", "passes=5", "--only", "FISTA")
    assert result.exit_code == 0 and "iteration_limit" in result.stdout


@pytest.mark.parametrize(
    ("name", "arguments", "error"),
    [
        ("maxcut", ["nodes=30"], 100 * (1 / 0.878 - 1)),  # Goemans and Williamson's guarantee
        ("hubbard", ["sites=2"], 1e-4),
        ("localization_sdp", ["sensors=25", "radio_range=0.7", "noise=0.0"], 1e-5),
    ],
)
def test_semidefinite_tasks(name, arguments, error, tmp_path):
    result = invoke(name, tmp_path, *arguments)
    assert result.exit_code == 0, result.output
    assert max(float(row["error"]) for row in last_rows(tmp_path)) < error


def test_the_dosing_plan_keeps_its_limits_and_beats_even_doses():
    task = tumour.Tumour(2, 0.0, 0)
    plan = task.solve("solnp", max_evals=80).x
    t, C, *_ = tumour.course(plan, 2000)
    assert C.max() < 1.1 + 1e-5 and trapezoid(C, t) < 65 + 1e-3
    assert task.error(plan) < 0.9 * task.error(task.x0)
