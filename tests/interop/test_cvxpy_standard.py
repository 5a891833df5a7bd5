"""Every continuous case of CVXPY's own tests for solvers."""

import inspect

import pytest
from cvxpy.tests import solver_test_helpers as helpers

from torchopt2.interop.cvxpy import Solver

CASES = {
    f"{family}.{name}": getattr(kind, name)
    for family, kind in inspect.getmembers(helpers, inspect.isclass)
    for name in dir(kind)
    if family.startswith("StandardTest") and name.startswith("test_") and "_mi_" not in name
}


def ill_posed(solver):
    """CVXPY runs this case only if SDPA is installed, with multiple precision."""
    (case := helpers.lp_7()).solve(solver)
    case.verify_objective(4)


CASES["StandardTestLPs.test_lp_7"] = ill_posed


def test_the_cases_are_found():
    assert len(CASES) >= 37


@pytest.mark.parametrize("options", [{}, {"method": "abip", "tol": 1e-8}], ids=["auto", "abip"])
@pytest.mark.parametrize("name", CASES)
def test_a_standard_case(name, options):
    CASES[name](solver=Solver(time_limit=20, **options))  # it asserts for itself
