"""Experiment configs: TOML files, checked in full before any work starts."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from experiments import InputError
from experiments.runner.settings import TASKS, Section, suggest
from torchopt2.formats.text import FormatError, read_text

MAX_BYTES = 1 << 20


def chosen_labels(labels: Collection[str], only: Collection[str]) -> list[str]:
    """Return the labels that `only` names, or all `labels` if it is empty."""
    for label in only:
        if label not in labels:
            raise InputError(f"no optimizer is labelled {label!r}. {suggest(label, list(labels))}")
    return list(only or labels)


def load(path: Path, overrides: Sequence[str] = ()) -> Section:
    """Return the checked settings of a TOML file, with overrides such as `epochs=3` applied."""
    try:
        values = tomllib.loads(read_text(path, max_bytes=MAX_BYTES, strict=True))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except FormatError as error:
        raise InputError(str(error)) from None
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
        message = "needs a name, such as drsom, adam, sgd, muon or trpo"
    elif not isinstance(problem["input"], dict):
        message += f" (got {problem['input']!r})"
    return f"{'.'.join(where)}: {message}" if where else message
