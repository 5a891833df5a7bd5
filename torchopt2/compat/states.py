"""The migrations of optimizer states.

Each takes a dict with "state" and "param_groups", of a state dict or of a pickle, and returns it in
the next format version. It may change the dicts in those, but no tensor.
"""

from __future__ import annotations

from typing import Any

from torchopt2.compat.versions import Migrations

Saved = dict[str, Any]

_PAIRS = {"small": "pair_products", "count": "pair_count", "scale": "pair_scale"}
_CONSTRAINED = {
    "constraints": "blocks",
    "counted": "iterations",
    "idle": "unproductive",
    "kept.nit": "kept.iteration",
    "kept.units.constraints": "kept.constraint_units",
    "kept.units.objective": "kept.objective_unit",
    "kept.units.rescalings": "kept.rescalings",
    "kept.units.row_scales": "kept.row_scales",
    "kept.units.variables": "kept.variable_units",
    "least": "least_violation",
    "progress": "relative_decrease",
    "record": "least_residual",
    "test.counted": "test.iterations",
    "test.idle": "test.unproductive",
    "test.least": "test.least_residual",
    "test.lowest": "test.lowest_value",
    "test.steepest": "test.largest_residual",
    "test.target": "test.next_test",
}
_AUGMENTED_LAGRANGIAN = {
    "best": "accepted_residual",
    "entered": "entry_violation",
    "infeasibility": "accepted_infeasibility",
    "least_slope": "least_gradient_norm",
    "slope": "gradient_norm",
    "slow": "slow_updates",
}
_SQP = {
    "curved": "met_wolfe",
    "expected": "expected_change",
    "lowest": "lowest_merit",
    "sampled": "sampled_norm",
    "short": "short_steps",
    "slope": "previous_gradient",
    "stiffness": "fold_stiffness",
    "weights": "previous_weights",
    "x": "previous_x",
}
_MINIBATCH_SQP = {"constraints": "blocks", "sizes": "gradient_norms", "spread": "value_squares"}
_PROXIMAL = {
    "count": "momentum_age",
    "effort": "expected_products",
    "previous": "previous_x",
    "values": "recent_values",
}
_S4N = {
    "anchored": "whole_objective",
    "bend": "expected_curvature",
    "expected": "expected_change",
    "index": "working_set",
    "newton": "took_newton_step",
    "noise": "batch_variance",
    "predicted": "expected_rise",
    "stir": "allowed_variance",
    "stirred": "added_noise",
    "value": "exact_value",
    "x": "previous_x",
}
_SLOPES = {"fall": "reduction", "largest_fall": "largest_reduction"}


def _renamed(entries: Saved, names: dict[str, str]) -> Saved:
    return {names.get(key, key): value for key, value in entries.items()}


def _with_keys(saved: Saved, names: dict[str, str]) -> Saved:
    for key, state in saved["state"].items():
        saved["state"][key] = _renamed(state, names)
    return saved


def _lbfgs(saved: Saved) -> Saved:
    return _with_keys(saved, _PAIRS)


def _augmented_lagrangian(saved: Saved) -> Saved:
    return _with_keys(saved, _CONSTRAINED | _AUGMENTED_LAGRANGIAN)


def _sqp(saved: Saved) -> Saved:
    full_batch = saved["param_groups"][0].get("full_batch", True)
    return _with_keys(saved, _CONSTRAINED | _SQP | _PAIRS if full_batch else _MINIBATCH_SQP)


def _sqp_2(saved: Saved) -> Saved:
    """Version 2 took Adam's steps on minibatches, and had their options in the first group."""
    options = saved["param_groups"][0]
    for group in saved["param_groups"]:
        group.update({key: options[key] for key in ("full_batch", "total_steps") if key in options})
        if not options.get("full_batch", True) and options["step_size"] != 3e-3:  # its default
            group["initial_rate"] = group["max_rate"] = options["step_size"]
    return saved


def adam_states(flat: Saved, params: list[Any], rate: float) -> list[Saved]:
    """Return each parameter's state, from the flat one that minibatch SQP had up to version 2."""
    direction = -rate * flat["momentum"] / (flat["squares"].sqrt() + 1e-30)
    sizes = [p.numel() * (2 if p.is_complex() else 1) for p in params]
    pairs = zip(direction.split(sizes), flat["squares"].split(sizes), strict=True)
    return [{"step": flat["count"], "direction": d, "square_avg": v} for d, v in pairs]


def _semismooth_newton_2(saved: Saved) -> Saved:
    """In version 2 the memory of S4N was all that the first parameter's state held."""
    if not saved["param_groups"][0].get("full_batch"):
        saved["state"].update({k: {"s4n": own} for k, own in saved["state"].items() if own})
    return saved


def _semismooth_newton(saved: Saved) -> Saved:
    return _with_keys(saved, _PROXIMAL if saved["param_groups"][0].get("full_batch") else _S4N)


def _trpo(saved: Saved) -> Saved:
    saved["param_groups"][0] = _renamed(saved["param_groups"][0], {"bend": "last_curvature"})
    return saved


def _drsom_1(saved: Saved) -> Saved:
    """Version 1 had only the diagonal preconditioner, and no correction of the model's rate."""
    options = saved["param_groups"][0]
    if "memory" in options:
        options["memory"] = options["memory"] | {"boost": 1.0, "trend": {}}
        for group in saved["param_groups"]:
            group["metric"] = "diagonal"
    return saved


def _drsom_2(saved: Saved) -> Saved:
    """Version 2 marked the runs that still took the steps of version 1."""
    options = saved["param_groups"][0]
    if "memory" in options:
        options["memory"] = memory = dict(options["memory"])
        memory["slopes"] = _renamed(memory.pop("trend", {}), _SLOPES)
        memory.pop("classic", None)
    for state in saved["state"].values():
        state.pop("truncated", None)
    return saved


def inherited_rate(memory: Saved) -> float:
    """Return the one rate that versions 1 and 2 of DRSOM had for all parameters, or else 0."""
    return memory["rate"] * memory.get("boost", 0.0)


MIGRATIONS: dict[str, Migrations] = {
    "AugmentedLagrangian": {1: _augmented_lagrangian},
    "DRSOM": {1: _drsom_1, 2: _drsom_2},
    "LBFGS": {1: _lbfgs},
    "PenaltySQP": {1: _sqp, 2: _sqp_2},
    "RiemannianDRSOM": {1: _drsom_1, 2: _drsom_2},
    "RiemannianLBFGS": {1: _lbfgs},
    "SemismoothNewton": {1: _semismooth_newton, 2: _semismooth_newton_2},
    "TRPO": {1: _trpo},
}
"""By the optimizer's name. Its format version is one more than its number of migrations."""
