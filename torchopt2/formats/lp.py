"""CPLEX's LP format, with a quadratic objective, as PuLP, HiGHS, Gurobi and Pyomo also write it."""

from __future__ import annotations

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import count, groupby
from typing import NamedTuple

import numpy as np

from torchopt2.conic.problem import LinearProgram
from torchopt2.formats.fields import BadLine, number, require_relaxed, sparse
from torchopt2.formats.text import FormatError, Source

_SENSE = r"(?:min|max)(?:imi[sz]e|imum)?"
_SECTIONS = {
    "objective": _SENSE,
    "rows": r"subject\s+to|such\s+that|s\.?t\.?|lazy\s+constraints",
    "bounds": "bounds?",
    "integers": "gen(?:erals?)?|int(?:egers?)?",
    "binaries": "bin(?:ary|aries)?",
    "refused": r"semi(?:s|-continuous)?|sos|user\s+cuts|pwlobj|gen(?:eral)?\s+constr(?:aint)?s?",
    "end": "end",
}
_ANY = "|".join(f"(?P<{name}>{pattern})" for name, pattern in _SECTIONS.items())
_SECTION = re.compile(rf"\s*(?:{_ANY})(?:\s*:?\s*$|\s+(?![\s:<>=]|free\b))", re.I)
_TOKEN = re.compile(
    r"""(?P<label>[^\s:<>=]{1,255})\s*:
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?:,\d+)?)
    |(?P<compare>[<>]=?|=[<>=]?)
    |(?P<sign>[+-])(?!>)
    |(?P<name>[^\s+\-*^:<>=\[\]/](?:[^\s+\-*^:<>=\[\]]|\[[^\s\]]{0,255}\])*)
    |(?P<mark>->|\S)""",
    re.X,
)
_SPACED_TOKEN = re.compile(_TOKEN.pattern.replace(r"(?:,\d+)?)", r"(?![^\s\]*^]))"), re.X)
"""In this a word such as 5X is a name, and not 5 times X."""
_COMMENT = re.compile(r"\\\*.*?\*\\|\\.*")
Terms = dict[int, float]


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def is_lp(text: str) -> bool:
    """Return whether the text begins with the sense of an objective, or with constraints."""
    first = re.search(r"^[ \t]*[^\s\\].*", text, re.M)
    match = first and _SECTION.match(_COMMENT.sub(" ", first[0]))
    return bool(match and match.lastgroup in ("objective", "rows"))


def parse_lp(text: str, path: Source, relax: bool) -> LinearProgram:
    """Return the program in `text`, which came from `path`. `relax` admits integer variables."""
    readings = [_tokens(text, _TOKEN)]
    if text.startswith("\\ File written by HiGHS"):
        readings.append(_with_numbers_as_names(_tokens(text, _SPACED_TOKEN)))
    errors = []
    for tokens in readings:
        reader = _LPReader(tokens, relax)
        try:
            problem = reader.read()
        except BadLine as error:
            errors.append(FormatError(path, reader.line, str(error)))
            continue
        for message in reader.warnings:
            warnings.warn(f"{path}: {message}", stacklevel=3)
        return problem
    raise errors[-1]


def _with_numbers_as_names(tokens: Iterator[_Token]) -> Iterator[_Token]:
    """Yield the tokens of a file from HiGHS, which writes even a name that is a number as it is.

    In a sum every name follows a coefficient. In a bound it is the word that is known as a name.
    """
    section, names, is_due = "", set(), False
    for _, group in groupby(tokens, lambda token: token.line):
        line = list(group)
        section = line[0].kind if line[0].kind in _SECTIONS else section
        known = [token for token in line if token.text in names]
        if section == "bounds" and (sides := sum(token.kind == "compare" for token in line)):
            middle = line[[token.kind for token in line].index("compare") + 1]
            if sides == 2 or any(token.text == "=" for token in line):
                known = [middle if sides == 2 else line[0]]
            elif line[0].kind == "sign" or any(token.kind == "name" for token in known):
                known = [middle] if line[0].kind == "sign" else []
            elif len(known) > 1:
                raise BadLine("both sides of the next bound are names: let HiGHS write MPS instead")
        for token in line:
            in_sum = section in ("objective", "rows")
            if token.kind == "number" and (is_due if in_sum else any(token is t for t in known)):
                token = token._replace(kind="name")
            is_due = token.kind == "number"
            if token.kind == "name" and in_sum:
                names.add(token.text)
            yield token


