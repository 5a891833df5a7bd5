"""Our conic solvers for CVXPY: `problem.solve(solver=Solver())`."""

from __future__ import annotations

import time
from functools import partial
from itertools import groupby
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from torch import Tensor

from torchopt2 import conic
from torchopt2.conic.cones import Cone
from torchopt2.conic.prepared import Prepared, prepare
from torchopt2.conic.result import ConicResult
from torchopt2.conic.solve import LIMITS, solve
from torchopt2.core.log import IteratePrinter
from torchopt2.core.result import Iterate, Status

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError('this needs CVXPY 1.9 or later: pip install "cvxpy>=1.9"') from error

_STATUSES = {
    Status.converged: settings.OPTIMAL,
    Status.infeasible: settings.INFEASIBLE,
    Status.unbounded: settings.UNBOUNDED,
    Status.iteration_limit: settings.USER_LIMIT,
    Status.time_limit: settings.USER_LIMIT,
    Status.interrupted: settings.USER_LIMIT,
}


class Solver(ConicSolver):
    """A CVXPY solver for every convex problem without integer variables.

    Options are those of `to2.solve`, given here or to `problem.solve`. `method` can be given only
    here, since CVXPY has its own of that name. `problem.solver_stats.extra_stats` is our result.
    After a change of parameters it goes on from the last solution, as `to2.prepare` does.
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        SvecPSD,
        ExpCone,
        PowCone3D,
    ]  # type: ignore[misc]
    BOUNDED_VARIABLES = True
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER  # by columns, which is our upper one by rows
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compiled problem, and our last solution, only for an equal solver."""
        return (
            isinstance(other, Solver) and type(other) is type(self) and self._key() == other._key()
        )

    def __hash__(self) -> int:
        return hash(self.name())

    def _key(self) -> dict[str, Any]:
        return {
            k: v if isinstance(v, str | int | float) else id(v) for k, v in self._options.items()
        }

    def name(self) -> str:
        return "TORCHOPT2"

    def import_solver(self) -> None:
        pass

    def cite(self, data: Any) -> str:
        return ""

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> Any:
        data, inverse = super().apply(problem)
        dims = data[self.DIMS]
        return {**data, "n_eq": dims.zero, "n_ineq": dims.nonneg}, inverse  # as QP solvers have

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        started, problem = time.perf_counter(), _problem(data)
        options = {**self._options, **solver_opts}
        options.pop("use_quad_obj", None)
        if verbose:
            print(problem)
            options["callback"] = partial(_logged, IteratePrinter(), options.get("callback"))
        cache = {} if solver_cache is None else solver_cache
        if not warm_start or self.name() not in cache:
            cache[self.name()] = _Repeats()
        result = cache[self.name()].solve(problem, options)
        if verbose:
            print(f"{result.status}: {result.message}")
        dual = result.dual
        if result.status is Status.infeasible and result.certificate is not None:
            dual = result.certificate
        sign = -1 if isinstance(problem, conic.LinearProgram) else 1
        return result, sign * dual.numpy(), time.perf_counter() - started

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        result, dual, seconds = solution
        status = _STATUSES.get(result.status, settings.SOLVER_ERROR)
        if status == settings.SOLVER_ERROR and result.optimality <= 1e-4:
            status = settings.OPTIMAL_INACCURATE
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: result.nit,
            settings.EXTRA_STATS: result,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(dual, utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals if status == settings.INFEASIBLE else None)
        primal = {inverse_data[self.VAR_ID]: result.x.numpy()}
        return Solution(status, result.fun + inverse_data[settings.OFFSET], primal, duals, stats)


class _Repeats:
    """The solves of one CVXPY problem. It is prepared at the second, when that is seen to pay."""

    def __init__(self) -> None:
        self._kind: Any = None
        self._prepared: Prepared | None = None
        self._solution: ConicResult | None = None

    def solve(self, problem: Any, options: dict[str, Any]) -> ConicResult:
        once = {name: options.pop(name) for name in (*LIMITS, "start") if name in options}
        kind = problem.A.shape, getattr(problem, "cones", None), options
        if kind != self._kind:
            self._kind, self._prepared = kind, None
            self._solution = result = solve(problem, **options, **once)
            return result
        if self._prepared is None:
            start = self._solution if self._solution and self._solution.success else None
            self._prepared = prepare(problem, **options, start=start)
        return self._prepared.solve(**_differences(self._prepared.problem, problem), **once)


def _differences(old: Any, new: Any) -> dict[str, Any]:
    """Return the vectors and the matrices of a problem that are not those of an earlier one."""
    vectors = {name: v for name, v in vars(new).items() if isinstance(v, Tensor)}
    changes = {name: v for name, v in vectors.items() if not v.equal(getattr(old, name))}
    for name, before, now in (("A", old.A, new.A), ("P", old.P, new.P)):
        if before is not now and (
            before is None or now is None or (before.to_scipy() != now.to_scipy()).nnz
        ):
            changes[name] = now
    return changes


def _logged(log: IteratePrinter, callback: Any, iterate: Iterate) -> Any:
    log(iterate)
    return callback and callback(iterate)


def _problem(data: Any) -> conic.LinearProgram | conic.ConicProblem:
    """Return CVXPY's problem as one of ours, whose first rows are CVXPY's."""
    dims, c, A, b = (data[key] for key in (Solver.DIMS, settings.C, settings.A, settings.B))
    lower, upper = (
        np.full(len(c), sign * np.inf) if data.get(key) is None else data[key]
        for key, sign in ((settings.LOWER_BOUNDS, -1), (settings.UPPER_BOUNDS, 1))
    )
    if (P := data.get(settings.P)) is not None:
        P = (P + P.T) / 2
    curved: list[Cone] = [*map(conic.SecondOrder, dims.soc), *map(conic.PSD, dims.psd)]
    curved += [conic.Exponential()] * dims.exp + [conic.Power(float(a)) for a in dims.p3d]
    if not curved:  # which has a presolve
        low = np.where(np.arange(len(b)) < dims.zero, b, -np.inf)
        return conic.LinearProgram(c, A, low, b, lower, upper, P=P)
    absent, eye = b[dims.zero :][: dims.nonneg] == np.inf, scipy.sparse.eye_array(len(c)).tocsr()
    b = b.copy()
    b[dims.zero + np.flatnonzero(absent)] = 0
    runs = [(conic.Free if k else conic.Nonnegative)(len(list(run))) for k, run in groupby(absent)]
    above, below = np.isfinite(upper), np.isfinite(lower)
    return conic.ConicProblem(
        c,
        scipy.sparse.vstack([A, eye[above], -eye[below]], "csr"),
        np.r_[b, upper[above], -lower[below]],
        [conic.Zero(dims.zero), *runs, *curved, conic.Nonnegative(int(above.sum() + below.sum()))],
        P=P,
    )
