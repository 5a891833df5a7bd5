"""The options of the augmented Lagrangian method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torchopt2.core import checks
from torchopt2.optim.base.rule import refuse_dense
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.smooth import DENSE_BY_DEFAULT
from torchopt2.problems.structure import Structure


@dataclass(frozen=True, kw_only=True)
class LagrangianOptions(ConstrainedRule):
    """`AugmentedLagrangian` describes these options."""

    second_order: ClassVar[bool] = True

    inequalities: str = "active-set"
    solver: str = "auto"
    curvature: str = "auto"
    objective_weight: float | None = None
    gamma: float = 1.0
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("inequalities", self.inequalities, ("active-set", "interior"))
        checks.choice("solver", self.solver, ("auto", "dense", "sparse", "cg", "matrix-free"))
        checks.choice("curvature", self.curvature, ("auto", "exact", "differences"))
        checks.number("gamma", self.gamma)
        for name in ("objective_weight", "radius"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), positive=True)
                if self.solver == "sparse":
                    raise ValueError(f"{name} cannot be honoured by solver='sparse'")

    def check_size(self, size: int) -> None:
        if self.solver == "dense":
            refuse_dense(size, 5_000, "solver='dense'", "solver='cg'")

    def prepare(self, problem: ConstrainedProblem) -> None:
        super().prepare(problem)
        problem.curvature = self.curvature

    def is_sparse(self, problem: ConstrainedProblem, sample: Sample, saved: CommonState) -> bool:
        """Return whether the derivatives are sparse matrices. The first call looks for them, unless
        an optimizer has `saved` their patterns."""
        always = self.solver == "sparse"
        plain = self.solver == "auto" and self.objective_weight is self.radius is None
        large = plain and problem.size > DENSE_BY_DEFAULT
        if (always or large) and not (problem.searched or problem.shared or saved.is_dense):
            problem.searched = True
            problem.structure = (
                Structure.find(problem, sample, always)
                if saved.hessian_pattern is None
                else Structure.of(problem, saved.hessian_pattern, saved.jacobian_pattern)
            )
        if always and problem.structure is None:
            raise ValueError(
                "solver='sparse' needs one process, and derivatives whose factor is affordable: "
                "use solver='matrix-free'"
            )
        return problem.structure is not None

    def forms(self, size: int, constraints: int, bounded: bool) -> tuple[bool, bool]:
        """Return whether the Hessian is formed as a matrix, and whether the Jacobian is."""
        entries = size * constraints
        if self.solver == "auto":
            # CG is slow to find a large active set, and then the Hessian is worth its cost.
            most = min(1_000, max(DENSE_BY_DEFAULT, (8 if bounded else 1) * constraints))
            dense = entries <= 10**7 and size <= most
            return dense, dense or (constraints <= 1_000 and entries <= 10**7)
        if self.solver != "matrix-free" and (
            entries > 2 * 10**8 or (self.solver == "cg" and constraints > 10_000)
        ):
            raise ValueError(
                f"solver={self.solver!r} keeps the Jacobian, here of {constraints:,} by {size:,}, "
                "which is too large: use solver='matrix-free'"
            )
        return self.solver == "dense", self.solver != "matrix-free"
