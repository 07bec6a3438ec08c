"""Shell scripts that stand for solvers."""

from tests.loop.forks import is_running

# Its children stay, leave their parent, leave their session too, and drop their environment.
ESCAPES = """
sleep 100 & echo $! >> pids
(sleep 100 & echo $! >> pids)
(setsid sleep 100 & echo $! >> pids)
env -i sleep 100 & echo $! >> pids
wait
"""


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def noted(folder):
    """Return the ids in every file `pids` below the folder."""
    return [int(pid) for path in folder.rglob("pids") for pid in path.read_text().split()]


def survivors(folder):
    return list(filter(is_running, noted(folder)))
