"""The steps that every sample takes, and what it records on the way."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from ..support.arguments import count_steps, positive_number, real_array, real_number, whole_number
from ..support.types import Tree


@dataclass(frozen=True)
class Schedule:
    dt: float
    steps: int
    record_every: int
    field_steps: tuple[int, ...]
    keep_samples: bool
    time_step_error: bool

    @classmethod
    def checked(
        cls,
        dt: object,
        t_end: object,
        count: object,
        record_every: int,
        field_times: ArrayLike | None,
        keep_samples: bool,
        time_step_error: bool,
    ) -> Schedule:
        if sum(each is not None for each in (dt, t_end, count)) != 2:
            raise TypeError("Give exactly two of dt, t_end and steps.")
        if dt is None:
            dt = positive_number("t_end", t_end) / whole_number("steps", count, 1)
        dt = positive_number("dt", dt)
        if count is None:
            steps = count_steps("t_end", real_number("t_end", t_end), dt)
        else:
            steps = whole_number("steps", count)
        times = real_array("field_times", () if field_times is None else field_times).ravel()
        if isinstance(field_times, numbers.Integral):
            if whole_number("field_times", field_times, 1) > steps + 1:
                raise ValueError(
                    f"field_times asks for {field_times} times, but the run has only {steps} "
                    f"steps; ask for fewer. For the one time {field_times}, give a list."
                )
            times = dt * np.linspace(steps, 0, int(field_times)).round()
        field_steps = sorted({steps, *(count_steps("A field time", t, dt) for t in times)})
        if field_steps[-1] > steps:
            raise ValueError(
                f"field_times reaches {times.max()}; keep it within t_end = {t_end or steps * dt}."
            )
        every = whole_number("record_every", record_every, 1)
        return cls(dt, steps, every, tuple(field_steps), bool(keep_samples), bool(time_step_error))

    @property
    def records(self) -> int:
        return -(-self.steps // self.record_every) + 1

    @property
    def repeats(self) -> int:
        """How often each path is run: at dt, and perhaps again at dt/2."""
        return 1 + self.time_step_error

    def record_index(self, step: int) -> int | None:
        if step == self.steps:
            return self.records - 1
        return None if step % self.record_every else step // self.record_every

    @classmethod
    def stored_in(cls, parameters: Tree) -> Schedule:
        values = {field.name: parameters[field.name] for field in fields(cls)}
        values["field_steps"] = tuple(parameters["field_steps"].tolist())
        return cls(**values)

    def first_record_from(self, step: int) -> int:
        return -(-step // self.record_every)

    def parameters(self) -> Tree:
        return {
            "dt": self.dt,
            "t_end": self.steps * self.dt,
            "steps": self.steps,
            "record_every": self.record_every,
            "field_steps": np.array(self.field_steps, dtype=np.int64),
            "keep_samples": self.keep_samples,
            "time_step_error": self.time_step_error,
        }
