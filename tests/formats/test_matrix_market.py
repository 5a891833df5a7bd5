import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchopt2.formats.matrix_market import read_matrix

CLEAN = (
    "%%MatrixMarket matrix coordinate real symmetric\n% a remark\n2 2 3\n1 1 4\n2 1 1\n2 2 200\n"
)


def read(tmp_path, text):
    (path := tmp_path / "a.mtx").write_text(text)
    return read_matrix(path, 10)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
def test_what_scipy_writes(tmp_path, symmetry, layout):
    M = np.random.default_rng(0).normal(size=(4, 4))
    M = {"general": M[:3], "symmetric": M + M.T, "skew-symmetric": M - M.T}[symmetry]
    scipy.io.mmwrite(path := tmp_path / "a.mtx", layout(M), symmetry=symmetry)
    np.testing.assert_array_equal(read_matrix(path, 4), M)


@pytest.mark.parametrize(
    ("old", "new"),
    [("200", "2.0D+02"), ("200", "+200."), ("2 1 1", "1 2 1"), ("2 2 3\n", "2 2 4\n1 2 1\n")],
)
def test_other_spellings_mean_the_same(tmp_path, old, new):
    assert read(tmp_path, CLEAN.replace(old, new)).tolist() == [[4, 1], [1, 200]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 1 4", "1 1 1,5", "line 4: .*decimal point"),
        ("200", "2 00", "line 6: expected 3 fields"),
        ("200", "200kg", "line 6: '200kg'"),
        ("2 1 1", "3 1 1", "line 5: '3' must be"),
        ("2 2 3\n", "2 2 4\n1 2 7\n", "line 6: its mirror image on line 4"),
        ("2 2 3", "2 2 4", "cut short"),
        ("2 2 3", "2 2 2", "line 6: there are more entries"),
    ],
)
def test_an_error_names_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN.replace(old, new))
