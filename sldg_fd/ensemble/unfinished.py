"""Samples on their way, as the plain data that a checkpoint holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..support.types import Array, Indices, Tree

#: In place of the step at which a sample stopped.
NEVER = -1


@dataclass(frozen=True)
class UnfinishedBatch:
    """Samples count only when they finish. They are the last axis of each array."""

    samples: list[int]
    #: How far they are, in the count of ``Schedule.ticks_to``.
    tick: int
    #: By observable: (repeats, recorded times, components if any, samples).
    records: dict[str, Array]
    #: Nodal values, (nodes, field times + 1, 2, samples). The last slot is the present state.
    states: Array
    #: For each repeat, the step at which a sample stopped. Its later records are filled in.
    stops: Indices

    def select(self, part: slice) -> UnfinishedBatch:
        records = {name: values[..., part] for name, values in self.records.items()}
        return UnfinishedBatch(
            self.samples[part], self.tick, records, self.states[..., part], self.stops[:, part]
        )

    def moved(self, move: Callable[[Array], Array]) -> UnfinishedBatch:
        return replace(self, states=move(self.states))

    def to_tree(self) -> Tree:
        return vars(self) | {"samples": np.array(self.samples, dtype=np.int64)}

    @classmethod
    def from_tree(cls, tree: Tree) -> UnfinishedBatch:
        return cls(
            tree["samples"].tolist(), tree["tick"], tree["records"], tree["states"], tree["stops"]
        )
