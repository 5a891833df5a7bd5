import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.smooth import gradient, rosenbrock
from torchopt2.core.layout import Layout
from torchopt2.optim.base.line_search import SEARCHES, search
from torchopt2.problems.function import FunctionProblem


@pytest.mark.parametrize("kind", SEARCHES)
@given(
    seed=st.integers(0, 1000), power=st.floats(-10, 6), wolfe_curvature=st.sampled_from([0.1, 0.9])
)
def test_the_step_meets_its_conditions(kind, seed, power, wolfe_curvature):
    torch.manual_seed(seed)
    x = torch.randn(3, dtype=torch.float64)
    problem, direction = FunctionProblem(rosenbrock, Layout(x, "x")), -gradient(rosenbrock, x)
    step = search(
        problem, problem.evaluate(x), direction, 10**power, kind, wolfe_curvature=wolfe_curvature
    ).step
    first, last = -direction @ direction, gradient(rosenbrock, x + step * direction) @ direction
    assert rosenbrock(x + step * direction) <= rosenbrock(x) + 1e-4 * step * first
    assert kind == "armijo" or last >= wolfe_curvature * first
    assert kind != "strong-wolfe" or last <= -wolfe_curvature * first
    assert search(problem, problem.evaluate(x), -direction, 1.0, kind) is None
