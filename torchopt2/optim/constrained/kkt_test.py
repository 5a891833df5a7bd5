"""The stopping rule with constraints: whether the KKT conditions hold, each on its own scale."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchopt2.core.convergence import ROUNDING, Convergence, floored, ratios, relative
from torchopt2.core.flat import noise_like
from torchopt2.core.records import Entry, State
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality

_EXCURSION = 1e3


class _Test(Convergence):
    """Also remembers the point at which the functions were last probed, and their rates there."""

    patience = Entry(10, key="test.patience")
    probed_x = Entry[Tensor | None](None, key="test.probed")
    probed_rates = Entry[Tensor](key="test.rates")
    trusted_size = Entry[float | None](None, key="test.trusted")

    def forget_excursions(self, x: Tensor) -> None:
        """Drop the sizes of iterates far larger than both the start and x. Restoring feasibility
        can overshoot by many decades, beside which any later point would look like zero."""
        size = float(x.abs().max())
        if self.trusted_size is None:
            self.trusted_size = size
        elif float(self.sizes.max()) > _EXCURSION * max(size, self.trusted_size) > 0:
            self.sizes = self.sizes.clamp(max=max(size, self.trusted_size))
            # Some size has to stay, or an x that tends to zero would never count as there.
            self.trusted_size = max(min(size, 1.0), self.trusted_size)
            del self.probed_x


class KKTTest:
    """Says why a sample is a solution, if it is. Constructing it sets the problem's `goal`."""

    def __init__(self, problem: ConstrainedProblem, sample: Sample, state: State) -> None:
        self._problem, self._sample, self._tol = problem, sample, problem.given_tol
        self._test = _Test(problem.eps, state)
        if self._tol is None and self._test.next_test is None:
            self._test.next_test = problem.tol
        problem.goal = self._test.target if self._tol is None else self._tol

    def of_iterate(self, found: Optimality) -> str | None:
        test, problem = self._test, self._problem
        if self._tol is not None:
            return self._within(self._tol) if found.residual <= self._tol else None
        fast = found.residual < test.least_residual / 10
        test.see(self._sample.x, self._sample.value, found.residual)
        test.forget_excursions(self._sample.x)
        due = found.residual <= problem.goal
        if found.restoring or not (due or test.is_idle):
            return None
        # While each step gains digits, three more in the constraints are worth a step.
        error = self._error(found, test.fine, 1e3 if fast and problem.eps < 1e-10 else 1.0)
        if verdict := test.verdict("The KKT conditions hold", None, found.residual, error):
            return verdict
        test.postpone(found.residual, error, test.fine)
        problem.goal = test.next_test = test.target if due else problem.goal
        return None

    def of_stall(self, found: Optimality) -> str | None:
        """Judge a point that no step improves on."""
        if self._tol is not None or found.restoring:
            return None
        coarse = self._test.coarse
        return ROUNDING if self._error(found, coarse) <= coarse else None

    def of_samples(self, found: Optimality) -> str | None:
        """Judge a combination of sampled gradients, which is only as exact as they are near."""
        if self._tol is not None:
            return self._within(self._tol) if found.residual <= self._tol else None
        coarse = self._test.coarse
        good = found.residual <= self._problem.tol and self._error(found, coarse) <= coarse
        return self._within(coarse) if good else None

    def forget(self) -> None:
        """Begin anew, after a step away from a saddle point."""
        test = self._test
        del test.next_test, test.lowest_value, test.least_residual, test.idle, test.probed_x

    def _within(self, bound: float) -> str:
        own = "" if self._tol is not None else " of their own scales"
        return f"The KKT conditions hold within {bound:.3g}{own}."

    def _error(self, found: Optimality, enough: float, strictness: float = 1.0) -> float:
        """Return the backward error. Probes of the functions can only lower it, so they are left
        out if it is small `enough` without. `strictness` multiplies that of the constraints."""
        problem, sample = self._problem, self._sample
        sizes, gradient = self._test.present_sizes(sample.x, 1e-2), problem.gradient(sample)
        if not bool(gradient.any()):  # then zero multipliers serve, whatever the method has
            found = replace(found, multipliers=0 * found.multipliers, slope=gradient)
        terms, rows, y = gradient.abs(), torch.zeros_like(sample.constraints), found.multipliers
        if "jacobian" in sample.known:
            jacobian = problem.rows(sample).abs()
            terms, rows = terms + y.abs() @ jacobian, jacobian @ sizes
        elif len(y):  # with random signs, the constraints do not cancel
            pulls = (problem.combine(sample, y * noise_like(y, k).sign()).abs() for k in (0, 1))
            terms = terms + torch.maximum(*pulls)
        error, excused, level = self._largest(found, sizes, terms, rows / strictness, enough)
        if error > enough:
            own, of_rows = self._rates(y, sizes).split([len(terms), len(rows)])
            terms, rows = terms + own, rows.maximum(of_rows)
            error, excused, level = self._largest(found, sizes, terms, rows / strictness, enough)
        if error <= enough and any(self._leads_down(found, j, sizes, level) for j in excused):
            return 1.0
        return error

    def _leads_down(self, found: Optimality, j: int, sizes: Tensor, level: float) -> bool:
        """Return whether variable j has had little effect only since it is still far too small."""
        problem, sample, y = self._problem, self._sample, found.multipliers
        here, step = sample.value + float(y.dot(sample.constraints)), torch.zeros_like(sizes)
        wanted = max(self._test.coarse * level, problem.noise(here))
        for power in range(1, 16, 2):
            step[j] = -found.slope[j].sign() * sizes[j] * 10.0**power
            trial = problem.sample(sample.x + step)
            change = trial.value + float(y.dot(trial.constraints)) - here
            if not abs(change) <= wanted:
                return change < 0
        return False

    def _rates(self, y: Tensor, sizes: Tensor) -> Tensor:
        """Return the rates of the Lagrangian's gradient and the constraints, reused if near."""
        problem, x, test = self._problem, self._sample.x, self._test
        if test.probed_x is not None and relative(x - test.probed_x, sizes) <= 1e-4:
            return test.probed_rates

        def both(at: Sample) -> Tensor:
            return torch.cat([problem.gradient(at) + problem.combine(at, y), at.constraints])

        def change(step: Tensor) -> Tensor | None:
            nearby = problem.sample(x + problem.inwards(x, step))
            return both(nearby) - here if nearby.finite else None

        here = both(self._sample)
        test.probed_rates, test.probed_x = test.rates(change, sizes).expand_as(here).clone(), x
        return test.probed_rates

    def _largest(
        self, found: Optimality, sizes: Tensor, terms: Tensor, rows: Tensor, enough: float
    ) -> tuple[float, list[int], float]:
        """Return the largest error of a constraint, of stationarity and of complementary
        slackness, given the scales of the Lagrangian's gradient and of the constraints. Also return
        the worst variables that pass only for having little effect, and what counts as much."""
        problem, values = self._problem, self._sample.constraints
        room = torch.full_like(sizes, math.inf)
        if problem.bounds is not None:
            room = problem.bounds.room(self._sample.x, found.slope)
        free = room > self._test.coarse * sizes
        # What the objective changes by, leaving out a penalty that holds its variable at a bound.
        level = float((terms * sizes * free).max()) or float((terms * sizes).max())
        own = ratios(found.slope, terms).masked_fill(~free, 0).topk(min(5, len(sizes)))
        terms = floored(terms, sizes, free, 1e-3)
        stationary = torch.minimum(ratios(found.slope, terms), ratios(room, sizes))
        slack = torch.minimum(ratios(values, rows), ratios(found.multipliers * values, level))
        excess = relative(problem.constraints.excess(values), rows)
        error = max(excess, float(torch.cat([stationary, slack]).max()))
        return error, own.indices[own.values > enough].tolist(), level
