"""The end of a solve on values alone: the termination test, and the steps that it asks for."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Differences
from torchopt2.dfo.estimates import Estimate, infeasibility_of
from torchopt2.dfo.model import LocalModel, Models
from torchopt2.dfo.moves import Moves
from torchopt2.dfo.probes import downhill, lowest_along
from torchopt2.linalg.spectrum import mixtures
from torchopt2.problems import probes
from torchopt2.problems.constraints import Bounds
from torchopt2.termination import measures
from torchopt2.termination.check import Evidence, Finding, check
from torchopt2.termination.tolerances import Tolerances, tolerances_for


class BlackBoxEnding:
    """Tests the iterates of one run."""

    def __init__(
        self,
        box: BlackBox,
        moves: Moves,
        differences: Differences,
        models: Models,
        scale: Array,
        tol: float | None,
    ) -> None:
        self._box, self._moves, self._differences, self._models = box, moves, differences, models
        self._scale, self._given_tol, self._returns = scale, tol, 0
        self._escaped_at = math.inf
        self._followed: tuple[float, float] | None = None

    @property
    def _tolerances(self) -> Tolerances:
        return tolerances_for(self._box.eps, values_only=True)

    @property
    def _bounds(self) -> Bounds:
        return Bounds(torch.from_numpy(self._box.lower), torch.from_numpy(self._box.upper))

    @property
    def _tol(self) -> float:
        return self._tolerances.absolute if self._given_tol is None else self._given_tol

    def infeasibility(self, point: Evaluation) -> float:
        """Return the violation in units of what counts as none: `tol`, or a constraint's noise."""
        noise = self._differences.noise[1:]
        slack = np.maximum(max(self._tol, 1e-100), 4 * noise if len(noise) else 0)
        excess = abs(self._box.excess(point.values[1:])).clip(max=1e100)
        return float((excess / slack).max(initial=0))

    def margin(self, point: Evaluation) -> float:
        """Return the largest reduction in the objective that counts as none."""
        deviations = self._differences.deviations(point)
        worth = abs(self._models.weights[1:]) @ np.maximum(self._tol, 4 * deviations[1:])
        return 8 * deviations[0] + 1e-9 * abs(point.values[0]) + float(worth)

    def is_noise(self, point: Evaluation) -> bool:
        """Return whether the values have noise beyond their rounding."""
        return not self._differences.is_rounding(point, self._models.curvature)

    def evidence(self, estimate: Estimate, stalled: bool) -> Evidence:
        """Return the evidence about an iterate, allowing for the error of its differences."""
        point, residual = estimate.sample, estimate.residual + estimate.error
        uncertainty = estimate.uncertainty * self.is_noise(point) if stalled else 0.0
        return Evidence(
            optimality=max(residual, point.violation),
            error=estimate.relative + uncertainty if stalled else max(estimate.relative, residual),
            infeasibility=estimate.infeasibility,
            step=math.inf if stalled else 0.0,
            stalled=stalled,
        )

    def claims(self, evidence: Evidence) -> bool:
        """Return whether the point is an answer, unless a better one turns up."""
        return self._check(evidence).claims

    def of_fixed_point(self, point: Evaluation) -> Finding:
        """Return the finding for the only point that the bounds allow."""
        evidence = Evidence(
            optimality=point.violation, error=0.0, least_violation=True, probed=True
        )
        evidence.infeasibility = 0.0 if point.violation <= self._tol else math.inf
        return self._check(evidence)

    def conclude(
        self, model: LocalModel | None, estimate: Estimate, evidence: Evidence
    ) -> Evaluation:
        """End the solve, or return the point to go on from if the evidence leaves one."""
        point = estimate.sample
        better = self._probe(model, estimate, evidence) if model is not None else None
        if better is not None and not evidence.least_violation:
            return better
        better = better or self._better_seen(point, evidence)
        evidence.probed, evidence.better_seen = True, better is not None
        finding, self._returns = self._check(evidence), self._returns + 1
        if (
            better is not None
            and finding is Finding.REFUTED
            and self._returns <= self._tolerances.returns
        ):
            return better
        raise finding.stop(self._detail(finding, estimate))

    def is_least_violation(self, model: LocalModel) -> bool:
        """Return whether the linearized constraints offer next to no way to a lower violation."""
        rows, c = model.rows, model.point.values[1:]
        distance = rows.distance(c)

        def reduction(radius: float) -> float:
            return distance - rows.distance(c + rows.J @ rows.restoration(c, radius))

        short, level = min(distance, 1.0) / 10, Tolerances.level_violation
        return reduction(short) <= level * short or reduction(1.0) <= level**2 * distance

    def look_ahead(self, model: LocalModel, start: Evaluation) -> Evaluation | None:
        """If the objective has fallen or x has gone far, end the solve where that has no limit.

        Where it has led the run away from constraints that were never met, they are tested
        instead. That may give a point to go on from.
        """
        box, point, tolerances = self._box, model.point, self._tolerances
        x, x0, first = torch.from_numpy(point.x), torch.from_numpy(start.x), float(start.values[0])
        trajectory = probes.Trajectory(x0, first, x, float(point.values[0]), self._bounds)
        followed, reached = self._followed or (first, float(abs(start.x).max()))
        if not probes.is_suspect(trajectory, followed, reached, tolerances):
            return None
        self._followed = trajectory.value, max(trajectory.distance, reached)
        if not self._has_met_constraints(start):
            estimate = Estimate(point, model.multipliers, 0 * point.x, math.inf, 0.0, math.inf)
            evidence = Evidence(infeasibility=self._infeasibility_near(model, point))
            evidence.least_violation = bool(point.violation) and self.is_least_violation(model)
            return self.conclude(model, estimate, evidence) if self.claims(evidence) else None

        def values(step: Tensor) -> float:
            end = self._moves.corrected(box.at(point.x + step.numpy()), model.rows.J)
            if not end.values[0] < math.inf:
                return float(end.values[0])
            met = self._infeasibility_near(model, end) <= tolerances.reduced_feasibility
            return float(end.values[0]) if met else math.inf

        evidence = Evidence(infeasibility=self._infeasibility_near(model, point))
        evidence.unbounded = probes.look_ahead(values, trajectory, tolerances).unbounded
        if (finding := self._check(evidence)) is Finding.UNBOUNDED:
            raise finding.stop()
        return None

    def _check(self, evidence: Evidence) -> Finding:
        return check(evidence, self._tolerances, self._given_tol)

    def _has_met_constraints(self, start: Evaluation) -> bool:
        """Return whether any point was feasible, short of where rounding hides a violation."""
        met = (s for s in self._box.samples.values() if s.finite and self.infeasibility(s) <= 1)
        return self.infeasibility(start) <= 1 or any(
            measures.shows_violation(abs(s.x - start.x).max(), start.violation, self._box.eps)
            for s in met
        )

    def _infeasibility_near(self, model: LocalModel, point: Evaluation) -> float:
        """Return the backward error of a point's constraints, by the derivatives of a model."""
        scale = self._scale[self._box.free]
        return infeasibility_of(self._box, point, model.rows.J / scale, scale)

    def _probe(
        self, model: LocalModel, estimate: Estimate, evidence: Evidence
    ) -> Evaluation | None:
        """Return a better point along negative curvature, or beyond a plateau."""
        box, point, margin = self._box, model.point, self.margin(model.point)
        if evidence.least_violation:
            x, bounds = torch.from_numpy(point.x), self._bounds
            mixed = [
                (vector.numpy()[box.free], 0.0) for vector in mixtures(x, probes.inward(x, bounds))
            ]
            rows, c = model.rows, point.values[1:]
            return lowest_along(
                self._moves,
                point,
                lambda end: rows.distance(end.values[1:]),
                [(-(rows.weights**2 * rows.excess(c)) @ rows.J, 0.0), *mixed],
                Tolerances.level_violation * rows.distance(c),
                far=True,
            )
        if not point.values[0] < self._escaped_at - margin:  # the last such step led back here
            return None
        lower, deviations = None, self._differences.deviations(point)
        if self.claims(evidence):
            noise = float(abs(np.r_[1, estimate.multipliers]) @ deviations)
            pairs = self._models.pairs
            lower = downhill(box, self._moves, model, estimate.multipliers, pairs, noise, margin)
        if lower is None and self.infeasibility(point) <= 1:
            # Rounded values can hide the slope of a variable from every short step.
            axes = np.eye(len(box.free))[model.slopes.hidden]
            lower = lowest_along(self._moves, point, self._if_feasible, [(a, 0.0) for a in axes], 0)
        self._escaped_at = self._escaped_at if lower is None else point.values[0]
        return lower

    def _if_feasible(self, point: Evaluation) -> float:
        return float(point.values[0]) if self.infeasibility(point) <= 1 else math.inf

    def _better_seen(self, point: Evaluation, evidence: Evidence) -> Evaluation | None:
        """Return an evaluated point that refutes this one, if there is any."""
        seen = [sample for sample in self._box.samples.values() if sample.finite]
        if evidence.least_violation:
            best = min(seen, key=lambda sample: sample.violation)
            # The steps lower another norm of the violations, which has its minimum elsewhere.
            return best if best.violation < point.violation / (1 + len(point.values)) else None
        if not self.claims(evidence):
            best = min(seen, key=self._if_feasible)
            return best if self.infeasibility(best) <= 1 < self.infeasibility(point) / 10 else None
        tolerances, first = self._tolerances, seen[0].values[0]
        scale = max(abs(point.values[0]), abs(first - point.values[0]))
        wanted = point.values[0] - self.margin(point) - tolerances.reduction * scale
        lower = (
            sample
            for sample in seen
            if sample.values[0] < wanted and sample.violation <= point.violation
        )
        return min(lower, key=lambda sample: sample.values[0], default=None)

    def _detail(self, finding: Finding, estimate: Estimate) -> str:
        point, unit = estimate.sample, np.ravel(self._box.output_units)[0]
        if finding is Finding.INFEASIBLE:
            return f"The violation is {self._box.as_given(point).violation:.3g}."
        if finding is not Finding.STALLED:
            return "The derivatives are from differences."
        if not any(
            self.infeasibility(sample) <= 10
            for sample in self._box.samples.values()
            if sample.finite
        ):
            return "No feasible point was found: there may be none nearby."
        return (
            f"None lowers the objective by more than its noise of "
            f"{self._differences.deviations(point)[0] * unit:.1e}. The KKT residual is "
            f"{estimate.residual * unit:.1e}, by differences that may be off by "
            f"{estimate.error * unit:.1e}."
        )
