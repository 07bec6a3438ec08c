import pytest


@pytest.fixture(autouse=True)
def always_seeded(seeded_torch):
    pass
