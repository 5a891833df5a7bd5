"""The MPS format, fixed or free, with OBJSENSE, OBJNAME and the quadratic objectives of QPS."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import coo_array

from torchopt2.conic.problem import LinearProgram
from torchopt2.formats.fields import BadLine, Triangle, number, require_relaxed
from torchopt2.formats.text import FormatError, Source

_WITH_ARGUMENT = {"NAME", "OBJSENSE", "OBJSENCE", "OBJNAME"}
_HEADERS = {*_WITH_ARGUMENT, "QROW"}  # which stands for the argument of QSECTION
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_ROWS = ("ROWS", "LAZYCONS")  # a lazy constraint is one like any other to this solver
_SECTIONS = {*_WITH_ARGUMENT, *_QUADRATIC, *_ROWS, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_REFUSED = {"QCMATRIX", "CSECTION", "SOS", "INDICATORS"}
_SENSES = {"MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"}
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})(?: *| {11}.*)")
Line = tuple[int, str, str]


def parse_mps(text: str, path: Source, relax: bool, maximize: bool = False) -> LinearProgram:
    """Return the program in `text`, which came from `path`. `relax` admits integer variables.

    With `maximize` the caller overrides the sense, so a comment on that needs no warning.
    Fixed format, where names may hold spaces, is tried first if every line fits its columns.
    """
    lines = list(_data_lines(text, path))
    fixed = all(
        _FIXED.fullmatch(line.ljust(61)) and "\t" not in line
        for _, s, line in lines
        if s not in _HEADERS
    )
    errors: list[FormatError] = []
    for split in (_fixed_fields, str.split)[not fixed :]:
        reader = _MPSReader(path, relax)
        try:
            problem = reader.read(lines, split)
        except FormatError as error:
            errors.append(error)
            continue
        if re.search(r"^\*SENSE: *Max", text, re.M | re.I) and not (problem.maximize or maximize):
            reader.warnings.append(
                "a comment says to maximize, but only OBJSENSE counts: it is minimized, unless you "
                "pass maximize=True or --maximize"
            )
        for message in dict.fromkeys(reader.warnings):
            warnings.warn(f"{path}: {message}", stacklevel=3)
        return problem
    raise max(errors, key=lambda error: error.args[1] or math.inf)


def _data_lines(text: str, path: Source) -> Iterator[Line]:
    """Yield the number, the section and the text of each line that holds data."""
    section, k, ended = None, 0, False
    for k, line in enumerate(text.split("\n"), 1):
        words = line.split(None, 1)
        if not words or line[0] == "*" or (line[0] == "#" and _is_remark(line, section)):
            continue
        word, unindented = words[0].upper(), not line[0].isspace()
        if section == "ENDATA":
            # CPLEX once wrote the quadratic part as a second file, after the first.
            if not unindented or word not in _SECTIONS | _REFUSED or word in ("NAME", "ENDATA"):
                continue
            if word not in _QUADRATIC:
                raise FormatError(path, k, f"the section {word} comes after ENDATA")
        before_rows = section is None or section in _WITH_ARGUMENT
        argument = unindented and len(line.split()) == 2
        if word in _SECTIONS and (
            len(words) == 1
            or (word in _WITH_ARGUMENT and (before_rows or argument))
            or (word in ("QSECTION", "LAZYCONS") and argument)
        ):
            section, ended = word, word == "ENDATA"
            if len(words) > 1 and word != "LAZYCONS":
                yield k, "QROW" if word == "QSECTION" else section, words[1]
        elif section is None:
            raise FormatError(path, k, f"expected NAME or ROWS, found {line[:40]!r}")
        elif (
            section not in ("OBJSENSE", "OBJSENCE", "OBJNAME")
            and unindented
            and (len(words) == 1 or word in ("QCMATRIX", "CSECTION"))
        ):
            problem = f"the section {word[:40]} is not supported"
            raise FormatError(path, k, problem)
        elif not (words[0][0] == "*" and len(line.split()) == 1):
            yield k, section, line.rstrip()
    if not ended:
        raise FormatError(path, k, "it ends without ENDATA, so it may be cut short")


def _is_remark(line: str, section: str | None) -> bool:
    """Return whether a line that begins with # is a comment. A name may begin with it too."""
    named = section in ("COLUMNS", "RHS", "RANGES", *_QUADRATIC)
    return not (named and line.split()[0].strip("#") and re.search(r"\s[-+.]*\d\S*\s*$", line))


def _fixed_fields(line: str) -> list[str]:
    match = _FIXED.fullmatch(line.ljust(61))
    assert match is not None
    return [field for field in map(str.strip, match.groups()) if field]


