import runpy

import pytest

from tests.pages import ROOT, script_of

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SCRIPTS = {
    page.relative_to(ROOT).as_posix(): script_of(page.read_text(encoding="utf-8")) for page in PAGES
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, script in SCRIPTS.items() if script])
@pytest.mark.filterwarnings("ignore:Optimization failed")  # BoTorch then tries again by itself
@pytest.mark.filterwarnings("ignore:.*(way of reading|variables have changed)")  # which pages show
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    import torch

    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page_md.py"
    script.write_text(SCRIPTS[page], encoding="utf-8")
    # A page may set these, as a user's program may.
    dtype = torch.get_default_dtype()
    try:
        with torch.random.fork_rng():
            torch.manual_seed(0)
            runpy.run_path(str(script), run_name="__main__")
    finally:
        torch.set_default_dtype(dtype)


def test_only_excused_and_foreign_blocks_are_left_out():
    page = [
        *("```python", "a = 1", "```"),
        *("<!-- not run: needs a cluster -->", "```python", "b = 2", "```"),
        *("```sh", "make", "```"),
        *("  ```python title='in a list'", "  c = 3", "  ```"),
    ]
    lines = enumerate(script_of("\n".join(page)).splitlines(), 1)
    assert {number: line for number, line in lines if line} == {2: "a = 1", 12: "c = 3"}
