import pytest

from kgdet.cli.main import main

STUDY = """\
budget = 4
seed = 1

[variables]
width = { low = 1, high = 5 }
ribs = { low = 1, high = 4, integer = true }
metal = { options = ["steel", "=brass"] }

[simulator]
args = ["cat", "deck"]
templates = ["deck"]
patterns = ['mass = (\\S+)']
"""


@pytest.fixture
def study(tmp_path):
    """Write the study, with each old text changed to the new one after it."""

    def write(*changes, codec="utf-8"):
        text = STUDY
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "deck").write_text("{{ribs}} of {{metal}}\nmass = {{width}}\n")
        (tmp_path / "beam.toml").write_bytes(text.encode(codec))
        return tmp_path / "beam.toml"

    return write


@pytest.fixture
def kgdet(capsys):
    """Run the command here, and return its exit status, its output and its errors."""
    return lambda *args: (main(list(map(str, args))), *capsys.readouterr())
