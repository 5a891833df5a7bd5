"""Where an autograd graph uses parameters as the weights and biases of linear layers.

The gradient of such a parameter is a sum of outer products, one for each sample of each use. The
uses include those that `autograd.grad(..., create_graph=True)` has added.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchopt2.problems.autodiff import nodes

_OPERANDS = {
    "MmBackward0": ("left", "right"),
    "AddmmBackward0": ("bias", "left", "right"),
    "AddBackward0": ("bias", "bias"),
}
_TRANSPOSES = ("TBackward0", "PermuteBackward0", "TransposeBackward0")


class Use(NamedTuple):
    """One operation on a parameter.

    Attributes:
        param: Its place among the inputs.
        role: It is the "left" or the "right" factor of a product, or a "bias".
    """

    node: Any
    param: int
    role: str
    transposed: bool

    def by_sample(self, gradient: Tensor) -> Tensor:
        """Return the gradient of the operation's output with a row for each sample."""
        return gradient.T if self.role == "left" else gradient.reshape(-1, gradient.shape[-1])

    def factors(self, gradients: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return both factors of the outer product for some samples, given their `gradients`."""
        if self.role == "bias":
            return gradients.new_ones((len(samples), 1)), gradients
        if self.role == "left":
            pair = gradients, self.node._saved_mat2.detach().T[samples]
        else:
            name = "_saved_self" if self.node.name() == "MmBackward0" else "_saved_mat1"
            pair = getattr(self.node, name).detach()[samples], gradients
        return (pair[1], pair[0]) if self.transposed else pair


def linear_uses(output: Tensor, params: Sequence[Tensor]) -> list[Use]:
    """Return all uses of those parameters that have no use of another kind."""
    places = {get_gradient_edge(p).node: i for i, p in enumerate(params)}
    uses, spoiled = list[Use](), set[int]()
    for node in nodes([output]):
        if _source(node, places)[0] is not None and node is not output.grad_fn:
            continue
        for slot, (parent, _) in enumerate(node.next_functions):
            i, transposed = _source(parent, places)
            if i is None:
                continue
            role = _OPERANDS.get(node.name(), (None,) * (slot + 1))[slot]
            if role and _fits(role, params[i], node) and not (role == "bias" and transposed):
                uses.append(Use(node, i, role, transposed))
            else:
                spoiled.add(i)
    return [use for use in uses if use.param not in spoiled]


def _source(node: Any, places: dict[Any, int]) -> tuple[int | None, bool]:
    """Return the parameter that a node stands for, if any, and whether it is transposed."""
    transposed = False
    while node is not None and node.name() in _TRANSPOSES:
        node, transposed = node.next_functions[0][0], not transposed
    return places.get(node), transposed


def _fits(role: str, param: Tensor, node: Any) -> bool:
    shape = node._input_metadata[0].shape
    if param.is_complex() or not param.numel() or len(shape) < 2 or 0 in shape:
        return False
    return role != "bias" or param.shape in ((shape[-1],), (1, shape[-1]))
