"""SDPA's sparse format: minimize c·x, where Σ xᵢFᵢ - F₀ is positive semidefinite."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from torchopt2.conic.cones import PSD, Nonnegative, Zero
from torchopt2.conic.cones.semidefinite import triangle_entries, triangle_rows
from torchopt2.conic.problem import COPIES, ConicProblem
from torchopt2.core import memory
from torchopt2.core.vector import Array, host
from torchopt2.formats.text import FormatError, Source, write_text

_PUNCTUATION = str.maketrans(dict.fromkeys(",(){}", " "))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edED][+-]?\d+)?(?=$|[=\"*#])", re.ASCII)
_COMMENT = ('"', "*", "#")
Lines = Iterator[tuple[int, list[str]]]


def is_sdpa(text: str) -> bool:
    """Return whether the text begins with a number. An MPS file begins with a section's name."""
    first = re.search(r'^[ \t]*([^\s"*#])', text, re.MULTILINE)
    return first is not None and first[1] in "+-0123456789({"


def parse_sdpa(text: str, path: Source, relax: bool) -> ConicProblem:
    """Return the problem in `text`, which came from `path`. `relax` admits integer variables."""
    if not relax and (mark := re.search(r"^\*INTEGER\*?[ \t]*\n\*\d", text, re.MULTILINE)):
        line = text.count("\n", 0, mark.start()) + 1
        raise FormatError(path, line, "it has integer variables: pass relax=True (--relax)")
    lines: Lines = (
        (number, words)
        for number, line in enumerate(text.translate(_PUNCTUATION).split("\n"), 1)
        if (words := line.split()) and not words[0].startswith(_COMMENT)
    )
    m = _count(lines, path, "the number of variables")
    blocks = _count(lines, path, "the number of blocks")
    line, sizes = _header(lines, path, blocks, "the block sizes")
    if not all(size and size.is_integer() for size in sizes):
        raise FormatError(path, line, "a block size must be a whole number other than 0")
    cones = [PSD(int(size)) if size > 0 else Nonnegative(-int(size)) for size in sizes]
    rows = sum(cone.rows for cone in cones)
    if rows > 1 << 60 or not memory.fits(COPIES * rows):
        raise FormatError(path, line, "blocks of these sizes do not fit in the memory at hand")
    c = _header(lines, path, m, "the objective")[1]
    numbers, entries = _entries(lines, path)
    matrix, places, values = _locate(entries, numbers, m, np.array(sizes, np.int64), path)
    b, in_A = np.zeros(rows), matrix > 0
    b[places[~in_A]] = -values[~in_A]
    A = coo_array((-values[in_A], (places[in_A], matrix[in_A] - 1)), (rows, m)).tocsc()
    return ConicProblem(c, A, b, cones)


def _leading_numbers(words: list[str]) -> list[float]:
    """Return the numbers that begin a line. Text may follow them, as in `3 = mDIM`."""
    numbers = []
    for word in words:
        if match := _NUMBER.match(word):
            numbers.append(float(match[0].lower().replace("d", "e")))
        if not match or match.end() < len(word):
            break
    return numbers


def _header(lines: Lines, path: Source, count: int, what: str) -> tuple[int, list[float]]:
    numbers: list[float] = []
    for line, words in lines:
        on_line = _leading_numbers(words)
        numbers += on_line
        if (
            len(numbers) > count
            or not on_line
            or (len(numbers) < count and len(on_line) < len(words))
        ):
            got = len(numbers) if len(numbers) > count else repr(words[len(on_line)][:30])
            raise FormatError(path, line, f"expected {count} numbers for {what}, got {got}")
        if not all(map(math.isfinite, on_line)):
            raise FormatError(path, line, f"a number in {what} is too large")
        if len(numbers) == count:
            return line, numbers
    raise FormatError(path, None, f"it ends before {what} is complete")


def _count(lines: Lines, path: Source, what: str) -> int:
    for line, words in islice(lines, 1):
        leading = _leading_numbers(words[:1])
        if not (leading and leading[0] >= 1 and leading[0].is_integer()):
            raise FormatError(path, line, f"{what} must be 1 or more, got {words[0][:30]!r}")
        return int(leading[0])
    raise FormatError(path, None, f"it ends before {what}")


