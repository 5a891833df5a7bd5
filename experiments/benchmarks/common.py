"""What the benchmarks share."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any, TypeVar

import torch
import typer

from experiments.settings import Config

MODELS = ["mlp", "cnn", "resnet8", "transformer"]
DataOption = Annotated[Path, typer.Option(help="The folder that holds cifar10-jpeg.zip.")]
WorkersOption = Annotated[int, typer.Option(min=1, help="Processes, with one thread each.")]
T = TypeVar("T")


def cifar_config(
    data: Path, model: str, optimizers: dict[str, Any], train_size: int = 25600, **settings: Any
) -> Config:
    source = {"source": "folder", "path": str(data / "cifar10-jpeg.zip"), "train_size": train_size}
    fixed = {"model": model, "epochs": 4, "device": "cpu", "threads": 1, "data": source}
    return Config.model_validate({**fixed, "optimizers": optimizers, **settings})


def one_thread() -> None:
    torch.set_num_threads(1)
    # Adam's moments decay into denormal numbers, which would slow it severalfold on a CPU.
    torch.set_flush_denormal(True)


def in_parallel(measure: Callable[[Any], T], cases: Iterable[Any], workers: int) -> list[T]:
    # The workers read these as they start, so NumPy and SciPy get one thread like torch.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(workers, get_context("spawn"), one_thread) as pool:
        return list(pool.map(measure, cases))
