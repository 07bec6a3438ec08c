import pytest


@pytest.fixture(autouse=True)
def always_seeded(seeded_torch):
    pass


@pytest.fixture(autouse=True)
def _uncompiled_hypervolume(monkeypatch):
    """BoTorch would take a minute to compile a kernel, for which it has the same in Python."""
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
