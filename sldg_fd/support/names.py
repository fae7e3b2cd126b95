"""Users' names: in HDF5's keys and stored lists, where "/" is a separator, and in a system."""

import re
from collections.abc import Iterable, Sequence

#: Unicode keeps these for a program's own use, so no text holds them.
_SLASH, _DOT = "\ufdd0", "\ufdd1"
_NO_TEXT = re.compile(f"[\0\ud800-\udfff{_SLASH}{_DOT}]")


def is_text(name: object) -> bool:
    return isinstance(name, str) and bool(name) and not _NO_TEXT.search(name)


def as_key(name: str) -> str:
    return _DOT if name == "." else name.replace("/", _SLASH)


def from_key(key: str) -> str:
    return "." if key == _DOT else key.replace(_SLASH, "/")


def joined(names: Iterable[str]) -> str:
    return "/".join(name.replace("/", _SLASH) for name in names)


def parted(text: str) -> list[str]:
    return [from_key(key) for key in text.split("/") if key]


def of_component(component: str | None, name: str) -> str:
    """What an equation calls something of one of its components, which may have no name."""
    return f"{component}.{name}" if component else name


def place_of(name: object, components: Sequence[str]) -> int:
    if not components:
        raise ValueError(f"There is no component {name!r}, since this is not of a System.")
    if name not in components:
        raise ValueError(f"Unknown component {name!r}; choose from {list(components)}.")
    return components.index(name)
