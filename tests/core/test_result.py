"""Each family's result has its own fields, and all released ones can still be read."""

from dataclasses import fields

import pytest
import torch

import torchopt2 as to2

RELEASED = [
    "x",
    "fun",
    "status",
    "message",
    "method",
    "nit",
    "nfev",
    "optimality",
    "violation",
    "multipliers",
    "history",
    "final",
    "best",
    "most_feasible",
    "dual",
    "certificate",
    "errors",
    "dimacs",
    "violated_row",
    "fun_error",
    "residual",
    "jacobian",
    "covariance",
    "has_gradient",
]
X0 = torch.zeros(2, dtype=torch.float64)
FAMILIES = {
    "MinimizeResult": ("best", lambda: to2.minimize(lambda x: x.sum(), X0, bounds=(-1, 1))),
    "LeastSquaresResult": ("residual", lambda: to2.least_squares(lambda x: x - 1, X0)),
    "ConicResult": ("errors", lambda: to2.solve(to2.LinearProgram([1], [[1]], row_lower=[1]))),
    "LinearResult": ("errors", lambda: to2.linprog([1.0], bounds=(1, 2))),
    "SplittingResult": ("dual", lambda: to2.lasso(torch.eye(2).double(), X0 + 1, 0.1)),
}


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_family_declares_only_its_own_fields(kind):
    filled, solve = FAMILIES[kind]
    result = solve()
    declared = {field.name for field in fields(result)}
    assert type(result) is getattr(to2, kind) and isinstance(result, to2.Result)
    assert getattr(result, filled) is not None and not {"jacobian", "dimacs"} <= declared
    assert all(getattr(result, name) is None for name in RELEASED if name not in declared)


def test_a_result_is_built_as_in_the_releases():
    for result in to2.Result(*RELEASED), to2.Result(**{name: name for name in RELEASED}):
        assert [getattr(result, name) for name in RELEASED] == RELEASED
