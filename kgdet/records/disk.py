"""Writing so that a power cut loses nothing."""

import os
import sys
from contextlib import suppress
from pathlib import Path


def write_synced(path: Path, mode: str, data: bytes, offset: int | None = None) -> None:
    with path.open(mode) as file:
        if offset is not None:
            file.seek(offset)
        file.write(data)
        file.flush()
        _sync(file.fileno())


def replace_synced(path: Path, data: bytes) -> None:
    """Write a file whole or not at all."""
    draft = Path(f"{path}.new")
    write_synced(draft, "wb", data)
    draft.replace(path)
    sync_path(path.parent)


def sync_path(path: Path) -> None:
    """Make a file that another wrote durable, or a folder's names, where the system allows that."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        # On macOS, fsync leaves the data in the drive's cache. Some mounts refuse more.
        if hasattr(fcntl, "F_FULLFSYNC"):
            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
    os.fsync(descriptor)
