"""Average any batched computation over samples, with the ranks of an ensemble."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator

from tqdm import tqdm

from ..sampling.ranks import Ranks
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import Batches
from ..support.parallel import broadcast, guarded
from ..support.types import Array

#: Given samples, pauses after each step and returns arrays by name, samples on the last axis.
Task = Callable[[list[int]], Generator[object, None, dict[str, Array]]]


def average(ranks: Ranks, task: Task, samples: range, size: int, bar: tqdm) -> dict[str, Moments]:
    """The moments of the task's arrays, identical on all ranks."""
    moments: dict[str, Moments] = {}
    done, shown = 0, 0.0

    def steps() -> Iterator[object]:
        nonlocal moments, done
        for batch in Batches([samples], ranks.member, ranks.members, size):
            values = yield from task(batch)
            moments = merge_named(
                moments, {n: Moments.of(v, with_extremes=True) for n, v in values.items()}
            )
            done += len(batch)

    remaining = (True for _ in steps())

    def step() -> bool:
        with guarded(ranks.space):
            return next(remaining, False)

    for (finished,) in ranks.work(step, lambda: [done]):
        bar.update(finished - shown)
        shown = finished
    return broadcast(ranks.world, ranks.combine(moments, merge_named))
