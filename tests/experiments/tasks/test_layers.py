import csv

import pytest
from PIL import Image

from tests.experiments.tasks.test_full_batch import invoke


def rows_of(name, output, *arguments):
    result = invoke(name, output, *arguments)
    assert result.exit_code == 0, result.output
    assert Image.open(output / "comparison.png").width > 1000
    assert "--restart" in invoke(name, output, *arguments).stderr
    with (output / "metrics.csv").open(newline="") as file:
        return list(csv.DictReader(file)), result.output


def test_the_decay_map_has_the_true_times_and_honest_errors(tmp_path):
    rows, _ = rows_of("decay_map", tmp_path, "size=48")
    assert len(rows) == 4
    for row in rows:
        assert float(row["mean"]) == pytest.approx(float(row["true"]), rel=0.03)
        assert float(row["standard_error"]) == pytest.approx(float(row["spread"]), rel=0.4)


def test_drsom_trains_the_network_through_its_quadratic_program(tmp_path):
    sizes = "samples=256", "batch_size=32", "epochs=6", "assets=4"
    rows, _ = rows_of("portfolio", tmp_path, *sizes, "--only", "DRSOM")
    assert 0 < float(rows[-1]["regret"]) < float(rows[0]["regret"]) / 2


def test_the_learned_weight_is_as_good_as_the_grids_best(tmp_path):
    rows, table = rows_of("lasso_weight", tmp_path, "samples=40", "features=20")
    learned, grid = (float(line.split("|")[4]) for line in table.splitlines()[2:4])
    assert len(rows) <= 12 and learned < 1.001 * grid
