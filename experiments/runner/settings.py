"""The keys of each kind of config, with their types, ranges and defaults.

docs/experiments.md says what each key means.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

import torch
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

import torchopt2 as to2
from experiments.runner import imports


class Section(BaseModel):
    """A table of a config. It refuses an unknown key, and suggests a known one."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, list(cls.model_fields))}")
        return values


def suggest(word: str, known: Sequence[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else lists them all."""
    word = {"learning_rate": "lr", "wd": "weight_decay"}.get(word.lower(), word.lower())
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word, by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"Choose from {', '.join(known)}."


def _one_of(*names: str) -> AfterValidator:
    """Allow these names, or a function of the user's own."""

    def checked(name: str) -> str:
        if name not in names and not imports.is_path(name):
            raise ValueError(f"{suggest(name, names)} Your own is named as 'module:function'")
        return name

    return AfterValidator(checked)


class Data(Section):
    source: Annotated[str, _one_of("digits", "cifar10", "folder")]
    path: str = "data"
    train_size: PositiveInt | None = None
    test_size: PositiveInt | None = None
    augment: bool = False
    cutout: Annotated[int, Field(ge=0)] = 0


class DRSOM(Section):
    name: Literal["drsom", "rdrsom"]
    lr: NonNegativeFloat = 1.0
    weight_decay: NonNegativeFloat = 0.0
    known_horizon: bool = True
    closure: bool = True
    metric: str | None = None
    variant: str | None = None
    curvature: str = "auto"
    decay: bool = True
    initial_rate: float | None = None
    max_rate: float | None = None
    radius: float | None = None
    momentum: float | None = None
    interval: int | None = None
    warmup: int | None = None
    trust_region: str | None = None

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude={"name", "known_horizon", "closure"})

    @model_validator(mode="after")
    def _accepted_by_the_optimizer(self) -> Self:
        to2.DRSOM([torch.zeros(1, device="cpu")], **self.arguments())
        if not self.closure and (
            self.variant == "plain" or self.curvature != "auto" or self.radius
        ):
            raise ValueError("the plain variant, curvature and radius need closure = true")
        return self


class Sparse(Section):
    """`SemismoothNewton`, with a regularizer on what it is to prune."""

    name: Literal["semismooth-newton"]
    prune: Literal["weights", "units", "channels"] = "weights"
    strength: PositiveFloat
    weight_decay: NonNegativeFloat = 0.0

    def regularizer(self) -> to2.prox.Regularizer:
        return (to2.prox.GroupLasso if self.prune == "units" else to2.prox.L1)(self.strength)


class Fair(Section):
    """`PenaltySQP`, with each class's mean loss at most `class_ratio` times that of all."""

    name: Literal["penalty-sqp"]
    class_ratio: Annotated[float, Field(ge=1)] = 1.1
    weight_decay: NonNegativeFloat = 0.0


Schedule = Literal["constant", "cosine", "warmup"]


class Adam(Section):
    """Adam and its relatives. Weight decay is decoupled in all but geoopt's."""

    name: Literal["adam", "prodigy", "schedulefree", "riemannian-adam", "muon"]
    lr: PositiveFloat | None = None
    weight_decay: NonNegativeFloat = 0.0
    schedule: Schedule = "constant"


class SGD(Section):
    name: Literal["sgd"]
    lr: PositiveFloat = 0.1
    weight_decay: NonNegativeFloat = 0.0
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    schedule: Schedule = "constant"


class TRPO(Section):
    name: Literal["trpo"]
    max_kl: float = 0.01
    solver: str = "subspace"
    surrogate: str = "linear"
    directions: int | None = None
    cg_iterations: int | None = None
    damping: float | None = None

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude={"name"}, exclude_none=True)

    @model_validator(mode="after")
    def _accepted_by_the_optimizer(self) -> Self:
        to2.TRPO([torch.zeros(1, device="cpu")], **self.arguments())
        return self


Optimizer = Annotated[DRSOM | Adam | SGD, Field(discriminator="name")]
ImageOptimizer = Annotated[DRSOM | Sparse | Fair | Adam | SGD, Field(discriminator="name")]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
ModelName = Literal["mlp", "orthogonal", "cnn", "resnet8", "narrow", "resnet18", "transformer"]


def _plain_labels(optimizers: dict[str, Any]) -> dict[str, Any]:
    # A label becomes a file name, a CSV cell and a legend, and must stay text in each.
    for label in optimizers:
        if not re.fullmatch(r"[^\W\d_][\w .,+()-]{0,59}", label):
            raise ValueError(
                f"the label {label!r} must start with a letter, and hold at most 60 letters, "
                "digits, spaces and _.,+-()"
            )
    if len({label.casefold() for label in optimizers}) < len(optimizers):
        raise ValueError("two labels differ only in case")
    return optimizers


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice")
    return seeds


Seeds = Annotated[list[Seed], Field(min_length=1), AfterValidator(_distinct)]


