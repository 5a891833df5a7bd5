import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import torchopt2 as to2

X0 = [-1.2, 1, 0.8]


@pytest.mark.parametrize("method", [None, "drsom", "cg", "bfgs", "lbfgs", "newton", "cubic"])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_each_method(method, jac):
    calls = []
    result = minimize(
        lambda x: calls.append(1) or rosen(x), X0, jac=jac, method=to2.scipy_method(method)
    )
    assert isinstance(result, OptimizeResult) and result.success and result.status == 0
    assert result.nfev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)


@pytest.mark.parametrize(
    "curvature",
    [
        {"hess": lambda x, scale: scale * rosen_hess(x)},
        {"hess": lambda x, scale: scipy.sparse.csr_array(scale * rosen_hess(x))},
        {"hessp": lambda x, v, scale: scale * rosen_hess_prod(x, v)},
    ],
)
def test_hessians_arguments_and_a_joint_gradient(curvature):
    def both(x, scale):
        return scale * rosen(x), scale * rosen_der(x)

    result = minimize(both, X0, (3.0,), to2.scipy_method(), jac=True, tol=1e-10, **curvature)
    assert np.abs(3 * rosen_der(result.x)).max() <= 1e-10
    assert result.nfev < 2 * result.nit  # no differences were taken


def test_options_and_callbacks():
    method, points = to2.scipy_method("lbfgs", history=2), []
    result = minimize(rosen, X0, method=method, options={"maxiter": 4}, callback=points.append)
    assert (result.nit, len(points), result.reason) == (4, 4, "iteration_limit")
    assert not result.success and result.status != 0

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, X0, method=method, callback=stop)
    assert result.reason == "interrupted" and 0.01 < result.fun < 1


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="bounds"):
        minimize(rosen, X0, method=to2.scipy_method("cg"), bounds=[(0, 1)] * 3)
    with pytest.raises(TypeError, match="hessian"):
        minimize(rosen, X0, method=to2.scipy_method("lbfgs"), hess=rosen_hess)


@pytest.mark.parametrize("method", [None, "pdal", "solnp"])
@pytest.mark.parametrize("bounds", [((0, None), (0, None)), Bounds(0, np.inf), [[0, 5], [0, 5]]])
def test_constraints_of_every_kind_agree_with_trust_constr(method, bounds):
    constraints = [
        {
            "type": "ineq",
            "fun": lambda x, k: x[0] - 2 * x[1] + k,
            "args": (2,),
            "jac": lambda x, k: [1, -2],
        },
        LinearConstraint([[1, 2], [1, -2]], ub=[6, 2]),
        NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [1, 2], [9, 2]),
    ]
    problem = {
        "fun": lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        "x0": [2, 0.5],
        "bounds": bounds,
        "constraints": constraints,
    }
    ours, theirs = (
        minimize(**problem, method=own) for own in (to2.scipy_method(method), "trust-constr")
    )
    assert ours.success and ours.maxcv < 1e-5
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)


def test_bounds_alone_and_unknown_options():
    with pytest.warns(OptimizeWarning, match="ftol, eps"):
        options = {"ftol": 1e-9, "eps": 1e-8, "maxcor": 5, "future": None}
        ours = minimize(
            rosen, X0, method=to2.scipy_method(), bounds=[(-2, 0.5)] * 3, options=options
        )
    theirs = minimize(rosen, ours.x, jac=rosen_der, bounds=[(-2, 0.5)] * 3, tol=1e-14)
    assert ours.success and ours.method == "projected-lbfgs"
    np.testing.assert_allclose([*ours.x, *ours.jac], [*theirs.x, *theirs.jac], atol=1e-6)
