"""Samples on their way, as the plain data that a file holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..mesh.node_order import SharedOrder
from ..statistics.samples import shares
from ..storage.spread import NodeReader, Spread, spread_values
from ..support.parallel import gathered
from ..support.types import Array, Indices, Tree

#: In place of the step at which a sample stopped.
NEVER = -1


def state_name(run: int) -> str:
    """The name of a run's state among a batch's nodal values."""
    return f"state_{run}"


@dataclass(frozen=True)
class PausedBatch:
    """Some samples, each of which takes several runs in turn. They are the last axis of each array.

    A kept final state is one too. It has merely got as far as its runs went.
    """

    seed: int
    samples: list[int]
    #: The step of each run that has begun.
    steps: list[int]
    #: For each run, the step at which a sample stopped.
    stops: Indices
    #: What each observer remembers, by its name and then by the name of the entry.
    memory: dict[str, dict[str, Array]]
    #: The state of each run that has begun, as (nodes, parts, samples). An ensemble also has the
    #: "fields" at the field times that it has passed, as (nodes, field times, parts, samples).
    nodal: dict[str, Array]
    #: The field time at which those begin. The statistics have these samples at the earlier ones.
    first_slot: int = 0
    #: The time that its steps have taken.
    seconds: float = 0.0

    def select(self, part: slice) -> PausedBatch:
        return self.of(self.header(), part, lambda name: self.nodal[name][..., part], self.nodal)

    def moved(self, move: Callable[[Array], Array]) -> PausedBatch:
        return replace(self, nodal={name: move(values) for name, values in self.nodal.items()})

    def header(self) -> Tree:
        """All but the nodal values."""
        plain = {name: value for name, value in vars(self).items() if name != "nodal"}
        return plain | {
            name: np.array(plain[name], dtype=np.int64) for name in ("samples", "steps")
        }

    @classmethod
    def of(
        cls, header: Tree, part: slice, read: Callable[[str], Array], names: Iterable[str]
    ) -> PausedBatch:
        """A part of the samples of a ``header``. ``read`` gives each of their nodal arrays."""
        memory = {
            observer: {name: values[..., part] for name, values in entries.items()}
            for observer, entries in header["memory"].items()
        }
        return cls(
            header["seed"],
            header["samples"][part].tolist(),
            header["steps"].tolist(),
            header["stops"][:, part],
            memory,
            {name: read(name) for name in names},
            header["first_slot"],
            header["seconds"],
        )


def stored_batches(
    group: str, batches: Sequence[PausedBatch], order_of: Callable[[str], SharedOrder]
) -> tuple[Tree, dict[str, Spread]]:
    """The batches of all members, for a file. The tree is whole on the first rank.

    ``order_of`` gives the order of the nodes, for the name of a nodal array.
    """
    first = order_of(state_name(0))
    shapes = [{name: values.shape[1:] for name, values in batch.nodal.items()} for batch in batches]
    headers = gathered(first.across, [batch.header() for batch in batches if first.comm.rank == 0])
    spreads, count = dict[str, Spread](), 0
    for member, theirs in enumerate(first.across.allgather(shapes)):
        for index, by_name in enumerate(theirs):
            for name, shape in by_name.items():
                own = batches[index].nodal[name] if member == first.across.rank else None
                spreads[f"{group}/{count}/nodal/{name}"] = spread_values(order_of(name), shape, own)
            count += 1
    every = (header for part in headers for header in part)
    return {str(index): header for index, header in enumerate(every)}, spreads


def read_batches(
    group: Tree, reader_of: Callable[[str], NodeReader], member: int, members: int
) -> list[PausedBatch]:
    """One member's share of the batches in a file."""

    def read(stored: Tree, part: slice, name: str) -> Array:
        return reader_of(name)(stored[name], part)

    headers, found = list(group.values()), []
    for index, part in shares([len(header["samples"]) for header in headers], member, members):
        stored = headers[index].get("nodal", {})
        found.append(PausedBatch.of(headers[index], part, partial(read, stored, part), stored))
    return found
