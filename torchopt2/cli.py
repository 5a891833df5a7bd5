"""The command line."""

import json
import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import torchopt2 as to2
from torchopt2.formats import solution

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)


@app.callback()
def main() -> None:
    """Exit status: 0 for a verified answer or certificate, 1 for none, 2 for bad input."""


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="An MPS file, which may be compressed.")],
    method: Annotated[str, typer.Option(help="auto, abip or newton.")] = "auto",
    tol: Annotated[float, typer.Option(help="For the relative errors.")] = 1e-6,
    time_limit: Annotated[float | None, typer.Option(help="In seconds.")] = None,
    device: Annotated[str, typer.Option(help="Such as cpu or cuda.")] = "cpu",
    relax: Annotated[bool, typer.Option("--relax", help="Let integers be continuous.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
    output: Annotated[Path | None, typer.Option(help="Write the solution: .json or CSV.")] = None,
) -> None:
    """Solve a linear program."""
    with _refusals():
        _check_output(output, file)
        problem, started = to2.read(file, relax=relax), time.perf_counter()
        if not as_json:
            typer.echo(problem)
        limits: dict[str, Any] = {"tol": tol, "time_limit": time_limit, "device": device}
        result = to2.solve(problem, method, callback=None if as_json else _Log(), **limits)
        seconds = time.perf_counter() - started
        if as_json:
            report = {**solution.summary(result), "seconds": seconds}
            typer.echo(json.dumps(report | ({} if output else solution.vectors(problem, result))))
        else:
            typer.echo(f"{result.status}: {result.message}\nobjective: {result.fun:.10g}")
            typer.echo(f"{result.nit} iterations of {result.method} in {seconds:.2f} s")
        if output is not None:
            solution.write_solution(output, problem, result)
    raise typer.Exit(0 if result.success or result.certificate is not None else 1)


class _Log:
    """Every one of the first iterates, and then one a second."""

    def __init__(self) -> None:
        self._lines, self._shown = 0, -math.inf

    def __call__(self, iterate: to2.Iterate) -> None:
        if self._lines == 0:
            typer.echo("iteration          objective     error   seconds")
        if self._lines < 60 or iterate.seconds >= self._shown + 1:
            self._lines, self._shown = self._lines + 1, iterate.seconds
            typer.echo(
                f"{iterate.nit:9} {iterate.fun:18.9e} {iterate.optimality:9.1e} "
                f"{iterate.seconds:9.2f}"
            )


def _check_output(output: Path | None, source: Path) -> None:
    """Before the work, which a bad path would waste."""
    if output is None:
        return
    if output.is_dir() or (output.exists() and output.samefile(source)):
        raise ValueError(f"--output {output} is a folder or the input: name another file")
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"--output {output} cannot be written")


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: typer.echo(
                f"warning: {message}", err=True
            )
            yield
    except (ValueError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None
