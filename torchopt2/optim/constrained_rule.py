"""What a constrained method is, and what all of them share: multistart, the record of the best
iterates, and the care taken before a problem is called infeasible."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.constrained_problem import ConstrainedProblem, Optimality, Sample
from torchopt2.core.problem import noise_like, norm
from torchopt2.core.result import Status, Stop
from torchopt2.optim.rule import Rule, State

KEPT = "kept."
"""The prefix of the entries of a state that outlast a restart of the method."""


class Iteration:
    """A method's view of one point. Making it updates the state, and sets `optimality`."""

    optimality: Optimality

    def step(self) -> Sample:
        """The next point. Raises `Stop` if there is none, and may revise `optimality` first."""
        raise NotImplementedError

    def escape(self) -> Sample | None:
        """A better point near a first-order solution, if second derivatives show one."""
        return None


@dataclass(frozen=True, kw_only=True)
class ConstrainedRule(Rule):
    rescale: bool = True
    starts: int = 1
    start_iterations: int = 20
    spread: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.flag("rescale", self.rescale)
        checks.count("starts", self.starts)
        checks.count("start_iterations", self.start_iterations)
        checks.count("seed", self.seed, minimum=0)
        if self.spread is not None:
            checks.number("spread", self.spread, positive=True)

    def begin(self, problem: ConstrainedProblem, sample: Sample, state: State) -> Iteration:
        raise NotImplementedError


def advance(
    rule: ConstrainedRule,
    problem: ConstrainedProblem,
    sample: Sample,
    state: State,
    observe: Callable[[], None] = lambda: None,
    second_order: bool = True,
) -> Sample:
    """One iteration. Raises `Stop` at the end, also at a solution.

    `observe` is called once the state's records include `sample`.
    """
    iteration = rule.begin(problem, sample, state)
    _record(problem, sample, iteration.optimality, state)
    observe()
    try:
        if not iteration.optimality.residual <= problem.tol:
            following = iteration.step()
        elif not second_order or (following := iteration.escape()) is None:  # type: ignore[assignment]
            raise Stop(Status.converged, f"The KKT conditions hold within {problem.tol:.3g}.")
    except Stop as stop:
        _record(problem, sample, iteration.optimality, state)
        ended = stop.status in (Status.converged, Status.infeasible, Status.stalled)
        if not (ended and _exploring(rule, state)):
            raise
        return _next_start(rule, problem, sample, state)
    if _exploring(rule, state):
        state["explored"] = state.get("explored", 0) + 1
        if state["explored"] >= rule.start_iterations:
            return _next_start(rule, problem, following, state)
    return following


def records(state: State, name: str) -> dict[str, Any] | None:
    """The "final", "best" or "most_feasible" iterate, with its multipliers."""
    prefix = f"{KEPT}{name}."
    return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)} or None


def restart(state: State) -> None:
    for key in [key for key in state if not key.startswith(KEPT)]:
        del state[key]


def challenge(problem: ConstrainedProblem, sample: Sample, measure: float, state: State) -> Sample:
    """The violation, of size `measure`, is stationary here, but that may be a maximum or a saddle.

    Gives a nearby point to minimize it from, until that finds nothing lower.
    """
    rounding = 100 * problem.eps * norm(sample.x) * problem.row_lengths(sample)
    if bool((problem.constraints.excess(sample.constraints).abs() <= rounding).all()):
        raise Stop(
            Status.stalled, "The constraints hold as well as rounding allows, if not to tol."
        )
    least, tries = state.get("least", math.inf), state.get("challenges", 0)
    if measure < (1 - 1e-3) * least:
        state.update(least=measure, least_x=sample.x, challenges=tries + 1, returned=False)
        shift = noise_like(sample.x, tries) * (1 + sample.x.abs())
        if problem.bounds is not None:  # from a bound, inwards
            inward = problem.clamp(sample.x + 0.01 * shift) != sample.x
            shift = torch.where(inward, shift, -shift)
        for size in (3e-2, -3e-2, 1e-4, -1e-4):
            if (nearby := problem.sample(sample.x + size * shift)).finite:
                return nearby
    elif measure > (1 + 1e-3) * least and not state["returned"]:
        state["returned"] = True
        return problem.sample(state["least_x"])
    raise Stop(
        Status.infeasible,
        f"The constraints cannot be met near this point, where they are violated least, by "
        f"{sample.violation:.3g}. Unless they are convex, another start may still meet them.",
    )


def row_scales(problem: ConstrainedProblem, sample: Sample, lengths: Tensor) -> Tensor:
    """Factors that make each constraint's value about a distance, given its gradient's length.

    A gradient may vanish by chance, so a large value counts as a slope too.
    """
    lengths = torch.maximum(lengths, sample.constraints.abs() / (10 + 10 * norm(sample.x)))
    return torch.where(lengths > 1e-100, 1 / lengths, 1.0)


def _record(problem: ConstrainedProblem, sample: Sample, found: Optimality, state: State) -> None:
    names = ["final"]
    if sample.violation <= problem.tol and sample.value <= state.get(f"{KEPT}best.fun", math.inf):
        names.append("best")
    least = (state.get(f"{KEPT}most_feasible.{key}", math.inf) for key in ("violation", "fun"))
    if (sample.violation, sample.value) <= tuple(least):
        names.append("most_feasible")
    entries = {
        "x": sample.x,
        "fun": sample.value,
        "violation": sample.violation,
        "optimality": found.residual,
        "multipliers": found.multipliers,
        "of_bounds": found.of_bounds,
        "nit": state.get(f"{KEPT}nit", 0),
    }
    state.update({f"{KEPT}{name}.{key}": entries[key] for name in names for key in entries})
    state.setdefault(f"{KEPT}x0", sample.x)


def _exploring(rule: ConstrainedRule, state: State) -> bool:
    return rule.starts > 1 and state.get(f"{KEPT}starts", 0) < rule.starts


def _next_start(
    rule: ConstrainedRule, problem: ConstrainedProblem, end: Sample, state: State
) -> Sample:
    """The first of two stages tries each start briefly. The second goes on from the best."""
    # Iterates near a curved constraint are slightly infeasible until the very end.
    rank = (end.violation if end.violation > math.sqrt(problem.tol) else 0.0, end.value)
    if rank < tuple(state.get(f"{KEPT}leader_rank", (math.inf,))):
        state.update({f"{KEPT}leader_rank": rank, f"{KEPT}leader": end.x})
    restart(state)
    x0 = state[f"{KEPT}x0"]
    spread = rule.spread or norm(x0) / math.sqrt(len(x0)) or 1.0
    while True:
        done = state[f"{KEPT}starts"] = state.get(f"{KEPT}starts", 0) + 1
        if done == rule.starts:
            return problem.sample(state[f"{KEPT}leader"])
        start = problem.sample(x0 + spread * noise_like(x0, (rule.seed << 20) + done))
        if start.finite:
            return start
