import pytest
import torch


@pytest.fixture(autouse=True)
def seeded_torch():
    """BoTorch and Ax draw their starts from torch's global generator."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
