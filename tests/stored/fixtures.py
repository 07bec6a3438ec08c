"""Opens the files that `write.py` made with each release."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest


class Release:
    def __init__(self, commit):
        self.folder = Path(__file__).with_name(commit)
        self.answers = json.loads((self.folder / "answers.json").read_text())

    def __repr__(self):
        return self.folder.name

    def unpickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())

    def assert_holds(self, result, name):
        """Check a result's history and best point against the answers of that name."""
        for fact in ("x", "X", "y", "fun", "nfev", "errors", "message", "constraint_values"):
            np.testing.assert_equal(getattr(result, fact), self.answers[name][fact], err_msg=fact)


RELEASES = FIRST, SECOND, THIRD = Release("944952e"), Release("a9f04f2"), Release("3c25995")
FIRST_RELEASE, ANSWERS, unpickled = FIRST.folder, FIRST.answers, FIRST.unpickled
each_release = pytest.mark.parametrize("release", RELEASES, ids=repr)
since_the_second = pytest.mark.parametrize("release", RELEASES[1:], ids=repr)


def modules_named_by(value):
    """Return the modules of kgdet that a new pickle of the value names."""
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(value)) if type(text) is str)
    return {text for text in texts if text.split(".")[0] == "kgdet"}
