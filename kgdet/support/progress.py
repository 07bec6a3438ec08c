"""A progress bar, for when someone is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(wanted: bool | None, **options: Any) -> Iterator[Any]:
    """Yield a tqdm bar, or None. By default there is one on a terminal and in a notebook."""
    if wanted is None:
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        wanted = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield None  # even a disabled bar would start a thread, and fix multiprocessing's method
        return
    from tqdm.auto import tqdm

    with tqdm(**options) as bar:
        yield bar
