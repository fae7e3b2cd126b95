"""Samples on their way, as the plain data that a checkpoint holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..run.paused import StoredBatch
from ..support.types import Array, Indices, Tree
from .schedule import Schedule

#: In place of the step at which a sample stopped.
NEVER = -1


@dataclass(frozen=True)
class UnfinishedBatch:
    """Samples count only when they finish. They are the last axis of each array.

    A kept final state is one too: it has merely got as far as its run went.
    """

    seed: int
    samples: list[int]
    #: How far they are, in the count of ``Schedule.ticks_to``.
    tick: int
    #: By observable: (repeats, recorded times, components if any, samples).
    records: dict[str, Array]
    #: For each repeat, the step at which a sample stopped. Its later records are filled in.
    stops: Indices
    #: Nodal values at the field times that it has passed: (nodes, field times, 2, samples).
    fields: Array
    #: The present state, after that of a waiting repeat at dt/2: (nodes, 1 or 2, 2, samples).
    states: Array
    #: What the resolution monitor remembers of each sample, as ``Track`` has it.
    history: Array
    #: Where ``fields`` begins. The statistics have these samples at the field times before.
    first_slot: int = 0
    #: The step at which the repeat at dt/2 waits.
    half_step: int = 0

    def select(self, part: slice) -> UnfinishedBatch:
        records = {name: values[..., part] for name, values in self.records.items()}
        stops, history = self.stops[:, part], self.history[:, part]
        chosen = replace(
            self, samples=self.samples[part], records=records, stops=stops, history=history
        )
        return chosen.moved(lambda values: values[..., part])

    def moved(self, move: Callable[[Array], Array]) -> UnfinishedBatch:
        return replace(self, fields=move(self.fields), states=move(self.states))

    def rescheduled(self, old: Schedule, new: Schedule) -> UnfinishedBatch:
        """For a later end. The earlier field times of ``new`` are among those of ``old``."""
        (repeat, step), states, half_step = old.position(self.tick), self.states, self.half_step
        if repeat:
            states = np.concatenate([states[:, : bool(step)], self.fields[:, -1:]], axis=1)
            step, half_step = old.steps, step
        # The last record is what stopped samples keep, and the others overwrite.
        rows = np.arange(new.records)
        rows[rows > old.steps // old.record_every] = old.records - 1
        records = {name: values[:, rows] for name, values in self.records.items()}
        wanted = np.isin(old.field_steps, new.field_steps)
        fields = self.fields[:, wanted[self.first_slot :][: self.fields.shape[1]]]
        first_slot = int(wanted[: self.first_slot].sum())
        later = replace(self, tick=step, first_slot=first_slot, half_step=half_step)
        return replace(later, records=records, fields=fields, states=states)

    def header(self) -> Tree:
        """All but the nodal values."""
        plain = {k: v for k, v in vars(self).items() if k not in ("fields", "states")}
        return plain | {"samples": np.array(self.samples, dtype=np.int64)}

    def stored(self) -> StoredBatch:
        return self.header(), {"states": [self.fields, self.states]}

    @classmethod
    def of(cls, header: Tree, part: slice, nodal: Array) -> UnfinishedBatch:
        """``nodal`` has the fields and the states of that part of the samples, side by side."""
        records = {name: values[..., part] for name, values in header["records"].items()}
        fields, states = np.split(nodal, [-1 - bool(header["half_step"])], axis=1)
        position = header["seed"], header["samples"][part].tolist(), header["tick"]
        later = header["first_slot"], header["half_step"]
        stops, history = header["stops"][:, part], header["history"][:, part]
        return cls(*position, records, stops, fields, states, history, *later)
