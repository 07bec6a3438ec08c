"""A file of JSON lines that only grows, and that survives crashes and text editors."""

import codecs
import json
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from kgdet.records.disk import replace_synced, sync_path, write_synced

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")


def checksum(memory: Any) -> int:
    """Return a CRC-32 that is blind to the order of keys and to how numbers are spelled."""
    plain = json.loads(json.dumps(memory), parse_int=float)
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())


class JournalFile:
    """Reads without a lock or a change. A writer locks it, and its first append mends the end.

    Args:
        path: The file, which need not exist yet.
        opening: How the first line begins. Only a piece of that counts as a torn first line.
    """

    def __init__(self, path: str | os.PathLike[str], opening: str) -> None:
        self.path, self._opening = Path(path).expanduser().resolve(), opening
        self._encoding, self._newline = "utf-8", "\n"
        self._saved = bytearray()  # what the file is known to begin with
        self._ragged = False  # whether a piece of a line may follow that
        self._unsaved = ""
        self.torn_line: int | None = None
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"journal is {self.path}, a folder or a device: give a file's path.")
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)

    def lock(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"The journal {self.path} is locked. If another run is writing to it, stop that "
                "run or close its Optimizer, or use another journal. If none is, a killed run "
                f"left its lock on a file system without flock: delete {self._lock.lock_file}."
            ) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"The journal {self.path} cannot be locked: {error.strerror}. Put it in a folder "
                "that you can write to, on a file system with locks. kgdet.load needs neither.",
            ) from error

    def close(self) -> None:
        self._lock.release()

    def refusal(self, line: int, cause: str) -> ValueError:
        return ValueError(f"Journal {self.path}, line {line}: {cause} The file was left untouched.")

    def read(self) -> list[tuple[int, Any]]:
        """Return each line's number and content."""
        raw = self.path.read_bytes() if self.path.is_file() else b""
        text = self._decode(raw)
        self._newline = "\r\n" if "\r\n" in text else "\r" if "\r" in text else "\n"
        lines = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
        entries: list[tuple[int, Any]] = []
        length = len(text.encode(self._encoding))
        for number, line in enumerate(lines, 1):
            try:
                entries += [(number, json.loads(line))] if line.strip() else []
            except (ValueError, RecursionError) as error:
                begun = line.rstrip("\0")[: len(self._opening)]
                if number < len(lines) or not (entries or self._opening.startswith(begun)):
                    cause = f"this is not JSON ({error}). Mend the line, or use another journal."
                    raise self.refusal(number, cause) from None
                length -= len(line.encode(self._encoding))
                lines[-1] = ""
        self._saved, self._ragged = bytearray(raw[:length]), length < len(raw)
        self.torn_line = len(lines) if self._ragged else None
        self._encoding = self._encoding if length else "utf-8"
        self._unsaved = self._newline if lines[-1] else ""
        return entries

    def warn_if_torn(self) -> None:
        if self.torn_line is not None:
            warnings.warn(
                f"Journal {self.path}, line {self.torn_line}: the last line is torn, as after a "
                "crash in mid-write, and is dropped.",
                stacklevel=4,
            )

    def append(self, *entries: dict[str, Any]) -> None:
        """Write entries and sync them. If that fails, the next append writes them first."""
        if not self._lock.is_locked:
            raise RuntimeError(f"The journal {self.path} is closed: open a new Optimizer on it.")
        # ASCII with escapes reads the same in every code page that an editor might choose.
        self._unsaved += "".join(json.dumps(e, allow_nan=False) + self._newline for e in entries)
        data = self._unsaved.encode(self._encoding)
        excess = (self.path.stat().st_size if self.path.exists() else 0) - len(self._saved)
        if excess < 0 or (excess and not self._ragged):
            self._restore()
        elif excess:
            os.truncate(self.path, len(self._saved))
        self._ragged = True
        write_synced(self.path, "ab", data)
        if not self._saved:
            sync_path(self.path.parent)
        self._saved += data
        self._ragged, self._unsaved = False, ""

    def overwrite(self, pattern: str, character: str) -> None:
        """Change the character that ends the first match. One byte differs, so it cannot tear."""
        text = self._saved.decode(self._encoding)
        if match := re.search(pattern, text):
            offset = len(text[: match.end() - 1].encode(self._encoding))
            data = character.encode(self._encoding)
            write_synced(self.path, "r+b", data, offset)
            self._saved[offset : offset + len(data)] = data

    def _restore(self) -> None:
        """Put back what this run knows, since appending to anything else could lose results."""
        replace_synced(self.path, bytes(self._saved))
        warnings.warn(
            f"The journal {self.path} was changed or removed during the run, and has been put "
            "back as it was. Edit a journal only between runs.",
            stacklevel=5,
        )

    def _decode(self, raw: bytes) -> str:
        for encoding in _ENCODINGS:
            if raw.startswith(tuple(first.encode(encoding) for first in "\ufeff{\r\n ")):
                self._encoding = encoding
                break
        try:
            # Not final: a crash can cut the last character in half.
            return codecs.getincrementaldecoder(self._encoding)().decode(raw, final=False)
        except UnicodeDecodeError as error:
            line = raw[: error.start].decode(self._encoding).count("\n") + 1
            cause = f"this is not {self._encoding} text. Save it as UTF-8, or use another journal."
            raise self.refusal(line, cause) from None
