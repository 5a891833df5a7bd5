"""The cones, one in each file, and their product."""

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.exponential import Exponential
from torchopt2.conic.cones.nonnegative import Free, Nonnegative, Zero
from torchopt2.conic.cones.power import Power
from torchopt2.conic.cones.second_order import RotatedSecondOrder, SecondOrder
from torchopt2.conic.cones.semidefinite import PSD, packed, unpacked

__all__ = [
    "PSD",
    "Cone",
    "Exponential",
    "Free",
    "Nonnegative",
    "Power",
    "RotatedSecondOrder",
    "SecondOrder",
    "Zero",
    "packed",
    "unpacked",
]
