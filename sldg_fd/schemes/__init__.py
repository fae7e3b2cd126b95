"""The time schemes, one in each file, each for a batch of samples."""

from .base import BatchState, Integrator, Scheme, SchemeOptions
from .midpoint import Midpoint
from .splitting import Splitting

_MEMBERS: list[type[Scheme]] = [Midpoint, Splitting]
#: By the names under which users choose them and files store them.
SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in _MEMBERS}
DEFAULT_SCHEME = Midpoint.name

__all__ = [
    "DEFAULT_SCHEME",
    "SCHEMES",
    "BatchState",
    "Integrator",
    "Midpoint",
    "Scheme",
    "SchemeOptions",
    "Splitting",
    "make_scheme",
]


def make_scheme(options: SchemeOptions, name: str = DEFAULT_SCHEME) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise ValueError(f"Unknown scheme {name!r}; choose from {list(SCHEMES)}.")
    return SCHEMES[name](options)
