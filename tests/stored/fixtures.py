"""Opens the files that `write.py` made with each release."""

import json
import pickle
import pickletools
from pathlib import Path

FIRST_RELEASE = Path(__file__).with_name("944952e")
ANSWERS = json.loads((FIRST_RELEASE / "answers.json").read_text())


def unpickled(name):
    return pickle.loads((FIRST_RELEASE / f"{name}.pickle").read_bytes())


def modules_named_by(value):
    """Return the modules of kgdet that a new pickle of the value names."""
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(value)) if type(text) is str)
    return {text for text in texts if text.split(".")[0] == "kgdet"}
