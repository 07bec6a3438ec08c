"""A missing optional dependency names the extra that brings it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports that only the given extra installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of kgdet needs {error.name!r}, which comes with the extra kgdet[{extra}]. "
            f'In a clone of kgdet, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
