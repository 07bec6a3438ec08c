import pytest
import torch


@pytest.fixture(scope="module")
def wave():
    X = torch.tensor([10.0, 11.0, 12.5, 14.0, 17.0, 18.5, 20.0], dtype=torch.double)[:, None]
    return X, 100 + 5 * torch.sin(X)
