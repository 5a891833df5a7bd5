"""A large number in one place hides nothing in another. The answers are worked out by hand."""

import json

import cvxpy as cp
import numpy as np
import pytest
from typer.testing import CliRunner

import torchopt2 as to2
from torchopt2.cli import app
from torchopt2.conic import PSD, Nonnegative, RotatedSecondOrder, packed
from torchopt2.interop.cvxpy import Solver

FREE = (None, None)
PROGRAMS = {
    "loose row": lambda M: (([1, 2], [[-1, -1], [1, -1], [1, 2]], [-2, 1, M]), [1.5, 0.5]),
    "loose bounds": lambda M: (
        ([1, 2], [[-1, -1], [1, -1]], [-2, 1], None, None, (-M, M)),
        [1.5, 0.5],
    ),
    "penalty price": lambda M: (([-1, -2, M], [[1, 1, -1], [1, 3, -1]], [4, 6]), [3, 1, 0]),
    "tiny objective": lambda M: (([-1 / M, -2 / M], [[1, 1], [1, 3]], [4, 6]), [3, 1]),
    "tiny rows": lambda M: (([-1, -2], np.divide([[1, 1], [1, 3]], M), [4 / M, 6 / M]), [3, 1]),
    "big M": lambda M: (([1, 5], [[1, -M], [-1, 0], [0, 1]], [0, -10, 1]), [10, 10 / M]),
    "infeasible beside a loose row": lambda M: (
        ([1, 1, -1], [[1, 1, 0], [-1, -1, 0], [1, 2, 1]], [1, -2, M]),
        "infeasible",
    ),
    "infeasible at a huge point": lambda M: (
        ([-1, 0], [[-1, 1], [1, -1], [1, 1]], [-1, 0, M]),
        "infeasible",
    ),
    "unbounded beside a penalty": lambda M: (([-1, 0, M], [[1, -1, -1]], [1]), "unbounded"),
}


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("method", ["auto", "newton", "abip"])
@pytest.mark.parametrize("M", [1e7, 1e9])
@pytest.mark.parametrize("name", PROGRAMS)
def test_linear_programs(name, M, method, presolve):
    arguments, expected = PROGRAMS[name](M)
    result = to2.linprog(*arguments, method=method, presolve=presolve, max_iter=20_000)
    if isinstance(expected, str):
        assert result.status == expected
    else:
        assert result.success and result.x.tolist() == pytest.approx(expected, rel=1e-4, abs=1e-5)
        assert result.fun == pytest.approx(np.dot(arguments[0], expected), rel=1e-4, abs=0)


@pytest.mark.parametrize("price", [1e6, 1e9, 1e12])
def test_a_penalty_that_must_be_paid_does_not_hide_the_other_costs(price):
    A = [[1, 1, 0, 0], [1, 3, 0, 0], [0, 0, -1, -1], [0, 0, -1, 1]]
    result = to2.linprog([-1, -2, price, 0], A, [4, 6, -1, -1], bounds=[(0, None)] * 3 + [FREE])
    assert result.success and result.x.tolist() == pytest.approx([3, 1, 1, 0], abs=1e-3)


@pytest.mark.parametrize("divisor", [1, 1e8, 1e-8])
def test_cvxpy_with_an_objective_in_any_unit(divisor):
    x, q = cp.Variable(3), np.array([2.0, 0, 3])
    problem = cp.Problem(cp.Minimize((cp.sum_squares(x) / 2 - q @ x) / divisor), [cp.diff(x) >= 0])
    problem.solve(solver=Solver())
    assert problem.status == "optimal" and x.value == pytest.approx([1, 1, 3], abs=1e-3)


