"""The parts of a run that live on the nodes, on their way to and from a file."""

from collections.abc import Iterator

import numpy as np

from ...mesh.node_order import SharedOrder
from ...statistics.moments import Moments
from ...storage.spread import NodeReader, Spread, row_blocks
from ...support.types import Array, Indices, Tree
from .sums import FieldSums, over_members, space_of


def stored_sums(
    sums: FieldSums, names: list[str], slots: int, orders: dict[str, SharedOrder]
) -> tuple[Indices, dict[str, Spread]]:
    """The samples at each field time, and their moments over all members."""
    across = orders["solution"].across
    own = np.array(
        [sums["density", s].count if ("density", s) in sums else 0 for s in range(slots)]
    )

    def spread(name: str, statistic: str) -> Spread:
        order = orders[space_of(name)]

        def blocks() -> Iterator[tuple[int, Array]]:
            shared = {s: sums[name, s].map(order.to_shared) for s in range(slots) if own[s]}
            for rows in row_blocks(order.rows, (slots,)):
                mean, m2 = np.zeros((2, rows.stop - rows.start, slots))
                for slot, moments in shared.items():
                    mean[:, slot], m2[:, slot] = moments.mean[rows], moments.m2[rows]
                mean, m2 = over_members(own, mean, m2, across)
                if across.rank == 0:
                    yield order.first + rows.start, mean if statistic == "mean" else m2

        return Spread((order.size, slots), blocks)

    spreads = {f"fields/{n}/{s}": spread(n, s) for n in names for s in ("mean", "m2")}
    return across.allreduce(own), spreads


def read_sums(tree: Tree, readers: dict[str, NodeReader]) -> FieldSums:
    sums: FieldSums = {}
    for name, stored in tree["fields"].items() if tree["field_counts"].any() else ():
        read = readers[space_of(name)]
        mean, m2 = (list(map(np.copy, read(stored[s]).T)) for s in ("mean", "m2"))
        for slot in np.flatnonzero(tree["field_counts"]).tolist():
            sums[name, slot] = Moments(int(tree["field_counts"][slot]), mean[slot], m2[slot])
    return sums
