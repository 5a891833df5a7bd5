"""The results of `solve`, `linprog` and `quadprog`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchopt2.core.result import Result


@dataclass(frozen=True, repr=False, kw_only=True)
class ConicResult(Result):
    """The `Result` of `solve`, in the problem's own terms.

    Attributes:
        dual: The dual point, with an entry for each row.
        errors: The relative "primal", "dual" and "gap" errors.
        fun_error: How far `fun` may be from the optimum, by the gap and the residuals.
        dimacs: The six DIMACS errors, if there is a semidefinite block.
        violated_row: The index of the row with that `violation`, or None if no row has any.
        certificate: The ray that shows `infeasible`, on the rows, or `unbounded`, on the variables.
            A batch has a dict of both, as "rows" and "variables".
        is_vertex: `vertex=True` has reached one.
    """

    dual: Tensor
    errors: dict[str, float]
    fun_error: float | None = None
    dimacs: tuple[float, ...] | None = None
    violated_row: int | None = None
    certificate: Tensor | None = None
    is_vertex: bool = False


class Sensitivity(NamedTuple):
    """How far some constraints are from their bounds, and the objective's derivative by those."""

    residual: Tensor
    marginals: Tensor


@dataclass(frozen=True, repr=False, kw_only=True)
class LinearResult(ConicResult):
    """The `ConicResult` of `linprog` and `quadprog`, with what SciPy gives, under its names.

    Attributes:
        ineqlin, eqlin, lower, upper: The `residual` and the `marginals` of the inequalities, the
            equalities and the two sides of the bounds.
        slack, con: The residuals of the first two.
    """

    ineqlin: Sensitivity
    eqlin: Sensitivity
    lower: Sensitivity
    upper: Sensitivity

    @property
    def slack(self) -> Tensor:
        """b_ub - A_ub x."""
        return self.ineqlin.residual

    @property
    def con(self) -> Tensor:
        """b_eq - A_eq x."""
        return self.eqlin.residual
