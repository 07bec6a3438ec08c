"""The time of a step with many cases."""

import time

import numpy as np

import kgdet
from benchmarks.common.harness import RESULTS, Row, markdown, publish, read_rows, rounded
from benchmarks.common.memory import fill_afresh, peak_megabytes

TABLE = RESULTS / "case_speed.jsonl"
NAMES, RUNS, STEPS = [f"x{i}" for i in range(10)], 300, 10


def measure(cases: int, outputs: int) -> Row:
    rng, t = np.random.default_rng(0), np.linspace(0, 1, outputs)
    posed = {f"c{i}": {"u": rng.random(), "v": rng.random()} for i in range(cases)}

    def f(x: dict):
        z = np.array([x[name] for name in NAMES])
        centre = 0.3 + 0.3 * x["u"] * np.cos(np.arange(10))
        y = np.sum((z - centre) ** 2) + x["v"] * np.sin(3 * z[0])
        return y * np.cos(t) + np.sin(4 * t + 3 * z[1]) * z[2] if outputs > 1 else y

    dealt = np.resize([*posed], RUNS).tolist()
    X = [dict(zip(NAMES, rng.random(10), strict=True)) | posed[c] | {"case": c} for c in dealt]
    how = {"x0": X, "y0": [*map(f, X)], "objective": "max(y)" if outputs > 1 else None}
    optimizer = kgdet.Optimizer(dict.fromkeys(NAMES, (0, 1)), cases=posed, seed=0, **how)
    seconds = []
    for _ in range(cases + STEPS):  # a design is completed first
        began = time.process_time()
        x = optimizer.ask()
        seconds.append(rounded(time.process_time() - began, 3))
        optimizer.tell(x, f(x))
    peak = peak_megabytes() / 1000
    return {"completing": seconds[:cases], "searching": seconds[cases:], "gb": rounded(peak, 2)}


def main() -> None:
    jobs = [{"cases": k, "outputs": n} for k, n in ((15, 1), (15, 1000), (100, 1), (100, 1000))]
    fill_afresh(TABLE, measure, jobs)
    lines = [
        [row["cases"], f"{row['outputs']:,}"]
        + [f"{f(row[kind]):.2g}" for kind in ("searching", "completing") for f in (np.mean, max)]
        + [row["gb"]]
        for row in read_rows(TABLE)
    ]
    times = [
        f"{kind}: {what} s" for kind in ("Searching", "Completing") for what in ("mean", "most")
    ]
    text = markdown(["Cases", "Outputs", *times, "Peak GB"], lines)
    publish("evidence/cases", "case speed", text)


if __name__ == "__main__":
    main()
