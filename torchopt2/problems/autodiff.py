"""Second derivatives by autograd, with one error for every model that has none."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.precision import may_use_tf32, rounds_to_tf32

# torch numbers the backward functions of its own operations, and leaves a user's without.
_KINKS = re.compile(
    "Abs|Relu|Max|Min|Amax|Amin|Fm(ax|in)|Clamp|Hard|Threshold|Norm|dist|Where|Masked|Sort|Topk|Median"
    "|Kthvalue|L1|Svd|Eig|Sign|Round|Floor|Ceil|Backward$"
)


class NoDoubleBackward(ValueError):
    """The model cannot be differentiated twice."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"Exact curvature needs a second derivative, but {cause}. "
            "Use curvature='auto' or 'differences', and give step() a closure."
        )


def differentiate(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    weights: Sequence[Tensor] | None = None,
    *,
    create_graph: bool = False,
    batched: bool = False,
) -> Sequence[Tensor | None]:
    """Return `autograd.grad`, keeping the graph. None stands for a zero derivative."""
    if not outputs:
        return [None] * len(inputs)
    try:
        return torch.autograd.grad(
            outputs,
            inputs,
            weights,
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
            is_grads_batched=batched,
        )
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise NoDoubleBackward(f"torch reports: {str(error).splitlines()[0]}") from error


def pulled(output: Tensor, source: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    """Return the gradient of one weighted output, which is zero if it ignores the source."""
    derivative = None
    if output.requires_grad and output.numel():
        (derivative,) = differentiate([output], [source], [weights], create_graph=create_graph)
    return torch.zeros_like(source) if derivative is None else derivative


def require_differentiable(gradients: Sequence[Tensor]) -> None:
    """Refuse a graph with a `once_differentiable` node, which autograd would silently skip."""
    if "torch::autograd::Error" in _operations(gradients):
        raise NoDoubleBackward("the model has a function that is only once differentiable")


def looks_smooth(outputs: Sequence[Tensor]) -> bool:
    """Return whether a graph is of torch's own operations, and none of those can have a kink."""
    return not any(_KINKS.search(name) for name in _operations(outputs))


def has_own_backward(outputs: Sequence[Tensor]) -> bool:
    """Return whether a graph has an `autograd.Function` that is not torch's."""
    return any(name.endswith("Backward") for name in _operations(outputs))


def coarsest_eps(output: Tensor) -> float:
    """Return the rounding unit of the narrowest dtype that a graph passes through."""
    dtypes = (
        metadata.dtype
        for node in nodes([output])
        for metadata in getattr(node, "_input_metadata", ())
    )
    return max(
        torch.finfo(d).eps for d in {output.dtype, *dtypes} if d.is_floating_point or d.is_complex
    )


def has_tf32(outputs: Sequence[Tensor], known: set[Any] | None = None) -> bool:
    """Return whether an operation in a graph may round to TF32. `known` nodes are left out."""
    operations = _operations([t for t in outputs if may_use_tf32(t)], known)
    return any(map(rounds_to_tf32, operations))


def _operations(outputs: Sequence[Tensor], known: set[Any] | None = None) -> set[str]:
    return {node.name() for node in nodes(outputs, known)}


def nodes(outputs: Sequence[Tensor], known: set[Any] | None = None) -> Iterator[Any]:
    pending, seen = [t.grad_fn for t in outputs], set() if known is None else known
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            pending += [parent for parent, _ in node.next_functions]
