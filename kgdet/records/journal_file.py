"""A file of JSON lines that only grows, and that survives crashes and text editors."""

import itertools
import json
import os
import re
import warnings
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from kgdet.records.disk import append_synced, remedy_for, replace_synced, sync_path
from kgdet.support.encodings import decoded, encoding_of, with_line_feeds

_TORN = bytes(range(0x80, 0x100))  # a crash can cut the last character in half


def checksum(memory: Any) -> int:
    """Return a CRC-32 that is blind to the order of keys and to how numbers are spelled."""
    plain = json.loads(json.dumps(memory), parse_int=float)
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())


class JournalFile:
    """Reads without a lock or a change. A writer locks it, and calls `begin` before it appends.

    Args:
        path: The file, which need not exist yet.
        opening: How the first line begins. Only a piece of that counts as a torn first line.
        mode: The permissions of a new file.

    Attributes:
        torn_line: The number of a last line that is not whole, which is left out.
        foreign: The entries that another writer has appended meanwhile, for the caller to take.
    """

    def __init__(self, path: str | os.PathLike[str], opening: str, mode: int | None = None) -> None:
        self.path, self._opening, self._mode = Path(path).expanduser().resolve(), opening, mode
        self._saved, self._unsaved = bytearray(), b""  # what the file has, and what it is owed
        self._is_clean = True  # whether lines can be added to it as it is
        self._open: dict[str, Any] = {}  # the keys of a line that is not yet closed
        self.torn_line: int | None = None
        self.foreign: list[Any] = []
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"journal is {self.path}, a folder or a device: give a file's path.")
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)

    def lock(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"The journal {self.path} is in use, and locked. If a run is writing to it, wait "
                "for that, stop it or close its Optimizer. If none is, a killed run "
                f"left its lock on a file system without flock: delete {self._lock.lock_file}."
            ) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"The journal {self.path} cannot be locked: {error.strerror}. {remedy_for(error)}: "
                "it needs a folder that you can write to, on a file system with locks. kgdet.load "
                "needs neither.",
            ) from error

    def close(self) -> None:
        self._lock.release()

    def refusal(self, line: int, cause: str) -> ValueError:
        return ValueError(f"Journal {self.path}, line {line}: {cause} The file was left untouched.")

    def read(self) -> list[tuple[int, Any]]:
        """Return each line's number and content."""
        raw = b""
        if self.path.is_file():
            raw, self._mode = self.path.read_bytes(), self.path.stat().st_mode & 0o777
        text = decoded(raw, encoding_of(raw.rstrip(_TORN) or raw))
        text = with_line_feeds(text.removesuffix("\ufffd"))
        lines = text.split("\n")
        entries: list[tuple[int, Any]] = []
        for number, line in enumerate(lines, 1):
            try:
                entries += [(number, json.loads(line))] if line.strip() else []
            except (ValueError, RecursionError) as error:
                if number == len(lines) and (entry := _left_open(line)):
                    entries.append((number, entry))
                    break
                begun = line.rstrip("\0")[: len(self._opening)]
                if number < len(lines) or not (entries or self._opening.startswith(begun)):
                    cause = f"this is not JSON ({error}). Mend the line, or use another journal."
                    raise self.refusal(number, cause) from None
                self.torn_line = number
        self._saved, self._is_clean = bytearray(raw), raw == text.encode() and not lines[-1]
        return entries

    def begin(self, entries: list[Any], *, changed: bool) -> None:
        """Write the entries anew in one step, if they have changed or are not in plain UTF-8."""
        if changed or not self._is_clean:
            data = _encoded(entries, allow_nan=True)  # which the user's own keys may hold
            replace_synced(self.path, data, self._mode)
            self._saved, self._is_clean = bytearray(data), True

    def append(self, *entries: dict[str, Any]) -> None:
        """Write entries and sync them. If that fails, the next append writes them first."""
        opened, self._open = self._open, {}
        if opened and all(entries[0].get(key) == value for key, value in opened.items()):
            rest = {key: value for key, value in entries[0].items() if key not in opened}
            self._write(b", " + _encoded([rest, *entries[1:]]).removeprefix(b"{"))
        else:
            self._write(b"}\n" * bool(opened) + _encoded(entries))

    def open_line(self, entry: dict[str, Any]) -> None:
        """Write the first keys of the next entry, which end in `outputs`. A reader takes those."""
        opened, self._open = self._open, entry
        self._write(b"}\n" * bool(opened) + _encoded([entry]).removesuffix(b"}\n"))

    def _write(self, data: bytes) -> None:
        if not self._lock.is_locked:
            raise RuntimeError(f"The journal {self.path} is closed: open a new Optimizer on it.")
        owed, self._unsaved = self._unsaved, self._unsaved + data
        size = 0
        with suppress(FileNotFoundError):
            status = self.path.stat()
            size, self._mode = status.st_size, status.st_mode & 0o777
        surprise = self._catch_up(owed) if size != len(self._saved) else None
        append_synced(self.path, self._unsaved, 0o666 if self._mode is None else self._mode)
        if not self._saved:
            sync_path(self.path.parent)
        self._saved += self._unsaved
        self._unsaved = b""
        if surprise:
            warnings.warn(f"The journal {self.path} {surprise}", stacklevel=5)

    def _catch_up(self, owed: bytes) -> str | None:
        """Make the file what this run knows it to be, with no line lost. Say what had happened."""
        found = self.path.read_bytes() if self.path.exists() else b""
        if found.startswith(self._saved):
            if owed.startswith(more := found[len(self._saved) :]):  # a write of ours broke off
                os.truncate(self.path, len(self._saved))
                return None
            if self._saved[-1:] in b"\n" and (entries := _events_in(more)):
                self._saved += more
                self.foreign += entries
                return "is written by another run too, whose results are taken in. Stop one run."
        kept = ""
        if not self._saved.startswith(found):
            names = (Path(f"{self.path}.{number}") for number in itertools.count(1))
            append_synced(copy := next(n for n in names if not n.exists()), found, self._mode or 0)
            kept = f" What was there is now in {copy.name}."
        replace_synced(self.path, bytes(self._saved), self._mode)
        return (
            f"was changed or removed during the run, and has been put back as it was.{kept} Edit "
            "a journal only between runs."
        )


def _encoded(entries: Iterable[Any], *, allow_nan: bool = False) -> bytes:
    # ASCII with escapes reads the same in every code page that an editor might choose.
    return "".join(json.dumps(entry, allow_nan=allow_nan) + "\n" for entry in entries).encode()


def _left_open(line: str) -> dict[str, Any] | None:
    """Return the keys that `open_line` wrote, if this torn line has them all."""
    for key in re.finditer(', "outputs": ', line):
        with suppress(ValueError, RecursionError):
            entry = json.loads(line[: json.JSONDecoder().raw_decode(line, key.end())[1]] + "}")
            return None if "y" in entry else entry
    return None


def _events_in(data: bytes) -> list[Any]:
    """Return the entries, if these are whole lines as a run writes them."""
    with suppress(ValueError, RecursionError):
        entries = [json.loads(line) for line in data.splitlines()]
        if data.endswith(b"\n") and all(type(e) is dict and "event" in e for e in entries):
            return entries
    return []
