"""The part of a state that both constrained methods have, with the best iterates so far."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchopt2.core.records import Entry, Record
from torchopt2.problems import kkt
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality

KEPT = "kept."
"""The prefix of the entries that outlast a restart of the method."""
ITERATES = ("final", "best", "most_feasible")


class PersistentState(Record):
    """What a constrained solve remembers through a restart of its method.

    Attributes:
        iteration: The number of the present iteration.
        x0: The first iterate.
        first_value, first_violation: The objective and the violation there.
        feasible_x, feasible_value: The lowest feasible point among all that were evaluated.
        followed, reached: The value, and the distance from x0, when a ray was last followed.
        row_scales, rescalings: The constraints' scales when their units were last chosen, and how
            often those have been chosen anew.
        hessian_pattern, jacobian_pattern: Those of sparse derivatives.
        is_dense: They have been searched for, and there are none.
        starts: The starts that have been tried.
        leader, leader_rank: The best end of a start, and its violation and value.
    """

    prefix = KEPT

    iteration = Entry(0)
    x0 = Entry[Tensor | None](None)
    feasible_x = Entry[Tensor | None](None)
    feasible_value = Entry(math.inf)
    first_value = Entry[float]()
    first_violation = Entry[float]()
    followed = Entry[float]()
    reached = Entry[float]()
    variable_units = Entry[Tensor | None](None)
    objective_unit = Entry[float | None](None)
    constraint_units = Entry[Tensor | None](None)
    row_scales = Entry[Tensor | None](None)
    rescalings = Entry(0)
    hessian_pattern = Entry[Tensor | None](None)
    jacobian_pattern = Entry[Tensor]()
    is_dense = Entry(False)
    starts = Entry(0)
    leader = Entry[Tensor]()
    leader_rank = Entry[tuple[float, ...]]((math.inf,))


class CommonState(PersistentState):
    """What the driver, the multistart and the tests at the end remember.

    Attributes:
        projected_from: The violation at which a point was last moved onto the constraints.
        explored: The iterations from the present start.
        escaped_at: The value at the last saddle point that was left.
        least_violation, least_x: The lowest stationary point of the violation.
        challenges: How often such a point was left, to see whether it is a minimum.
        returns, returned_to: How often the solve has gone back to a better point, and its value.
    """

    prefix = ""

    projected_from = Entry(math.inf)
    explored = Entry(0)
    escaped_at = Entry(math.inf)
    least_violation = Entry(math.inf)
    least_x = Entry[Tensor | None](None)
    challenges = Entry(0)
    returns = Entry(0)
    returned_to = Entry(math.inf)

    def restart(self, *also_kept: str) -> None:
        """Forget the method's memory."""
        for key in [k for k in self.saved if not k.startswith(KEPT) and k not in also_kept]:
            del self.saved[key]

    def iterate(self, name: str) -> dict[str, Any]:
        """Return one of the `ITERATES` with its multipliers, or nothing if there is none yet."""
        prefix = f"{KEPT}{name}."
        return {k.removeprefix(prefix): v for k, v in self.saved.items() if k.startswith(prefix)}

    def keep(self, name: str, **entries: Any) -> None:
        """Save entries of one of the `ITERATES`."""
        self.saved.update({f"{KEPT}{name}.{key}": value for key, value in entries.items()})

    def forget(self, name: str) -> None:
        """Drop one of the `ITERATES`."""
        for key in self.iterate(name):
            del self.saved[f"{KEPT}{name}.{key}"]

    def record(self, problem: ConstrainedProblem, sample: Sample, optimality: Optimality) -> None:
        """Keep a sample as the final iterate, and as the others if it beats them.

        All of them are in the user's units.
        """
        names, given, saved = ["final"], problem.as_given(sample), self.saved
        if sample.violation <= problem.tol and given.value <= saved.get(
            f"{KEPT}best.fun", math.inf
        ):
            names.append("best")
        least = (saved.get(f"{KEPT}most_feasible.{key}", math.inf) for key in ("violation", "fun"))
        if (given.violation, given.value) <= tuple(least):
            names.append("most_feasible")
        multipliers, of_bounds = kkt.given_multipliers(problem, optimality)
        for name in names:
            self.keep(
                name,
                x=given.x,
                fun=given.value,
                violation=given.violation,
                optimality=optimality.shown,
                multipliers=multipliers,
                of_bounds=of_bounds,
                nit=self.iteration,
            )
        if self.x0 is None:
            self.x0 = sample.x
        if not hasattr(self, "first_value"):
            self.first_value, self.first_violation = sample.value, sample.violation
            self.followed, self.reached = sample.value, float(sample.x.abs().max())

    def remember_structure(self, problem: ConstrainedProblem) -> None:
        """Take over what a search for sparse derivatives has found."""
        if problem.structure is not None:
            self.hessian_pattern, self.jacobian_pattern = problem.structure.saved()
        elif problem.searched:
            self.is_dense = True

    def remember_feasible(self, problem: ConstrainedProblem) -> None:
        """Take over the problem's lowest feasible point, or tell it that there has been none."""
        if problem.feasible_x is not None and not self.feasible_value < problem.feasible_value:
            self.feasible_x, self.feasible_value = problem.feasible_x, problem.feasible_value
        unmet = self.feasible_x is None and self.first_violation > problem.tol
        problem.infeasible_start = (
            (self.x0, self.first_violation) if unmet and self.x0 is not None else None
        )
