"""DRSOM's saved state: from format version 1 to 2, and through torch.distributed.checkpoint.

That tool loads exactly the keys that a new optimizer's state has, and fails on one that the
checkpoint lacks. So for it, all that version 2 added is folded into one value that version 1 has.
Checkpoints of both versions then fit the same template.
"""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.optim.drsom.kronecker import KEYS
from torchopt2.optim.drsom.memory import Memory

Saved = dict[str, Any]
_ADDED = ("boost", "trend", "classic")
_FACTORS = [key for keys in KEYS.values() for key in keys]


def from_version_1(saved: Saved) -> Saved:
    """Let a run go on as it began: in the diagonal metric, and with the classic step."""
    options = saved["param_groups"][0]
    if "memory" in options:
        options["memory"] = vars(Memory(**options["memory"] | {"classic": options["step"] > 0}))
        for group in saved["param_groups"]:
            group["metric"] = "diagonal"
    return saved


def folded(saved: Saved) -> Saved:
    """Return a state dict with only the keys of version 1."""
    copy, keys = _copied(saved)
    groups, states = copy["param_groups"], copy["state"]
    memory = groups[0]["memory"]
    added = {
        "metric": groups[0]["metric"],
        "memory": {key: memory.pop(key) for key in _ADDED},
        "factors": [
            {name: states[key].pop(name).cpu() for name in _FACTORS if name in states.get(key, ())}
            for key in keys
        ],
    }
    for group in groups:
        del group["metric"]
    memory["c"] = memory["c"], added  # the tool saves a tuple whole
    return copy


def unfolded(saved: Saved) -> Saved:
    """Undo `folded`, and leave any other state dict as it is."""
    memory = (saved.get("param_groups") or [{}])[0].get("memory", {})
    if not isinstance(memory.get("c"), tuple):
        return saved
    copy, keys = _copied(saved)
    memory = copy["param_groups"][0]["memory"]
    memory["c"], added = memory["c"]
    memory.update(added["memory"])
    for group in copy["param_groups"]:
        group["metric"] = added["metric"]
    for key, factors in zip(keys, added["factors"], strict=False):
        copy["state"].get(key, {}).update(factors)
    return copy


def split_factors(param: Tensor, state: Saved) -> tuple[Saved, Saved]:
    """Return a parameter's saved state without the Kronecker metric's matrices, and those."""
    rest = {key: value for key, value in state.items() if key not in _FACTORS}
    factors = {key: state[key] for key in _FACTORS if isinstance(state.get(key), Tensor)}
    sizes = {math.prod(part) for part in (param.shape[:1], param.shape[1:], param.shape[2:])}
    for key, value in factors.items():
        if value.shape not in [(size, size) for size in sizes]:
            raise ValueError(
                f"state_dict has {key} of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}: it belongs to another model"
            )
    if factors and is_sharded(param):  # its squares belong to the bases, and so begin anew
        return rest | {"step": 0}, {}
    return rest, factors


def _copied(saved: Saved) -> tuple[Saved, list[Any]]:
    """Return a copy that shares only the values, and the parameters' keys in order."""
    groups = [dict(group) for group in saved["param_groups"]]
    groups[0]["memory"] = dict(groups[0]["memory"])
    states = {key: dict(state) for key, state in saved["state"].items()}
    keys = [key for group in groups for key in group["params"]]
    return {**saved, "param_groups": groups, "state": states}, keys
