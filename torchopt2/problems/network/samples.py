"""Which samples each row of a residual depends on, and its Jacobian from that.

Rows that share no sample get one colour. One backward pass of their sum then gives each of them its
gradients at the outputs of all layers. Nothing is assumed about the order or the shapes of the
rows: the dependence is found by probing, and each Jacobian is checked against a product.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchopt2.core.devices import widest_float
from torchopt2.core.flat import noise_like
from torchopt2.core.layout import Layout
from torchopt2.derivatives.colouring import greedy
from torchopt2.derivatives.pattern import entries_of_rows
from torchopt2.derivatives.products import Products
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.problems.network.jacobian import MOST_ENTRIES, Block, RowJacobian
from torchopt2.problems.network.layers import Use, linear_uses

_MOST_SAMPLES = 16  # of one use that a row may depend on, or else it mixes them
_MOST_ROWS = 128  # that may depend on one sample, and that may mix samples


class _Entries(NamedTuple):
    """The pairs of a row and a sample of one use, and which of the row's terms each gives."""

    rows: Tensor
    samples: Tensor
    colours: Tensor
    terms: Tensor


class Samples:
    """Gives the Jacobians of one residual, and keeps what stays the same from call to call."""

    def __init__(self) -> None:
        self._signature: Any = None

    def jacobian(self, problem: BaseProblem, graph: Graph, always: bool) -> RowJacobian | None:
        """Return the Jacobian in the user's units. Return None if the columns outside linear layers
        would not fit, and unless told `always` also if the variables are not mostly a network's."""
        self._uses, sizes = (
            linear_uses(graph.output, graph.inputs),
            Layout(list(graph.inputs), "x").sizes,
        )
        shapes = [(use.param, use.role, use.node._input_metadata[0].shape) for use in self._uses]
        if (signature := (len(graph.output), sizes, shapes)) != self._signature:
            self._signature, self._patterns, self._failed = (
                signature,
                dict[int, csr_array](),
                set[int](),
            )
            self._entries: dict[int, _Entries] | None = None
        try:
            return self._checked(problem, graph, sizes, always)
        except BaseException:  # the search may have been cut short
            self._signature = None
            raise
        finally:
            self._uses = []

    def _checked(
        self, problem: BaseProblem, graph: Graph, sizes: Sequence[int], always: bool
    ) -> RowJacobian | None:
        def serves(params: set[int]) -> bool:
            others = problem.size - sum(sizes[i] for i in params)
            layers = {use.param for use in self._uses if use.role != "bias"} & params
            is_network = len(layers) > 1 and others <= problem.size / 2
            return (always or is_network) and others * len(graph.output) <= MOST_ENTRIES

        if self._entries is None:
            if not serves({use.param for use in self._uses}):
                return None
            self._search(problem, graph)
        for attempt in range(3):
            assert self._entries is not None
            if not serves(served := {self._uses[k].param for k in self._entries}):
                return None
            J = self._assembled(problem, graph, sizes, served)
            if not (wrong := served & _wrong(problem, graph, J, sizes)):
                break
            if attempt:
                self._failed |= wrong if attempt == 1 else served
            self._search(problem, graph)  # a ReLU or a zero may have hidden a dependence
        return None if wrong else J

    def _search(self, problem: BaseProblem, graph: Graph) -> None:
        """Find each use's pattern, colour the rows, and give up on the layers that mix samples."""
        m, uses, device = len(graph.output), self._uses, graph.output.device
        kept = self._without([])
        if kept:
            rows = torch.as_tensor(np.random.default_rng(0).choice(m, 5), device=device)
            seeds = (torch.arange(m, device=device) == rows[:, None]).to(graph.output.dtype)
            touched = _touched(graph, [uses[k] for k in kept], seeds)
            mixing = [float((own != 0).sum(1).median()) > _MOST_SAMPLES for own in touched]
            counts = dict(zip(kept, (own.shape[1] for own in touched), strict=True))
            crowded = m > _MOST_ROWS * max(counts.values())
            kept = self._without(kept if crowded else np.array(kept)[mixing].tolist())
        if kept:
            kept = self._without(self._find_patterns(problem, graph, {k: counts[k] for k in kept}))
        mixed = np.zeros(m, bool)
        for k in kept:
            long = mixed | (self._patterns[k].sum(0) > _MOST_SAMPLES)
            if long.sum() > _MOST_ROWS or (self._patterns[k] @ ~long * 1).max() > _MOST_ROWS:
                kept = self._without([k])
            else:
                mixed = long
        plain = {k: csr_array(self._patterns[k].multiply(~mixed)) for k in kept}
        self._mixed, self._entries = torch.as_tensor(np.flatnonzero(mixed), device=device), {}
        for pattern in plain.values():
            pattern.eliminate_zeros()
        whole = vstack([csr_array((0, m), dtype=bool), *plain.values()], format="csc")
        colours = greedy(whole, problem.budget.check_time)
        self._seeds = torch.as_tensor(
            colours == np.arange(max(1, colours.max() + 1))[:, None], device=device
        )
        self._terms: dict[int, Any] = defaultdict(lambda: np.zeros(m, int))
        for k, pattern in plain.items():
            by_row, before = csr_array(pattern.T), self._terms[uses[k].param]
            own = by_row.tocoo().row
            terms = before[own] + np.arange(by_row.nnz) - by_row.indptr[own]
            before += np.diff(by_row.indptr)
            arrays = own, by_row.indices, colours[own], terms
            self._entries[k] = _Entries(*torch.as_tensor(np.array(arrays, int), device=device))

    def _without(self, failed: list[int]) -> list[int]:
        """Give up on the parameters of these uses, and return the numbers of the other uses."""
        self._failed |= {self._uses[k].param for k in failed}
        return [k for k, use in enumerate(self._uses) if use.param not in self._failed]

    def _find_patterns(
        self, problem: BaseProblem, graph: Graph, counts: dict[int, int]
    ) -> list[int]:
        """Add to the patterns of uses that have so many samples. Return those that failed."""
        uses, shape = [self._uses[k] for k in counts], (sum(counts.values()), len(graph.output))

        def touched(seeds: Tensor) -> Tensor:
            return torch.cat(_touched(graph, uses, seeds), 1)

        A = Products(
            shape, touched, None, graph.output.detach(), problem.eps, problem.budget.check_time
        )
        if (pattern := entries_of_rows(A, np.ones(shape[0], bool))) is None:
            return list(counts)
        for (k, count), end in zip(counts.items(), np.cumsum(list(counts.values())), strict=True):
            found = pattern[end - count : end].astype(int)
            self._patterns[k] = (found + self._patterns[k]).sign() if k in self._patterns else found
        return []

    def _assembled(
        self, problem: BaseProblem, graph: Graph, sizes: Sequence[int], served: set[int]
    ) -> RowJacobian:
        assert self._entries is not None
        output, offsets = graph.output, np.r_[0, np.cumsum(sizes)].tolist()
        like = output.new_zeros(0, dtype=widest_float(output.device))
        uses, m = [self._uses[k] for k in self._entries], len(output)
        passes = [_gradients(graph, uses, seed.to(output.dtype)) for seed in self._seeds]
        blocks: dict[int, Block] = {}
        for use, at, *gradients in zip(uses, self._entries.values(), *passes, strict=True):
            factors = use.factors(torch.stack(gradients)[at.colours, at.samples], at.samples)
            if use.param not in blocks:
                terms = max(1, int(self._terms[use.param].max()))
                sides = (like.new_zeros((m, terms, factor.shape[1])) for factor in factors)
                blocks[use.param] = Block(offsets[use.param], *sides)
            for side, factor in zip(blocks[use.param][1:], factors, strict=True):
                side[at.rows, at.terms] = factor.to(like.dtype)
        if others := [i for i in range(len(sizes)) if i not in served]:
            inputs = [graph.inputs[i] for i in others]
            matrix = _plain(problem, inputs).cheapest_jacobian(Graph(inputs, output)).to(like.dtype)
            matrix = matrix.index_fill(0, self._mixed, 0.0)[:, None]
            for i, columns in zip(others, matrix.split([sizes[i] for i in others], 2), strict=True):
                blocks[i] = Block(offsets[i], like.new_ones((m, 1, 1)), columns)
        of_mixed = like.new_zeros((0, problem.size))
        if len(self._mixed):
            with torch.enable_grad():
                chosen = Graph(graph.inputs, output[self._mixed])
            of_mixed = _plain(problem, graph.inputs).jacobian(chosen).to(like.dtype)
        return RowJacobian(
            [b for b in blocks.values() if b.right.shape[2]],
            self._mixed,
            of_mixed,
            problem.budget.check_time,
        )


