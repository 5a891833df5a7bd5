"""One door for the problem files."""

from __future__ import annotations

from torchopt2.conic.problem import LinearProgram
from torchopt2.core import checks
from torchopt2.formats.mps import parse_mps
from torchopt2.formats.text import Source, read_text


def read(path: Source, *, relax: bool = False) -> LinearProgram:
    """The problem in an MPS file, which may be compressed by gzip, bzip2 or xz.

    Args:
        relax: Read integer variables as continuous ones. Without it they are refused.
    """
    return parse_mps(read_text(path), path, checks.flag("relax", relax))
