"""Conflicts, whose subsets are solved by HiGHS."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchopt2 as to2
from tests.conic.test_linear import small_integers
from tests.conic.test_vertex import stacked
from torchopt2 import conic


def is_feasible(lp, kept):
    A, low, high = (part[kept] for part in stacked(lp))
    G, h = np.r_[A, -A], np.r_[high, -low]
    finite = np.isfinite(h)
    return scipy.optimize.linprog(
        np.zeros(len(lp.c)), G[finite], h[finite], bounds=(None, None)
    ).success


def assert_irreducible(lp, found):
    members = found.rows + [len(lp.A) + j for j in found.bounds]
    assert found.irreducible and not is_feasible(lp, members)
    assert all(is_feasible(lp, [k for k in members if k != left]) for left in members)


def plan(weeks=40, mistyped=2):
    """Make and store to meet each week's demand."""
    eye, demand = np.eye(weeks), np.full(weeks, 80.0)
    demand[mistyped] = 800
    A, upper = np.c_[eye, np.eye(weeks, k=-1) - eye], np.repeat([100, math.inf], weeks)
    names = {
        "row_names": [f"week{t}" for t in range(weeks)],
        "column_names": [f"{kind}{t}" for kind in ("make", "stock") for t in range(weeks)],
    }
    return to2.LinearProgram(np.ones(2 * weeks), A, demand, demand, 0, upper, **names)


def test_a_mistyped_demand_is_named_with_the_few_constraints_around_it():
    found = to2.conflict(lp := plan())
    assert_irreducible(lp, found)
    assert found.row_names == ["week0", "week1", "week2"]
    assert found.bound_names == ["make0", "make1", "make2", "stock2"]
    assert "  week2: make2 + stock1 - stock2 = 800\n  bound: make0 <= 100" in str(found)


def test_a_long_plan_is_no_harder():
    """Its multipliers' program has a dense row, in which a pivot would fill the factors in."""
    eye, demand = scipy.sparse.eye_array(8000), np.where(np.arange(8000) == 2, 800, 80)
    A = scipy.sparse.hstack([eye, scipy.sparse.eye_array(8000, k=-1) - eye])
    lp = to2.LinearProgram(np.ones(16000), A, demand, demand, 0, np.repeat([100, math.inf], 8000))
    assert to2.conflict(lp).rows == [0, 1, 2]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_small_program_has_an_irreducible_conflict_or_is_called_feasible(seed):
    lp = small_integers(seed)
    if is_feasible(lp, slice(None)):
        with pytest.raises(ValueError, match="is feasible"):
            to2.conflict(lp)
    else:
        assert_irreducible(lp, to2.conflict(lp))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_units_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(40, 8)) * (rng.random((40, 8)) < 0.5), rng.normal(size=40)
    plain = to2.LinearProgram(np.zeros(8), A, -math.inf, b, -5, 5)
    assume(not is_feasible(plain, slice(None)))
    rows, units = 10 ** rng.uniform(-6, 6, 40), 10 ** rng.uniform(-6, 6, 8)
    A = rows[:, None] * A / units
    lp = to2.LinearProgram(np.zeros(8), A, -math.inf, rows * b, -5 * units, 5 * units)
    assert_irreducible(plain, to2.conflict(lp))


def test_crossed_bounds_are_a_conflict_of_one():
    found = to2.conflict(to2.LinearProgram([1, 1], [[1, 1]], 0, 1, [0, 3], [1, 2]))
    assert (found.rows, found.bounds, found.bound_names) == ([], [1], None)
    assert found.constraints == ["bound: 3 <= x[1] <= 2"]


def test_a_contradiction_of_rounding_is_none():
    lp = to2.LinearProgram([0, 0], [[1, 1]], -math.inf, 0.3, [0.1, 0.2])
    with pytest.raises(ValueError, match="is feasible"):
        to2.conflict(lp)


def test_a_time_limit_leaves_an_infeasible_set_that_says_it_is_reducible():
    found = to2.conflict(lp := plan(), time_limit=1e-9)
    assert not found.irreducible and "reducible" in found.message and "time_limit" in found.message
    assert not is_feasible(lp, found.rows + [len(lp.A) + j for j in found.bounds])


def test_a_cone_takes_part_as_a_whole():
    """The unit disc, x <= 5, x >= 0.8, y <= 7 and y = 0.8."""
    A = [[0, 0], [-1, 0], [0, -1], [1, 0], [-1, 0], [0, 1], [0, 1]]
    cones = [conic.SecondOrder(3), conic.Nonnegative(3), conic.Zero(1)]
    found = to2.conflict(to2.ConicProblem([1, 1], A, [1, 0, 0, 5, -0.8, 7, 0.8], cones))
    assert found.irreducible and found.rows == [0, 1, 2, 4, 6] and len(found.constraints) == 3
