"""The command that runs the pages of benchmarks."""

import importlib
import shlex

import typer
from typer.testing import CliRunner

from experiments.benchmarks import __main__ as everything
from tests.helpers import ROOT


def app_of(function):
    (app := typer.Typer()).command()(function)
    return app


def test_the_pages_quote_every_benchmark_with_options_that_it_has():
    quoted = set()
    for _, command in everything.commands(
        "\n".join(p.read_text("utf-8") for p in everything.PAGES)
    ):
        _, module, *words = shlex.split(command)
        if module.startswith("experiments.benchmarks."):
            quoted.add(module.rpartition(".")[2])
            main = typer.main.get_command(app_of(importlib.import_module(module).main))
            assert main.make_context(module, words).args == []
    files = (ROOT / "experiments/benchmarks").rglob("[a-z]*.py")
    names = [file.stem for file in files if "def main(" in file.read_text("utf-8")]
    assert sorted(quoted) == sorted(names)  # so no two families hold the same name


def test_it_collects_what_finished_and_runs_again_only_what_failed(tmp_path):
    data, page = tmp_path / "my data", tmp_path / "page.md"
    page.write_text(
        "`python -m this`\n## One\n\n`python -m json.tool DATA/a`\n"
        "## Two\n\n`python -m json.tool DATA/b`, and not `python -m this`\n"
    )
    data.mkdir()
    (data / "a").write_text("1234")

    def run(*more):
        words = ["--data", data, "--page", page, "--output", tmp_path, *more]
        return CliRunner().invoke(app_of(everything.main), list(map(str, words))).exit_code

    assert run() == 1 and "Two" not in (tmp_path / "tables.md").read_text()
    (data / "a").rename(data / "b")
    assert run() == 0 and (tmp_path / "tables.md").read_text().count("1234") == 2
    assert run("--only", "three") == run("--only", "(") == 2


def test_it_writes_each_output_into_the_block_under_its_command(tmp_path):
    block = "<!-- output -->\n\n{}\n\n<!-- end -->\n".format
    form = (
        "## One\n\n`python -m json.tool DATA/a`\n\n`python -m json.tool DATA/b`\nText.\n{}Loss.\n"
    )
    (page := tmp_path / "page.md").write_text(form.format(block("old")) + block("other"))
    (tmp_path / "a").write_text("1")
    (tmp_path / "b").write_text('"\\\\1"')
    words = ["--data", tmp_path, "--page", page, "--output", tmp_path]
    assert CliRunner().invoke(app_of(everything.main), list(map(str, words))).exit_code == 0
    assert page.read_text() == form.format(block('"\\\\1"')) + block("other")
