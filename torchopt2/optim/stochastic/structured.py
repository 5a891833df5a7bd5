"""The minibatch step on a model whose groups may have regularizers, or lie on manifolds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.optim.base.optimizer import is_curved, new_buffer
from torchopt2.optim.stochastic import manifolds
from torchopt2.optim.stochastic.optimizer import MinibatchOptimizer
from torchopt2.optim.stochastic.proximal import ProximalStep
from torchopt2.optim.stochastic.step import Step
from torchopt2.prox import Regularizer, saving
from torchopt2.prox.composite import checked


class StructuredOptimizer(MinibatchOptimizer):
    """An optimizer that takes the minibatch step unless its option `full_batch` is set."""

    group_objects = ("regularizer", *MinibatchOptimizer.group_objects)
    variant_options = ("full_batch",)
    _marks: Any = None
    """What the last step left, to tell whether the user has edited it. None trusts the state."""

    @property
    def takes_manifolds(self) -> bool:  # type: ignore[override]
        return not self.param_groups[0]["full_batch"]

    @property
    def _takes_gradients(self) -> bool:
        return self._takes_minibatch_step

    @property
    def _is_curved(self) -> bool:
        return any(map(is_curved, self._all_params()))

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        manifolds.check_group(group)
        regularizer = checked(group.get("regularizer"))
        for p in group["params"] if regularizer else ():
            if is_curved(p):
                raise ValueError(
                    f"a regularizer would move a parameter off the {p.manifold}: give it a group "
                    "with regularizer=None"
                )
            regularizer.check(p)  # type: ignore[union-attr]

    def _begin(self, closure: Closure | None) -> Closure | None:
        if self.options["step"] == 0:  # they may have been initialized since
            manifolds.check_points(self.param_groups)
        return super()._begin(closure)

    def _objective_class(self) -> type[Objective]:
        return manifolds.ManifoldObjective if self._is_curved else Objective

    def _regularizers(self, params: Sequence[Tensor], groups: Any) -> list[Regularizer | None]:
        return [group["regularizer"] for group in groups]

    def _moves_every_row(self, param: Tensor, group: dict[str, Any]) -> bool:
        return any(self._regularizers([param], [group]))

    def _make_template(self, params: Any) -> None:
        if not self._takes_minibatch_step:
            return
        super()._make_template(params)
        regularizers = self._regularizers(list(params), list(params.values()))
        for p, regularizer in zip(params, regularizers, strict=True):
            if regularizer:
                self.state[p].setdefault("subgradient", new_buffer(p))

    def _take_proximal(self, step: Step, edited: bool = False) -> None:
        """Take the step, with the regularizers. Call this inside `uninterrupted()`.

        Args:
            edited: Something else is known to have moved the parameters since the last step.
        """
        regularizers = self._regularizers(step.objective.params, step.groups)
        if not any(regularizers):
            self._take(step)
            return
        proximal = ProximalStep(step, regularizers)
        proximal.begin(edited or self._marks not in (None, proximal.marks()))
        self._take(step)
        proximal.finish()
        self._marks = proximal.marks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._marks = None

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the options. It loads with `weights_only=True`."""

        def encode(_: object, state: dict[str, Any]) -> None:
            for group in state["param_groups"] if "regularizer" in self.defaults else ():
                group["regularizer"] = saving.encode(group["regularizer"])

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def _check_state(self, state_dict: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        restored = super()._check_state(state_dict)
        pairs = list(zip(state_dict["param_groups"], self.param_groups, strict=True))
        self._loaded = [saving.decode(a.get("regularizer"), b.get("regularizer")) for a, b in pairs]
        return restored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, options included. One that does not fit is refused and changes nothing."""
        super().load_state_dict(state_dict)
        for group, regularizer in zip(self.param_groups, vars(self).pop("_loaded"), strict=True):
            if "regularizer" in group:
                group["regularizer"] = regularizer
