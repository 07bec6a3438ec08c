import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

# Through the environment, so that it reaches subprocesses too.
os.environ["MPLBACKEND"] = "Agg"
_STATE = tempfile.TemporaryDirectory(prefix="state")  # where a slow run keeps its own journal
os.environ["XDG_STATE_HOME"] = _STATE.name

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


@pytest.fixture
def seeded_torch():
    """BoTorch and Ax draw their starts from torch's global generator."""
    import torch

    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
