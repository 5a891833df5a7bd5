"""The LP format, and the quadratic sections of MPS."""

import math
import zipfile

import highspy
import numpy as np
import pytest
import scipy.sparse

import torchopt2 as to2

PLAIN = """\\ a plan
Maximize
 profit: 3 x + 5 y + 2 + [ - 2 x ^ 2 + 2 x * y - 4 y ^ 2 ] / 2
Subject To
 wood: x + 2 y <= 14
 mix: 3 x - y >= 0
 even: x - z = 2
Bounds
 y <= 4
 z free
End
"""
DIALECTS = {
    "plain": PLAIN,
    "gurobi": PLAIN.replace("+ 2 +", "+ 2\n  +")
    .replace("^ 2", "^2")
    .replace("Bounds", "Bounds\n -infinity <= z <= +infinity"),
    "pyomo": (
        "\\* Source Pyomo model name=a *\\\n\nmax \nprofit:\n+3 x\n+5 y\n+2\n"
        "+ [\n-2 x ^ 2\n+2 x * y\n-4 y ^ 2\n] / 2\n\ns.t.\n\nwood:\n+1 x\n+2 y\n<= 14\n\n"
        "mix:\n+3 x\n-1 y\n>= 0\n\neven:\n+1 x\n-1 z\n= 2\n\n"
        "bounds\n   0 <= x <= +inf\n   0 <= y <= 4\n   -inf <= z <= +inf\nend\n"
    ),
    "by hand": (
        "MAXIMISE 3x+5y+2-[x^2-x*y+2y*y]\nst wood: x+y+y-4=<10 mix: 0<=3x-y\n"
        "even : -2 + x - z == 0 \\ why\nbound\n4>=y\nz>=-1e30\nbin\ngen\nsemi\nEND"
    ),
}
QPS = """NAME qp
ROWS
 N obj
 L cap
COLUMNS
 x obj -2 cap 1
 y cap 1
RHS
 rhs cap 10
QUADOBJ
 x x 2
 x y -1
 y y 4
ENDATA
"""
BOTH = QPS.replace(" y y", " y x -1\n y y")
SECTIONS = {
    "QUADOBJ": QPS,
    "lower triangle": QPS.replace(" x y", " y x"),
    "both triangles": BOTH,
    "two pairs": QPS.replace("2\n x y", "2 y"),
    "QMATRIX": BOTH.replace("QUADOBJ", "QMATRIX"),
    "QSECTION": QPS.replace("QUADOBJ", "QSECTION obj"),
    "after ENDATA": QPS.replace("QUADOBJ", "ENDATA\nNAME qp\nQUADOBJ"),
    "comments": "# made by me\n" + QPS.replace("RHS", "#at most ten\nRHS") + "Some notes\n",
}


def read(tmp_path, text, **options):
    (path := tmp_path / "model.lp").write_bytes(text if isinstance(text, bytes) else text.encode())
    return to2.read(path, **options)


@pytest.mark.parametrize("text", DIALECTS.values(), ids=DIALECTS)
def test_a_dialect_reads_as_the_plain_file(tmp_path, text):
    lp = read(tmp_path, text)
    assert lp.maximize and lp.constant == 2 and lp.c.tolist() == [3, 5, 0]
    assert lp.row_names == ["wood", "mix", "even"] and lp.column_names == ["x", "y", "z"]
    assert lp.A.to_dense().tolist() == [[1, 2, 0], [3, -1, 0], [1, 0, -1]]
    assert lp.P.to_dense().tolist() == [[-2, 1, 0], [1, -4, 0], [0, 0, 0]]
    assert lp.row_lower.tolist() == [-math.inf, 0, 2] and lp.row_upper.tolist() == [14, math.inf, 2]
    assert lp.lower.tolist() == [0, 0, -math.inf] and lp.upper.tolist() == [math.inf, 4, math.inf]


def test_odd_names_ranges_and_integers(tmp_path):
    text = (
        "min\n 2 e1 + min + x[1,-2] + st(a_b)\nst\n -1 <= e1 - min <= 5\n R1: end >= 1\n"
        "bounds\n min <= 3\ngeneral\n e1\nbinary\n min end\nend"
    )
    lp = read(tmp_path, text, relax=True)
    assert lp.column_names == ["e1", "min", "x[1,-2]", "st(a_b)", "end"] and lp.row_names == [
        "R1_",
        "R1",
    ]
    assert (lp.row_lower[0], lp.row_upper[0]) == (-1, 5) and lp.upper.tolist()[1::3] == [1, 1]
    with pytest.raises(ValueError, match="line 9: 'e1' is an integer"):
        read(tmp_path, text)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(4))
