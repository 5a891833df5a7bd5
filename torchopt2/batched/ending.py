"""The end of a batch's solves: the evidence for their test, and the probes that it asks for."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.batched.driver import CODES, RUNNING, BatchDriver, Rows, among
from torchopt2.batched.models import HessianModel, ProductModel, Steps
from torchopt2.core.result import Status
from torchopt2.core.scalars import constant
from torchopt2.linalg.spectrum import Direction, Spectrum, is_definite, mixtures
from torchopt2.linalg.stacks import most
from torchopt2.problems import probes
from torchopt2.problems.constraints import Bounds
from torchopt2.termination import check, measures
from torchopt2.termination.check import Evidence, Finding
from torchopt2.termination.progress import Progress
from torchopt2.termination.tolerances import Tolerances

UNPROBED = -2
"""The code of a problem that waits for its probes, which all take together."""


class BatchEnding:
    """Tests the problems of a batch.

    Args:
        values: Gives the objective of some problems at a point of each.
    """

    def __init__(
        self, values: Callable[[Rows, Tensor], Tensor], tolerances: Tolerances, driver: BatchDriver
    ) -> None:
        self._values, self._tolerances, self._tol = values, tolerances, driver.tol
        self._driver = driver

    @staticmethod
    def start(x: Tensor, value: Tensor) -> Rows:
        """Return the entries of the state that are this class's, for problems that start at x."""
        entries = {"start": x, "first": value, "followed": value, "reached": most(x.abs())}
        entries |= {
            "terms": torch.full_like(value, math.inf),
            "probe_direction": torch.zeros_like(x),
        }
        return entries | {"finding": torch.full_like(value, Finding.UNFINISHED, dtype=torch.long)}

    def codes(self, s: Rows, model: HessianModel | ProductModel, steps: Steps) -> Tensor:
        """Return each problem's code, and put what its probes would need into the state."""
        tolerances, value, progress = self._tolerances, s["fun"], Progress(s)
        e = Evidence(value=value, reduction=s["first"] - value, noise=tolerances.noise(value))
        e.optimality, e.stalled = s["optimality"], (s["stuck"] & progress.paused) | progress.stalled
        far = probes.is_suspect(_trajectory(s), s["followed"], s["reached"], tolerances)
        due = far | e.stalled | (e.optimality <= (self._tol or 0.0))
        if self._tol is None:
            due |= steps.predicted <= e.noise + tolerances.reduced_stationarity * e.reduction
        if not due.any():
            return torch.full_like(value[:, 0], RUNNING, dtype=torch.long)
        if self._tol is None:
            self._measure(s, e, model, steps)
            # A value that vanishes quickly is on its way to a minimum, and needs no ray.
            slow = (e.error > tolerances.reduced_stationarity) & (e.step > tolerances.size_floor)
            lower = value < s["followed"].abs() / tolerances.growth
            far |= check.has_faded(e, tolerances) & slow & lower
        self._look_ahead(s, e, far)
        e.probed = True  # as `UNPROBED` sees to, before any finding stands
        s["finding"] = check.check(e, tolerances, self._tol).long()
        return _codes(s["finding"], probed=False)

    def _measure(
        self, s: Rows, e: Evidence, model: HessianModel | ProductModel, steps: Steps
    ) -> None:
        tolerances, x, sizes, free = self._tolerances, s["x"], s["sizes"], s["free"]
        gradient = s["gradient"] * free
        rates = model.rates(sizes * free) * free + gradient.abs()
        e.error, s["terms"], excused = measures.stationarity(gradient, rates, sizes, tolerances)
        e.predicted, e.confirmations = steps.predicted.where(e.error > 0, 0), s["confirmations"]
        if isinstance(model, ProductModel):  # among many variables, some are near zero by chance
            median = x.abs().sort(1).values[:, (x.shape[1] - 1) // 2]  # deterministic on CUDA
            x = x.abs().maximum(median[:, None])
        e.step, e.strict_step = measures.step_lengths(steps.newton, x, sizes, tolerances)
        s["confirmations"] = (e.confirmations + 1) * check.is_near(e, tolerances)
        plateau = steps.newton * check.is_flat(e, s["terms"], tolerances)
        s["probe_direction"] = torch.where(excused, -gradient.sign() * sizes, plateau)

    def probe(self, s: Rows, hessian: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a step to a clearly lower point for each problem, and which have one.

        The state gets the codes that stand if there is none.
        """
        s["code"] = _codes(s["finding"], probed=True)
        tolerances, x, value = self._tolerances, s["x"], s["fun"]
        singular = s["optimality"] == 0
        if hessian is not None:
            singular = ~is_definite(hessian, s["free"], tolerances.curvature)
        uncertain = (singular | (most(s["probe_direction"].abs()) > 0)) & (
            s["finding"] != Finding.FADED
        )
        step, has_step = 0 * x, torch.zeros_like(uncertain)
        if not len(index := uncertain[:, 0].nonzero()[:, 0]):
            return step, has_step
        everyone, s, directions = s, among(s, index), list[Direction]()
        sizes = probes.positive_sizes(s["sizes"])
        if (singular := singular[index]).any():
            mixed = mixtures(sizes, probes.inward(s["x"], _bounds(s)))
            directions = [Direction(vector * singular) for vector in mixed]
            if hessian is not None:
                directions = Spectrum(hessian[index], sizes, s["free"]).nonpositive_directions(
                    tolerances.curvature, mixed
                )
        value = value[index]
        e = Evidence(value=value, reduction=s["first"] - value, noise=tolerances.noise(value))
        directions.append(Direction(s["probe_direction"].nan_to_num(0.0, 0.0, 0.0), far=True))
        margin = check.clear_reduction(e, s["terms"], tolerances)
        slopes = None if self._tol is None else torch.full_like(sizes, self._tol)

        def search() -> None:
            step[index], has_step[index] = probes.lowest_along(
                lambda step: self._values(s, s["x"] + step * s["free"]),
                value,
                directions,
                sizes,
                margin,
                slopes,
            )

        if (limit := self._driver.probing(search)) is not None:
            everyone["code"] = everyone["code"].index_fill(0, index, CODES[limit])
        everyone["calls"] = everyone["calls"].index_copy(0, index, s["calls"])
        return step, has_step

    def _look_ahead(self, s: Rows, e: Evidence, due: Tensor) -> None:
        """Add what a ray shows to the evidence of each problem for which that is due."""
        tolerances, value = self._tolerances, s["fun"]
        if not len(index := due[:, 0].nonzero()[:, 0]):
            return
        s["followed"] = value.where(due, s["followed"])
        s["reached"] = _trajectory(s).distance.where(due, s["reached"])
        chosen, e.unbounded, e.faded = among(s, index), torch.zeros_like(due), torch.zeros_like(due)

        def follow() -> None:
            e.unbounded[index], e.faded[index] = probes.look_ahead(
                lambda step: self._values(chosen, chosen["x"] + step),
                _trajectory(chosen),
                tolerances,
            )

        self._driver.probing(follow)
        s["calls"] = s["calls"].index_copy(0, index, chosen["calls"])


def _codes(findings: Tensor, probed: bool) -> Tensor:
    """Return the driver's code for each of a column of findings."""

    def code(finding: Finding) -> int:
        if finding in (Finding.UNFINISHED, Finding.UNPROBED):
            return RUNNING
        waits = finding.status is Status.converged and not probed
        return UNPROBED if waits else CODES[finding.status]

    return constant(tuple(map(code, Finding)), findings.device, torch.long)[findings[:, 0] - 1]


def _trajectory(s: Rows) -> probes.Trajectory:
    return probes.Trajectory(s["start"], s["first"], s["x"], s["fun"], _bounds(s))


def _bounds(s: Rows) -> Bounds | None:
    return Bounds(s["lower"], s["upper"]) if "lower" in s else None
