"""Samples on their way from time 0 to the end, and what they have recorded so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..observables import Meter, nodal_density
from ..problem import Problem
from ..schemes.midpoint import Batch
from ..statistics.moments import Moments
from ..statistics.samples import SampleSet
from ..support.types import Array, Tree
from .plan import Plan
from .tally import Tally


@dataclass
class Cohort:
    """Samples that step together. They count only when they finish. Samples are the last axis."""

    samples: list[int]
    #: Steps taken: up to ``plan.steps`` at dt, and from one more on, in the repeat at dt/2.
    tick: int
    #: By observable: (repeats, recorded times, components if any, samples).
    records: dict[str, Array]
    #: Nodal values, (nodes, field times + 1, 2, samples). The last slot is the present state.
    states: Array

    def select(self, part: slice) -> Cohort:
        records = {name: values[..., part] for name, values in self.records.items()}
        return Cohort(self.samples[part], self.tick, records, self.states[..., part])

    def moved(self, move: Callable[[Array], Array]) -> Cohort:
        return replace(self, states=move(self.states))

    def to_tree(self) -> Tree:
        return vars(self) | {"samples": np.array(self.samples, dtype=np.int64)}

    @classmethod
    def from_tree(cls, tree: Tree) -> Cohort:
        return cls(tree["samples"].tolist(), tree["tick"], tree["records"], tree["states"])


class CohortRunner:
    """Takes one cohort after another through a plan."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        observables: Mapping[str, Any],
        seed: int,
        size: int,
        **solver: Any,
    ) -> None:
        self._problem, self._plan, self._observables, self._seed = problem, plan, observables, seed
        self._batches = [
            Batch(problem, plan.dt / 2**repeat, size, plan.bounds[repeat], **solver)
            for repeat in range(1 + plan.time_step_error)
        ]
        self._meters = [Meter(batch) for batch in self._batches]
        self._operators = self._batches[0].operators
        self._field_slots = {step: slot for slot, step in enumerate(plan.field_steps)}
        self._active: Batch | None = None
        #: Every observable at time 0. A faulty one fails here, before any step.
        self.at_start = {n: v[..., 0] for n, v in self._meters[0](observables).items()}

    def fresh(self, samples: list[int]) -> Cohort:
        plan, count = self._plan, len(samples)
        records = {
            name: np.zeros((len(self._batches), plan.records, *value.shape, count))
            for name, value in self.at_start.items()
        }
        states = np.zeros((self._operators.size, len(plan.field_steps) + 1, 2, count))
        return Cohort(samples, 0, records, states)

    def run(self, cohort: Cohort) -> Iterator[None]:
        """Take the cohort to the end, pausing after each step."""
        for repeat, batch in enumerate(self._batches):
            first_tick, steps = repeat * (self._plan.steps + 1), self._plan.steps * 2**repeat
            if cohort.tick > first_tick + steps:
                continue
            batch.restart(cohort.samples)
            if cohort.tick > first_tick:
                lanes = np.minimum(np.arange(batch.size), len(cohort.samples) - 1)
                batch.state[...] = self._operators.from_nodes(cohort.states[:, -1])[..., lanes]
                batch.step = cohort.tick - first_tick
            self._active, path = batch, batch.path(self._seed, halved=bool(repeat))
            while True:
                cohort.tick = first_tick + batch.step
                self._record(cohort, repeat)
                if batch.step == steps:
                    break
                batch.advance(path.normals(batch.step))
                cohort.tick += 1
                yield
        self._active = None

    def store_state(self, cohort: Cohort) -> None:
        """Bring the cohort's present state up to date, for a checkpoint."""
        if self._active is not None:
            cohort.states[:, -1] = self._nodal(self._active)

    def _nodal(self, batch: Batch) -> Array:
        return self._operators.to_nodes(batch.state)[..., : len(batch.samples)]

    def _record(self, cohort: Cohort, repeat: int) -> None:
        batch = self._batches[repeat]
        step, between = divmod(batch.step, 2**repeat)
        if not between and (index := self._plan.record_index(step)) is not None:
            for name, values in self._meters[repeat](self._observables).items():
                if values.shape != cohort.records[name].shape[2:]:
                    raise ValueError(f'The observable "{name}" must always return the same shape.')
                cohort.records[name][repeat, index] = values
        if not repeat and step in self._field_slots:
            cohort.states[:, self._field_slots[step]] = self._nodal(batch)

    def tally(self, cohort: Cohort) -> Tally:
        """What a finished cohort adds to the statistics."""
        count, states, records = len(cohort.samples), cohort.states[:, :-1], cohort.records
        by_time = [Moments.of(nodal_density(self._problem, s)) for s in states.swapaxes(0, 1)]
        density = Moments(count, *(np.stack(a, 1) for a in zip(*((m.mean, m.m2) for m in by_time))))
        ids = np.array([(self._seed, sample) for sample in cohort.samples], dtype=np.int64)
        kept = {name: np.moveaxis(values[0], -1, 0).copy() for name, values in records.items()}
        return Tally(
            SampleSet.of(self._seed, cohort.samples),
            {name: Moments.of(values[0]) for name, values in records.items()},
            {name: Moments.of(v[1] - v[0]) for name, v in records.items() if len(v) > 1},
            {
                "real": Moments.of(states[:, :, 0]),
                "imag": Moments.of(states[:, :, 1]),
                "density": density,
            },
            ((ids, kept),) if self._plan.keep_samples else (),
        )

    def blank_tally(self) -> Tally:
        """The tally of no samples: the right shapes, filled with NaN."""
        one = self.tally(self.fresh([0]))
        observables, changes, fields = (
            {name: Moments(0, m.mean * np.nan, m.m2) for name, m in group.items()}
            for group in (one.observables, one.half_step_change, one.fields)
        )
        kept = tuple((ids[:0], {n: v[:0] for n, v in values.items()}) for ids, values in one.kept)
        return Tally(SampleSet(), observables, changes, fields, kept)
