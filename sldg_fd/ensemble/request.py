"""The checked arguments of ``run_ensemble``, in groups."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass

from ..observables import Observables
from ..schemes import Scheme
from ..space import Discretisation
from ..statistics.stopping import checked_targets
from ..support.arguments import limit, whole_number
from ..support.types import PathLike, Seed
from .bounds import Bounds
from .result import EnsembleResult
from .schedule import Schedule


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    samples: int
    target_stderr: dict[str, float]
    #: On the clock of ``time.monotonic``.
    deadline: float

    @classmethod
    def checked(
        cls, samples: object, target_stderr: object, max_seconds: float | None, names: Iterable[str]
    ) -> Goal:
        if samples is None:
            raise TypeError("Give the number of paths to run, such as samples=64.")
        seconds = limit("max_seconds", max_seconds)
        targets = checked_targets(target_stderr, names)
        return cls(whole_number("samples", samples, 1), targets, time.monotonic() + seconds)


@dataclass(frozen=True)
class Continuation:
    """Which paths to take, and the earlier work to go on from. None takes that work's value."""

    seed: Seed | None
    first_sample: int | None
    extend: EnsembleResult | None
    checkpoint: PathLike | None
    keep_states: bool | None

    def __post_init__(self) -> None:
        if self.extend is not None and not isinstance(self.extend, EnsembleResult):
            raise TypeError("extend must be a result, from run_ensemble or load_result.")


@dataclass(frozen=True)
class Request:
    discrete: Discretisation
    scheme: Scheme
    schedule: Schedule
    observables: Observables
    bounds: Bounds
    goal: Goal
    continuation: Continuation
    batch_size: int | None
    memory_budget: float | None