def _entries(lines: Lines, path: Source) -> tuple[list[int], Array]:
    numbers, entries = [], []
    for line, words in lines:
        try:
            entry = list(map(float, words))
        except ValueError:
            entry = _leading_numbers(words)
        if len(entry) != 5:
            problem = "expected matrix, block, row, column and value (the dense format is not read)"
            raise FormatError(path, line, f"{problem}, got {' '.join(words)[:60]!r}")
        numbers.append(line)
        entries += entry
    return numbers, np.array(entries).reshape(-1, 5)


def _locate(
    entries: Array, numbers: list[int], m: int, sizes: np.ndarray, path: Source
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return for each entry its matrix, its row in the cones, and its value in that row."""

    def require(holds: np.ndarray, problem: str) -> None:
        if not holds.all():
            raise FormatError(path, numbers[int(holds.argmin())], problem)

    def index(values: Array, low: int, high: int | np.ndarray, problem: str) -> np.ndarray:
        require((values >= low) & (values <= high) & (values == values.round()), problem)
        return values.astype(np.int64)

    require(abs(entries[:, 4]) < 1e308, "the value must be finite")
    matrix = index(entries[:, 0], 0, m, f"the matrix must be one of 0 to {m}")
    block = index(entries[:, 1], 1, len(sizes), f"the block must be one of 1 to {len(sizes)}") - 1
    size = sizes[block]
    i, j = (
        index(entries[:, k], 1, abs(size), f"the {name} must be from 1 to its block's size") - 1
        for k, name in ((2, "row"), (3, "column"))
    )
    require((size > 0) | (i == j), "this block is diagonal, and the entry is off the diagonal")
    starts = np.cumsum(np.r_[0, np.where(sizes > 0, sizes * (sizes + 1) // 2, -sizes)])
    places = starts[block] + np.where(size > 0, triangle_rows(size, i, j), i)
    order = np.lexsort((i > j, places, matrix))
    first, second = order[:-1], order[1:]
    same = (matrix[first] == matrix[second]) & (places[first] == places[second])
    mirrored = (i[first] != i[second]) & (entries[first, 4] == entries[second, 4])
    valid, kept = np.ones(len(order), bool), np.ones(len(order), bool)
    valid[np.maximum(first, second)[same & ~mirrored]] = kept[second[same]] = False
    require(valid, "this entry was given before, or its mirror image was with another value")
    values = entries[:, 4] * np.where(i == j, 1, math.sqrt(2))
    return matrix[kept], places[kept], values[kept]


def write_sdpa(path: Source, problem: ConicProblem) -> None:
    """Save a problem in SDPA's sparse format, compressed if the name ends in .gz, .bz2 or .xz.

    The format has only semidefinite and diagonal blocks, so an equality becomes two inequalities.
    """
    if not isinstance(problem, ConicProblem):
        raise TypeError(f"problem must be a ConicProblem, got {type(problem).__name__}")
    if problem.P is not None:
        raise ValueError("the SDPA format has no quadratic term")
    if problem.maximize or problem.constant:
        raise ValueError("the SDPA format has no maximize or constant: negate c, and drop that")
    A, b = problem.A.to_scipy(), host(problem.b)
    lines: list[tuple[float, ...]] = []
    sizes, start = [], 0
    for cone in problem.cones:
        if not isinstance(cone, PSD | Nonnegative | Zero):
            raise ValueError(f"the SDPA format has no {type(cone).__name__} cone")
        part, constants = A[start : start + cone.rows].tocoo(), b[start : start + cone.rows]
        start, used = start + cone.rows, np.flatnonzero(constants)
        matrix, rows = np.r_[np.zeros_like(used), part.col + 1], np.r_[used, part.row]
        i, j = triangle_entries(cone.size, rows) if isinstance(cone, PSD) else (rows, rows)
        values = -np.r_[constants[used], part.data] / np.where(i == j, 1, math.sqrt(2))
        for sign in (1, -1)[: (1 + isinstance(cone, Zero)) * bool(cone.rows)]:
            sizes.append(cone.size if isinstance(cone, PSD) else -cone.size)
            columns = matrix, np.full_like(i, len(sizes)), i + 1, j + 1, sign * values
            lines += zip(*(column.tolist() for column in columns), strict=True)
    if not sizes:
        raise ValueError("the SDPA format needs at least one constraint")
    head = [[len(problem.c)], [len(sizes)], sizes, host(problem.c).tolist()]
    text = "".join(" ".join(map(str, line)) + "\n" for line in [*head, *sorted(lines)])
    write_text(Path(path), text)
