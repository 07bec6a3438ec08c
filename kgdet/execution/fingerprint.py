"""Digests that tell whether an outside program would still write, and be read, as it was."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from kgdet.execution.inputs import contents, digest_of, programs_in, stamp_of
from kgdet.support import migrations


@dataclass(frozen=True)
class Simulator:
    """All that decides what a run writes, but for a program that is found on the PATH.

    Attributes:
        args: As the user gave them.
        located: The same, with the path of a program that is run from where it lies.
        decks: The templates, by their names in a call's folder.
        files: What is copied there.
        left_out: Those of the files that count in another way: templates, and fixed outputs.
        protocol: The other settings that shape a call's inputs.
    """

    args: list[str]
    located: list[str]
    decks: Mapping[str, bytes]
    files: Mapping[str, str]
    left_out: Collection[Path]
    protocol: Any

    def digests(self, point: dict[str, Any]) -> list[str]:
        """Return its digest, and then the others that stored results may know it by."""
        decks = {name: _digest(data) for name, data in self.decks.items()}
        parts = {"args": self.args, "decks": decks, "protocol": self.protocol}
        describe = cache(digest_of)
        whole = parts | {"files": contents(self.files, describe)}
        return [digest([parts, self._read(describe)]), *migrations.simulator_digests(whole, point)]

    def stamps(self) -> list[dict[str, Any]]:
        """Return what differs, at little cost, once a file that each call uses has changed."""
        return self._read(stamp_of)

    def _read(self, describe: Any) -> list[dict[str, Any]]:
        placed = self.files, programs_in(self.located)
        return [contents(each, describe, self.left_out) for each in placed]


def digest(value: Any) -> str:
    return _digest(json.dumps(value, sort_keys=True).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
