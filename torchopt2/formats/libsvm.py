"""LIBSVM files: on each line a label, then index:value pairs."""

from __future__ import annotations

import io
import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import checks, memory
from torchopt2.formats.text import FormatError, Source, read_text
from torchopt2.linalg.sparse import SparseMatrix


def read_libsvm(
    path: Source, *, features: int | None = None, dtype: torch.dtype = torch.float64
) -> tuple[SparseMatrix, Tensor]:
    """Return the samples of a LIBSVM file as rows of a sparse matrix, and their labels.

    Indices count from 1, unless one of them is 0. This needs scikit-learn.

    Args:
        path: The file, which may be compressed by gzip, bzip2 or xz.
        features: The number of columns. By default the largest index, so give it for a test set.
    """
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError as error:
        raise ImportError("read_libsvm needs scikit-learn: pip install scikit-learn") from error
    if features is not None:
        checks.count("features", features)
    text = read_text(path)
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text.encode()))
        if not (np.isfinite(matrix.data).all() and np.isfinite(labels).all()):
            raise ValueError("a number is not finite")
    except (ValueError, OverflowError) as error:
        # scikit-learn does not say where.
        for number, line in enumerate(text.split("\n"), 1):
            if problem := _line_error(line):
                raise FormatError(path, number, problem) from None
        raise FormatError(path, None, str(error)) from None
    if not len(labels):
        raise FormatError(path, None, "it holds no samples")
    if not memory.fits(matrix.shape[1]):
        problem = f"the index {matrix.shape[1]} is too large: no weights of that size fit in memory"
        raise FormatError(path, None, problem)
    if features is not None:
        if features < matrix.shape[1]:
            raise FormatError(path, None, f"it has {matrix.shape[1]} features, not {features}")
        matrix.resize((len(labels), features))
    return SparseMatrix(matrix).to(dtype), torch.from_numpy(labels).to(dtype)


def _line_error(line: str) -> str | None:
    label, *pairs = line.split("#")[0].split() or ["0"]
    if not _parses(float, label):
        return f"the label {label[:40]!r} is not a finite number"
    indices = []
    for pair in pairs:
        index, _, value = pair.partition(":")
        if index == "qid":
            continue
        if index.isdecimal() and float(index) >= 2**31:
            return f"the index {index[:40]} is too large: the most is {2**31 - 1}"
        if not (_parses(int, index) and _parses(float, value) and int(index) >= 0):
            return f"{pair[:40]!r} is not index:value, with a whole index and a finite value"
        indices.append(int(index))
    errors = (f"index {b} follows {a}: they must rise" for a, b in pairwise(indices) if b <= a)
    return next(errors, None)


def _parses(kind: Any, word: str) -> bool:
    try:
        return math.isfinite(kind(word))
    except (ValueError, OverflowError):
        return False