def _plain(problem: BaseProblem, inputs: Sequence[Tensor]) -> BaseProblem:
    """Return a problem of some of the variables, in the user's units."""
    part = BaseProblem(Layout(list(inputs), "x"))
    part.budget = problem.budget
    return part


def _gradients(graph: Graph, uses: Sequence[Use], seed: Tensor) -> list[Tensor]:
    """Return the gradient at the output of each use, with a row for each sample."""
    if not uses:
        return []
    edges: Any = [GradientEdge(use.node, 0) for use in uses]
    found = torch.autograd.grad(graph.output, edges, seed, retain_graph=True, allow_unused=True)
    return [
        use.by_sample(seed.new_zeros(use.node._input_metadata[0].shape) if own is None else own)
        for use, own in zip(uses, found, strict=True)
    ]


def _touched(graph: Graph, uses: Sequence[Use], seeds: Tensor) -> list[Tensor]:
    """Return for each use a row for each seed, which is zero at the samples that it misses."""
    each = [[own.abs().sum(1) for own in _gradients(graph, uses, seed)] for seed in seeds]
    return [torch.stack(rows).to(seeds.dtype) for rows in zip(*each, strict=True)]


def _wrong(problem: BaseProblem, graph: Graph, J: RowJacobian, sizes: Sequence[int]) -> set[int]:
    """Return the parameters for which J disagrees with autograd on a random product."""
    probe = noise_like(graph.output.detach(), 0)
    expected = _plain(problem, graph.inputs).pull(graph, probe)
    errors = (J.pull(probe.to(widest_float(probe.device))) - expected).split(list(sizes))
    # A gradient that is zero by symmetry is left with the rounding of the others.
    floor, tol = 10 * problem.eps * expected.norm(), problem.eps**0.6
    pairs = zip(errors, expected.split(list(sizes)), strict=True)
    passed = torch.stack([error.norm() <= tol * own.norm() + floor for error, own in pairs])
    return {i for i, right in enumerate(passed.tolist()) if not right}
