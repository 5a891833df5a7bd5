"""What the readers of models and matrices share: numbers, and the entries of a symmetric matrix."""

from __future__ import annotations

import math

from scipy.sparse import coo_array, csr_array

_INFINITY = 1e20


class BadLine(Exception):
    """An error in the current line, to which the reader adds the path and the line number."""


def number(word: str, infinite: bool = False) -> float:
    """Return a finite number. With `infinite`, 1e20 and more stand for infinity."""
    try:
        value = float(word)
    except ValueError:
        try:  # Fortran writes exponents with a D
            value = float(word.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
    if abs(value) >= _INFINITY and infinite:
        return math.copysign(math.inf, value)
    if not math.isfinite(value) or "_" in word:
        advice = ": write a decimal point, not a comma" if "," in word else ""
        raise BadLine(f"{word[:40]!r} is not a finite number{advice}")
    return value


def require_relaxed(name: str, relax: bool) -> None:
    """Refuse an integer variable, unless it is to be read as a continuous one."""
    if not relax:
        raise BadLine(
            f"{name[:40]!r} is an integer variable: relax=True or --relax reads the LP relaxation"
        )


class Triangle:
    """The entries of a symmetric matrix, or with a `sign` of -1 of a skew one. Each may be listed
    in either triangle, or alike in both.

    Attributes:
        lines: The line of each entry that was listed.
    """

    def __init__(self, sign: float = 1.0) -> None:
        self.lines: dict[tuple[int, int], int] = {}
        self._values: dict[tuple[int, int], float] = {}
        self._sign = sign

    def add(self, i: int, j: int, value: float, line: int) -> None:
        if (i, j) in self.lines:
            raise BadLine(f"this entry was given before, on line {self.lines[i, j]}")
        if not math.isclose(self._values.setdefault((i, j), value), value, rel_tol=1e-9):
            raise BadLine(f"its mirror image on line {self.lines[j, i]} has another value")
        self.lines[i, j] = line
        self._values.setdefault((j, i), self._sign * value)

    def matrix(self, order: int) -> csr_array:
        return sparse(self._values, (order, order))


def sparse(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> csr_array:
    places = ([i for i, _ in entries], [j for _, j in entries])
    return coo_array((list(entries.values()), places), shape, dtype=float).tocsr()
