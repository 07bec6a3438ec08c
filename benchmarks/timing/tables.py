"""The time and memory to read a large table's column."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from loky import ProcessPoolExecutor

from benchmarks.common.harness import RESULTS, Row, fill, markdown, publish, read_rows, rounded
from kgdet.execution.named_outputs import NamedOutputs

MEGABYTES, TABLE = (10, 30, 100), RESULTS / "tables.jsonl"


def run(megabytes: int) -> Row:
    numbers = np.random.default_rng(0).normal(size=(1000, 5))
    block = "".join(" ".join(f"{value:14.6e}" for value in row) + "\n" for row in numbers)
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "out.dat").open("w") as file:
            file.writelines(["a b c d e\n", *[block] * ((megabytes << 20) // len(block) - 1)])
        reader = NamedOutputs({"peak": {"file": "out.dat", "column": "e", "reduce": "max"}})
        before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        assert np.isclose(reader.read(Path(folder))["peak"], numbers[:, 4].max())
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": rounded(time.process_time() - began, 2), "memory": grown >> 10}


def main() -> None:
    for megabytes in MEGABYTES:  # each in a new process, whose peak memory is its own
        with ProcessPoolExecutor(1) as executor:
            fill(TABLE, run, [{"megabytes": megabytes}], executor=executor)
    rows = (row.values() for row in read_rows(TABLE))
    header = ["File, MB", "CPU seconds", "Added memory, MB"]
    publish("reference/files", "tables", markdown(header, rows))


if __name__ == "__main__":
    main()
