"""The minibatch step's state through torch.distributed.checkpoint.

That tool loads exactly the keys that a new optimizer's state has, and fails on one that the
checkpoint lacks, or when it loads a single file on one that only the checkpoint has. So a state
dict has the keys of format version 1 and no others. The tensors and numbers that later versions
added lie inside one of those, in a tuple, which the tool saves whole. None of them is sharded.

In a single file the tool does look into tuples, returns them as lists, and fills in only the keys
that it finds there. So a new optimizer's tuple has a placeholder for each.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

Saved = dict[str, Any]
RESERVED = {"first_loss": 0.0, "loss": 0.0, "rate": 0.0}
"""The numbers of version 1 that today's steps do not write, and that a state must still have."""

_FIRST_STATE = {"step", "direction", "square_avg"}
_FIRST_MEMORY = {"measurements", "c", "Q", "G", "radius", "ratio", "slope_error", "model_step"}
_FIRST_MEMORY |= {"model_length", "reach", "mean_square", "cautious_until", *RESERVED}
_LATER_OPTIONS = ("metric", "initial_rate", "max_rate", "maximize", "state_dtype")
_ABSENT = "absent"


def hide_options(groups: list[Saved]) -> list[Saved]:
    """Take the options that version 1 lacks out of the groups, and return them. A new optimizer's
    own groups must lose them too, since the tool looks for their keys in a flattened state dict."""
    return [{key: group.pop(key) for key in _LATER_OPTIONS} for group in groups]


def folded(saved: Saved, hidden: list[Saved] | None, later_keys: Iterable[str]) -> Saved:
    """Return a state dict that has the tuple.

    Args:
        hidden: What `hide_options` returned, if the optimizer is new.
        later_keys: The keys that a parameter's state may have and version 1 lacks.
    """
    copy, states = _copied(saved)
    groups = copy["param_groups"]
    memory = groups[0]["memory"]
    if any("slopes" in state for state in states):  # they have replaced those of version 2
        memory.pop("slopes", None)
    added: Saved = {
        "groups": hidden or hide_options(groups),
        "memory": _moved_out(memory, _FIRST_MEMORY),
        "factors": [_moved_out(state, _FIRST_STATE) for state in states],
    }
    if hidden:
        added["factors"] = [dict.fromkeys(later_keys, _ABSENT) for _ in states]
        added.update(metric=_ABSENT, memory={"boost": _ABSENT})  # of version 2
    memory["c"] = memory["c"], added
    return copy


def unfolded(saved: Saved) -> Saved:
    """Undo `folded`, and leave any other state dict as it is."""
    carrier = (saved.get("param_groups") or [{}])[0].get("memory", {}).get("c")
    if not carrier or not isinstance(carrier[1], dict):
        return saved
    copy, states = _copied(saved)
    groups = copy["param_groups"]
    memory = groups[0]["memory"]
    memory["c"], added = carrier[0], _present(carrier[1])
    if "metric" not in groups[0]:
        memory.update(_present(added.get("memory", {})))
        options = [added] * len(groups) if "metric" in added else added["groups"]
        for group, later in zip(groups, options, strict=True):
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
