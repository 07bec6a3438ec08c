"""The python blocks of the Markdown pages."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]

_BLOCK = re.compile(
    r"^(?P<excused> *<!-- not run: \S.*-->\n)? *```python\b.*\n(?P<code>(?:.*\n)*?) *```$",
    re.MULTILINE,
)


def script_of(markdown):
    """Join a page's blocks into one script, in which each line keeps its number on the page."""
    script = ""
    for block in _BLOCK.finditer(markdown):
        if not block["excused"]:
            script += "\n" * (markdown.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script
