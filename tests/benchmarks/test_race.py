from dataclasses import replace

import pytest

from benchmarks.common.peers import OPTIMISERS
from benchmarks.designs.race import measure
from benchmarks.problems import suite


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("entrant", ["kgdet", "drop-in", "botorch", "adaptive-logei", "cobyqa"])
def test_an_entrant_spends_its_budget_on_new_points(entrant):
    row = measure(OPTIMISERS[entrant], replace(suite.load("branin"), budget=12), seed=0)
    assert row["evaluations"] == 12
    assert row["closest"] > 0
