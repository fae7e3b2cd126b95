"""The checked settings that decide what a run computes, as opposed to how."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..noise import clipping_bound
from ..problem import Problem
from ..storage.fingerprint import differences
from ..support.arguments import count_steps, positive_number, real_array, whole_number
from ..support.types import Array, Clip, Tree


@dataclass(frozen=True)
class Plan:
    dt: float
    steps: int
    record_every: int
    field_steps: tuple[int, ...]
    #: The clipping bound at dt, and at dt/2.
    bounds: tuple[float, float]
    keep_samples: bool
    time_step_error: bool

    @classmethod
    def checked(
        cls,
        problem: Problem,
        dt: Any,
        t_end: Any,
        record_every: Any,
        field_times: Any,
        clip: Clip,
        keep_samples: Any,
        time_step_error: Any,
    ) -> Plan:
        dt = positive_number("dt", dt)
        steps = count_steps("t_end", t_end, dt)
        times = real_array("field_times", () if field_times is None else field_times).ravel()
        field_steps = sorted({steps, *(count_steps("A field time", t, dt) for t in times)})
        if field_steps[-1] > steps:
            raise ValueError(f"field_times reaches {times.max()}; keep it within t_end = {t_end}.")
        bound = clipping_bound(clip, dt) if problem.modes else math.inf
        half = clipping_bound(clip, dt / 2) if problem.modes and time_step_error else bound
        return cls(
            dt,
            steps,
            whole_number("record_every", record_every, 1),
            tuple(field_steps),
            (bound, half),
            bool(keep_samples),
            bool(time_step_error),
        )

    @property
    def records(self) -> int:
        return -(-self.steps // self.record_every) + 1

    @property
    def ticks(self) -> int:
        """All the steps of one sample: those at dt, then any at dt/2."""
        return 3 * self.steps + 1 if self.time_step_error else self.steps

    def record_index(self, step: int) -> int | None:
        if step == self.steps:
            return self.records - 1
        return None if step % self.record_every else step // self.record_every

    def parameters(self, problem: Problem, observables: list[str]) -> Tree:
        return {
            "dt": self.dt,
            "t_end": self.steps * self.dt,
            "steps": self.steps,
            "record_every": self.record_every,
            "field_steps": np.array(self.field_steps, dtype=np.int64),
            "clip": self.bounds[0],
            "keep_samples": self.keep_samples,
            "time_step_error": self.time_step_error,
            "observables": "/".join(sorted(observables)),
            "degree": problem.degree,
            "modes": problem.modes,
        }


@dataclass(frozen=True)
class Origin:
    """What must be equal for two runs to count as one."""

    parameters: Tree
    fingerprint: dict[str, Array]

    def differences(self, other: Origin) -> str:
        """A list for an error message; empty if there are none."""
        ours, theirs = self.parameters, other.parameters
        if changed := differences(ours, theirs):
            return ", ".join(f"{n} ({theirs.get(n)}, not {ours.get(n)})" for n in changed)
        return ", ".join(differences(self.fingerprint, other.fingerprint))
