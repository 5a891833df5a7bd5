import gc
import re

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)

ON_TORCH_2_6 = {
    "test_the_ordinary_loop_gives_no_warning_under_ddp[ddp loop kronecker resume]": (
        "With torch.distributed.checkpoint it warns of TypedStorage."
    ),
    "test_the_preconditioner_resumes_to_the_bit[1-True]": (
        "It cannot load a flattened checkpoint into an optimizer that has stepped."
    ),
    "test_trial_points_that_are_not_finite_are_survived[SemismoothNewton always-cpu-two]": (
        "With its dropout masks, the growth conditions of S4N let a long step raise the loss."
    ),
}


def _skipped_if_missing(report, config):
    """Turn a failure for want of an optional package into a skip."""
    missing = report.failed and re.search(
        r"No module named '(?!(torch|scipy|numpy)\b)\w+", str(report.longrepr)
    )
    if missing and config.getoption("--skip-missing"):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, missing[0])
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped_if_missing((yield), collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped_if_missing((yield), item.config)


def pytest_addoption(parser):
    parser.addoption("--skip-missing", action="store_true", help="Skip what needs an absent extra.")
    parser.addoption("--device", help="Run only the tests that take a device, on cuda, mps or sim.")


def pytest_configure(config):
    if config.getoption("device") == "sim":
        import tests.device.simulator  # noqa: F401


def pytest_collection_finish():
    # Otherwise the collector walks through all of torch and the frameworks again and again.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_ignore_collect(collection_path, config):
    return (collection_path.name == "simulated" and config.getoption("device") != "sim") or None


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("device")
        no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
        devices = [chosen] if chosen else ["cpu", pytest.param("cuda", marks=no_gpu)]
        metafunc.parametrize("device", devices)


def pytest_collection_modifyitems(config, items):
    if config.getoption("device"):
        items[:] = [item for item in items if "device" in item.fixturenames]
    for item in items:
        if torch.__version__ < "2.7" and (reason := ON_TORCH_2_6.get(item.name)):
            item.add_marker(pytest.mark.xfail(reason=reason))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_mode_is_left_behind():
    yield
    left = [torch.overrides._pop_mode() for _ in torch.overrides._get_current_function_mode_stack()]
    assert left == []
