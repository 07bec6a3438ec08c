"""Killing a run at a random moment."""

import json
import math
import os
import random
import signal
import time
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from kgdet import Result, minimize

# A kill waits for up to so many results and then up to so many seconds, about one step. So kills
# fall all through a run, however busy the machine is.
MOST_RESULTS, LONGEST_DELAY = 4, 0.05


def rows(result: Result) -> list[list[Any]]:
    """Return the history as the journal holds it."""
    pairs = zip(result.X, result.y.tolist(), strict=True)
    return [[x, None if math.isnan(y) else y] for x, y in pairs]


def whole_lines(path: Path) -> list[Any]:
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def live(
    call: dict[str, Any], journal: Path, rng: random.Random | None, delay: float = LONGEST_DELAY
) -> bool:
    """Run in a forked child, which needs no imports, and with `rng` kill it. Return if it was."""
    reader, writer = os.pipe()

    def acknowledge(result: Result) -> None:
        with journal.with_suffix(".seen").open("a") as seen:
            print(json.dumps(rows(result)[-1]), file=seen)
        os.write(writer, b".")

    if (pid := os.fork()) == 0:
        try:
            os.setpgid(0, 0)
            warnings.simplefilter("ignore")
            minimize(**call, journal=journal, callback=acknowledge)
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    os.close(writer)
    if rng is not None:
        for _ in range(rng.randint(0, MOST_RESULTS)):
            os.read(reader, 1)
        time.sleep(rng.uniform(0, delay))
        os.kill(pid, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(reader)
    with suppress(ProcessLookupError, PermissionError):  # `_exit` waits for no idle worker
        os.killpg(pid, signal.SIGKILL)
    if code not in (0, -signal.SIGKILL):
        raise RuntimeError(f"The run with seed {call['seed']} ended with code {code}.")
    return code != 0
