"""The termination test itself, on evidence that is made up."""

import math
import re
from dataclasses import fields

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import ROOT
from torchopt2.termination.check import Evidence, Finding, check
from torchopt2.termination.progress import Progress
from torchopt2.termination.tolerances import Tolerances, tolerances_for

DOUBLE = tolerances_for(2.0**-52)
errors = st.sampled_from([0.0, 1e-12, 1e-7, 1e-3, 1.0, math.inf])
evidence = st.builds(
    Evidence,
    value=st.sampled_from([-3.0, 0.0, 1e-9, 5.0]),
    reduction=st.sampled_from([0.0, 2.0]),
    confirmations=st.integers(0, 4),
    **dict.fromkeys(["optimality", "error", "infeasibility", "predicted", "step"], errors),
    **dict.fromkeys(
        ["stalled", "least_violation", "better_seen", "probed", "unbounded", "faded"], st.booleans()
    ),
)


@settings(max_examples=60)
@given(st.lists(evidence, min_size=1, max_size=6), st.sampled_from([None, 1e-6]))
def test_a_batch_gets_the_findings_of_its_single_problems(each, tol):
    def column(name):
        values = [[getattr(own, name)] for own in each]
        return torch.tensor(values, dtype=torch.float64 if type(values[0][0]) is float else None)

    batch = Evidence(**{field.name: column(field.name) for field in fields(Evidence)})
    assert check(batch, DOUBLE, tol)[:, 0].tolist() == [check(own, DOUBLE, tol) for own in each]


@settings(max_examples=400)
@given(evidence)
def test_no_status_breaks_its_promise(e):
    finding = check(e, DOUBLE, None)
    status = None if finding in (Finding.UNFINISHED, Finding.UNPROBED) else finding.status
    feasible = e.infeasibility <= 1e-6
    assert status != "converged" or (feasible and e.probed and not e.better_seen)
    assert status != "unbounded" or (feasible and e.unbounded)
    assert status != "infeasible" or (e.least_violation and e.probed and not e.better_seen)
    assert status != "infeasible" or not feasible


def test_the_stall_rule_is_the_same_for_a_batch():
    residuals = torch.cat([0.5 ** torch.arange(8.0), torch.full((60,), 0.5**7)])
    single, batch, seen = Progress(), Progress(), []
    for count, residual in enumerate(residuals):
        single.count(float(residual))
        batch.count(torch.stack([residual, torch.tensor(0.5**count)]))
        assert batch.stalled.tolist() == [single.stalled, False]
        seen.append((single.paused, single.stalled))
    assert [seen.index(state) for state in ((True, False), (True, True))] == [7 + 4, 7 + 50 + 2]


@pytest.mark.parametrize("field", [field.name for field in fields(Tolerances)])
def test_each_tolerance_is_documented(field):
    assert f"\n        {field}: " in Tolerances.__doc__


def test_no_solver_gives_a_status_of_its_own():
    made = re.compile(r"Stop\(\s*Status\.(converged|infeasible|unbounded|stalled)")
    packages = ("optim", "dfo", "batched", "problems", "front")
    files = [file for name in packages for file in (ROOT / "torchopt2" / name).rglob("*.py")]
    assert files and [file.name for file in files if made.search(file.read_text("utf-8"))] == []
