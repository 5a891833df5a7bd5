"""python -m experiments configs/NAME.toml [key=value ...]"""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from experiments import InputError
from experiments.runner import folder, report
from experiments.runner.config import load
from experiments.runner.settings import (
    FullBatch,
    Reinforcement,
    Robustness,
    Section,
    Showcase,
    Vision,
)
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
    device: Annotated[str | None, typer.Option(help="For training on images, as cuda.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Run only the optimizer with this label. Repeatable.")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Run the chosen optimizers anew instead of resuming.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")] = False,
) -> None:
    """Run each optimizer of a config, and compare them. Training resumes when run again."""
    output = output or Path("runs") / config.stem
    settings = None
    try:
        settings = load(config, [*(overrides or ()), *([f"device={device}"] if device else [])])
        options: dict[str, Any] = {"only": only or (), "restart": restart, "bar": not quiet}
        with folder.exclusive(output):
            table = _run(settings, data, output, options)
    except (InputError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {_way_on(settings)}", err=True)
        raise typer.Exit(130) from None
    if table:
        typer.echo(f"{table}\n\nThe metrics and the plot are in {output}")


def _run(settings: Section, data: Path | None, output: Path, options: dict[str, Any]) -> str | None:
    """Run the settings' kind of task, and return its table on the first rank."""
    if isinstance(settings, Vision):
        settings = _with_data(settings, data) if data else settings
        rows = runner.run(settings, output, **options)
        if rows and isinstance(settings, Robustness):
            attacks = robustness.run(settings, output, options["only"], options["bar"])
            return f"{report.summary(rows)}\n\n{attacks}"
        return report.summary(rows) if rows else None
    if data is not None:
        raise InputError("--data applies only to the tasks that train on images")
    if isinstance(settings, Reinforcement):
        return _reinforcement(settings, output, options)
    if isinstance(settings, Showcase):
        return layers.run(settings, output, **options)
    assert isinstance(settings, FullBatch)
    return full_batch.run(settings, output, **options)


def _reinforcement(config: Reinforcement, output: Path, options: dict[str, Any]) -> str:
    if find_spec("gymnasium") is None:
        raise InputError('the task "rl" needs: pip install ".[rl]"')
    from experiments.tasks.rl.runner import run

    return run(config, output, **options)


def _way_on(settings: Section | None) -> str:
    if isinstance(settings, FullBatch):
        return "Run it again without --restart for the methods that have not finished."
    if isinstance(settings, Vision | Reinforcement):
        return "Training resumes when run again without --restart."
    return "Nothing was written."


def _with_data(config: Vision, path: Path) -> Vision:
    source = "cifar10" if (path / "cifar-10-batches-py").is_dir() else "folder"
    section = config.data.model_copy(update={"source": source, "path": str(path)})
    return config.model_copy(update={"data": section})


if __name__ == "__main__":
    app(prog_name="python -m experiments")