def test_what_highs_writes_has_its_optimum(tmp_path, seed, suffix):
    rng, (solver, model) = np.random.default_rng(seed), (highspy.Highs(), highspy.HighsModel())
    A, root, lp = (
        scipy.sparse.csc_array(rng.normal(size=(4, 5))),
        rng.normal(size=(6, 5)),
        model.lp_,
    )
    lp.num_row_, lp.num_col_, lp.col_cost_, lp.offset_ = 4, 5, rng.normal(size=5), 1.5
    lp.col_lower_, lp.col_upper_ = [0, -np.inf, -1, 0.1, -np.inf], [np.inf, np.inf, 2, 0.1, 3]
    lp.row_lower_, lp.row_upper_ = [-np.inf, 0.2, -1, -2], [1, 0.2, 1, np.inf]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    Q, own = scipy.sparse.csc_array(np.tril(root.T @ root)), model.hessian_
    own.dim_, own.start_, own.index_, own.value_ = 5, Q.indptr, Q.indices, Q.data
    solver.setOptionValue("output_flag", False)
    solver.passModel(model), solver.writeModel(str(path := tmp_path / f"a.{suffix}")), solver.run()
    assert to2.solve(to2.read(path)).fun == pytest.approx(solver.getObjectiveValue(), rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", "without End"),
        ("<= 14", "<= 14,5", "line 5: .*decimal point"),
        ("<= 14", "<= 2 y", "line 5: expected a number alone"),
        (">= 0", ">= y", "line 6: expected a number"),
        ("x + 2 y", "x 2 y", "line 5: expected"),
        ("x + 2 y", "[ x ^ 2 ]", "line 5: quadratic constraints"),
        ("x - z = 2", "x = 1 -> z = 2", "line 7: indicator"),
        ("mix", "wood", "line 6: .*declared twice"),
        ("y ^ 2", "y ^ 3", "line 3: expected the power 2"),
        ("y <= 4", "y <= -inf", "line 9: .*wrong side"),
        ("End", "SOS\n s1: S1:: x:1\nEnd", "line 11: the section SOS"),
        ("End", "End\nBounds\n x <= 1", "line 12: expected nothing after End"),
    ],
)
def test_an_error_names_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, PLAIN.replace(old, new))


@pytest.mark.parametrize("text", SECTIONS.values(), ids=SECTIONS)
def test_each_quadratic_section(tmp_path, text):
    qp = read(tmp_path, text)
    assert qp.P.to_dense().tolist() == [[2, -1], [-1, 4]]
    assert to2.solve(qp).fun == pytest.approx(-8 / 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QPS.replace("QUADOBJ", "QMATRIX"), "line 12: QMATRIX needs"),
        (BOTH.replace("y x -1", "y x 1"), "line 13: its mirror image on line 12"),
        (QPS.replace("y y", "x x"), "line 13: .*given before"),
        (QPS.replace("QUADOBJ", "QSECTION cap"), "line 10: 'cap' is not the objective"),
        (QPS.replace("QUADOBJ", "QCMATRIX cap"), "line 10: the section QCMATRIX"),
        (QPS + "BOUNDS\n UP b x 1\n", "line 15: the section BOUNDS comes after ENDATA"),
        ("max: 3x + 2y;\nc1: x + y <= 4;\n", "lp_solve's"),
        ("g3 1 1 0\n 2 1 1 0 0\n", "AMPL's NL"),
        ("# a\nVER\n3\n", "Conic Benchmark"),
        ("%%MatrixMarket matrix array real general\n1 1\n1\n", "precondition"),
        ("+1 1:0.5 7:1\n-1 2:1\n", "LIBSVM"),
        ('<?xml version="1.0"?>\n<osil/>', "XML"),
        (b"\x28\xb5\x2f\xfd\0\0", "Zstandard"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_guesses_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="'spare' is not in COLUMNS"):
        qp = read(tmp_path, QPS.replace("QUADOBJ", "BOUNDS\n UP b spare 3\nQUADOBJ"))
    assert qp.column_names == ["x", "y", "spare"] and qp.upper[2] == 3
    with pytest.warns(UserWarning, match="not UTF-8"):
        read(tmp_path, QPS.replace("cap", "Стулья").encode("cp1251"))


def test_a_zip_of_one_model_opens(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("a/", "__MACOSX/a/._plan.lp", "a/.DS_Store", "a/README.txt"):
            archive.writestr(name, "")
        archive.writestr("a/plan.lp", PLAIN.encode("utf-16"))
    assert to2.read(path).c.tolist() == [3, 5, 0]
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.mps", QPS)
    with pytest.raises(ValueError, match="zip of 2 files"):
        to2.read(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged or cut short"):
        to2.read(path)


def read_text(tmp_path, text):
    (path := tmp_path / "shop.lp").write_text(text)
    return to2.read(path)


def test_likely_slips_in_names_are_pointed_out(tmp_path):
    shop = "Maximize\n 3 chairs + tables\nSubject To\n wood: {} + tables <= 10\n{}\nEnd\n".format
    with pytest.warns(UserWarning, match="'Chairs'.*check its spelling"):
        read_text(tmp_path, shop("chairs", "Bounds\n Chairs <= 4"))
    with pytest.warns(UserWarning, match="'stools/2' is one name"):
        read_text(tmp_path, shop("stools/2", ""))
    for quotient in ("chairs/2", "chairs/tables"):
        with pytest.raises(ValueError, match="has no division"):
            read_text(tmp_path, shop(quotient, ""))


def test_highs_may_write_names_that_begin_with_a_digit(tmp_path):
    lp = read_text(
        tmp_path,
        "\\ File written by HiGHS .lp file handler\nmin\n obj: +1 5C +2 7 -1 1E2X +3 8 +4 9\nst\n"
        " 1: +1 5C +2.5 7 <= +4\n 2a: -1 1E2X >= +1\n"
        "bounds\n 5C free\n 7 <= 6\n -1 <= 1E2X <= 7\n 3 <= 8\n 9 = 7\nend\n",
    )
    assert lp.column_names == ["5C", "7", "1E2X", "8", "9"] and lp.c.tolist() == [1, 2, -1, 3, 4]
    assert lp.lower.tolist() == [-math.inf, 0, -1, 3, 7]
    assert lp.upper.tolist() == [math.inf, 6, 7, math.inf, 7]
    assert lp.A.to_scipy().toarray()[:, :3].tolist() == [[1, 2.5, 0], [0, 0, -1]]
