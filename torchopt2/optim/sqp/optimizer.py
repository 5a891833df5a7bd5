"""Penalty SQP with BFGS, for constrained problems that need not be smooth."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

from torch.optim.optimizer import ParamsT

from torchopt2.closures.objective import Objective
from torchopt2.closures.problem import whole_layout
from torchopt2.core import checks
from torchopt2.core.records import State
from torchopt2.optim.base import schedules
from torchopt2.optim.base.optimizer import lr_factors
from torchopt2.optim.constrained.optimizer import ConstrainedOptimizer
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.constrained.state import CommonState
from torchopt2.optim.sqp.iteration import SQPIteration
from torchopt2.optim.sqp.minibatch import MOST_CONSTRAINTS, MinibatchState, minibatch_step
from torchopt2.optim.sqp.options import SQPOptions
from torchopt2.optim.sqp.state import SQPState
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.constraints import Bounds, Constrained, ConstraintLayout


class PenaltySQPRule(SQPOptions):
    def begin(self, problem: ConstrainedProblem, sample: Sample, state: State) -> Iteration:
        return SQPIteration(self, problem, sample, SQPState(state))


class PenaltySQP(ConstrainedOptimizer):
    """Sequential quadratic programming on an exact penalty function, with BFGS.

    The objective and the constraints may have kinks, as norms, maxima and ReLU networks do.
    `step(closure)` takes one iteration. The closure returns `to2.Constrained(loss, ineq, eq)`, and
    `step` returns what it returned at the point before the step.

    Args:
        params, lr, process_group: As for `LBFGS`.
        bounds: `(lower, upper)`. Each is None, a number, or a list with a number, tensor or None
            for each parameter. They are not part of the state dict.
        tol: Steps stop once the KKT residual is within this. By default as for `minimize`.
        history: Use L-BFGS with this many pairs. By default dense BFGS up to 1,000 variables.
        fold: Fold each tensor of constraints into one number. By default only when they are many.
        mu: The first weight of the objective against the violation.
        steering, mu_factor: `mu` is multiplied by `mu_factor` until the direction earns the
            fraction `steering` of the possible reduction in violation.
        sampling_radius: How near gradients are sampled at a kink, relative to the largest
            variable or 1. By default `tol`, or else 1e-6, and 1e-4 in float32.
        rescale: Scale the objective and each constraint by its gradient.
        starts, start_iterations: Try this many starts for this many iterations each, and go on
            from the best. The first is the given point.
        spread, seed: Of the normal noise that is added to it for the others. By default the
            root mean square of the given point, or 1 if that is zero.
        full_batch: False takes one step for each minibatch, on which the constraints are means.
            It has the next two options, and of those above none from `tol` on.
        step_size: The primal step, as Adam's learning rate. `lr` multiplies it.
        total_steps: Steps decay over this many, as for `DRSOM`.

    Reference: Curtis, Mitchell and Overton, "A BFGS-SQP Method for Nonsmooth, Nonconvex,
    Constrained Optimization and its Evaluation using Relative Minimization Profiles", 2017. Here
    BFGS learns from the Lagrangian instead of the penalty function, and a restoration phase is
    added. The minibatch step is not from that paper.
    """

    rule = PenaltySQPRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        bounds: Any = None,
        tol: float | None = None,
        full_batch: bool = True,
        step_size: float | None = None,
        total_steps: int | None = None,
        history: int | None = None,
        fold: bool | None = None,
        mu: float = 1.0,
        steering: float = 0.5,
        mu_factor: float = 0.5,
        sampling_radius: float | None = None,
        rescale: bool = True,
        starts: int = 1,
        start_iterations: int = 20,
        spread: float | None = None,
        seed: int = 0,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(
            history=history,
            fold=fold,
            mu=mu,
            steering=steering,
            mu_factor=mu_factor,
            sampling_radius=sampling_radius,
            rescale=rescale,
            starts=starts,
            start_iterations=start_iterations,
            spread=spread,
            seed=seed,
        )
        super().__init__(params, lr, rule, process_group, bounds, tol)
        changed = [f.name for f in fields(rule) if getattr(rule, f.name) != f.default]
        if checks.flag("full_batch", full_batch):
            if step_size is not None or total_steps is not None:
                raise ValueError("step_size and total_steps need full_batch=False")
        elif unused := changed + ["tol"] * (tol is not None):
            raise ValueError(f"{unused[0]} cannot be honoured with full_batch=False")
        self.options.update(
            full_batch=full_batch,
            step_size=checks.number(
                "step_size", 3e-3 if step_size is None else step_size, positive=True
            ),
            total_steps=None if total_steps is None else checks.count("total_steps", total_steps),
        )

    def _will_probe(self) -> bool:
        return self.options["full_batch"]

    def _on_first(self, result: Constrained) -> None:
        """Take a minibatch step's Jacobian before the backward pass frees the graph."""
        if self.options["full_batch"]:
            return
        params = list(dict.fromkeys(p for p in self._all_params() if p.requires_grad))
        problem = BaseProblem(whole_layout(params))
        shapes = ConstraintLayout(result, problem.layout)
        if shapes.size > MOST_CONSTRAINTS:
            raise ValueError(
                f"full_batch=False takes at most {MOST_CONSTRAINTS} constraints, got "
                f"{shapes.size:,}: average them over the batch, or take their norm"
            )
        values = shapes.flatten(result)
        if values.requires_grad:
            jacobian = problem.jacobian(Graph(params, values))
        else:
            jacobian = values.new_zeros((len(values), problem.size))
        self._linear = params, problem, shapes, values.detach(), jacobian

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        if self.options["full_batch"] or not objective.finite:
            return super()._step(objective, groups)
        params, problem, shapes, values, jacobian = self.__dict__.pop("_linear")
        values, jacobian = map(objective.space.ranks.average, (values, jacobian))
        if not math.isfinite(jacobian.sum()):
            return None
        layout, state = problem.layout, MinibatchState(self._copy_memory(params))
        if state.blocks != shapes.blocks:
            state = MinibatchState()
            state.blocks = shapes.blocks
        gradient, options = layout.join([p.grad for p in params]), self.options
        decay = schedules.decay(options["step"] + 1, options["total_steps"])
        step = minibatch_step(
            gradient, values, jacobian, shapes.inequalities, options["step_size"], decay, state
        )
        by_param = {p: g for g in self.param_groups for p in g["params"]}
        factors = lr_factors([by_param[p] for p in params], decay)
        moves = layout.split(step)
        x = layout.join([p + f * move for p, f, move in zip(params, factors, moves, strict=True)])
        if self._bounds is not None:
            x = x.clamp(*Bounds.of(self._bounds_for(params), layout))
        assert state.values is not None
        violation = float(shapes.excess(state.values).abs().max()) if len(values) else 0.0
        CommonState(state.saved).keep("final", violation=violation, multipliers=state.estimates)
        self._shapes = shapes
        return self._commit(problem, params, x, state.saved)
