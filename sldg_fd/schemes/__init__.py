"""The time schemes, one in each file, each for a batch of samples."""

from .base import BatchState, Integrator, Scheme, SchemeOptions
from .midpoint import Midpoint

#: By the names under which users choose them and files store them.
SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in [Midpoint]}
DEFAULT_SCHEME = Midpoint.name

__all__ = [
    "DEFAULT_SCHEME",
    "SCHEMES",
    "BatchState",
    "Integrator",
    "Midpoint",
    "Scheme",
    "SchemeOptions",
    "make_scheme",
]


def make_scheme(options: SchemeOptions, name: str = DEFAULT_SCHEME) -> Scheme:
    return SCHEMES[name](options)
