"""Checks of plain arguments."""

from __future__ import annotations

import math
import numbers

import numpy as np

from .types import Array

_STEP_TOLERANCE = 1e-9


def real_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}; pass a float.")
    if not math.isfinite(value):
        raise ValueError(f"{name} is {value}; pass a finite number.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    if (number := real_number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, but is {value}.")
    return number


def fraction(name: str, value: object) -> float:
    if not 0 < (number := real_number(name, value)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95, but is {value}.")
    return number


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}; pass an int.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)


def real_array(name: str, values: object) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pass a regular array of real numbers.") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers.")
    return array.astype(float)


def count_steps(name: str, time: float, dt: float) -> int:
    """The number of steps in ``time``, which must be whole up to round-off."""
    ratio = real_number(name, time) / dt
    if ratio < 0:
        raise ValueError(f"{name} must not be negative, but is {time}; runs start at time 0.")
    steps = round(ratio)
    if not math.isclose(ratio, steps, rel_tol=1e-13, abs_tol=_STEP_TOLERANCE):
        raise ValueError(
            f"{name} = {time} is not a whole number of steps of dt = {dt} (it is {ratio:.10g}); "
            f"use {name} = {math.ceil(ratio) * dt:.12g} or dt = {time / math.ceil(ratio):.15g}."
        )
    return steps
