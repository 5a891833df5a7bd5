"""Linear and conic programs."""

from torchopt2.conic.cones import (
    PSD,
    Exponential,
    Free,
    Nonnegative,
    Power,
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
    "Exponential",
    "Free",
    "LinearProgram",
    "Nonnegative",
    "Power",
    "RotatedSecondOrder",
    "SecondOrder",
    "Zero",
    "packed",
    "unpacked",
]
