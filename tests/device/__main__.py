"""The accelerator's benchmark, run on the simulated device, whose times mean nothing."""

import typer

import tests.device.simulator  # noqa: F401
from experiments.benchmarks import accelerator

typer.run(accelerator.main)
