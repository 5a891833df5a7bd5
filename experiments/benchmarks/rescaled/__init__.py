"""Small problems with a planted answer, restated in other units.

A case is a function of a seed. It solves such a problem with the default tolerance, checks the
answer in the original units with code of its own, and returns an `Outcome`.
"""

from enum import StrEnum
from typing import Any

import numpy as np

DECADES = 12


class Outcome(StrEnum):
    solved = "solved"
    unsolved = "unsolved"
    false = "false status"


def units(rng: np.random.Generator, count: int) -> Any:
    """Return factors spread over `DECADES` around 1: half the time one for each entry, and
    otherwise one for all, or none, since large factors can also make a wrong test strict."""
    factors, draw = 10 ** rng.uniform(-DECADES / 2, DECADES / 2, count), rng.random()
    return factors if draw < 0.5 else np.full(count, factors[0] if draw < 0.8 else 1.0)


def outcome(status: str, expected: str, right: bool) -> Outcome:
    """Judge a status. `right` says whether the point or the certificate passed its check."""
    if status not in ("converged", "infeasible", "unbounded"):
        return Outcome.unsolved
    return Outcome.solved if status == expected and right else Outcome.false