@pytest.mark.parametrize("method", ["newton", "abip", "hdsdp", "ssnsdp"])
@pytest.mark.parametrize("size", [1e3, 1e5, 1e9])
@pytest.mark.parametrize("cone", [RotatedSecondOrder(3), PSD(2)], ids=["rotated", "matrix"])
def test_a_huge_square_is_no_certificate(cone, size, method):
    """The variables are x and t >= x². The minimum of t where x >= size is size², and that of
    t - size·x is -size²/4."""
    A, b = np.array([[0, -1], [0, 0], [-1, 0], [-1, 0]], float), np.array([0, 0.5, 0, -size])
    if isinstance(cone, PSD):
        A[:3] = -np.stack([packed([[0, 1], [1, 0]]), packed([[1, 0], [0, 0]])], 1)
        b[:3] = packed([[0, 0], [0, 1]])
    for problem, value in [
        (to2.ConicProblem([0, 1], A, b, [cone, Nonnegative(1)]), size**2),
        (to2.ConicProblem([-size, 1], A[:3], b[:3], [cone]), -(size**2) / 4),
    ]:
        result = to2.solve(problem, method, max_iter=400)
        assert result.status not in ("infeasible", "unbounded")
        assert not result.success or result.fun == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "abip"])
@pytest.mark.parametrize("size", [1e-3, 1e3, 1e5])
def test_cvxpy_squares_in_other_units(size, method):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(40, 4)), size * rng.normal(size=40)
    x, z = cp.Variable(), cp.Variable(4)
    for problem, value in [
        (cp.Problem(cp.Minimize(cp.square(x)), [x >= size]), size**2),
        (cp.Problem(cp.Maximize(size * x - cp.square(x))), size**2 / 4),
        (cp.Problem(cp.Minimize(cp.sum_squares(A @ z - y))), np.linalg.lstsq(A, y)[1][0]),
        (cp.Problem(cp.Minimize(cp.square(x)), [x >= size, x <= 0.9 * size]), np.inf),
    ]:
        problem.solve(solver=Solver(method=method), max_iter=20_000)
        assert problem.value == pytest.approx(value, rel=1e-4, abs=0)


def test_cvxpy_tiny_and_vanishing_squares():
    x, z = cp.Variable(), cp.Variable(2)
    cp.Problem(cp.Maximize(1e-6 * x - cp.square(x))).solve(solver=Solver())
    assert x.value == pytest.approx(5e-7, rel=0.05, abs=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - [1, 2])), [z >= 0])
    problem.solve(solver=Solver())
    assert problem.status == "optimal" and z.value == pytest.approx([1, 2], abs=1e-5)


def test_a_small_block_of_a_matrix_is_judged_on_its_own_scale():
    """The least x for which diag(1e9, [[x, 1], [1, x]]) is semidefinite is 1."""
    b = packed([[1e9, 0, 0], [0, 0, 1], [0, 1, 0]])
    problem = to2.ConicProblem([1], -packed(np.diag([0, 1, 1]))[:, None], b, [PSD(3)])
    result = to2.solve(problem, presolve=False, start=([0.0], packed(np.diag([0, 0.5, 0.5]))))
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


BUDGET = """NAME budget
ROWS
 N cost
 G demand
 {} mix
 L budget
COLUMNS
 x cost 3 demand 1
 x mix 1 budget 100
 y cost 2 demand 1
 y mix {} budget 200
RHS
 rhs demand 10 mix 2
 rhs budget 10000000
ENDATA
"""


@pytest.mark.parametrize(
    ("kind", "entry", "value"), [("G", -1, 26), ("E", 0, 22), ("L", 1, "infeasible")]
)
def test_the_command_line_with_a_loose_budget(kind, entry, value, tmp_path):
    (path := tmp_path / "budget.mps").write_text(BUDGET.format(kind, entry))
    result = CliRunner().invoke(app, ["solve", str(path), "--json"])
    report = json.loads(result.stdout)
    assert result.exit_code == 0
    assert report["status"] == value or (
        report["success"] and report["fun"] == pytest.approx(value)
    )


def test_shares_sum_to_one_beside_a_loose_row():
    result = to2.linprog([3, 2, 1], [[1, 2, 3], [100, 200, 300]], [2, 1e6], [[1, 1, 1]], [1])
    assert result.success and [result.fun, result.x.sum().item()] == pytest.approx([2, 1])


def test_the_command_line_names_the_row_that_is_violated_most(tmp_path):
    (path := tmp_path / "budget.mps").write_text(BUDGET.format("G", -1))
    arguments = ["solve", str(path), "--time-limit", "0"]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 1 and "largest violation: 10 in row demand\n" in result.stdout
    report = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert (report["violation"], report["violated_row"]) == (10, "demand")
