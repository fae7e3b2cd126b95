"""Shares samples among the members of a team, and brings their work together again."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from ..mesh.node_order import NodeOrder
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import SampleSet, batches, share
from .checkpoint import Progress
from .cohort import Cohort, CohortRunner
from .tally import Tally
from .team import Team


class Campaign:
    """The work of one call of ``run_ensemble``, going on from ``start``.

    On each member's rank 0 ``start`` holds whole fields, and on the others none.
    """

    def __init__(
        self,
        team: Team,
        runner: CohortRunner,
        size: int,
        orders: dict[str, NodeOrder],
        start: Progress,
    ) -> None:
        self._team, self._runner, self._size, self._orders = team, runner, size, orders
        self._start, self._own = start, Tally()
        for name, order in orders.items():
            order.adopt(start.node_keys.get(name))
        #: All samples that are finished or have been handed to a member.
        self.taken = start.tally.samples
        #: This member's unfinished cohorts; the first is the one that is running.
        self._cohorts: deque[Cohort] = deque()
        for cohort in start.cohorts:
            self.taken += SampleSet.of(start.seed, cohort.samples)
            mine = cohort.select(share(len(cohort.samples), team.member, team.members))
            for first in range(0, len(mine.samples), size):
                part = mine.select(slice(first, first + size))
                self._cohorts.append(part.moved(orders["solution"].distribute))

    def steps_to(self, samples: int) -> Iterator[None]:
        """This member's steps towards a total of ``samples``."""
        seed, team = self._start.seed, self._team
        fresh = self.taken.unused(seed, self._start.first_sample, samples - len(self.taken))
        self.taken += SampleSet((seed, part.start, part.stop) for part in fresh)
        return self._steps(batches(fresh, team.member, team.members, self._size))

    def _steps(self, fresh: Iterator[list[int]]) -> Iterator[None]:
        while True:
            if not self._cohorts:
                if (samples := next(fresh, None)) is None:
                    return
                self._cohorts.append(self._runner.fresh(samples))
            yield from self._runner.run(self._cohorts[0])
            self._own += self._runner.tally(self._cohorts[0])
            self._cohorts.popleft()
            yield

    def samples_worth(self, ticks: int) -> float:
        """This member's work so far, in samples of ``ticks`` steps."""
        begun = sum(len(cohort.samples) * cohort.tick for cohort in self._cohorts)
        return len(self._own.samples) + begun / max(ticks, 1)

    def observables(self) -> dict[str, Moments]:
        """The moments over all finished samples, on all ranks."""
        combined = self._team.combine(self._own.observables, merge_named)
        return self._team.world.bcast(merge_named(self._start.tally.observables, combined))

    def finished(self) -> Tally:
        """All finished samples, with whole fields on each member's rank 0."""
        own = self._own.collected(self._orders)
        return self._start.tally + self._team.combine(own, operator.add)

    def progress(self) -> Progress:
        """Everything that a checkpoint needs; complete on the team's rank 0."""
        if self._cohorts:
            self._runner.store_state(self._cohorts[0])
        mine = [cohort.moved(self._orders["solution"].collect) for cohort in self._cohorts]
        cohorts = [cohort for theirs in self._team.across.gather(mine) or [] for cohort in theirs]
        return replace(self._start, tally=self.finished(), cohorts=cohorts)