class _MPSReader:
    def __init__(self, path: Source, relax: bool) -> None:
        self._path, self._relax, self.warnings = path, relax, list[str]()
        self._rows: dict[str, int] = {}
        self._kinds: list[str] = []
        self._columns: dict[str, int] = {}
        self._entries: list[tuple[int, int, float, int]] = []
        self._values = {key: dict[int, float]() for key in ("RHS", "RANGES", "lower", "upper")}
        self._sets: dict[str, str] = {}
        self._marked: set[int] = set()
        self._undeclared: list[str] = []
        self._in_integers = self._maximize = False
        self._objective: str | None = None
        self._squares, self._both_triangles = Triangle(), False
        self._line = 0

    def read(self, lines: list[Line], split: Callable[[str], list[str]]) -> LinearProgram:
        handlers = dict.fromkeys(_ROWS, self._row) | {
            "COLUMNS": self._column,
            "BOUNDS": self._bound,
        }
        try:
            for self._line, section, line in lines:
                if section in _HEADERS:
                    self._header(section, line.strip())
                    continue
                words = split(line)
                if "$" in line:
                    marks = (i for i, w in enumerate(words) if i > 1 and self._is_comment(w))
                    words = words[: next(marks, None)]
                if section in handlers:
                    handlers[section](words)
                elif section in _QUADRATIC:
                    self._quadratic(section, words)
                else:
                    self._sides(section, words)
            self._line = 0
            return self._program()
        except BadLine as error:
            raise FormatError(self._path, self._line, str(error)) from None

    def _is_comment(self, word: str) -> bool:
        return word[0] == "$" and word not in self._rows and word not in self._columns

    def _header(self, section: str, word: str) -> None:
        if section == "OBJNAME":
            self._objective = word
        elif section == "QROW":
            if word not in self._rows or self._rows[word] not in self._objective_rows():
                raise BadLine(f"{word[:40]!r} is not the objective, and only that may be quadratic")
        elif section != "NAME":
            if word.upper() not in _SENSES:
                raise BadLine(f"OBJSENSE must be MIN or MAX, found {word[:40]!r}")
            self._maximize = word.upper().startswith("MAX")

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise BadLine("a row needs a type, N, E, L or G, and a name")
        if words[1] in self._rows:
            raise BadLine(f"the row {words[1]!r} is declared twice")
        self._rows[words[1]] = len(self._kinds)
        self._kinds.append(words[0].upper())

    def _pairs(self, words: list[str], infinite: bool) -> Iterator[tuple[int, float]]:
        if len(words) not in (2, 4):
            raise BadLine("expected a name, and one or two pairs of a row and a number")
        for name, word in zip(words[::2], words[1::2], strict=True):
            if name not in self._rows:
                raise BadLine(f"the row {name[:40]!r} is not declared in ROWS")
            yield self._rows[name], number(word, infinite)

    def _column(self, words: list[str]) -> None:
        keyword = words[-2] if len(words) > 1 else ""
        if keyword.upper().strip("'\"") == "MARKER" and keyword not in self._rows:
            marker = words[-1].upper().strip("'\"")
            if marker not in ("INTORG", "INTEND"):
                raise BadLine(f"the marker {marker[:40]} is not supported")
            self._in_integers = marker == "INTORG"
            return
        column = self._columns.setdefault(words[0], len(self._columns))
        if self._in_integers:
            require_relaxed(words[0], self._relax)
            self._marked.add(column)
        for row, value in self._pairs(words[1:], False):
            self._entries.append((row, column, value, self._line))

    def _is_first_set(self, section: str, name: str) -> bool:
        if self._sets.setdefault(section, name) != name:
            self.warnings.append(f"{section} has several sets, and only the first is used")
        return self._sets[section] == name

    def _sides(self, section: str, words: list[str]) -> None:
        pairs = list(self._pairs(words[len(words) % 2 :], True))
        if len(words) % 2 == 0 or self._is_first_set(section, words[0]):
            for row, value in pairs:
                if self._values[section].setdefault(row, value) != value:
                    raise BadLine(f"{section} gives the row {list(self._rows)[row]!r} two values")

    def _bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        if kind in _BOUNDS_WITHOUT_VALUE:
            sides: tuple[float | None, float | None] = _BOUNDS_WITHOUT_VALUE[kind]
            if len(rest) == 3 or (
                len(rest) == 2 and rest[1] not in self._columns and rest[0] in self._columns
            ):
                number(rest.pop(), True)  # allowed, and of no meaning
        elif kind in ("LO", "UP", "FX", "LI", "UI"):
            value = number(rest.pop(), True) if rest else math.nan
            sides = (None if kind[0] == "U" else value, None if kind[0] == "L" else value)
        else:
            raise BadLine(f"the bound type {kind[:40]} is not supported")
        if len(rest) not in (1, 2):
            raise BadLine("expected a type, a set's name, a variable and a number")
        if sides[0] == math.inf or sides[1] == -math.inf:
            raise BadLine(f"the bound {kind} of {rest[-1]!r} is infinite on the wrong side")
        if len(rest) == 2 and not self._is_first_set("BOUNDS", rest[0]):
            return
        if kind in ("BV", "LI", "UI"):
            require_relaxed(rest[-1], self._relax)
        self._marked.discard(column := self._variable(rest[-1]))
        for key, side in zip(("lower", "upper"), sides, strict=True):
            if side is not None:
                self._values[key][column] = side

    def _variable(self, name: str) -> int:
        """Return a variable's number. Some writers leave one with no entries out of COLUMNS."""
        if name not in self._columns:
            self._undeclared.append(name)
        return self._columns.setdefault(name, len(self._columns))

    def _quadratic(self, section: str, words: list[str]) -> None:
        if len(words) not in (3, 5):
            raise BadLine("expected two variables and a number")
        self._both_triangles |= section == "QMATRIX"
        for name, word in zip(words[1::2], words[2::2], strict=True):
            value = number(word)
            self._squares.add(self._variable(words[0]), self._variable(name), value, self._line)

    def _objective_rows(self) -> list[int]:
        """Return the objective's row, in a list that is empty if there is none."""
        free = [row for row, kind in enumerate(self._kinds) if kind == "N"]
        if self._objective is None:
            return free[:1]
        if self._rows.get(self._objective) not in free:
            raise BadLine(f"OBJNAME names {self._objective[:40]!r}, which is not an N row")
        return [self._rows[self._objective]]

    def _dense(self, key: str, size: int, default: float) -> np.ndarray:
        values = np.full(size, default)
        values[list(self._values[key])] = list(self._values[key].values())
        return values

    def _matrix(self) -> coo_array:
        rows, columns, values, lines = np.reshape(self._entries, (-1, 4)).T
        places = rows.astype(int), columns.astype(int)
        repeats = np.ones(len(rows), bool)
        repeats[np.unique(places[0] * len(self._columns) + places[1], return_index=True)[1]] = False
        for i in np.flatnonzero(repeats)[:1]:
            self._line = int(lines[i])
            row, column = list(self._rows)[places[0][i]], list(self._columns)[places[1][i]]
            raise BadLine(f"{column!r} has two entries in the row {row!r}")
        return coo_array((values, places), (len(self._rows), len(self._columns)))

    def _program(self) -> LinearProgram:
        if not self._columns:
            raise BadLine("it has no variables")
        matrix, kinds, names = self._matrix().tocsr(), np.array(self._kinds), list(self._rows)
        (m, n), free = matrix.shape, np.array(self._objective_rows(), int)
        for (i, j), line in self._squares.lines.items() if self._both_triangles else ():
            if (j, i) not in self._squares.lines:
                self._line = line
                raise BadLine("QMATRIX needs this entry's mirror image: one triangle is a QUADOBJ")
        rhs, ranges = self._dense("RHS", m, 0.0), self._dense("RANGES", m, math.nan)
        widths = np.where(np.isnan(ranges), np.where(kinds == "E", 0, math.inf), np.abs(ranges))
        down = (kinds == "L") | ((kinds == "E") & (ranges < 0))
        with np.errstate(invalid="ignore"):
            other = np.where(np.isinf(widths), 0, rhs) + np.where(down, -widths, widths)
        low, high = np.where(down, other, rhs), np.where(down, rhs, other)
        kept = np.flatnonzero(kinds != "N")
        impossible = kept[(low[kept] == math.inf) | (high[kept] == -math.inf)]
        for row in [*impossible, *free[np.isinf(rhs[free])]]:
            raise BadLine(f"the row {names[row]!r} has an infinite right-hand side")
        lower, upper = self._dense("lower", n, 0.0), self._dense("upper", n, math.inf)
        upper[list(self._marked)] = 1
        for column in np.flatnonzero(upper < 0):
            if column not in self._values["lower"]:
                lower[column] = -math.inf
                self.warnings.append("a negative UP bound with no lower bound makes that -infinity")
        squared = {column for pair in self._squares.lines for column in pair}
        for name in [name for name in self._undeclared if self._columns[name] not in squared][:5]:
            self.warnings.append(f"{name[:40]!r} is not in COLUMNS, so it is a variable in no row")
        return LinearProgram(
            matrix[free].toarray().sum(0),
            matrix[kept],
            low[kept],
            high[kept],
            lower,
            upper,
            P=self._squares.matrix(n),
            constant=0.0 - rhs[free].sum(),
            maximize=self._maximize,
            row_names=[names[row] for row in kept],
            column_names=list(self._columns),
        )
