"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_each_example_runs(page, tmp_path, monkeypatch):
    from accelerate.state import AcceleratorState
    from torch.optim.optimizer import register_optimizer_step_post_hook

    monkeypatch.chdir(tmp_path)
    names, accepted = {"__name__": "example"}, []

    def note(opt, *_):
        accepted.append(opt.last_step.accepted if hasattr(opt, "last_step") else True)

    with register_optimizer_step_post_hook(note):
        for block in python_blocks(page):
            accepted.clear()
            exec(block, names)
            assert all(accepted)
            assert "result" not in names or names.pop("result").success
            assert accepted or not re.search(r"\.(step|fit)\(", block)
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
