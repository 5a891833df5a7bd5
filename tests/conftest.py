import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_mode_is_left_behind():
    yield
    left = [torch.overrides._pop_mode() for _ in torch.overrides._get_current_function_mode_stack()]
    assert left == []