class Vision(Section):
    """The settings for training an image classifier."""

    task: Literal["vision"] = "vision"
    model: Annotated[str, _one_of(*get_args(ModelName))]
    epochs: PositiveInt
    autocast: bool = False
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    batch_size: Annotated[int, Field(ge=2)] = 128
    seeds: Seeds = [0]
    device: str = "auto"
    threads: PositiveInt | None = None
    checkpoint_steps: PositiveInt = 500
    data: Data
    optimizers: Annotated[
        dict[str, ImageOptimizer], Field(min_length=1), AfterValidator(_plain_labels)
    ]

    @model_validator(mode="after")
    def _stays_orthogonal(self) -> Self:
        for label, spec in self.optimizers.items():
            if self.model == "orthogonal" and spec.name not in ("rdrsom", "riemannian-adam"):
                raise ValueError(f"{label}: this model needs 'rdrsom' or 'riemannian-adam'")
        return self


PolicyOptimizer = Annotated[DRSOM | Adam | SGD | TRPO, Field(discriminator="name")]


class Reinforcement(Section):
    """The settings for training a policy on a gymnasium environment."""

    task: Literal["rl"]
    environment: str
    steps: PositiveInt
    batch_size: Annotated[int, Field(ge=2, le=10**7)] = 1024
    envs: Annotated[int, Field(gt=0, le=4096)] = 8
    discount: Annotated[float, Field(ge=0, le=1)] = 0.99
    gae_lambda: Annotated[float, Field(ge=0, le=1)] = 0.95
    normalize: bool = True
    algorithm: Literal["reinforce", "ppo"] = "reinforce"
    ppo_epochs: PositiveInt = 10
    minibatches: PositiveInt = 8
    width: Annotated[int, Field(gt=0, le=8192)] = 64
    seeds: Seeds = [0]
    threads: PositiveInt | None = 1
    checkpoint_updates: PositiveInt = 10
    optimizers: Annotated[
        dict[str, PolicyOptimizer], Field(min_length=1), AfterValidator(_plain_labels)
    ]

    @property
    def updates(self) -> int:
        return -(-self.steps // self.batch_size)

    @model_validator(mode="after")
    def _even_shares(self) -> Self:
        if self.batch_size % self.envs:
            raise ValueError(f"batch_size must be a multiple of the {self.envs} envs")
        if self.algorithm == "ppo" and self.minibatches > self.batch_size:
            raise ValueError("minibatches must be at most batch_size")
        for label, spec in self.optimizers.items():
            if self.algorithm == "ppo" and isinstance(spec, TRPO):
                raise ValueError(f"{label}: 'trpo' is an algorithm of its own, and cannot run PPO")
        return self


class Method(Section):
    """A method whose `options` go to `minimize`, or to `least_squares` if it is "lm"."""

    method: str
    options: dict[str, Any] = {}


class FullBatch(Section):
    """The settings that all full-batch tasks share."""

    task: str
    seed: Seed = 0
    tol: NonNegativeFloat | None = None
    max_iter: PositiveInt | None = None
    time_limit: PositiveFloat | None = None
    threads: PositiveInt | None = None
    optimizers: Annotated[dict[str, Method], Field(min_length=1), AfterValidator(_plain_labels)]


class Localization(FullBatch):
    sensors: Annotated[int, Field(gt=0, le=10**6)]
    anchors: Annotated[int, Field(gt=0, le=10**6)]
    radio_range: PositiveFloat
    degree: Annotated[int, Field(gt=0, le=1000)] = 25
    noise: NonNegativeFloat = 0.0
    start: Literal["paths", "origin", "sdp"] = "paths"


class Pinn(FullBatch):
    width: PositiveInt = 32
    points: PositiveInt = 256


class Phase(FullBatch):
    path: str | None = None
    size: Annotated[int, Field(gt=0, le=4096)] = 128
    patterns: PositiveInt = 12


class Dictionary(FullBatch):
    size: Annotated[int, Field(gt=1, le=200)] = 30
    density: Annotated[float, Field(gt=0, le=1)] = 0.3


class Svm(FullBatch):
    cost: PositiveFloat = 1.0


class Rnn(FullBatch):
    width: Annotated[int, Field(gt=0, le=4096)] = 220
    train_size: Annotated[int, Field(gt=0, le=1347)] = 500


class Topology(FullBatch):
    height: Annotated[int, Field(ge=4, le=256)] = 24
    volume: Annotated[float, Field(gt=0, lt=1)] = 0.4


class WholeTopology(Topology):
    height: Annotated[int, Field(ge=4, le=16)] = 6
    greyness: Annotated[float, Field(gt=0, le=1)] = 0.1


class Logistic(FullBatch):
    source: str
    correlation: Annotated[float, Field(ge=0, lt=1)] = 0.9
    strength: PositiveFloat = 0.05
    passes: PositiveFloat = 40


class Completion(FullBatch):
    size: Annotated[int, Field(gt=1, le=5000)] = 100
    rank: PositiveInt = 4
    observed: Annotated[float, Field(gt=0, le=1)] = 0.3
    passes: PositiveFloat = 400


class Pruning(FullBatch):
    width: PositiveInt = 128
    strength: PositiveFloat = 5e-3
    passes: PositiveFloat = 300


class KohnSham(FullBatch):
    points: Annotated[int, Field(gt=1, le=20_000)] = 1000
    orbitals: PositiveInt = 20
    alpha: NonNegativeFloat = 1.0

    @model_validator(mode="after")
    def _room_for_the_orbitals(self) -> Self:
        if self.orbitals > self.points:
            raise ValueError("orbitals cannot exceed points")
        return self


class Condensate(FullBatch):
    size: Annotated[int, Field(ge=8, le=2048)] = 64
    beta: NonNegativeFloat = 500.0
    omega: Annotated[float, Field(ge=0, lt=1)] = 0.7


class LowRank(FullBatch):
    size: Annotated[int, Field(gt=1, le=5000)] = 400
    rank: PositiveInt = 5
    observed: Annotated[float, Field(gt=0, le=1)] = 0.15


class MaxCut(FullBatch):
    nodes: Annotated[int, Field(gt=1, le=5000)] = 200
    degree: PositiveInt = 6


class Hubbard(FullBatch):
    sites: Annotated[int, Field(gt=1, le=10)] = 6
    repulsion: float = 4.0


class Molecule(FullBatch):
    atoms: str
    basis: Annotated[str, Field(pattern=r"^[\w+*(),-]{1,40}$")] = "sto-3g"


class CryoEm(FullBatch):
    images: Annotated[int, Field(ge=5, le=2000)] = 100
    snr: PositiveFloat = 4.0


class Tumour(FullBatch):
    doses: Annotated[int, Field(gt=0, le=100)] = 4
    noise: Annotated[float, Field(ge=0, lt=1)] = 0.0


class Flight(FullBatch):
    knots: Annotated[int, Field(ge=20, le=20_000)] = 300


class PoseGraph(FullBatch):
    poses: Annotated[int, Field(ge=10, le=1_000_000)] = 10_000


class Showcase(Section):
    """The settings that the tasks of batches and gradients share."""

    task: str
    seed: Seed = 0
    threads: PositiveInt | None = None


class DecayMap(Showcase):
    size: Annotated[int, Field(ge=8, le=2048)] = 128
    echoes: Annotated[int, Field(ge=3, le=256)] = 12
    noise: NonNegativeFloat = 0.02


class Portfolio(Showcase):
    assets: Annotated[int, Field(ge=2, le=200)] = 10
    cap: Annotated[float, Field(gt=0, le=1)] = 0.35
    samples: Annotated[int, Field(gt=0, le=10**6)] = 2048
    epochs: PositiveInt = 15
    batch_size: PositiveInt = 128
    optimizers: Annotated[dict[str, Optimizer], Field(min_length=1), AfterValidator(_plain_labels)]

    @model_validator(mode="after")
    def _room_to_invest(self) -> Self:
        if self.cap * self.assets <= 1:
            raise ValueError("cap times assets must be above 1")
        return self


class LassoWeight(Showcase):
    samples: Annotated[int, Field(ge=2, le=10**5)] = 100
    features: Annotated[int, Field(ge=10, le=10**4)] = 200
    noise: NonNegativeFloat = 1.0
    max_evals: PositiveInt = 12


Distance = Literal["l1", "l2", "linf", "perceptual"]


class Robustness(Vision):
    """The settings for training classifiers and attacking the first of them."""

    task: Literal["robustness"]  # type: ignore[assignment]
    images: PositiveInt = 20
    iterations: PositiveInt = 100
    radii: Annotated[dict[Distance, PositiveFloat], Field(min_length=1)]

    @field_validator("model")
    @classmethod
    def _has_features(cls, model: str) -> str:
        if model == "transformer":
            raise ValueError("the perceptual distance needs ReLU layers: choose 'cnn' or a ResNet")
        if imports.is_path(model):
            raise ValueError("the attacks take only the models that come with the runner")
        return model

    @model_validator(mode="after")
    def _has_pixels(self) -> Self:
        if imports.is_path(self.data.source):
            raise ValueError("the attacks need pixels: give the images as a folder")
        return self


TASKS: dict[str, type[Section]] = {
    "vision": Vision,
    "localization": Localization,
    "pinn": Pinn,
    "phase": Phase,
    "dictionary": Dictionary,
    "svm": Svm,
    "rnn": Rnn,
    "topology": Topology,
    "topology-whole": WholeTopology,
    "logistic": Logistic,
    "completion": Completion,
    "pruning": Pruning,
    "kohn-sham": KohnSham,
    "condensate": Condensate,
    "low-rank": LowRank,
    "maxcut": MaxCut,
    "hubbard": Hubbard,
    "molecule": Molecule,
    "hartree-fock": Molecule,
    "cryo-em": CryoEm,
    "tumour": Tumour,
    "trajectory": Flight,
    "pose-graph": PoseGraph,
    "decay-map": DecayMap,
    "portfolio": Portfolio,
    "lasso-weight": LassoWeight,
    "robustness": Robustness,
    "rl": Reinforcement,
}
