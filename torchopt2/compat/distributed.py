"""The minibatch step's state through torch.distributed.checkpoint.

That tool loads exactly the keys that a new optimizer's state has, and fails on one that the
checkpoint lacks, or when it loads a single file on one that only the checkpoint has. So a state
dict has the keys of format version 1 and no others. The tensors and numbers that later versions
added lie inside one of those, in a tuple, which the tool saves whole. None of them is sharded.

In a single file the tool does look into tuples, returns them as lists, and fills in only the keys
that it finds there. So the tuple has a placeholder for each key that is absent. In a flattened
state dict it looks for each key of the optimizer's groups. So the later options stay there as empty
dicts, which it otherwise passes over.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

Saved = dict[str, Any]
RESERVED = {"first_loss": 0.0, "loss": 0.0, "rate": 0.0}
"""The numbers of version 1 that today's steps do not write, and that a state must still have."""

_FIRST_STATE = {"step", "direction", "square_avg", "subgradient"}
_FIRST_MEMORY = {"measurements", "c", "Q", "G", "radius", "ratio", "slope_error", "model_step"}
_FIRST_MEMORY |= {"model_length", "reach", "mean_square", "cautious_until", *RESERVED}
_LATER_OPTIONS = ("metric", "initial_rate", "max_rate", "maximize", "state_dtype")
_ABSENT = "absent"


def folded(saved: Saved, later_keys: Iterable[str]) -> Saved:
    """Return a state dict that has the tuple, given the later keys of a parameter's state."""
    copy, states = _copied(saved)
    groups, absent = copy["param_groups"], dict.fromkeys(later_keys, _ABSENT)
    memory = groups[0]["memory"]
    if any("slopes" in state for state in states):  # they have replaced those of version 2
        memory.pop("slopes", None)
    added = {
        "groups": [{key: group[key] for key in _LATER_OPTIONS} for group in groups],
        "metric": _ABSENT,  # version 2 had it here
        "memory": {"boost": _ABSENT} | _moved_out(memory, _FIRST_MEMORY),
        "factors": [
            absent | _moved_out(state, _FIRST_STATE) if "direction" in state else absent
            for state in states
        ],
    }
    for group in groups:
        group.update({key: {} for key in _LATER_OPTIONS})
    memory["c"] = memory.get("c"), added  # only DRSOM has a use for it
    return copy


def unfolded(saved: Saved) -> Saved:
    """Undo `folded`, and leave any other state dict as it is."""
    if "c" not in (saved.get("param_groups") or [{}])[0].get("memory", {}):
        return saved
    copy, states = _copied(saved)
    groups = copy["param_groups"]
    for entries in (*groups, *states):
        for key in [key for key, value in entries.items() if isinstance(value, dict) and not value]:
            del entries[key]
    memory = groups[0]["memory"]
    if isinstance(memory["c"][1], dict):
        memory["c"], added = memory["c"][0], _present(memory["c"][1])
        memory.update(_present(added["memory"]))
        if memory["c"] is None:
            del memory["c"]
        options = [added] * len(groups) if "metric" in added else added["groups"]
        for group, later in zip(groups, options, strict=False):
            group.update({key: later[key] for key in _LATER_OPTIONS if key in later})
        for state, later in zip(states, added["factors"], strict=False):
            state.update(_present(later))
    return copy


def _moved_out(entries: Saved, kept: set[str]) -> Saved:
    return {key: entries.pop(key) for key in list(entries) if key not in kept}


def _present(entries: Saved) -> Saved:
    return {k: v for k, v in entries.items() if not (isinstance(v, str) and v == _ABSENT)}


def _copied(saved: Saved) -> tuple[Saved, list[Saved]]:
    """Return a copy that shares only the values, and its parameters' states in order."""
    groups = [dict(group) for group in saved["param_groups"]]
    groups[0]["memory"] = dict(groups[0]["memory"])
    states = {key: dict(state) for key, state in saved["state"].items()}
    ordered = [states.get(key, {}) for group in groups for key in group["params"]]
    return {**saved, "param_groups": groups, "state": states}, ordered
