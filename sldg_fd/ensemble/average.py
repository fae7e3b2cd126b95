"""Average any batched computation over samples, with the team of an ensemble."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

from ..statistics.moments import Moments, merge_named
from ..statistics.samples import batches
from ..support.types import Array
from .team import Team

#: Given samples, pauses after each step and returns arrays by name, samples on the last axis.
Task = Callable[[list[int]], Generator[None, None, dict[str, Array]]]


def average(team: Team, task: Task, samples: range, size: int, bar: Any) -> dict[str, Moments]:
    """The moments of the task's arrays, identical on all ranks."""
    moments: dict[str, Moments] = {}
    done, shown = 0, 0.0

    def steps() -> Iterator[None]:
        nonlocal moments, done
        for batch in batches([samples], team.member, team.members, size):
            values = yield from task(batch)
            moments = merge_named(moments, {n: Moments.of(v) for n, v in values.items()})
            done += len(batch)

    for (finished,) in team.work(steps(), lambda: [done]):
        bar.update(finished - shown)
        shown = finished
    return team.world.bcast(team.combine(moments, merge_named))
