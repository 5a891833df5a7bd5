"""The units in which a constrained problem is solved."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.core.vector import host
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.units import ordinary_or_unit, variable_units

_MOST_ENTRIES = 100_000
_STALE_DECADES, _MOST_RESCALINGS = 3, 8


def in_units(
    rule: ConstrainedRule, problem: ConstrainedProblem, sample: Sample, state: State
) -> Sample:
    """Return a sample in the units of the run, which are chosen at its first one.

    A given `tol` is in the user's units, so those are then kept.
    """
    shared = CommonState(state)
    rule.is_sparse(problem, sample, shared)
    if shared.x0 is None and rule.rescale and problem.given_tol is None:
        lengths = ("radius", "spread", "sampling_radius")
        free = all(getattr(rule, name, None) is None for name in lengths)
        units = _choose_units(problem, sample, free)
        if any(unit is not None for unit in units):
            shared.variable_units, shared.objective_unit, shared.constraint_units = units
    return problem.use_units(
        sample, shared.variable_units, shared.objective_unit or 1.0, shared.constraint_units
    )


def are_stale(
    rule: ConstrainedRule, problem: ConstrainedProblem, sample: Sample, shared: CommonState
) -> bool:
    """Return whether a violated constraint has become far steeper or flatter than it was when the
    units were chosen. Its scale and its tolerance then no longer fit."""
    if "jacobian" not in sample.known or not rule.rescale or problem.given_tol is not None:
        return False
    if shared.rescalings >= _MOST_RESCALINGS or not (sample.violation or shared.row_scales is None):
        return False
    scales = row_scales(problem, sample, problem.row_lengths(sample))
    shared.row_scales = scales if shared.row_scales is None else shared.row_scales
    changed = (scales / shared.row_scales).log10().abs() > _STALE_DECADES
    return bool((changed & (problem.constraints.excess(sample.constraints) != 0)).any())


def in_new_units(problem: ConstrainedProblem, sample: Sample, shared: CommonState) -> Sample:
    """Return a sample with its constraints in units that suit their gradients there.

    Points that counted as feasible in the former units must pass again.
    """
    former = 1.0 if problem.constraint_units is None else problem.constraint_units
    lengths = problem.row_lengths(sample)
    units = ordinary_or_unit(former / row_scales(problem, sample, lengths))
    shared.constraint_units = problem.constraint_units = units
    shared.row_scales, shared.rescalings = None, shared.rescalings + 1
    shared.restart("test.sizes")
    seen, best = shared.feasible_x, shared.iterate("best")
    del shared.feasible_x, shared.feasible_value
    problem.feasible_x, problem.feasible_value = None, math.inf
    if seen is not None:
        problem.sample(seen)
    if best and problem.sample(problem.inward(best["x"])).violation > problem.tol:
        shared.forget("best")
    return problem.sample(sample.x)


def row_scales(problem: ConstrainedProblem, sample: Sample, lengths: Tensor) -> Tensor:
    """Factors that make each constraint's value about a distance, given its gradient's length.

    A gradient may vanish by chance, so a large value counts as a slope too.
    """
    lengths = torch.maximum(lengths, sample.constraints.abs() / (10 + 10 * norm(sample.x)))
    return torch.where(lengths > 1e-100, 1 / lengths, 1.0)


def _choose_units(
    problem: ConstrainedProblem, sample: Sample, variables: bool
) -> tuple[Tensor | None, float | None, Tensor | None]:
    """Return units for the variables, the objective and the constraints, each None if the user's
    are ordinary. A function's unit is about the length of its gradient."""
    x, gradient = sample.x, problem.gradient(sample)
    small = problem.constraints.size * problem.size <= _MOST_ENTRIES
    places, slopes = None, gradient[None]
    if problem.structure is not None:
        entries = vstack([csr_array(host(slopes)), problem.structure.jacobian(sample)]).tocoo()
        slopes = x.new_tensor(entries.data)
        places = torch.as_tensor(np.array(entries.coords, int), device=x.device)
    elif small:
        slopes = torch.cat([slopes, problem.rows(sample)])
    units = variable_units(x, slopes, places) if variables else None
    if units is not None:
        x, gradient = x / units, gradient * units
    lengths = problem.row_lengths(sample, units)
    if not sample.has_jacobian and len(lengths):  # estimates serve only for a whole tensor
        blocks = lengths.split(problem.constraints.blocks)
        lengths = torch.cat([block.mean().expand_as(block) for block in blocks])
    row_units = ordinary_or_unit(1 / row_scales(problem, replace(sample, x=x), lengths))
    # The median, so that one penalty price does not make the rest of the objective look flat.
    slopes = gradient[gradient != 0].abs()
    size = slopes.median() if len(slopes) else gradient.new_tensor(abs(sample.value) or 1.0)
    objective = float(ordinary_or_unit(size))
    return (
        units,
        None if objective == 1 else objective,
        row_units if bool((row_units != 1).any()) else None,
    )
