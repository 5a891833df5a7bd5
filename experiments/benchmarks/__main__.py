"""python -m experiments.benchmarks --data DATA: every command that docs/benchmarks/ quotes."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchopt2.formats.text import write_text

PAGES = sorted((Path(__file__).parents[2] / "docs" / "benchmarks").glob("*.md"))
_BLOCK = re.compile(r"<!-- output -->(.*?)<!-- end -->", re.S)


def commands(page: str) -> list[tuple[str, str]]:
    """Return each command that begins a line of the page, with the title of its section."""
    found = []
    for section in re.split(r"^## ", page, flags=re.M)[1:]:
        own = re.findall(r"^`python (-m [^`]+)`", section, re.M)
        found += [(section.partition("\n")[0], command) for command in own]
    return found


def with_output(page: str, command: str, output: str) -> str:
    """Return the page with `output` in the first marked block after the line of `command`."""
    line = re.search(rf"^`python {re.escape(command)}`", page, re.M)
    assert line is not None
    following = re.compile(r"^(`python -m |## )", re.M).search(page, line.end())
    block = _BLOCK.search(page, line.end(), following.start() if following else len(page))
    if block is None:
        return page
    text = re.sub(r"^The metrics and the plot are in .*", "", output, flags=re.M).strip()
    text = re.sub(r" {2,}", " ", text.replace("\r\n", "\n"))  # no padding, so diffs stay small
    return f"{page[: block.start(1)]}\n\n{text}\n\n{page[block.end(1) :]}"


def main(
    data: Annotated[Path, typer.Option(help="The folder that the page calls DATA.")],
    only: Annotated[str, typer.Option(help="A regular expression for sections or commands.")] = "",
    output: Annotated[Path, typer.Option(help="Gets tables.md.")] = Path("runs/benchmarks"),
    page: Annotated[list[Path], typer.Option(exists=True, dir_okay=False, hidden=True)] = PAGES,
) -> None:
    """Run the commands, and write their tables into the pages. A second call skips those that
    finished, for as long as the output folder is kept."""
    homes = {own: path for path in page for own in commands(path.read_text(encoding="utf-8"))}
    everything, failed = list(homes), []
    try:
        chosen = [own for own in everything if re.search(only, " ".join(own), re.I)]
    except re.error as error:
        raise typer.BadParameter(str(error), param_hint="--only") from None
    if not chosen:
        raise typer.BadParameter("it matches no section and no command", param_hint="--only")
    files = {c: output / (re.sub(r"\W+", "-", c).strip("-")[:200] + ".txt") for _, c in everything}
    for title, command in chosen:
        if not files[command].exists():
            typer.echo(f"{title}: python {command}", err=True)
            words = [word.replace("DATA", str(data)) for word in shlex.split(command)]
            done = subprocess.run([sys.executable, "-Xutf8", *words], stdout=subprocess.PIPE)
            if done.returncode:
                failed.append(f"python {command}")
                continue
            write_text(files[command], done.stdout.decode())
        # Read anew, since the page may have been edited in the hours that have passed.
        home = homes[title, command]
        text, result = (path.read_text(encoding="utf-8") for path in (home, files[command]))
        if (title, command) in commands(text):
            write_text(home, with_output(text, command, result))
    tables = [
        f"## {title}\n\n`python {command}`\n\n{files[command].read_text(encoding='utf-8')}"
        for title, command in everything
        if files[command].exists()
    ]
    write_text(output / "tables.md", "\n".join(tables))
    typer.echo(f"The tables are in {output / 'tables.md'}")
    if failed:
        typer.echo("These failed:\n" + "\n".join(failed), err=True)
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
