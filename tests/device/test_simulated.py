"""The contracts and `simulated/`, on the simulated device, which needs a process of its own."""

import subprocess
import sys

import pytest
import torch.utils.backend_registration as registration

from tests.helpers import ROOT


@pytest.mark.skipif(
    not hasattr(registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device",
)
def test_the_suite_passes_on_the_simulated_device():
    folders = "tests/contracts", "tests/batched", "tests/implicit", "tests/device/simulated"
    words = ["-m", "pytest", "-q", "--device=sim", *folders]
    done = subprocess.run([sys.executable, *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:]
