import bz2
import gzip
import lzma

import pytest
import torch

import torchopt2 as to2
from torchopt2.formats import text

TEXT = "# résumé\n+1 1:0.5 3:-2e-1\n\n-1 qid:4 2:7 # a note\n1\n"
SAVED = [
    TEXT.encode(),
    *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
    *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", " \n")),
    TEXT.replace(" ", "\t").rstrip().encode(),
    *(pack(TEXT.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)),
]


@pytest.mark.parametrize("content", SAVED, ids=range(len(SAVED)))
def test_reads_the_file_however_it_was_saved(content, tmp_path):
    (tmp_path / "data").write_bytes(content)
    features, labels = to2.read_libsvm(tmp_path / "data")
    assert features.to_dense().tolist() == [[0.5, 0, -0.2], [0, 7, 0], [0, 0, 0]]
    assert labels.tolist() == [1, -1, 1]


def test_columns_and_dtype(tmp_path):
    (path := tmp_path / "data").write_text("1 0:1 2:3\n")
    features, labels = to2.read_libsvm(path, features=5, dtype=torch.float32)
    assert features.to_dense().tolist() == [[1, 0, 3, 0, 0]]
    assert features.dtype == labels.dtype == torch.float32
    with pytest.raises(ValueError, match="has 3 features, not 2"):
        to2.read_libsvm(path, features=2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1 1:1\n\nyes 1:2\n", "line 3: the label 'yes'"),
        (b"1 1:1\n1 2:0,5\n", "line 2: '2:0,5' is not index:value"),
        (b"1 1:1\n1 2:", "line 2: '2:'"),
        (b"1 1:nan\n", "line 1: '1:nan'"),
        (b"1 99999999999:1\n", "line 1: the index 99999999999 is too large"),
        (b"1 3:1 2:1\n", "line 1: index 2 follows 3"),
        (b"\n", "no samples"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "cut short"),
        (b"ELF\x02\x00\x00", "not a text file"),
    ],
)
def test_a_bad_file_is_explained(content, message, tmp_path):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        to2.read_libsvm(tmp_path / "data")


def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    (tmp_path / "data").write_bytes(gzip.compress(b"1 1:1\n" * 1000))
    with pytest.raises(ValueError, match="more than"):
        to2.read_libsvm(tmp_path / "data")
