import gzip
import json
import math

import pytest
from typer.testing import CliRunner

import torchopt2 as to2
from experiments.benchmarks.conic.lp_checks import same_as_highs
from torchopt2.cli import app

INF = math.inf
FREE = """\
* a comment
NAME example
OBJSENSE
    MAX
ROWS
 N gain
 N spare
 L cap
 G need
 E up
 E down
COLUMNS
 x gain 1 cap 2
 x spare 9 up 1
 y gain -2.5 need 1
 z cap 1 down -1
 u need 4
 v gain 0
 w up 1
RHS
 RHS gain -7 cap 10
 RHS up 1 down 2
RANGES
 RNG cap -4 up 3
 RNG down -5
BOUNDS
 UP BND x 1e30
 LO BND x -1
 MI BND y
 UP BND y 4
 FR BND z
 FX BND u 0.5
 PL BND v
 UP BND w 3
ENDATA
"""


def fixed(text, rename=lambda word: word):
    lines, section = [], None
    for line in text.splitlines():
        words = [*map(rename, line.split()), *[""] * 6]
        section = section if line[0] == " " else words[0]
        if line[0] == " " and section != "OBJSENSE":
            fields = words if section in ("ROWS", "BOUNDS") else ["", *words]
            line = " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}".format(*fields).rstrip()
        lines.append(line)
    return "\n".join(lines) + "\n"


def read(tmp_path, content, **options):
    (path := tmp_path / "model.mps").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return to2.read(path, **options)


def nameless(text):
    return text.replace(" RHS ", " ").replace(" RNG ", " ").replace(" BND ", " ")


