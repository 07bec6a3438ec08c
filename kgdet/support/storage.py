"""What is pickled is plain, versioned data under a public name, so that code is free to move."""

from typing import Any, TypeVar

from kgdet.support import migrations

VERSION = 3

Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Have pickles name this class as `kgdet.Name`, whichever module defines it."""
    cls.__module__ = "kgdet"
    return cls


def public_within(owner: type, *classes: type) -> None:
    """Have pickles name these helpers as `kgdet.Owner.Name`."""
    for cls in classes:
        setattr(owner, cls.__name__, public(cls))
        cls.__qualname__ = f"{owner.__name__}.{cls.__name__}"


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state as it is pickled."""
    return state | {"version": VERSION}


def opened(state: dict[str, Any], owner: object) -> dict[str, Any]:
    """Return a pickled state in today's form, and without its version."""
    state = dict(state)
    if (version := state.pop("version", 0)) > VERSION:
        raise ValueError(
            f"This {type(owner).__name__} was pickled in version {version} of its format, and "
            f"this kgdet reads up to version {VERSION}. Upgrade to a newer kgdet."
        )
    return state if version == VERSION else migrations.pickled_state(type(owner), state, version)
