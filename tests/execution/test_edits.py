"""Whatever is edited between runs, the answer is true of the present deck, and nothing is lost."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from kgdet import Command, Strategy, load, minimize

EDITS = {"load": [1000, 2000], "comment": ["a", "b"], "line": ["low", "high"], "edge": [9, 4]}
DECK = """# {comment}
BEGIN {{ w = {{{{w:.2f}}}}; if (w > {edge}) exit 1; print "low", w; print "high", 2 * w
printf "stress %.17g\\n", {load} / w^2 }}
"""


@pytest.mark.filterwarnings("ignore:.*the way of reading")
@pytest.mark.parametrize("seed", [0, 9, 17])
def test_the_answer_is_true_after_any_edits(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, state, X = np.random.default_rng(seed), {k: v[0] for k, v in EDITS.items()}, []
    answers = 0
    for more in [5, *rng.integers(0, 3, 14)]:
        Path("deck").write_text(DECK.format(**state))
        outputs = {"cost": {"pattern": state["line"] + " (.*)"}, "stress": {"pattern": "ss (.*)"}}
        result = minimize(
            Command(["awk", "-f", "deck"], templates=["deck"], outputs=outputs),
            {"w": (1, 5)},
            len(X) + int(more),
            objective="cost",
            constraints=["stress <= 250"],
            strategy=Strategy(n_initial=30),
            journal="run.jsonl",
            seed=seed,
        )
        assert result.X[: len(X)] == X
        for stored in (load("run.jsonl"), pickle.loads(pickle.dumps(result))):
            assert stored.x == result.x and stored.to_frame().equals(result.to_frame())
        if result.success:
            w, answers = result.x["w"], answers + 1
            assert state["load"] / w**2 <= 250 and w <= state["edge"]
            assert result.fun == pytest.approx(w * (1 + (state["line"] == "high")))
        X, key = result.X, rng.choice([*EDITS])
        state[key] = EDITS[key][rng.integers(2)]
        if rng.random() < 0.2:
            shutil.rmtree("runs", ignore_errors=True)
    assert answers > 1
