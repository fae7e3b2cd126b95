"""One member's share of the samples: those waiting, the batch that runs, and those finished."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from ..mesh.node_order import NodeOrder
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import SampleSet, batches, share
from ..support.parallel import guarded
from .batch_runner import BatchRunner, RunningBatch
from .checkpoint import SavedRun
from .finished import FinishedSamples
from .ranks import Ranks
from .unfinished import UnfinishedBatch


class SampleQueue:
    """Goes on from ``start``, whose fields are whole on each member's rank 0."""

    def __init__(
        self, ranks: Ranks, runner: BatchRunner, orders: dict[str, NodeOrder], start: SavedRun
    ) -> None:
        self._ranks, self._runner, self.orders, self.start = ranks, runner, orders, start
        for name, order in orders.items():
            order.adopt(start.node_keys.get(name))
        #: All samples that are finished or have been handed to some member.
        self.taken = start.samples
        self._fresh: Iterator[list[int]] = iter(())
        self._suspended: deque[UnfinishedBatch] = deque()
        self._running: RunningBatch | None = None
        self._finished = FinishedSamples()
        for batch in start.unfinished:
            mine = batch.select(share(len(batch.samples), ranks.member, ranks.members))
            for first in range(0, len(mine.samples), runner.lanes):
                part = mine.select(slice(first, first + runner.lanes))
                self._suspended.append(part.moved(orders["solution"].distribute))

    def fill_to(self, samples: int) -> None:
        """Hand out new samples, up to a total of ``samples`` over all members."""
        seed, ranks = self.start.seed, self._ranks
        fresh = self.taken.unused(seed, self.start.first_sample, samples - len(self.taken))
        self.taken += SampleSet((seed, part.start, part.stop) for part in fresh)
        self._fresh = batches(fresh, ranks.member, ranks.members, self._runner.lanes)

    def step(self) -> bool:
        """Take one step, if any is left. It counts only if all ranks of the mesh complete it."""
        batch, runner, finished = self._running, self._runner, self._finished
        fresh = [] if batch or self._suspended else next(self._fresh, None)
        if fresh is None:
            return False
        with guarded(self._ranks.space):
            batch = batch or runner.resume(runner.fresh(fresh) if fresh else self._suspended[0])
            outcome = runner.advance(batch)
            if isinstance(outcome, FinishedSamples):
                finished += outcome
        if not (self._running or fresh):
            self._suspended.popleft()
        self._running = outcome if isinstance(outcome, RunningBatch) else None
        self._finished = finished
        return True

    def samples_worth(self) -> float:
        """This member's work so far, with a share for each unfinished sample."""
        schedule = self._runner.schedule
        ticks = sum(len(batch.samples) * batch.tick for batch in self._suspended)
        if batch := self._running:
            ticks += len(batch.samples) * schedule.ticks_to(batch.repeat, batch.state.step)
        return len(self._finished.samples) + ticks / max(schedule.ticks, 1)

    def observables(self) -> dict[str, Moments]:
        """The moments over the finished samples of all members, on all ranks."""
        combined = self._ranks.combine(self._finished.observables, merge_named)
        return self._ranks.world.bcast(merge_named(self.start.finished.observables, combined))

    def finished(self) -> FinishedSamples:
        """Those of all members, with whole fields on each member's rank 0."""
        own = self._finished.collected(self.orders)
        if self._running:
            own += FinishedSamples(readings=self._running.readings)
        return self.start.finished + self._ranks.combine(own, operator.add)

    def saved(self) -> SavedRun:
        """Everything that a checkpoint needs; complete on the first rank of all."""
        mine = [self._runner.suspend(self._running)] if self._running else []
        mine = [batch.moved(self.orders["solution"].collect) for batch in [*mine, *self._suspended]]
        unfinished = [batch for part in self._ranks.across.gather(mine) or [] for batch in part]
        return replace(self.start, finished=self.finished(), unfinished=unfinished)