def _tokens(text: str, pattern: re.Pattern[str]) -> Iterator[_Token]:
    """Yield the tokens. A variable may be called `min` or `st`, so a section's name counts as such
    only alone on its line, or where that section is due."""
    due, k = {"objective", "rows"}, 0
    for k, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub(" ", line) if "\\" in line else line
        if match := _SECTION.match(line):
            kind, rest = str(match.lastgroup), line[match.end() :]
            alone = not rest and (":" not in line or kind in due)
            if alone or kind in due or (len(due) == 0 and kind != "end" and not line[0].isspace()):
                yield _Token(kind, match[kind], k)
                line, due = rest, {"rows"} if kind == "objective" else set()
        for token in pattern.finditer(line):
            yield _Token(str(token.lastgroup), token[str(token.lastgroup)], k)
    yield _Token("nothing", "the end of the file", k)


class _LPReader:
    def __init__(self, tokens: Iterator[_Token], relax: bool) -> None:
        self._tokens, self._relax, self.line, self.warnings = tokens, relax, 0, list[str]()
        self._next = next(self._tokens)
        self._columns: dict[str, int] = {}
        self._rows: list[tuple[str | None, float, float]] = []
        self._labels: set[str] = set()
        self._entries: dict[tuple[int, int], float] = {}
        self._squares: dict[tuple[int, int], float] = defaultdict(float)
        self._lower: Terms = {}
        self._upper: Terms = {}
        self._binaries: list[int] = []

    def read(self) -> LinearProgram:
        maximize, costs, constant = False, Terms(), 0.0
        if sense := self._take("objective"):
            self._take("label")
            maximize, (costs, constant) = sense.lower().startswith("max"), self._sum(objective=True)
        readers = {"rows": self._row, "bounds": self._bound, "refused": self._refuse}
        readers |= {"integers": self._integer, "binaries": lambda: self._integer(binary=True)}
        while not self._take("end"):
            if (kind := self._next.kind) == "nothing":
                raise BadLine("it ends without End, so it may be cut short")
            self._section = self._expect(kind if kind in readers else "rows", "+, - or a section")
            while self._next.kind not in (*_SECTIONS, "nothing"):
                readers[kind]()
        self._expect("nothing", "nothing after End")
        self.line = 0
        return self._program(costs, constant, maximize)

    def _take(self, kind: str, text: str | None = None) -> str | None:
        """Return the next token's text and pass it, if it is of this kind."""
        token = self._next
        if token.kind != kind or (text is not None and token.text.lower() != text):
            return None
        self.line, self._next = token.line, next(self._tokens, token)
        return token.text

    def _expect(self, kind: str, what: str, text: str | None = None) -> str:
        if (token := self._take(kind, text)) is None:
            self.line = self._next.line
            if self._next.text == "->":
                raise BadLine("indicator constraints are not supported")
            raise BadLine(f"expected {what}, found {self._next.text[:40]!r}")
        return token

    def _variable(self) -> int:
        return self._columns.setdefault(self._expect("name", "a variable"), len(self._columns))

    def _sign(self) -> float:
        sign = 1.0
        while word := self._take("sign"):
            sign = -sign if word == "-" else sign
        return sign

    def _is_infinity(self) -> bool:
        return self._next.kind == "name" and self._next.text.lower() in ("inf", "infinity")

    def _side(self) -> float:
        sign = self._sign()
        return sign * number(
            self._expect("name" if self._is_infinity() else "number", "a number"), True
        )

    def _compare(self) -> str:
        return self._expect("compare", "+, -, <=, = or >=").strip("=") or "="

    def _sum(self, objective: bool = False) -> tuple[Terms, float]:
        """Return the coefficients and the constant of a sum. Its squares go to the objective."""
        terms: Terms = defaultdict(float)
        constant, first = 0.0, True
        while self._next.kind == "sign" or (
            first and self._next.kind in ("number", "name", "mark")
        ):
            sign, first = self._sign(), False
            if self._take("mark", "["):
                if not objective:
                    raise BadLine("quadratic constraints are not supported")
                self._quadratic(sign)
            elif not objective and self._is_infinity():
                constant += sign * self._side()
            elif (factor := self._take("number")) and self._next.kind != "name":
                constant += sign * number(factor)
            else:
                terms[self._variable()] += sign * number(factor or "1")
        return terms, constant

    def _quadratic(self, outer: float) -> None:
        terms: list[tuple[int, int, float]] = []
        while not self._take("mark", "]"):
            if terms and self._next.kind != "sign":
                self._expect("sign", "+, - or ]")
            factor, i = self._sign() * number(self._take("number") or "1"), self._variable()
            if square := self._take("mark", "^"):
                self._expect("number", "the power 2", "2")
            else:
                self._expect("mark", "^ or *", "*")
            terms.append((i, i if square else self._variable(), factor))
        if halved := self._take("mark", "/"):
            self._expect("number", "2 after the slash", "2")
        for i, j, factor in terms:
            for place in ((i, j), (j, i)):
                self._squares[place] += outer * factor / (2 if halved else 1)

    def _row(self) -> None:
        if label := self._take("label"):
            if label in self._labels:
                raise BadLine(f"the row {label[:40]!r} is declared twice")
            self._labels.add(label)
        (terms, constant), sense, begun = self._sum(), self._compare(), self.line
        if terms:
            sides = [(sense, self._side() - constant)]
        else:  # a range, or a row without variables
            left, (terms, constant) = constant, self._sum()
            sides = [(_MIRRORED[sense], left - constant)]
            if self._next.kind == "compare":
                sides.append((self._compare(), self._side() - constant))
        if self._next.line == self.line >= begun and self._next.kind not in ("label", "nothing"):
            self._expect("label", "a number alone on the right-hand side")
        low, high = _interval(sides)
        self._entries.update({(len(self._rows), j): value for j, value in terms.items()})
        self._rows.append(
            (label, -math.inf if low is None else low, math.inf if high is None else high)
        )

    def _bound(self) -> None:
        sides = []
        if self._next.kind != "name" or self._is_infinity():
            value = self._side()
            sides.append((_MIRRORED[self._compare()], value))
        column = self._variable()
        if not sides and self._take("name", "free"):
            sides = [(">", -math.inf), ("<", math.inf)]
        elif not sides or self._next.kind == "compare":
            sides.append((self._compare(), self._side()))
        for bounds, side in zip((self._lower, self._upper), _interval(sides), strict=True):
            if side is not None:
                bounds[column] = side

    def _integer(self, binary: bool = False) -> None:
        name, column = self._next.text, self._variable()
        require_relaxed(name, self._relax)
        self._binaries += [column] * binary

    def _refuse(self) -> None:
        raise BadLine(f"the section {self._section} is not supported")

    def _check_names(self, used: set[int]) -> None:
        """Point out what the format allows, but is more likely a slip."""
        if unused := [name for name, j in self._columns.items() if j not in used]:
            more = f" and {len(unused) - 1:,} more" * (len(unused) > 1)
            self.warnings.append(
                f"{unused[0][:40]!r}{more}: a bound or a type is given for a name that is in no "
                "constraint and not in the objective. It is a new variable, so check its spelling"
            )
        for name in (name for name in self._columns if "/" in name):
            above, _, below = name.rpartition("/")
            is_number = re.fullmatch(r"[\d.]*", below)
            note = (
                f"{name[:40]!r} is one name, since the format has no division: write 0.5 x for x/2"
            )
            if above in self._columns and (is_number or below in self._columns):
                raise BadLine(note)
            if is_number:
                self.warnings.append(note)
                break

    def _program(self, costs: Terms, constant: float, maximize: bool) -> LinearProgram:
        if not (n := len(self._columns)):
            raise BadLine("it has no variables")
        sums = [constant, *costs.values(), *self._entries.values(), *self._squares.values()]
        if not np.isfinite(sums).all():
            raise BadLine("a sum of coefficients is not finite")
        self._check_names({*costs, *(j for _, j in (*self._entries, *self._squares))})
        c, lower, upper = np.zeros(n), np.zeros(n), np.full(n, math.inf)
        for vector, given in ((c, costs), (lower, self._lower), (upper, self._upper)):
            vector[list(given)] = list(given.values())
        lower[self._binaries] = lower[self._binaries].clip(min=0)
        upper[self._binaries] = upper[self._binaries].clip(max=1)
        names = [
            label or next(name for k in count() if (name := f"R{i}" + "_" * k) not in self._labels)
            for i, (label, _, _) in enumerate(self._rows, 1)
        ]
        return LinearProgram(
            c,
            sparse(self._entries, (len(names), n)),
            [low for _, low, _ in self._rows],
            [high for _, _, high in self._rows],
            lower,
            upper,
            P=sparse(self._squares, (n, n)),
            constant=constant,
            maximize=maximize,
            row_names=names,
            column_names=list(self._columns),
        )


_MIRRORED = {"<": ">", ">": "<", "=": "="}


def _interval(sides: list[tuple[str, float]]) -> tuple[float | None, float | None]:
    """Return the lower and the upper bound that one or two comparisons give, or None for none."""
    lows, highs = ([value for sense, value in sides if sense != other] for other in "<>")
    if len(lows) > 1 or len(highs) > 1:
        raise BadLine("the two comparisons must point the same way")
    if not all(low < math.inf for low in lows) or not all(high > -math.inf for high in highs):
        raise BadLine("a bound is infinite on the wrong side")
    return (lows[0] if lows else None), (highs[0] if highs else None)
