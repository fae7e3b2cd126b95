"""The rule by which a sample stops early."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..support.arguments import real_number
from ..support.types import Array


@dataclass(frozen=True)
class Bounds:
    """By observable, the least and the greatest value with which a sample goes on."""

    by_name: dict[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def checked(cls, stop_when: object, names: Collection[str]) -> Bounds:
        if stop_when is None:
            return cls()
        if not isinstance(stop_when, Mapping):
            raise TypeError('stop_when must be a dict by observable, such as {"peak": 50}.')
        known = list(dict.fromkeys(names))
        if unknown := [name for name in stop_when if name not in known]:
            raise ValueError(
                f"stop_when names the unknown observables {unknown}; choose from {known}, or add "
                "your own to observables."
            )
        return cls({name: _interval(name, stop_when[name]) for name in sorted(stop_when)})

    def __bool__(self) -> bool:
        return bool(self.by_name)

    def __str__(self) -> str:
        return "; ".join(f"{name} in [{a!r}, {b!r}]" for name, (a, b) in self.by_name.items())

    def passed(self, values: Mapping[str, Array]) -> np.ndarray:
        """For each sample (the last axis), whether any component has passed a bound."""
        beyond = []
        for name, (lower, upper) in self.by_name.items():
            if np.iscomplexobj(found := values[name]):
                raise ValueError(
                    f'stop_when cannot compare the complex "{name}"; bound a real observable.'
                )
            beyond.append(((found < lower) | (found > upper)).reshape(-1, found.shape[-1]))
        return np.asarray(np.concatenate(beyond).any(axis=0))


def _interval(name: str, given: object) -> tuple[float, float]:
    label = f'stop_when["{name}"]'
    given = given.tolist() if isinstance(given, np.ndarray) else given
    pair = given if isinstance(given, (tuple, list)) else (None, given)
    if len(pair) != 2 or all(side is None for side in pair):
        raise ValueError(f"{label} must be an upper bound, or a pair (lower, upper).")
    lower, upper = (
        none if side is None or np.array_equal(side, none) else real_number(label, side)
        for side, none in zip(pair, (-math.inf, math.inf))
    )
    if lower > upper:
        raise ValueError(f"{label} is {given}; give the lower bound first.")
    return lower, upper
