"""Reading a text file, however an editor or a spreadsheet saved it."""

from pathlib import Path

from kgdet.execution.text import wide_codec


def read_text(path: Path, megabytes: int) -> str:
    with path.open("rb") as file:
        data = file.read((megabytes << 20) + 1)
    if len(data) > megabytes << 20:
        raise ValueError(f"it is past the limit of {megabytes} MB.")
    # Without a byte-order mark, UTF-16 shows in the zero beside each plain letter.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0", 0, 2))
    if codec := wide_codec(data) or unmarked:
        text = data.decode(codec, "replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text[:100]:
        raise ValueError("it is not text. Save it as plain text, or from a spreadsheet as CSV.")
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")
