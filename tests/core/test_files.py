"""Output through links and pipes, and to a disk that is full."""

import errno
import os
import threading
from pathlib import Path

import pytest
import torch

from experiments.runner.storage import save_checkpoint
from torchopt2.formats.text import write_text

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_target_keeps_its_mode(tmp_path, exists):
    (link := tmp_path / "link").symlink_to(real := tmp_path / "real")
    if exists:
        real.touch(0o600)
    write_text(link, "new")
    assert link.is_symlink() and real.read_text() == "new" and len(list(tmp_path.iterdir())) == 2
    assert not exists or real.stat().st_mode & 0o777 == 0o600


def test_a_named_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    read = []
    reader = threading.Thread(target=lambda: read.append(pipe.read_text()), daemon=True)
    reader.start()
    write_text(pipe, "new")
    reader.join(10)
    assert read == ["new"] and pipe.is_fifo()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named():
    with pytest.raises(OSError, match="/dev/full") as raised:
        save_checkpoint(Path("/dev/full"), {}, {"weights": torch.zeros(100_000)})
    assert raised.value.errno == errno.ENOSPC
