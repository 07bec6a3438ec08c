"""The tests that Optuna publishes for the authors of samplers."""

import pytest

from kgdet.integrations.optuna import KGCPSampler

suite = pytest.importorskip("optuna.testing.pytest_samplers")


# Some of its studies have more trials than points.
@pytest.mark.filterwarnings("ignore:The search space is used up")
class TestKGCPSampler(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: KGCPSampler(seed=0)
