"""The built-in step-size schedules. Steps are counted from 1."""

import math

_WARMUP_STEPS = 100
_HOLD = 0.4
_HALF_LIFE = 100
_AVERAGED_HALF_LIFE = 200


def warmup_steps(total_steps: int | None) -> int:
    """Return the warmup's length. Adam's moments need 100 steps, which a short run cannot spare."""
    return _WARMUP_STEPS if total_steps is None else min(_WARMUP_STEPS, total_steps // 5)


def decay(step: int, total_steps: int | None, averaged: bool = False) -> float:
    """Return a factor that holds, then falls linearly to the end, or as 1/√step with no end.

    With no end it falls later if the iterates are `averaged`, which takes out most of their noise.
    """
    if total_steps is None:
        return 1 / math.sqrt(1 + step / (_AVERAGED_HALF_LIFE if averaged else _HALF_LIFE))
    remaining = max(1, total_steps - step + 1) / total_steps
    return min(1.0, remaining / (1 - _HOLD))
