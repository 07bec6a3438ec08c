"""Writing so that a power cut loses nothing."""

import errno
import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

DISK_FULL = errno.ENOSPC, errno.EDQUOT


def append_synced(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Add to a file. If it is new, it never has more permissions than `mode`."""
    with open(path, "ab", opener=partial(os.open, mode=mode & 0o777)) as file:
        file.write(data)
        file.flush()
        _sync(file.fileno())


def replace_synced(path: Path, data: bytes, mode: int | None = None) -> None:
    """Write a file whole or not at all."""
    (draft := Path(f"{path}.new")).unlink(missing_ok=True)
    try:
        append_synced(draft, data, 0o666 if mode is None else mode)
        if mode is not None:  # which the umask may have narrowed
            with suppress(OSError):
                draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_path(path.parent)


def remedy_for(error: OSError) -> str:
    """Return what mends the cause of an error in writing, as the start of a sentence."""
    if error.errno in DISK_FULL:
        return "Free some disk space"
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "Raise the limit on open files (ulimit -n), or use fewer workers"
    if error.errno == errno.EFBIG:
        return "Raise the limit on the disk space of one file (ulimit -f)"
    return "Mend that"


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
