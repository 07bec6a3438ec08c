import numpy as np
import pytest

from kgdet import Choice, load, minimize


@pytest.mark.parametrize("label", ["<ufunc '{}'>", "{}"], ids=["NumPy 2.0", "NumPy 2.4"])
def test_a_journal_of_functions_opens_on_another_numpy(label, tmp_path):
    journal, bounds = tmp_path / "run.jsonl", {"f": Choice([np.sin, np.cos]), "t": (0, 1)}
    old = {"f": Choice([label.format("sin"), label.format("cos")]), "t": (0, 1)}
    first = minimize(lambda x: x["t"], old, 3, journal=journal, seed=0)
    later = minimize(lambda x: x["f"](x["t"]), bounds, 5, journal=journal)
    assert [label.format(x["f"].__name__) for x in later.X[:3]] == [x["f"] for x in first.X]
    assert load(journal).y.tolist() == later.y.tolist() and later.nfev == 5
