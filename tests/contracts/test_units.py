"""Every solver gives true answers in any units. The cases and their checks are the benchmark's."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.benchmarks.rescaled import Outcome
from experiments.benchmarks.units import CASES
from tests.contracts import test_solvers
from torchopt2.conic.solve import METHODS


def test_every_method_has_a_case():
    covered = {word for name in CASES for word in name.split()}
    listed = {method for methods in test_solvers.KINDS.values() for method in methods}
    assert listed | METHODS.keys() <= covered


@pytest.mark.parametrize("name", CASES)
def test_no_status_is_false_and_most_problems_are_solved(name):
    outcomes = []

    @settings(max_examples=6)
    @given(st.integers(0, 10**6))
    def solve(seed):
        outcomes.append(CASES[name](seed))
        assert outcomes[-1] is not Outcome.false

    solve()
    assert outcomes.count(Outcome.solved) >= len(outcomes) - 1
