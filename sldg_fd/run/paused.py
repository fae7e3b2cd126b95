"""The unfinished batches of all members, on their way to a file."""

from collections.abc import Mapping, Sequence

from ..mesh.node_order import SharedOrder
from ..storage.spread import Spread, spread_values
from ..support.parallel import gathered
from ..support.types import Array, Tree

#: A batch's plain data; and by a dataset's name, the nodal arrays that lie side by side in it.
StoredBatch = tuple[Tree, Mapping[str, list[Array]]]


def stored_batches(
    group: str, batches: Sequence[StoredBatch], orders: Mapping[str, SharedOrder]
) -> tuple[Tree, dict[str, Spread]]:
    """``orders`` has that of each dataset. The tree is whole on the first rank."""
    first = next(iter(orders.values()))
    shapes = [
        {
            name: (sum(a.shape[1] for a in parts), *parts[0].shape[2:])
            for name, parts in nodal.items()
        }
        for _, nodal in batches
    ]
    headers = gathered(first.across, [header for header, _ in batches if first.comm.rank == 0])
    spreads, count = dict[str, Spread](), 0
    for member, theirs in enumerate(first.across.allgather(shapes)):
        for index, by_name in enumerate(theirs):
            for name, shape in by_name.items():
                own = batches[index][1][name] if member == first.across.rank else []
                spreads[f"{group}/{count}/{name}"] = spread_values(orders[name], shape, own)
            count += 1
    every = (header for part in headers for header in part)
    return {str(index): header for index, header in enumerate(every)}, spreads
