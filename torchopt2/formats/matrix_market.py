"""NIST's Matrix Market exchange format.

SciPy's reader stops at the first character that is no part of a number, and so takes 2.0D+02 for 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.formats.fields import BadLine, Triangle, number
from torchopt2.formats.text import FormatError, Source, read_text

_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix(path: Source, limit: int) -> Array:
    """Return the file's real matrix, of at most `limit` rows and columns, as a dense array."""
    reader = _MatrixReader(read_text(path))
    try:
        return reader.read(limit)
    except BadLine as error:
        raise FormatError(path, reader.line, str(error)) from None


class _MatrixReader:
    def __init__(self, text: str) -> None:
        self._lines, self.line = self._data(text), 0

    def _data(self, text: str) -> Iterator[list[str]]:
        for k, line in enumerate(text.split("\n"), 1):
            if (words := line.split()) and not (self.line and words[0].startswith("%")):
                self.line = k
                yield words

    def _next(self, count: int, what: str) -> list[str]:
        if (words := next(self._lines, None)) is None:
            raise BadLine(f"it ends before {what}, so it may be cut short")
        if len(words) != count:
            raise BadLine(f"expected {count} fields for {what}, got {' '.join(words)[:60]!r}")
        return words

    def _header(self) -> tuple[bool, bool, int]:
        """Return whether it is dense, whether it has values, and the sign of its symmetry."""
        words = [word.lower() for word in next(self._lines, [])]
        if len(words) != 5 or words[:2] not in (
            ["%" * k + "matrixmarket", "matrix"] for k in (1, 2)
        ):
            raise BadLine("a Matrix Market file begins with %%MatrixMarket matrix, and three words")
        if words[3] == "complex":
            raise BadLine("the matrix must be real")
        for word, known in zip(words[2:], (("coordinate", "array"), _FIELDS, _SIGNS), strict=True):
            if word not in known:
                raise BadLine(f"{word[:40]!r} is none of {', '.join(known)}")
        return words[2] == "array", words[3] != "pattern" or words[2] == "array", _SIGNS[words[4]]

    def read(self, limit: int) -> Array:
        dense, valued, sign = self._header()
        m, n, *count = (_whole(word, 0, 2**62) for word in self._next(3 - dense, "the sizes"))
        if max(m, n) > limit or sum(count) > m * n:
            raise BadLine(f"the matrix may have {limit} rows and columns, and an entry in each")
        if sign and m != n:
            raise BadLine("a symmetric matrix must be square")
        matrix, triangle = np.zeros((m, n)), Triangle(sign)
        if dense:  # by columns, and with a symmetry only the lower triangle
            for j, i in product(range(n), range(m)):
                if not sign or i >= j + (sign < 0):
                    matrix[i, j] = number(self._next(1, "an entry")[0])
            matrix += sign * np.tril(matrix, -1).T if sign else 0
        for _ in range(sum(count)):
            row, column, *rest = self._next(2 + valued, "an entry")
            i = _whole(row, 1, m) - 1
            j = _whole(column, 1, n) - 1
            value = number((rest or ["1"])[0])
            if sign:
                triangle.add(i, j, value, self.line)
            else:
                matrix[i, j] += value
        if next(self._lines, None):
            raise BadLine("there are more entries than the sizes announce")
        return triangle.matrix(n).toarray() if triangle.lines else matrix


def _whole(word: str, low: int, high: int) -> int:
    if not (low <= (value := number(word)) <= high and value.is_integer()):
        raise BadLine(f"{word[:40]!r} must be a whole number from {low} to {high}")
    return int(value)
