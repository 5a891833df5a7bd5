"""The command line. It imports the solvers only to run them, so that --help answers at once."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import torchopt2
from torchopt2.core.files import is_stream

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"torchopt2 {torchopt2.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Exit status: 0 for a verified answer or certificate, 1 for none, 2 for bad input."""


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="An MPS, QPS, LP or SDPA file, compressed or not.")],
    method: Annotated[str, typer.Option(help="auto, abip, newton, hdsdp or ssnsdp.")] = "auto",
    tol: Annotated[float, typer.Option(help="For the relative errors.")] = 1e-6,
    time_limit: Annotated[float | None, typer.Option(help="In seconds.")] = None,
    device: Annotated[str, typer.Option(help="Such as cpu or cuda.")] = "cpu",
    relax: Annotated[bool, typer.Option("--relax", help="Let integers be continuous.")] = False,
    as_json: JsonOption = False,
    output: Annotated[Path | None, typer.Option(help="Write the solution: .json or CSV.")] = None,
    maximize: Annotated[bool, typer.Option("--maximize", help="Whatever the file says.")] = False,
    vertex: Annotated[bool, typer.Option("--vertex", help="End on a vertex of an LP.")] = False,
) -> None:
    """Solve a linear, quadratic or semidefinite program."""
    with _refusals():
        _check_output(output, file)
        from torchopt2.cli import commands

        problem = torchopt2.read(file, relax=relax, maximize=maximize)
        options = {"method": method, "tol": tol, "time_limit": time_limit, "device": device}
        verified = commands.solve(problem, options | {"vertex": vertex}, as_json, output)
    raise typer.Exit(0 if verified else 1)


@app.command()
def precondition(
    file: Annotated[Path, typer.Argument(help="A Matrix Market file, which may be compressed.")],
    two_sided: Annotated[bool, typer.Option("--two-sided", help="Scale the rows too.")] = False,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each program.")] = None,
    as_json: JsonOption = False,
    output: Annotated[Path | None, typer.Option(help="Write the diagonals as CSV.")] = None,
) -> None:
    """Find the best diagonal preconditioner. A matrix X that is not symmetric stands for XᵀX."""
    with _refusals():
        _check_output(output, file)
        from torchopt2.cli import commands

        commands.precondition(file, two_sided, time_limit, as_json, output)


def _check_output(output: Path | None, source: Path) -> None:
    """Refuse a path that cannot be written, before the solve that it would waste."""
    if output is None:
        return
    if output.is_dir() or (output.exists() and output.samefile(source)):
        raise ValueError(f"--output {output} is a folder or the input: name another file")
    folder = next(parent for parent in Path(os.path.realpath(output)).parents if parent.exists())
    is_open = is_stream(output) or (folder.is_dir() and os.access(folder, os.W_OK))
    if not is_open or (output.exists() and not os.access(output, os.W_OK)):
        raise ValueError(f"--output {output} cannot be written")


@contextmanager
def _refusals() -> Iterator[None]:
    """Print warnings as plain lines, and turn bad input into exit status 2."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: typer.echo(
                f"warning: {message}", err=True
            )
            yield
    except (ValueError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None
    except MemoryError as error:
        typer.echo(f"error: it does not fit in the memory at hand. {error}", err=True)
        raise typer.Exit(2) from None
