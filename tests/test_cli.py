import csv
import json
import math

import pytest
from typer.testing import CliRunner

import torchopt2 as to2
from tests.formats.test_lp import QPS
from tests.helpers import run_python
from torchopt2.cli import app
from torchopt2.cli.commands import reached_digits

PULP = """*SENSE:Maximize
NAME plan
ROWS
 N OBJ
 L wood
COLUMNS
 chairs wood 1 OBJ 3
 tables wood 2 OBJ 5
RHS
 RHS wood 14
ENDATA
"""


def solve(tmp_path, text, *arguments):
    (path := tmp_path / "a.mps").write_text(text)
    return CliRunner().invoke(app, ["solve", str(path), *map(str, arguments)])


def test_help_and_the_version_need_no_torch():
    script = "import runpy, sys; sys.modules['torch'] = None; runpy.run_module('torchopt2')"
    assert "--maximize" in run_python("-c", script, "solve", "--help")
    assert run_python("-c", script, "--version").split() == ["torchopt2", to2.__version__]


def test_every_name_is_there_whatever_was_imported_first():
    script = """
import torchopt2.minimize, torchopt2.admm, torchopt2 as to2
assert to2.interop.scipy and to2.optim.DRSOM and not hasattr(to2, "nothing")
print([name for name in to2.__all__ if not callable(getattr(to2, name))])
"""
    assert run_python("-c", script).strip() == "['conic', 'manifolds', 'prox']"


def test_maximize_overrides_the_file(tmp_path):
    with pytest.warns(UserWarning, match="--maximize"):
        (tmp_path / "b.mps").write_text(PULP)
        assert not to2.read(tmp_path / "b.mps").maximize
    result = solve(tmp_path, PULP, "--maximize")
    assert "objective: 42\n" in result.stdout and not result.stderr


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_the_solution_has_activities_and_reduced_costs(tmp_path, suffix):
    solve(tmp_path, PULP, "--maximize", "--output", path := tmp_path / f"a.{suffix}")
    if suffix == "json":
        saved = json.loads(path.read_text())
    else:
        saved = {}
        for kind, name, value in list(csv.reader(path.read_text().splitlines()))[3:]:
            saved.setdefault(kind, {})[name] = float(value)
    assert saved["activity"] == pytest.approx({"wood": 14})
    assert saved["reduced_cost"] == pytest.approx({"chairs": 0, "tables": -1}, abs=1e-6)


def test_a_loose_tolerance_prints_fewer_digits(tmp_path):
    for arguments, least, most in [([], 6, 12), (["--method", "abip", "--tol", 1e-2], 1, 5)]:
        shown = solve(tmp_path, QPS, *arguments).stdout.split("objective: ")[1].split()[0]
        digits = len(shown) - 2
        assert least <= digits <= most and float(shown) == pytest.approx(
            -8 / 7, abs=10 ** (1 - digits)
        )


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (25.99999993, 1e-7, "26"),
        (-3e-12, 1e-9, "0"),
        (1234567.89, 30.0, "1.235e+06"),
        (3.14159e-9, 1e-13, "3.142e-09"),
        (17.3456, 50.0, "17.3"),
        (math.inf, None, "inf"),
    ],
)
def test_reached_digits(value, error, shown):
    assert reached_digits(value, error) == shown


def test_a_vertex_is_exact(tmp_path):
    ended = solve(tmp_path, PULP.replace("OBJ 5", "OBJ 6"), "--vertex", "--json", "--maximize")
    report = json.loads(ended.stdout)
    assert report["is_vertex"] and list(report["x"].values()) in ([14, 0], [0, 7])


def test_an_infeasible_model_is_explained_by_its_conflict(tmp_path):
    text = PULP.replace("ENDATA", "BOUNDS\n LO BND tables 8\nENDATA")
    lines = ["wood: chairs + 2 tables <= 14", "bound: chairs >= 0", "bound: tables >= 8"]
    assert "\n  ".join(lines) in solve(tmp_path, text).stdout
    found = json.loads(solve(tmp_path, text, "--json").stdout)["conflict"]
    assert found["irreducible"] and found["row_names"] == ["wood"] and found["constraints"] == lines
