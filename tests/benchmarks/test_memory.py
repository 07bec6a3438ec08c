"""The benchmarks' measure of memory."""

import sys

import numpy as np
import pytest

from benchmarks.common.harness import read_rows
from benchmarks.common.memory import fill_afresh, peak_megabytes


def added(megabytes):
    before = peak_megabytes()
    np.ones(megabytes * 10**6, dtype=np.uint8)
    return {"added": peak_megabytes() - before}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_jobs_peak_is_hidden_by_neither_its_parents_nor_an_earlier_jobs(tmp_path):
    added(500)
    fill_afresh(tmp_path / "rows.jsonl", added, [{"megabytes": 200}, {"megabytes": 100}])
    rows = read_rows(tmp_path / "rows.jsonl")
    assert [row["added"] for row in rows] == pytest.approx([200, 100], abs=20)
