"""Damaged files give a problem or a `FormatError`, and nothing else.

For a long run: python -m tests.formats.test_fuzz mps 600
"""

import gzip
import random
import re
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import pytest

import torchopt2 as to2
from tests.formats import test_lp, test_mps, test_sdpa
from torchopt2.formats.text import FormatError

SAMPLES = {
    "mps": [test_mps.FREE, test_mps.INTEGER, test_mps.SAME["spaces in names"]],
    "qps": list(test_lp.SECTIONS.values()),
    "lp": list(test_lp.DIALECTS.values()),
    "sdpa": [test_sdpa.CLEAN, test_sdpa.DRESSED],
}
NUMBERS = (
    "0 -0 -1 3 1.5 1e308 -1e308 1.7e308 1e999 1e-999 nan inf -inf 1e30 1D5 1_0 0x1 ٣ ² + - . e"
)
WORDS = (
    "'MARKER' 'INTORG' 'INTEND' OBJSENSE OBJNAME MAX RANGES BOUNDS ENDATA BV LI SC PL N * { = \" $"
)
MORE = "QUADOBJ QMATRIX QSECTION [ ] ^ / <= >= : -> free End st bounds \\"
TOKENS = [
    *NUMBERS.split(),
    *WORDS.split(),
    *MORE.split(),
    "",
    "\n",
    "\t",
    "\x0c",
    str(2**31),
    str(2**63),
    "9" * 5000,
]


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        pieces = re.split(rng.choice([r"(\s+)", r"(?<=\n)", ""]), text)
        i, j = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        match rng.randrange(5):
            case 0:
                del pieces[i : i + rng.choice([1, 1, 4, 1000])]
            case 1:
                pieces.insert(i, pieces[j])
            case 2:
                pieces[i], pieces[j] = pieces[j], pieces[i]
            case _:
                pieces[i] = rng.choice(TOKENS)
        text = "".join(pieces)
    raw = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "utf-32"]))
    raw = bytearray(gzip.compress(raw, mtime=0) if rng.random() < 0.05 else raw)
    if raw and rng.random() < 0.1:
        raw[rng.randrange(len(raw))] = rng.randrange(256)
    return raw


def outcome(kind, seed, path):
    rng = random.Random(seed)
    path.write_bytes(damaged(rng.choice(SAMPLES[kind]), rng))
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        try:
            problem = to2.read(path, relax=seed % 2 == 0)
        except FormatError:
            return "refused"
    assert problem.c.isfinite().all() and problem.A.shape[1] == len(problem.c)
    return "read"


@pytest.mark.parametrize("kind", SAMPLES)
def test_damaged_files(kind, tmp_path):
    assert {outcome(kind, seed, tmp_path / "file") for seed in range(1500)} == {"read", "refused"}


if __name__ == "__main__":
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        while time.process_time() < float(sys.argv[2]):
            try:
                counts[outcome(sys.argv[1], counts.total(), Path(folder) / "file")] += 1
            except Exception as error:
                if (key := f"{error!r:.70}") not in counts:
                    print(f"seed {counts.total()}: {key}", flush=True)
                counts[key] += 1
    print(counts)