SAME = {
    "free": FREE,
    "fixed": fixed(FREE),
    "spaces in names": fixed(
        FREE, lambda w: {"x": "x cap 1", "cap": "cap 2", "BND": "B 1"}.get(w, w)
    ),
    "no set names": nameless(FREE),
    "no set names, fixed": fixed(FREE, lambda w: "" if w in ("RHS", "RNG", "BND") else w),
    "sense on one line": FREE.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
    "sense in the first column": FREE.replace("    MAX", "MAX"),
    "a named objective": FREE.replace(
        "ROWS\n N gain\n N spare", "OBJNAME\n gain\nROWS\n N spare\n N gain"
    ),
    "D exponents": FREE.replace("-2.5", "-0.25D+01").replace("1e30", "1d30"),
    "lower case": FREE.lower(),
    "tabs": FREE.replace(" ", "\t"),
    "no indentation": FREE.replace("\n ", "\n"),
    "comments": FREE.replace("u need 4", "u need 4 $ cap 3\n\n*x cap 1"),
    "a value on FR": FREE.replace("FR BND z", "FR BND z 0"),
    "CRLF and BOM": FREE.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": fixed(FREE).encode("utf-16"),
    "gzip": gzip.compress(FREE.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_is_the_same_problem(name, tmp_path):
    lp = read(tmp_path, SAME[name])
    assert (lp.maximize, lp.constant, lp.c.tolist()) == (True, 7, [1, -2.5, 0, 0, 0, 0])
    rows = [[2, 0, 1, 0, 0, 0], [0, 1, 0, 4, 0, 0], [1, 0, 0, 0, 0, 1], [0, 0, -1, 0, 0, 0]]
    assert lp.A.to_dense().tolist() == rows and lp.row_names[1:] == ["need", "up", "down"]
    assert (lp.row_lower.tolist(), lp.row_upper.tolist()) == ([6, 0, 1, -3], [10, INF, 4, 2])
    assert lp.lower.tolist() == [-1, -INF, -INF, 0.5, 0, 0]
    assert lp.upper.tolist() == [INF, 4, INF, 0.5, INF, 3]


INTEGER = FREE.replace(" u need", " M 'MARKER' 'INTORG'\n t need 1\n u need").replace(
    " v gain", " M 'MARKER' 'INTEND'\n v gain"
)


@pytest.mark.parametrize("text", [FREE, fixed(FREE), INTEGER])
def test_highs_reads_the_same(text, tmp_path):
    assert same_as_highs(read(tmp_path, text, relax=True), tmp_path / "model.mps")


def test_integer_bounds_need_the_relaxation(tmp_path):
    text = FREE.replace("FR BND z", "BV BND z").replace("PL BND v", "LI BND v 2\n UI BND v 6")
    for content in (text, INTEGER):
        with pytest.raises(ValueError, match=r"line \d+: '[zt]' is an integer variable.*relax"):
            read(tmp_path, content)
    lp = read(tmp_path, text, relax=True)
    assert (lp.lower[[2, 4]].tolist(), lp.upper[[2, 4]].tolist()) == ([0, 2], [1, 6])


def test_what_readers_disagree_on_is_said(tmp_path):
    with pytest.warns(UserWarning, match="negative UP"):
        lp = read(tmp_path, FREE.replace("w 3", "w -3").replace("x 1e30", "x -0.5"))
    assert (lp.lower[[0, 5]].tolist(), lp.upper[[0, 5]].tolist()) == ([-1, -INF], [-0.5, -3])
    with pytest.warns(UserWarning, match="only the first is used"):
        assert read(tmp_path, FREE.replace("RANGES", " OTHER cap 99\nRANGES")).row_upper[0] == 10
    with pytest.warns(UserWarning, match="only OBJSENSE counts"):
        read(tmp_path, FREE.replace("OBJSENSE\n    MAX", "*SENSE:Maximize"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA\n", "", "without ENDATA"),
        ("ENDATA", "SOS\n S1 s 1\nENDATA", "line 35: the section SOS is not supported"),
        ("ENDATA", "QCMATRIX cap\nENDATA", "section QCMATRIX"),
        ("ENDATA", "SOS\nENDATA", "section SOS"),
        ("FR BND z", "SC BND z 3", "line 31: the bound type SC"),
        ("u need 4", "u ned 4", "line 17: the row 'ned' is not declared"),
        ("u need 4", "u need 4,5", "line 17: '4,5' is not a finite number"),
        ("u need 4", "u need nan", "line 17: 'nan'"),
        ("u need 4", "u need", "line 17: expected a name"),
        ("u need 4", "u need 4\n u need 5", "line 18: 'u' has two entries in the row 'need'"),
        (" E up", " E cap", "line 10: the row 'cap' is declared twice"),
        ("    MAX", "    BEST", "line 4: OBJSENSE must be"),
        ("* a comment", "Choose x + y", "line 1: expected NAME or ROWS"),
    ],
)
def test_a_bad_file_is_explained(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FREE.replace(old, new))


def run(tmp_path, text, *arguments):
    (tmp_path / "model.mps").write_text(text)
    return CliRunner().invoke(app, ["solve", str(tmp_path / "model.mps"), *map(str, arguments)])


def test_the_command_solves_and_writes_by_name(tmp_path):
    result = run(tmp_path, FREE.replace(" x ", " =x "), "--output", output := tmp_path / "x.csv")
    assert result.exit_code == 0 and "iteration" in result.stdout and "converged" in result.stdout
    (row,) = (line for line in output.read_text().splitlines() if line.startswith("x,'=x,"))
    assert float(row.split(",")[2]) == pytest.approx(4, abs=1e-6)
    report = json.loads(run(tmp_path, FREE, "--json", "--method", "abip").stdout)
    assert report["fun"] == pytest.approx(16, abs=1e-4) and report["method"] == "abip"
    assert (report["x"]["y"], report["dual"]["need"]) == pytest.approx((-2, -2.5), abs=1e-4)


def test_exit_statuses(tmp_path):
    impossible = FREE.replace("RHS up 1", "RHS up 100")
    assert run(tmp_path, impossible, "--output", tmp_path / "x.json").exit_code == 0
    saved = json.loads((tmp_path / "x.json").read_text())
    assert saved["status"] == "infeasible" and saved["certificate"]["up"] > 0 and "x" not in saved
    assert run(tmp_path, FREE, "--time-limit", 0).exit_code == 1
    assert run(tmp_path, INTEGER, "--relax").exit_code == 0
    for text, arguments in [
        (INTEGER, []),
        (FREE, ["--method", "simplex"]),
        (FREE, ["--tol", -1]),
        (FREE, ["--output", tmp_path / "model.mps"]),
        (FREE, ["--output", tmp_path / "model.mps" / "x.csv"]),
    ]:
        result = run(tmp_path, text, *arguments)
        assert result.exit_code == 2 and result.stderr.startswith("error: ")
        assert (tmp_path / "model.mps").read_text() == text


@pytest.mark.parametrize("header", ["LAZYCONS", "LAZYCONS 1"])
def test_lazy_constraints_are_constraints(tmp_path, header):
    rest = "COLUMNS\n x obj -1 a 1\n x b 2\nRHS\n R a 5 b 4\nENDATA\n"
    (path := tmp_path / "a.mps").write_text(f"NAME\nROWS\n N obj\n L a\n{header}\n L b\n{rest}")
    assert to2.solve(to2.read(path)).fun == pytest.approx(-2)
