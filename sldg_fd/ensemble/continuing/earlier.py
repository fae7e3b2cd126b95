"""The work that a run goes on from: a checkpoint's, or a finished result's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter

import numpy as np

from ...mesh.node_order import NodeTransfer, node_keys
from ...run.paused import PausedBatch, read_batches
from ...run.ranks import Ranks
from ...statistics.samples import SampleSet, share, shares
from ...storage.fingerprints.run import RunIdentity
from ...storage.spread import NodeReader
from ...support.firedrake_types import FunctionSpace
from ...support.parallel import anywhere, same_ranks, total
from ...support.types import PathLike, Tree
from ..fields.nodal_files import read_sums
from ..fields.sums import FieldSums, space_of
from ..finished import FinishedSamples
from ..outcome import Outcome


@dataclass(frozen=True)
class Share:
    """What one member takes over, on its own nodes. Only the first one takes the fields."""

    fields: FieldSums = field(default_factory=dict)
    unfinished: list[PausedBatch] = field(default_factory=list)
    final_states: list[PausedBatch] = field(default_factory=list)
    #: Samples without a state, that the fields count before some slot: (seed, samples, that slot).
    restarts: list[tuple[int, list[int], int]] = field(default_factory=list)


@dataclass(frozen=True)
class EarlierWork:
    """The same on all ranks. What lives on the nodes waits for ``load``."""

    identity: RunIdentity
    seed: int
    first_sample: int
    finished: FinishedSamples
    #: The finished ones and the unfinished.
    samples: SampleSet
    #: Whether it extends the samples that survived a failed run.
    biased: bool = False
    #: The numbers that the unfinished samples hold for each node.
    unfinished_values: int = 0
    #: Takes the spaces, and whether the final states are wanted.
    load: Callable[[dict[str, FunctionSpace], bool], Share] = lambda spaces, with_states: Share()


def from_checkpoint(path: PathLike, tree: Tree, ranks: Ranks) -> EarlierWork:
    finished, headers = FinishedSamples.from_tree(tree), list(tree["cohorts"].values())
    begun = SampleSet((h["seed"], s, s + 1) for h in headers for s in h["samples"])

    def load(spaces: dict[str, FunctionSpace], with_states: bool) -> Share:
        with ranks.shared_errors():
            wanted = list(spaces)[: 1 if ranks.member else None]
            readers = {
                name: NodeReader(path, tree["node_keys"][name], spaces[name]) for name in wanted
            }
            unfinished, final = (
                read_batches(group, lambda name: readers["solution"], ranks.member, ranks.members)
                for group in (tree["cohorts"], tree["final_states"] if with_states else {})
            )
            return Share({} if ranks.member else read_sums(tree, readers), unfinished, final)

    return EarlierWork(
        RunIdentity.from_tree(tree),
        tree["seed"],
        tree["first_sample"],
        finished,
        finished.samples + begun,
        tree["biased"],
        sum(each.row_size for header in headers for each in header.get("nodal", {}).values()),
        load,
    )


def from_result(result: Outcome, ranks: Ranks) -> EarlierWork:
    """The result may be on any layout of these ranks. The copy that has the first rank counts."""
    ahead = sorted(result.fields.ahead.tolist())
    begun = result.finished.samples + SampleSet((seed, s, s + 1) for seed, s, _ in ahead)
    seed, first, _ = begun.ranges[0] if len(begun) else (-1, 0, 0)
    counts = anywhere(result.comm, ranks.world.rank == 0)
    #: Which member of the result this rank gives for; -1 for none.
    giver = result.across.rank if counts else -1

    def transfer(space: str, to: FunctionSpace, member: int, taker: int) -> NodeTransfer:
        theirs, ours = node_keys(result.fields.spaces[space]), node_keys(to)
        source = theirs[: None if giver == member else 0]
        target = ours[: None if ranks.member == taker else 0]
        return NodeTransfer(source, target, ranks.world)

    def fields(spaces: dict[str, FunctionSpace]) -> FieldSums:
        moves = {name: transfer(name, space, 0, 0) for name, space in spaces.items()}
        given = slice(None if giver == 0 else 0)
        moved = {
            key: moments.map(itemgetter(given)).map(moves[space_of(key[0])])
            for key, moments in result.fields.moments.items()
        }
        return {} if ranks.member or not len(begun) else moved

    def final_states(space: FunctionSpace) -> list[PausedBatch]:
        held, taken = result.fields.final_states, []
        gives = giver >= 0 and result.fields.mesh.comm.rank == 0
        if total(ranks.world, gives * sum(len(batch.samples) for batch in held)) != len(
            result.finished.samples
        ):
            raise ValueError(
                "The result to extend has its final states on other ranks than this run's; save "
                "it, and load it on these."
            )
        alike = same_ranks(result.comm, ranks.world) and same_ranks(
            result.fields.mesh.comm, ranks.space
        )
        if not anywhere(ranks.world, not alike):
            move = NodeTransfer(
                node_keys(result.fields.spaces["solution"]), node_keys(space), ranks.space
            )
            return [batch.moved(move) for batch in held]
        own = [
            (giver, i, batch.header(), {name: v.shape[1:-1] for name, v in batch.nodal.items()})
            for i, batch in enumerate(held)
            if gives
        ]
        every = [entry for part in ranks.world.allgather(own) for entry in part]
        for taker in range(ranks.members):
            moves = dict[int, NodeTransfer]()
            for place, part in shares(
                [len(entry[2]["samples"]) for entry in every], taker, ranks.members
            ):
                member, index, header, widths = every[place]
                if member not in moves:
                    moves[member] = transfer("solution", space, member, taker)
                nodal = {
                    name: np.zeros((0, *width, part.stop - part.start))
                    for name, width in widths.items()
                }
                nodal = held[index].select(part).nodal if giver == member else nodal
                arrived = {name: moves[member](nodal[name]) for name in widths}
                if ranks.member == taker:
                    taken.append(PausedBatch.of(header, part, arrived.__getitem__, arrived))
        return taken

    def load(spaces: dict[str, FunctionSpace], with_states: bool) -> Share:
        states = final_states(spaces["solution"]) if with_states else []
        groups = groupby(ahead[share(len(ahead), ranks.member, ranks.members)], itemgetter(0, 2))
        restarts = [(seed, [row[1] for row in rows], slot) for (seed, slot), rows in groups]
        return Share(fields(spaces), [], states, restarts)

    finished, biased = result.finished, result.stopped_by == "failure"
    return EarlierWork(result.identity, seed, first, finished, begun, biased, 0, load)
