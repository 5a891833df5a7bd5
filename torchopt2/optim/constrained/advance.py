"""One iteration of a constrained method, with the termination test and the multistart."""

from __future__ import annotations

import math
from collections.abc import Callable

from torchopt2.core.flat import noise_like, norm
from torchopt2.core.records import State
from torchopt2.core.result import Status, Stop
from torchopt2.linalg.saddle import NotSparse
from torchopt2.optim.constrained.ending import ConstrainedEnding
from torchopt2.optim.constrained.rule import ConstrainedRule, Iteration
from torchopt2.optim.constrained.state import CommonState
from torchopt2.optim.constrained.units import are_stale, in_new_units
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.termination.check import Evidence


def advance(
    rule: ConstrainedRule,
    problem: ConstrainedProblem,
    sample: Sample,
    state: State,
    observe: Callable[[Sample, bool], None] = lambda sample, solved: None,
    second_order: bool = True,
) -> Sample:
    """Take one iteration, and return the next point. Raises `Stop` at the end, also at a solution.

    `observe` gets the sample once the state's records include it, and whether it is a solution.
    """
    try:
        return _advance(rule, problem, sample, state, observe, second_order)
    except NotSparse:  # a pattern has grown too far, and the dense or matrix-free form takes over
        problem.structure = None
        return problem.sample(sample.x)
    finally:
        CommonState(state).remember_structure(problem)


def _advance(
    rule: ConstrainedRule,
    problem: ConstrainedProblem,
    sample: Sample,
    state: State,
    observe: Callable[[Sample, bool], None],
    second_order: bool,
) -> Sample:
    ending, shared = ConstrainedEnding(problem, sample, state), CommonState(state)
    iteration = rule.begin(problem, sample, state)
    if not iteration.optimality.restoring and are_stale(rule, problem, sample, shared):
        return advance(
            rule, problem, in_new_units(problem, sample, shared), state, observe, second_order
        )
    shared.record(problem, sample, iteration.optimality)
    shared.remember_feasible(problem)
    try:
        try:
            evidence = ending.of_iterate(iteration.optimality)
            following = ending.look_ahead(iteration)
        except Stop:
            observe(sample, True)
            raise
        observe(sample, evidence is not None)
        following = following or _step(iteration, ending, evidence, second_order)
    except Stop as stop:
        if stop.status is not Status.unbounded:  # which has recorded a feasible point
            shared.record(problem, sample, iteration.optimality)
        ended = stop.status in (Status.converged, Status.infeasible, Status.stalled)
        if not (ended and _exploring(rule, shared)):
            raise
        return _next_start(rule, problem, sample, shared)
    finally:
        shared.remember_feasible(problem)
    if _exploring(rule, shared):
        shared.explored += 1
        if shared.explored >= rule.start_iterations:
            return _next_start(rule, problem, following, shared)
    return following


def _step(
    iteration: Iteration, ending: ConstrainedEnding, evidence: Evidence | None, second_order: bool
) -> Sample:
    if evidence is None:
        if (following := iteration.step()) is not None:
            return following
        evidence = ending.evidence(iteration.optimality, stalled=True)
        evidence.least_violation = iteration.least_violation
    return ending.conclude(iteration, evidence, second_order)


def _exploring(rule: ConstrainedRule, shared: CommonState) -> bool:
    return rule.starts > 1 and shared.starts < rule.starts


def _next_start(
    rule: ConstrainedRule, problem: ConstrainedProblem, end: Sample, shared: CommonState
) -> Sample:
    """Return the next start to try briefly, or after the last one the best of their ends."""
    # Iterates near a curved constraint are slightly infeasible until the very end.
    rank = (end.violation if end.violation > math.sqrt(problem.tol) else 0.0, end.value)
    if rank < tuple(shared.leader_rank):
        shared.leader_rank, shared.leader = rank, end.x
    shared.restart()
    x0 = shared.x0
    assert x0 is not None
    spread = rule.spread or norm(x0) / math.sqrt(len(x0)) or 1.0
    while True:
        shared.starts += 1
        if shared.starts == rule.starts:
            return problem.sample(shared.leader)
        start = problem.sample(x0 + spread * noise_like(x0, (rule.seed << 20) + shared.starts))
        if start.finite:
            return start
