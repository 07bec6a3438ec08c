import pytest

from kgdet.support.hardware import thread_count


@pytest.fixture
def two_threads():
    with thread_count(2):
        yield
