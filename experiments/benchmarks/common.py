"""What the benchmarks share."""

import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any, TypeVar

import torch
import typer
from torch.profiler import ProfilerActivity, profile

from experiments.runner.settings import Vision

MODELS = ["mlp", "cnn", "resnet8", "transformer"]
DataOption = Annotated[Path, typer.Option(help="The folder that holds cifar10-jpeg.zip.")]
WorkersOption = Annotated[int, typer.Option(min=1, help="Processes, with one thread each.")]
T = TypeVar("T")


def cifar_config(
    data: Path, model: str, optimizers: dict[str, Any], train_size: int = 25600, **settings: Any
) -> Vision:
    """Return the settings for four epochs on a part of CIFAR-10, on one CPU thread."""
    source = {"source": "folder", "path": str(data / "cifar10-jpeg.zip"), "train_size": train_size}
    fixed = {"model": model, "epochs": 4, "device": "cpu", "threads": 1, "data": source}
    return Vision.model_validate({**fixed, "optimizers": optimizers, **settings})


def one_thread() -> None:
    """Set torch up for timing on one thread."""
    torch.set_num_threads(1)
    # Adam's moments decay into denormal numbers, which would slow it severalfold on a CPU.
    torch.set_flush_denormal(True)


def in_parallel(measure: Callable[[Any], T], cases: Iterable[Any], workers: int) -> list[T]:
    """Return `measure` of each case, from `workers` new processes with one thread each."""
    # The workers read these as they start, so NumPy and SciPy get one thread like torch.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(workers, get_context("spawn"), one_thread) as pool:
        return list(pool.map(measure, cases))


def least_time(action: Callable[[], T], seconds: float = 2.0) -> tuple[float, T]:
    """Return the least processor time of up to seven calls within about `seconds`, and a result."""
    times: list[float] = []
    while not times or (len(times) < 7 and sum(times) < seconds):
        started, result = time.process_time(), action()
        times.append(time.process_time() - started)
    return min(times), result


def peak_bytes(action: Callable[[], Any]) -> int:
    """Return the most tensor memory that `action` holds at once."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        action()
    events = profiler.profiler.kineto_results.events()  # type: ignore[union-attr]
    used = peak = 0
    for event in sorted((e for e in events if e.name() == "[memory]"), key=lambda e: e.start_ns()):
        used += event.nbytes()
        peak = max(peak, used)
    return peak
