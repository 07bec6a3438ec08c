"""An MkDocs hook that makes a page of each notebook, from its stored outputs."""

from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        cells = nbformat.read(path, as_version=4).cells
        text = "\n\n".join(part for cell in cells for part in _parts(cell))
        files.append(File.generated(config, f"tutorials/{path.stem}.md", content=text))
    return files


def _parts(cell: nbformat.NotebookNode) -> list[str]:
    if cell.cell_type == "markdown":
        return [cell.source.replace("](../docs/", "](../")]
    return [f"```python\n{cell.source}\n```", *map(_shown, cell.outputs)]


def _shown(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![The cell's figure](data:image/png;base64,{data['image/png'].strip()})"
    return f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```"
