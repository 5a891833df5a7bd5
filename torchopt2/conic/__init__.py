"""Linear and conic programs."""

from torchopt2.conic.cones import (
    PSD,
    Free,
    Nonnegative,
    RotatedSecondOrder,
    SecondOrder,
    Zero,
    packed,
    unpacked,
)
from torchopt2.conic.problem import ConicProblem, LinearProgram

__all__ = [
    "PSD",
    "ConicProblem",
    "Free",
    "LinearProgram",
    "Nonnegative",
    "RotatedSecondOrder",
    "SecondOrder",
    "Zero",
    "packed",
    "unpacked",
]
