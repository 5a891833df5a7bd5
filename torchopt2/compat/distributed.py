"""Minibatch DRSOM's state through torch.distributed.checkpoint.

That tool loads exactly the keys that a new optimizer's state has, and fails on one that the
checkpoint lacks. So a new optimizer shows it only the keys of format version 1, which every
checkpoint has. All that later versions added is also stored inside one of those, in a tuple,
which the tool saves whole.
"""

from __future__ import annotations

from typing import Any

Saved = dict[str, Any]
_FIRST_STATE = {"step", "direction", "square_avg"}
_FIRST_MEMORY = {"measurements", "c", "Q", "G", "first_loss", "loss", "radius", "ratio"}
_FIRST_MEMORY |= {"slope_error", "model_step", "model_length", "rate", "reach", "mean_square"}
_FIRST_MEMORY |= {"cautious_until"}


def hide_metric(groups: list[Saved], defaults: Saved) -> None:
    """Take this option, which version 1 lacks, out of the groups of a new optimizer. The tool
    looks for each of their keys in a flattened state dict."""
    for group in groups:
        defaults["metric"] = group.pop("metric", defaults["metric"])


def show_metric(groups: list[Saved], defaults: Saved) -> None:
    """Undo `hide_metric`."""
    for group in groups:
        if group["variant"] == "averaged" and "metric" not in group:
            group["metric"] = defaults["metric"]


def folded(saved: Saved, defaults: Saved) -> Saved:
    """Return a state dict that has the tuple. After `hide_metric` it has no other later key."""
    copy, states = _copied(saved)
    options = copy["param_groups"][0]
    memory = options["memory"]
    added = {
        "metric": options.get("metric", defaults.get("metric")),
        "memory": {key: memory[key] for key in memory if key not in _FIRST_MEMORY},
        "factors": [{k: state[k] for k in state if k not in _FIRST_STATE} for state in states],
    }
    if "metric" not in options:
        options["memory"] = memory = {key: memory[key] for key in memory if key in _FIRST_MEMORY}
    memory["c"] = memory["c"], added
    return copy


def unfolded(saved: Saved) -> Saved:
    """Undo `folded`, and leave any other state dict as it is."""
    memory = (saved.get("param_groups") or [{}])[0].get("memory", {})
    if not isinstance(memory.get("c"), tuple):
        return saved
    copy, states = _copied(saved)
    options = copy["param_groups"][0]
    options["memory"]["c"], added = memory["c"]
    if "metric" not in options:
        options["memory"].update(added["memory"])
        show_metric(copy["param_groups"], added)
        for state, factors in zip(states, added["factors"], strict=False):
            state.update(factors)
    return copy


def _copied(saved: Saved) -> tuple[Saved, list[Saved]]:
    """Return a copy that shares only the values, and its parameters' states in order."""
    groups = [dict(group) for group in saved["param_groups"]]
    groups[0]["memory"] = dict(groups[0]["memory"])
    states = {key: dict(state) for key, state in saved["state"].items()}
    ordered = [states.get(key, {}) for group in groups for key in group["params"]]
    return {**saved, "param_groups": groups, "state": states}, ordered
