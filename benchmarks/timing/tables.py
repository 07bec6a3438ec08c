"""The time and memory to read a large table's column."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common.harness import RESULTS, Row, markdown, publish, read_rows, rounded
from benchmarks.common.memory import fill_afresh, peak_megabytes
from kgdet.execution.named_outputs import NamedOutputs

MEGABYTES, TABLE = (10, 30, 100), RESULTS / "tables.jsonl"


def run(megabytes: int) -> Row:
    numbers = np.random.default_rng(0).normal(size=(1000, 5))
    block = "".join(" ".join(f"{value:14.6e}" for value in row) + "\n" for row in numbers)
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "out.dat").open("w") as file:
            file.writelines(["a b c d e\n", *[block] * ((megabytes << 20) // len(block) - 1)])
        reader = NamedOutputs({"peak": {"file": "out.dat", "column": "e", "reduce": "max"}})
        before, began = peak_megabytes(), time.process_time()
        assert np.isclose(reader.read(Path(folder))["peak"], numbers[:, 4].max())
    grown = peak_megabytes() - before
    return {"seconds": rounded(time.process_time() - began, 2), "memory": round(grown)}


def main() -> None:
    fill_afresh(TABLE, run, [{"megabytes": megabytes} for megabytes in MEGABYTES])
    rows = (row.values() for row in read_rows(TABLE))
    header = ["File, MB", "CPU seconds", "Added memory, MB"]
    publish("reference/files", "tables", markdown(header, rows))


if __name__ == "__main__":
    main()
