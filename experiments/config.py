"""Experiment configs: TOML files, checked in full before any work starts."""

from __future__ import annotations

import codecs
import difflib
import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

import torchopt2 as to2
from experiments import InputError

MAX_BYTES = 1 << 20


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, list(cls.model_fields))}")
        return values


def suggest(word: str, known: Sequence[str]) -> str:
    word = {"learning_rate": "lr", "wd": "weight_decay"}.get(word.lower(), word.lower())
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word, by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"Choose from {', '.join(known)}."


class Data(Section):
    source: Literal["digits", "cifar10", "folder"]
    path: str = "data"
    train_size: PositiveInt | None = None
    test_size: PositiveInt | None = None
    augment: bool = False


class DRSOM(Section):
    name: Literal["drsom"]
    lr: NonNegativeFloat = 1.0
    weight_decay: NonNegativeFloat = 0.0
    known_horizon: bool = True
    variant: str | None = None
    curvature: str = "auto"
    decay: bool = True
    radius: float | None = None
    momentum: float | None = None
    interval: int | None = None
    warmup: int | None = None
    trust_region: str | None = None

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude={"name", "known_horizon"})

    @model_validator(mode="after")
    def _accepted_by_the_optimizer(self) -> Self:
        to2.DRSOM([torch.zeros(1, device="cpu")], **self.arguments())
        return self


class Adam(Section):
    """Weight decay is decoupled in all three."""

    name: Literal["adam", "prodigy", "schedulefree"]
    lr: PositiveFloat | None = None
    weight_decay: NonNegativeFloat = 0.0
    schedule: Literal["constant", "cosine"] = "constant"


class SGD(Section):
    name: Literal["sgd"]
    lr: PositiveFloat = 0.1
    weight_decay: NonNegativeFloat = 0.0
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    schedule: Literal["constant", "cosine"] = "constant"


Optimizer = Annotated[DRSOM | Adam | SGD, Field(discriminator="name")]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
ModelName = Literal["mlp", "cnn", "resnet8", "resnet18", "transformer"]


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


class Config(Section):
    task: Literal["vision"] = "vision"
    model: ModelName
    epochs: PositiveInt
    batch_size: Annotated[int, Field(ge=2)] = 128
    seeds: Annotated[list[Seed], Field(min_length=1)] = [0]
    device: str = "auto"
    threads: PositiveInt | None = None
    checkpoint_steps: PositiveInt = 500
    data: Data
    optimizers: Annotated[dict[str, Optimizer], Field(min_length=1), AfterValidator(_plain_labels)]

    @field_validator("seeds")
    @classmethod
    def _distinct(cls, seeds: list[int]) -> list[int]:
        if len(set(seeds)) < len(seeds):
            raise ValueError("a seed is listed twice")
        return seeds


class Method(Section):
    """`options` go to `minimize`, or to `least_squares` if the method is "lm"."""

    method: str
    options: dict[str, Any] = {}


class Smooth(Section):
    """What the full-batch tasks share."""

    task: str
    seed: Seed = 0
    tol: NonNegativeFloat | None = None
    max_iter: PositiveInt | None = None
    time_limit: PositiveFloat | None = None
    threads: PositiveInt | None = None
    optimizers: Annotated[dict[str, Method], Field(min_length=1), AfterValidator(_plain_labels)]


class Localization(Smooth):
    sensors: Annotated[int, Field(gt=0, le=10**6)]
    anchors: Annotated[int, Field(gt=0, le=10**6)]
    radio_range: PositiveFloat
    degree: Annotated[int, Field(gt=0, le=1000)] = 25
    noise: NonNegativeFloat = 0.0
    start: Literal["paths", "origin"] = "paths"


class Pinn(Smooth):
    width: PositiveInt = 32
    points: PositiveInt = 256


class Phase(Smooth):
    path: str | None = None
    size: Annotated[int, Field(gt=0, le=4096)] = 128
    patterns: PositiveInt = 12


TASKS: dict[str, type[Config | Smooth]] = {
    "vision": Config,
    "localization": Localization,
    "pinn": Pinn,
    "phase": Phase,
}


def chosen(labels: Collection[str], only: Collection[str]) -> list[str]:
    """The labels that `--only` names, or all of them."""
    for label in only:
        if label not in labels:
            raise InputError(f"no optimizer is labelled {label!r}. {suggest(label, list(labels))}")
    return list(only or labels)


def load(path: Path, overrides: Sequence[str] = ()) -> Config | Smooth:
    """Read a config, with `key=value` overrides such as `data.train_size=5000` applied."""
    try:
        values = tomllib.loads(_read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    for override in overrides:
        _apply(values, override)
    task = str(values.get("task", "vision"))
    if task not in TASKS:
        raise InputError(f"{path}: unknown task {task!r}. {suggest(task, list(TASKS))}")
    try:
        return TASKS[task].model_validate(values)
    except ValidationError as error:
        problems = "\n".join(f"  {_describe(problem)}" for problem in error.errors())
        raise InputError(f"{path}:\n{problems}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MiB, too large for a config")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8: save the file as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text)


def _apply(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    parts = [quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]+)"|([^."]+)', key)]
    if not equals or not parts:
        raise InputError(f"an override has the form key=value, as in epochs=3; got {override!r}")
    table = values
    for depth, part in enumerate(parts[:-1]):
        if (
            parts[:depth] == ["optimizers"]
            and part not in table
            and parts[-1] not in ("name", "method")
        ):
            raise InputError(f"no optimizer is labelled {part!r}. {suggest(part, list(table))}")
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"in the override {override!r}, {part!r} is not a table")
    try:
        table[parts[-1]] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        table[parts[-1]] = text  # the shell has taken the quotes off a string


def _describe(problem: Any) -> str:
    where = [str(part) for part in problem["loc"]]
    if where[:1] == ["optimizers"] and where[2:3] not in (["method"], ["options"]):
        del where[2:3]  # pydantic names the union's member here
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "union_tag_not_found":
        message = "needs a name: drsom, adam, sgd, prodigy or schedulefree"
    elif not isinstance(problem["input"], dict):
        message += f" (got {problem['input']!r})"
    return f"{'.'.join(where)}: {message}" if where else message
