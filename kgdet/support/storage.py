"""What is pickled is plain, versioned data under a public name, so that code is free to move."""

from typing import Any, TypeVar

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


def version_of(state: dict[str, Any], owner: object, newest: int) -> int:
    """Return the version of a pickled state, which is 0 if it is from before there were any."""
    version = state.get("version", 0)
    if version > newest:
        raise ValueError(
            f"This {type(owner).__name__} was pickled in version {version} of its format, and "
            f"this kgdet reads up to version {newest}. Upgrade to a newer kgdet."
        )
    return version
