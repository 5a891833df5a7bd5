"""Reading a problem file of any format."""

from __future__ import annotations

import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from torchopt2.core import checks
from torchopt2.formats.lp import is_lp, parse_lp
from torchopt2.formats.mps import parse_mps
from torchopt2.formats.sdpa import is_sdpa, parse_sdpa
from torchopt2.formats.text import FormatError, Source, decoded

_BY_START = {
    r"%%MatrixMarket": "a Matrix Market file, which `torchopt2 precondition` takes",
    r"[+-]?[\d.]+( +\d+:\S+)+\s*$": "a LIBSVM file, which read_libsvm takes",
    r"/\*|//|(?i:m(ax|in)\w*)\s*:[^;]*;": "in lp_solve's LP format, or a language like it",
    r"g\d+ +\d": "in AMPL's NL format",
    r"(#.*\n\s*)*VER\s+\d": "in the Conic Benchmark Format",
    r"<[?!\w]": "XML or HTML",
    r'[\[{]\s*["\[{]\s*["a-zA-Z]': "JSON",
}
_BY_SUFFIX = {
    ".gms": "a GAMS model",
    ".mod": "an AMPL or MathProg model",
    ".zpl": "a ZIMPL model",
    ".sif": "in the Standard Input Format",
    ".qplib": "in QPLIB's format",
    ".csv": "a table",
}


def read(path: Source, *, relax: bool = False, maximize: bool = False) -> Any:
    """Return the `LinearProgram` in an MPS, QPS or LP file, or the `ConicProblem` in an SDPA file.

    They are told apart by their contents, and may be compressed by gzip, bzip2, xz or zip.

    Args:
        relax: Read integer variables as continuous ones. Without it they are refused.
        maximize: Maximize whatever the file says. PuLP's MPS files leave the sense out.
    """
    (text, guessed), relax = decoded(path), checks.flag("relax", relax)
    if not text or text.isspace():
        raise FormatError(path, None, "it is empty")
    parse: Any = partial(parse_mps, maximize=checks.flag("maximize", maximize))
    parse = parse_sdpa if is_sdpa(text) else parse_lp if is_lp(text) else parse
    try:
        problem = parse(text, path, relax)
    except FormatError:
        if other := _other_format(text, path):
            message = (
                f"it is {other}. Models are read from MPS, QPS, CPLEX LP and sparse SDPA files"
            )
            raise FormatError(path, None, message) from None
        raise
    problem.maximize |= maximize
    names = (*getattr(problem, "row_names", ()), *getattr(problem, "column_names", ()))
    if guessed and (odd := next((name for name in names if not name.isascii()), None)):
        warnings.warn(
            f"{path}: it is not UTF-8, so names such as {odd!r} were read as Latin-1. "
            "Save it as UTF-8 if they look wrong",
            stacklevel=2,
        )
    return problem


def _other_format(text: str, path: Source) -> str | None:
    """Return what a file that could not be read seems to be, if that is none of our formats."""
    start = text[:4000].lstrip()
    formats = (name for pattern, name in _BY_START.items() if re.match(pattern, start, re.M))
    suffixes = (_BY_SUFFIX.get(suffix.lower()) for suffix in Path(path).suffixes)
    return next(formats, None) or next(filter(None, suffixes), None)
