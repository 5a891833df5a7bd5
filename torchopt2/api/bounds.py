"""The ways in which people write bounds: (lower, upper), a pair for each variable, or SciPy's
class."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchopt2.core import masks
from torchopt2.core.layout import Layout


def lower_and_upper(bounds: Any, layout: Layout, fitting: bool = False) -> Any:
    """Return bounds as (lower, upper), which `Bounds.of` goes on to check.

    With two variables, four numbers can be read either way. As SciPy has it, they are (lower,
    upper) for `fitting`. Otherwise lists are that too, and tuples are pairs.
    """
    masks.refuse("bounds", bounds)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(_shaped(side, layout) for side in (bounds.lb, bounds.ub))
    table = _table(bounds) if layout.single else None
    if table is None:
        if not fitting and layout.single and layout.size == 2 and _are_two_arrays(bounds):
            _warn_if_both_fit(_readings(np.array(bounds, float)), "sides", stacklevel=4)
        if isinstance(bounds, Tensor | np.ndarray) and bounds.ndim and len(bounds) == 2:
            return tuple(bounds)
        if layout.single and isinstance(bounds, list | tuple) and len(bounds) == 2:
            return _filled(bounds)
        return bounds
    candidates = _readings(table, layout.size)
    if not candidates:
        raise ValueError(
            f"bounds must be (lower, upper), or a pair for each of the {layout.size} variables, "
            f"got {len(table)} entries"
        )
    name = (
        _chosen(bounds, candidates, None in table, fitting)
        if len(candidates) == 2
        else next(iter(candidates))
    )
    return tuple(_shaped(side, layout) for side in candidates[name])


def _are_two_arrays(bounds: Any) -> bool:
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
    has_array = is_pair and any(isinstance(side, np.ndarray) for side in bounds)
    return has_array and all(not isinstance(s, Tensor) and np.shape(s) == (2,) for s in bounds)


def _readings(table: Any, size: int = 2) -> dict[str, Any]:
    """Return (lower, upper) for each way in which a table fits. One pair stands for all."""
    readings = {"sides": table} if len(table) == 2 else {}
    readings |= {"pairs": table.T} if table.shape in ((size, 2), (1, 2)) else {}
    return {name: np.array(_filled(sides), float) for name, sides in readings.items()}


def _filled(sides: Any) -> tuple[Any, ...]:
    """Return (lower, upper) with infinities for the Nones in their lists."""

    def filled(side: Any, absent: float) -> Any:
        listed = isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.object_
        return [absent if entry is None else entry for entry in side] if listed else side

    return tuple(map(filled, sides, (-math.inf, math.inf)))


def _chosen(bounds: Any, candidates: dict[str, Any], open_ended: bool, fitting: bool) -> str:
    listed = isinstance(bounds, list)
    inner = {type(entry) for entry in bounds} if isinstance(bounds, list | tuple) else {tuple}
    if listed and inner == {tuple}:
        if fitting and not open_ended and np.less(*candidates["sides"]).all():  # SciPy's reading
            _warn_if_both_fit(candidates, "pairs", stacklevel=5)
        return "pairs"
    sides = (fitting and not listed) or (inner == {list} and not open_ended)
    name, other = ("sides", "pairs") if sides else ("pairs", "sides")
    if _is_plausible(candidates[other]) and not np.less_equal(*candidates[name]).all():
        return name if sides and not listed else other
    if not (open_ended or (fitting and not listed)):
        _warn_if_both_fit(candidates, name, stacklevel=5)
    return name


def _is_plausible(sides: Any) -> bool:
    """A reading that fixes all variables is never what was meant."""
    return bool(np.less_equal(*sides).all() and np.less(*sides).any())


def _warn_if_both_fit(candidates: dict[str, Any], name: str, stacklevel: int) -> None:
    other = "pairs" if name == "sides" else "sides"
    if not _is_plausible(candidates[other]) or np.array_equal(*candidates.values()):
        return
    ranges = {
        key: " and ".join(f"[{a:g}, {b:g}]" for a, b in sides.T)
        for key, sides in candidates.items()
    }
    forms = {"sides": "(lower, upper)", "pairs": "a pair for each variable"}
    warnings.warn(
        f"bounds are read as {forms[name]}, which puts the variables in {ranges[name]}. As "
        f"{forms[other]} they would be in {ranges[other]}. To be explicit, pass "
        "scipy.optimize.Bounds(lower, upper), or two tensors (lower, upper)",
        UserWarning,
        stacklevel=stacklevel + 1,
    )


def _table(bounds: Any) -> Any:
    """Return lists or tuples of numbers, or one matrix, as an array of objects."""
    if isinstance(bounds, Tensor | np.ndarray):
        bounds = bounds.tolist()
    elif isinstance(bounds, list | tuple) and len(bounds) != 2:
        bounds = [
            entry.tolist() if isinstance(entry, Tensor | np.ndarray) else entry for entry in bounds
        ]
    if not (
        isinstance(bounds, list | tuple)
        and bounds
        and all(isinstance(entry, list | tuple) for entry in bounds)
    ):
        return None
    numbers = all(v is None or (isinstance(v, Real) and v == v) for entry in bounds for v in entry)
    return np.array(bounds, object) if numbers and len(set(map(len, bounds))) == 1 else None


def _shaped(side: Any, layout: Layout) -> Any:
    """Give a flat side the shape of the variables, where it has an entry for each."""
    side = np.array(side, float)
    if side.size == 1:
        return float(side.item())
    return side.reshape(layout.shapes[0]) if layout.single and side.size == layout.size else side
