"""What the arguments of a user's function stand for."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

#: What it means if the last of as many arguments as there are axes is called t.
LastT = Literal["position", "time", "unclear"]

_COORDINATES = "x", "y", "z", "r", "t", "tau"


class Arguments(NamedTuple):
    coordinates: int
    takes_time: bool


def needed_arguments(function: Callable[..., object]) -> list[str]:
    """Also of what ``np.vectorize`` has wrapped."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
        return [
            p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        ]
    return []


def example(dimension: int, more: str = "") -> str:
    return f"lambda {', '.join('xyz'[:dimension])}{more}:"


def arguments_of_a_field(name: str, needed: list[str], dimension: int, last_t: LastT) -> Arguments:
    """One for each axis, and perhaps one more for the time; or the time alone."""
    spelling = f"{example(dimension)} or, with the time, {example(dimension, ', t')}"
    if needed == ["t"] and (dimension > 1 or last_t == "time"):
        return Arguments(0, True)
    # In a fibre, the time is the distance z.
    unclear = {"position": [], "time": ["t", *["z"] * (dimension == 1)], "unclear": ["t"]}[last_t]
    if len(needed) == dimension and needed[-1] in unclear:
        raise ValueError(
            f"{name} has an argument {needed[-1]} for the last axis of this {dimension}D mesh, "
            f"which could mean the position or the time. Write {spelling}"
        )
    if len(needed) > dimension + 1 or needed[dimension:] in (["y"], ["z"]):
        raise TypeError(
            f"{name} takes the arguments ({', '.join(needed)}), but the mesh is {dimension}D. "
            f"Write {spelling}"
        )
    return Arguments(dimension, len(needed) > dimension)


def is_of_the_density(name: str, needed: list[str], dimension: int) -> bool:
    """For an argument that takes a field, or a function of the density and perhaps of the time."""
    first = needed[0] if needed else "density"
    if len(needed) == dimension + 1 and needed[-1] not in ("t", "time"):
        raise ValueError(
            f"{name} takes the arguments ({', '.join(needed)}). It may be a function of the "
            "position or of the density, and of a last argument t for the time. For both the "
            "position and the density, write a function of the density with a field in UFL."
        )
    if dimension > 1:
        has_time = needed[1:] == ["t"] and first not in _COORDINATES
        return has_time or (len(needed) < 2 and first != "t")
    if first != "x" and first in _COORDINATES:
        raise ValueError(
            f"{name} has an argument {first}, which is ambiguous on a line. Write lambda x: for "
            "the position or lambda density: for the density, and add t to either for the time."
        )
    return first != "x"
