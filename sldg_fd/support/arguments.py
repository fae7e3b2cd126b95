"""Checks of plain arguments."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Set, ValuesView

import numpy as np
from numpy.typing import ArrayLike

from .types import Array

_STEP_TOLERANCE = 1e-9
_MOST_STEPS = 1e15
_LARGEST_ROOT = 1e150


def _scalar(value: object) -> object:
    """The number in an array without axes, as reductions and file readers give."""
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def real_number(name: str, value: object) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}; pass a float.")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; pass a finite number.")
    return float(value)


def non_negative_number(name: str, value: object) -> float:
    if (number := real_number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")
    return number


def is_zero(value: object) -> bool:
    return isinstance(value := _scalar(value), numbers.Number) and value == 0


def is_infinity(value: object) -> bool:
    return isinstance(value, numbers.Real) and value == math.inf


def limit(name: str, value: object) -> float:
    """A positive bound, of which None and infinity both mean that there is none."""
    return math.inf if value is None or is_infinity(value) else positive_number(name, value)


def interval(name: str, value: object) -> float:
    """The time between two events, of which infinity means never."""
    return math.inf if is_infinity(value) else non_negative_number(name, value)


def switch(name: str, value: object) -> bool | None:
    try:
        return None if value is None else bool(value)
    except ValueError:
        raise TypeError(f"{name} must be True, False or None, not an array.") from None


def petsc_parameters(name: str, value: object) -> dict[str, object]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f'{name} must be a dict, such as {{"pc_type": "lu"}}.')
    return dict(value or {})


def petsc_prefix(name: str, value: object) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{name} must be a string.")
    return value


def positive_number(name: str, value: object) -> float:
    if (number := real_number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, but is {value}.")
    return number


def check_magnitude(name: str, values: ArrayLike, may_be_tiny: bool = False) -> None:
    """For numbers that will be squared, and so would give some later and misleading error."""
    for size in np.abs(np.ravel(values)):
        if size > _LARGEST_ROOT or (0 < size < 1 / _LARGEST_ROOT and not may_be_tiny):
            raise ValueError(
                f"{name} has the size {size:.3g}, whose square a double cannot hold; check its "
                "unit, or choose other units."
            )


def scale(name: str, value: object) -> float:
    """A positive number that sets a size, such as a length."""
    check_magnitude(name, number := positive_number(name, value))
    return number


def fraction(name: str, value: object) -> float:
    if not 0 < (number := real_number(name, value)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95, but is {value}.")
    return number


def whole_number(name: str, value: object, minimum: int = 0, beyond: float = 2**63) -> int:
    value = _scalar(value)
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}; pass a whole number.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    if int(value) >= beyond:
        raise ValueError(f"{name} must be below 2**63, but is {value}.")
    return int(value)


def real_array(name: str, values: object, *, or_bool: bool = False) -> Array:
    if isinstance(values, (Iterator, Set, ValuesView)):
        values = list(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pass a regular array of real numbers.") from error
    if array.dtype.kind not in "iuf" + "b" * or_bool:
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers.")
    return array.astype(float)


def count_steps(name: str, time: float, dt: float) -> int:
    """The number of steps in ``time``, which must be whole up to round-off."""
    ratio = real_number(name, time) / dt
    if ratio < 0:
        raise ValueError(f"{name} must not be negative, but is {time}; runs start at time 0.")
    if ratio > _MOST_STEPS:
        raise ValueError(
            f"{name} = {time} is {ratio:.3g} steps of dt = {dt}, and no run can take over "
            f"{_MOST_STEPS:.0e}; check the units of both."
        )
    if not _is_whole(ratio):
        steps = math.ceil(ratio)
        later = _shortest(steps * dt, lambda t: _is_whole(t / dt) and round(t / dt) == steps)
        shorter = _shortest(
            time / steps, lambda h: _is_whole(time / h) and round(time / h) == steps
        )
        raise ValueError(
            f"{name} = {time} is not a whole number of steps of dt = {dt} (it is {ratio:.10g}); "
            f"use {name} = {later} or dt = {shorter}."
        )
    return round(ratio)


def _is_whole(ratio: float) -> bool:
    return math.isclose(ratio, round(ratio), rel_tol=1e-13, abs_tol=_STEP_TOLERANCE)


def _shortest(value: float, will_do: Callable[[float], bool]) -> float:
    """``value`` in as few digits as will do, so that advice can be pasted."""
    return next(filter(will_do, (float(f"{value:.{n}g}") for n in range(1, 18))), value)
