"""python -m experiments configs/NAME.toml [key=value ...]"""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from experiments import InputError
from experiments.runner import report
from experiments.runner.config import load
from experiments.runner.settings import FullBatch, Reinforcement, Robustness, Showcase, Vision
from experiments.tasks import full_batch
from experiments.tasks.layers import runner as layers
from experiments.tasks.vision import robustness, runner

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def main(
    config: Annotated[Path, typer.Argument(help="A TOML file, such as configs/demo.toml.")],
    overrides: Annotated[
        list[str] | None, typer.Argument(help="Settings such as epochs=3 data.train_size=5000.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="An image folder, its zip, or torchvision's CIFAR-10 root.")
    ] = None,
    output: Annotated[Path | None, typer.Option(help="Where to write. Default: runs/NAME.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Run only the optimizer with this label. Repeatable.")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard earlier results instead of resuming.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")] = False,
) -> None:
    """Run each optimizer of a config, and compare them. Training resumes when run again."""
    output = output or Path("runs") / config.stem
    try:
        settings = load(config, overrides or ())
        options: dict[str, Any] = {"only": only or (), "restart": restart, "bar": not quiet}
        if isinstance(settings, Vision):
            settings = _with_data(settings, data) if data else settings
            rows = runner.run(settings, output, **options)
            table = report.summary(rows) if rows else None
            if rows and isinstance(settings, Robustness):
                table = f"{table}\n\n{robustness.run(settings, output, only or (), not quiet)}"
        elif data is not None:
            raise InputError("--data applies only to the tasks that train on images")
        elif isinstance(settings, Reinforcement):
            table = _reinforcement(settings, output, options)
        elif isinstance(settings, Showcase):
            table = layers.run(settings, output, **options)
        else:
            assert isinstance(settings, FullBatch)
            table = full_batch.run(settings, output, **options)
    except (InputError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        typer.echo("Interrupted. Training resumes when run again without --restart.", err=True)
        raise typer.Exit(130) from None
    if table:
        typer.echo(f"{table}\n\nThe metrics and the plot are in {output}")


def _reinforcement(config: Reinforcement, output: Path, options: dict[str, Any]) -> str:
    if find_spec("gymnasium") is None:
        raise InputError('the task "rl" needs: pip install ".[rl]"')
    from experiments.tasks.rl.runner import run

    return run(config, output, **options)


def _with_data(config: Vision, path: Path) -> Vision:
    source = "cifar10" if (path / "cifar-10-batches-py").is_dir() else "folder"
    section = config.data.model_copy(update={"source": source, "path": str(path)})
    return config.model_copy(update={"data": section})


if __name__ == "__main__":
    app(prog_name="python -m experiments")
