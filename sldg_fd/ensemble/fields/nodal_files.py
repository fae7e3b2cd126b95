"""The parts of a run that live on the nodes, on their way to and from a file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add, itemgetter

import numpy as np

from ...mesh.node_order import SharedOrder
from ...statistics.moments import Moments
from ...storage.spread import NodeReader, Spread, row_blocks, spread_values
from ...support.parallel import gathered
from ...support.types import Array, Indices, Tree
from ..unfinished import UnfinishedBatch, shares
from .sums import FIELD_SPACES, FieldSums, over_members


def stored_batches(
    group: str, batches: Sequence[UnfinishedBatch], order: SharedOrder
) -> tuple[Tree, dict[str, Spread]]:
    """Those of all members. The tree is whole on the first rank."""
    shapes = [(b.fields.shape[1] + b.states.shape[1], 2, len(b.samples)) for b in batches]
    headers = gathered(order.across, [b.header() for b in batches] if order.comm.rank == 0 else [])
    spreads = dict[str, Spread]()
    for member, theirs in enumerate(order.across.allgather(shapes)):
        for index, shape in enumerate(theirs):
            own = (
                [batches[index].fields, batches[index].states]
                if member == order.across.rank
                else []
            )
            spreads[f"{group}/{len(spreads)}/states"] = spread_values(order, shape, own)
    every = [header for part in headers for header in part]
    return {group: {str(index): header for index, header in enumerate(every)}}, spreads


def read_batches(group: Tree, read: NodeReader, member: int, members: int) -> list[UnfinishedBatch]:
    """One member's share."""
    headers = list(group.values())
    return [
        UnfinishedBatch.of(headers[index], part, read(headers[index]["states"], part))
        for index, part in shares([len(header["samples"]) for header in headers], member, members)
    ]


def stored_sums(
    parts: list[FieldSums], slots: int, orders: dict[str, SharedOrder]
) -> tuple[Indices, dict[str, Spread]]:
    """The samples at each field time, and their moments over all members."""
    across = orders["solution"].across

    def held(name: str, slot: int) -> list[Moments]:
        return [sums[name, slot] for sums in parts if (name, slot) in sums]

    own = np.array([sum(moments.count for moments in held("real", s)) for s in range(slots)])

    def spread(name: str, statistic: str) -> Spread:
        order = orders[FIELD_SPACES[name]]

        def blocks() -> Iterator[tuple[int, Array]]:
            shared = {
                s: [m.map(order.to_shared) for m in held(name, s)] for s in range(slots) if own[s]
            }
            for rows in row_blocks(order.rows, (slots,)):
                mean, m2 = np.zeros((2, rows.stop - rows.start, slots))
                for slot, each in shared.items():
                    moments = reduce(add, (m.map(itemgetter(rows)) for m in each))
                    mean[:, slot], m2[:, slot] = moments.mean, moments.m2
                mean, m2 = over_members(own, mean, m2, across)
                if across.rank == 0:
                    yield order.first + rows.start, mean if statistic == "mean" else m2

        return Spread((order.size, slots), blocks)

    spreads = {f"fields/{n}/{s}": spread(n, s) for n in FIELD_SPACES for s in ("mean", "m2")}
    return across.allreduce(own), spreads


def read_sums(tree: Tree, readers: dict[str, NodeReader]) -> FieldSums:
    sums: FieldSums = {}
    for name, space in FIELD_SPACES.items() if tree["field_counts"].any() else ():
        mean, m2 = (
            list(map(np.copy, readers[space](tree["fields"][name][s]).T)) for s in ("mean", "m2")
        )
        for slot in np.flatnonzero(tree["field_counts"]).tolist():
            sums[name, slot] = Moments(int(tree["field_counts"][slot]), mean[slot], m2[slot])
    return sums
