"""The measurements behind docs/benchmarks/, in one folder for each family of problems."""

from pathlib import Path

FAMILIES = (
    "networks",
    "smooth",
    "constrained",
    "composite",
    "conic",
    "batches",
    "nonlinear",
    "sparse",
    "physics",
)

# A benchmark runs as `python -m experiments.benchmarks.NAME`, whichever family holds it.
__path__.extend(str(Path(__file__).with_name(family)) for family in FAMILIES)
