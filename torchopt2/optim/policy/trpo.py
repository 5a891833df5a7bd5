"""Trust-region policy optimization, on a few directions or by conjugate gradients."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.vector import Array, host
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.trust_region import Subproblem
from torchopt2.optim.base.optimizer import ClosureOptimizer, lr_factors, new_buffer
from torchopt2.optim.policy.problem import KL, LOSS, PAIR, PolicyProblem, parse_pair, start_backward

_AIM = 0.95  # of max_kl, so that most first trials pass
_BACKTRACKS = 12


@dataclass(frozen=True)
class PolicyStep:
    """What the last call of `step` did, for logging.

    Attributes:
        accepted: Whether the parameters were updated.
        kl: The mean KL divergence that the closure gave at the new parameters.
        decrease: How far the surrogate loss fell.
        backtracks: Trial steps that were refused.
    """

    accepted: bool = False
    kl: float = math.nan
    decrease: float = 0.0
    backtracks: int = 0


class TRPO(ClosureOptimizer):
    """Lowers a surrogate loss as far as a bound on the change of the policy allows::

        def closure():
            new = policy(observations)
            ratio = (new.log_prob(actions) - old_log_probs).exp()
            return -(ratio * advantages).mean(), kl_divergence(old, new).mean()

        loss, kl = opt.step(closure)

    A step is taken only if the loss falls and the closure's own KL is at most `max_kl`. `step`
    returns the pair that the closure gave before it, detached.

    Args:
        params: Tensors or parameter groups. A group may set its own `lr`.
        max_kl: The bound on the mean KL divergence from the policy that acted.
        solver: "subspace" solves the model on the gradient and the previous step, with a
            Fisher-vector product for each. "cg" is the classical natural gradient.
        surrogate: "linear", or "quadratic" to model the loss's curvature too.
        directions: For "subspace". Those beyond 2 extend the gradient's Krylov space.
        cg_iterations: For "cg". Default 10.
        damping: Added to the Fisher matrix, which bounds the step where that is singular.
            Default 0.01, and 0.1 for "cg", whose many directions would otherwise fit the noise.
        curvature: "exact" products, "differences" of gradients, or "auto" for the first if the
            policy can be differentiated twice.
        lr: A multiplier of the first trial step.
        process_group: As for `LBFGS`.

    Attributes:
        last_step: A `PolicyStep`.

    After Schulman, Levine, Moritz, Jordan and Abbeel, "Trust Region Policy Optimization". Their
    method is `solver="cg"` with the linear surrogate.
    """

    group_options: ClassVar[tuple[str, ...]] = ("lr",)
    last_step = PolicyStep()

    def __init__(
        self,
        params: ParamsT,
        max_kl: float = 0.01,
        *,
        solver: str = "subspace",
        surrogate: str = "linear",
        directions: int | None = None,
        cg_iterations: int | None = None,
        damping: float | None = None,
        curvature: str = "auto",
        lr: float = 1.0,
        process_group: Any = "auto",
    ) -> None:
        checks.choice("solver", solver, ("subspace", "cg"))
        if directions is not None and solver != "subspace":
            raise ValueError("directions needs solver='subspace'")
        if cg_iterations is not None and solver != "cg":
            raise ValueError("cg_iterations needs solver='cg'")
        if damping is None:
            damping = 0.1 if solver == "cg" else 0.01
        defaults = {
            "lr": lr,
            "max_kl": checks.number("max_kl", max_kl, positive=True),
            "solver": solver,
            "surrogate": checks.choice("surrogate", surrogate, ("linear", "quadratic")),
            "directions": 2 if directions is None else checks.count("directions", directions),
            "cg_iterations": 10
            if cg_iterations is None
            else checks.count("cg_iterations", cg_iterations),
            "damping": checks.number("damping", damping, positive=True),
            "curvature": checks.choice("curvature", curvature, ("auto", "exact", "differences")),
        }
        super().__init__(params, defaults, process_group)
        self.options["last_curvature"] = (
            0.0  # the damped Fisher matrix along the last step, as measured
        )

    def _new_state(self, param: Tensor) -> dict[str, Any]:
        return {"direction": new_buffer(param)}

    def _begin(self, closure: Closure | None) -> Closure:
        self.last_step = PolicyStep()
        params = self._all_params()
        parse = partial(parse_pair, like=params[0])
        on_first = partial(start_backward, params=params)
        return Adapter(closure, self._context, PAIR, parse, itemgetter(LOSS), on_first)

    def _returned(self, objective: Objective) -> tuple[Tensor, ...]:
        assert isinstance(objective.closure, Adapter)
        return tuple(value.detach() for value in objective.closure.first)

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        options, params = self.options, objective.params
        problem = PolicyProblem(objective, options["curvature"])
        layout, room = problem.layout, _AIM * options["max_kl"] - max(problem.kl, 0.0)
        if not (objective.finite and objective.gradient_norm > 0 and room > 0):
            return
        unit = problem.gradient / objective.gradient_norm
        if options["solver"] == "cg":
            basis, fisher = self._natural_gradient(problem, unit)
        else:
            previous = layout.join([self._state_of(p)["direction"] for p in params])
            basis, fisher = self._subspace(problem, unit, previous)
        if (whole := self._solve(problem, basis, fisher, room)) is None:
            return
        step = layout.between(0 * whole, whole, lr_factors(groups, 1.0))
        step, info = self._backtrack(problem, step)
        if info.accepted:
            moved, directions = layout.split(problem.x + step), layout.split(step, True)
            curvature = 2 * (info.kl - problem.kl) / (norm(step) ** 2 or 1.0)
            with uninterrupted():
                torch._foreach_copy_(params, moved)
                torch.clear_autocast_cache()
                for p, direction in zip(params, directions, strict=True):
                    self.state[p] = {"direction": direction.clone()}
                options["last_curvature"] = curvature + options["damping"]
        self.last_step = info

    def _fisher(self, problem: PolicyProblem, vector: Tensor) -> Tensor:
        return problem.product(KL, vector).add_(vector, alpha=self.options["damping"])

    def _natural_gradient(self, problem: PolicyProblem, unit: Tensor) -> tuple[Tensor, Array]:
        solution = conjugate_gradient(
            lambda v: self._fisher(problem, v),
            -unit,
            rtol=1e-5,
            max_iter=self.options["cg_iterations"],
        )
        if not solution.decrease > 0:  # a sampled KL need not be convex
            return -unit[None], host(self._fisher(problem, unit) @ unit).reshape(1, 1)
        return solution.x[None], np.array([[2 * solution.decrease]])

    def _subspace(
        self, problem: PolicyProblem, unit: Tensor, previous: Tensor
    ) -> tuple[Tensor, Array]:
        """Return unit directions, and the Fisher matrix on them."""
        count, last_curvature = self.options["directions"], self.options["last_curvature"]
        rows, products = [unit], [self._fisher(problem, unit)]
        if count == 2 and norm(previous) > 0:
            # The last step's KL stands in for its product, unless the two directions are so
            # alike that an error in it would count for much.
            basis = torch.stack([unit, previous / norm(previous)])
            along, across = host(basis @ products[0])
            if across**2 < 0.7 * along * last_curvature and along > 0:
                return basis, np.array([[along, across], [across, last_curvature]])
        krylov = products[0]
        for index in range(1, count):
            row = given = previous if index == 1 else krylov
            for other in rows:
                row = row - other * other.dot(row)
            if 1e-3 * norm(given) < norm(row) < math.inf:
                rows.append(row / norm(row))
                products.append(self._fisher(problem, rows[-1]))
                krylov = krylov if index == 1 else products[-1]
        basis = torch.stack(rows)
        return basis, host(basis @ torch.stack(products).T)

    def _solve(
        self, problem: PolicyProblem, basis: Tensor, fisher: Array, room: float
    ) -> Tensor | None:
        Q = 0 * fisher
        if self.options["surrogate"] == "quadratic":
            Q = host(basis @ torch.stack([problem.product(LOSS, row) for row in basis]).T)
        if not (np.isfinite(fisher).all() and np.isfinite(Q).all()):
            return None
        values, vectors = np.linalg.eigh((fisher + fisher.T) / 2)
        model = Subproblem(host(basis @ problem.gradient), Q, (vectors * abs(values)) @ vectors.T)
        return basis.new_tensor(model.solve(math.sqrt(2 * room)).step) @ basis

    def _backtrack(self, problem: PolicyProblem, step: Tensor) -> tuple[Tensor, PolicyStep]:
        most = self.options["max_kl"]
        for count in range(_BACKTRACKS):
            loss, kl = problem.at(step)
            if loss < problem.loss and -math.inf < kl <= most:
                if kl == problem.kl == 0:
                    warnings.warn(
                        "The closure's KL is 0 after a step, so it bounds nothing. Compute the "
                        "old policy outside the closure.",
                        RuntimeWarning,
                        stacklevel=2,
                    )
                return step, PolicyStep(True, kl, problem.loss - loss, count)
            # The divergence grows as the square of the step.
            step = step * (max(0.1, 0.95 * math.sqrt(most / kl)) if kl > most else 0.5)
        return step, PolicyStep(backtracks=_BACKTRACKS)
