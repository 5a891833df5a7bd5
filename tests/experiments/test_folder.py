"""No run loses what an output folder holds."""

import csv
import threading
import time

import pytest
from matplotlib.figure import Figure

from experiments.runner import folder, report
from experiments.tasks import full_batch
from tests.experiments.tasks.test_full_batch import invoke

SMALL = ("points=20", "orbitals=2")
LAKE = ("environment=FrozenLake-v1", "steps=128", "batch_size=64", "seeds=[0]", "--only", "TRPO")


def rows(output):
    with (output / "metrics.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def of(label, output):
    return [row for row in rows(output) if row["optimizer"] == label]


def only(label, output, *more):
    return invoke("kohn_sham", output, *SMALL, "--only", label, *more)


def test_restarting_one_method_keeps_the_others(tmp_path):
    assert only("ARNT", tmp_path).exit_code == only("R-LBFGS", tmp_path).exit_code == 0
    before = of("ARNT", tmp_path)
    assert "R-LBFGS with other settings" in only("R-LBFGS", tmp_path, "max_iter=2").stderr
    result = only("R-LBFGS", tmp_path, "max_iter=2", "--restart")
    assert of("ARNT", tmp_path) == before != [] and len(of("R-LBFGS", tmp_path)) == 2
    assert "ARNT" in result.stdout


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("kohn_sham", *SMALL), ("kohn_sham", "points=21", "orbitals=2")),
        (("kohn_sham", *SMALL), ("cartpole", *LAKE)),
        (("kohn_sham", *SMALL), ("kohn_sham", *SMALL, "tol=0.1")),
        (("cartpole", *LAKE), ("cartpole", *LAKE[1:])),
        (("cartpole", *LAKE), ("kohn_sham", *SMALL)),
    ],
)
def test_results_of_another_experiment_are_refused_or_set_aside(first, second, tmp_path):
    if "cartpole" in first + second:
        pytest.importorskip("gymnasium")
    assert invoke(first[0], tmp_path, *first[1:]).exit_code == 0
    before = rows(tmp_path)
    refused = invoke(second[0], tmp_path, *second[1:])
    assert refused.exit_code == 2 and "--restart" in refused.stderr and rows(tmp_path) == before
    result = invoke(second[0], tmp_path, *second[1:], "--restart")
    assert result.exit_code == 0 and "earlier-1" in result.stderr
    assert rows(tmp_path / "earlier-1") == before != rows(tmp_path)


@pytest.mark.parametrize("text", ["my;notes\n1;2\n", "a,b\n1,2,3\n", "optimizer,nit\nARNT,1\n"])
def test_a_file_without_a_record_is_kept(text, tmp_path):
    (tmp_path / "metrics.csv").write_text(text)
    assert only("ARNT", tmp_path).exit_code == 2
    assert only("ARNT", tmp_path, "--restart").exit_code == 0
    assert (tmp_path / "earlier-1/metrics.csv").read_text() == text


def test_metrics_that_a_spreadsheet_has_saved_are_read_or_set_aside(tmp_path):
    assert only("ARNT", tmp_path).exit_code == 0
    before, text = of("ARNT", tmp_path), (path := tmp_path / "metrics.csv").read_text()
    path.write_text(text, "utf-8-sig")
    assert only("R-LBFGS", tmp_path).exit_code == 0 and of("ARNT", tmp_path) == before
    path.write_text(changed := text.replace(",", ";"))
    assert "was changed" in only("R-DRSOM", tmp_path).stderr
    assert only("R-DRSOM", tmp_path, "--restart").exit_code == 0
    assert (tmp_path / "earlier-1/metrics.csv").read_text() == changed


def test_rows_whose_checkpoints_are_gone_are_kept(tmp_path):
    pytest.importorskip("gymnasium")
    assert invoke("cartpole", tmp_path, *LAKE).exit_code == 0
    before = rows(tmp_path)
    next(tmp_path.glob("checkpoints/*.pt")).unlink()
    assert invoke("cartpole", tmp_path, *LAKE, "steps=64").exit_code == 0
    assert rows(tmp_path / "earlier-1") == before


def test_a_second_run_waits_and_then_sees_what_the_first_wrote(tmp_path):
    def second():
        with folder.exclusive(tmp_path):
            folder.Results(tmp_path, {}, {"B": 0}, False).add("B", [{"optimizer": "B"}], {})

    with folder.exclusive(tmp_path):
        results = folder.Results(tmp_path, {}, {"A": 0}, False)
        (thread := threading.Thread(target=second)).start()
        time.sleep(0.2)
        results.add("A", [{"optimizer": "A"}], {})
    thread.join()
    assert [row["optimizer"] for row in rows(tmp_path)] == ["A", "B"]


def test_after_ctrl_c_the_same_command_runs_what_is_left(tmp_path, monkeypatch):
    solve = full_batch.solve

    def interrupted(task, spec, **limits):
        def press(iterate):
            raise KeyboardInterrupt

        return solve(
            task, spec, **limits | ({"callback": press} if spec.method == "rlbfgs" else {})
        )

    with monkeypatch.context() as patch:
        patch.setattr(full_batch, "solve", interrupted)
        result = invoke("kohn_sham", tmp_path, *SMALL)
    assert result.exit_code == 130 and "again without --restart" in result.stderr
    before, result = of("ARNT", tmp_path), invoke("kohn_sham", tmp_path, *SMALL)
    assert result.exit_code == 0 and result.stdout.count("converged") == 4
    assert of("ARNT", tmp_path) == before != []


def test_after_ctrl_c_in_the_plot_the_same_command_draws_it(tmp_path, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(report, "save", press)
        assert only("ARNT", tmp_path).exit_code == 130
    assert only("ARNT", tmp_path).exit_code == 0 and (tmp_path / "comparison.png").exists()


def test_a_run_at_a_limit_shows_its_last_iterate_and_its_picture_says_so(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(report, "save", lambda figure, _: figures.append(figure))
    result = invoke("dictionary", tmp_path, "size=6", "max_iter=3", "--only", "SQP")
    assert f"{float(rows(tmp_path)[-1]['error']):.3g}" in result.stdout
    assert "last iterate" in result.stdout and "not converged" in figures[0].axes[2].get_title()
    assert figures[0].legends and not any(axes.get_legend() for axes in figures[0].axes[:2])


@pytest.mark.parametrize("values", [[5.5, 9.0], [2.0, 150.0]])
def test_a_narrow_logarithmic_axis_has_ordinary_numbers(values, tmp_path):
    axes = (figure := Figure()).subplots()
    axes.semilogy(values)
    report.save(figure, tmp_path / "plot.png")
    labels = [text.get_text() for text in axes.get_yticklabels(which="both") if text.get_text()]
    assert len([float(label) for label in labels]) >= 3
