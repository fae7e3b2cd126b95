"""One member's share of the samples: those waiting, the batch that runs, and those finished."""

from __future__ import annotations

import operator
from collections import deque
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ...mesh.node_order import SharedOrder
from ...sampling.ranks import Ranks
from ...statistics.moments import Moments, merge_named
from ...statistics.samples import Batches, SampleSet
from ...storage.checkpoint import Checkpoint
from ...storage.spread import spread_keys
from ...support.firedrake_types import Space
from ...support.parallel import broadcast, guarded
from ..continuing.earlier import EarlierWork, Share
from ..fields.functions import Fields
from ..fields.nodal_files import stored_batches, stored_sums
from ..fields.sums import whole_sums
from ..finished import FinishedSamples
from ..unfinished import UnfinishedBatch
from .batch_runner import BatchRunner, RunningBatch
from .dealer import Dealer


class SampleQueue:
    def __init__(
        self,
        ranks: Ranks,
        runner: BatchRunner,
        spaces: dict[str, Space],
        start: EarlierWork,
        share: Share,
        most_borrowed: int,
    ) -> None:
        self._ranks, self._runner, self._spaces, self.start = ranks, runner, spaces, start
        #: All samples that are finished or have been handed to some member.
        self.taken = start.samples
        self._dealer: Dealer | None = None
        self._running: RunningBatch | None = None
        #: The partner's batches stay apart until it adds them, so timing changes no rounding.
        self._borrowed: list[FinishedSamples] = []
        self._is_borrowing = False
        # Another partition rounds differently, and the result would depend on timing.
        self._most_borrowed = most_borrowed * self._orders["solution"].is_alike_in(ranks.partner)
        self._finished = FinishedSamples(fields=share.fields, final_states=(*share.final_states,))
        self._suspended = deque(
            batch.select(slice(first, first + runner.lanes))
            for batch in share.unfinished + [self._begun_again(*each) for each in share.restarts]
            for first in range(0, len(batch.samples), runner.lanes)
        )

    def _begun_again(self, seed: int, samples: list[int], first_slot: int) -> UnfinishedBatch:
        return replace(self._runner.fresh(seed, samples), first_slot=first_slot)

    def fill_to(self, samples: int) -> None:
        """Hand out new samples, up to a total of ``samples`` over all members; ``settle`` later."""
        seed, ranks = self.start.seed, self._ranks
        fresh = self.taken.unused(seed, self.start.first_sample, samples - len(self.taken))
        self.taken += SampleSet((seed, part.start, part.stop) for part in fresh)
        own = Batches(fresh, ranks.member, ranks.members, self._runner.lanes)
        self._dealer, self._is_borrowing = Dealer(ranks, own, self._most_borrowed), False

    def settle(self) -> None:
        """Stop handing out samples, and give each member the finished ones of its share."""
        dealer, self._dealer = self._dealer, None
        if dealer is None:
            return
        borrowed, self._borrowed = self._borrowed, []
        lent = dealer.close(borrowed)
        with self._ranks.shared_errors():
            for part in lent:
                self._finished += part

    def step(self) -> bool:
        """Take one step, if any is left. It counts only if all ranks of the mesh complete it."""
        batch, runner, finished = self._running, self._runner, self._finished
        fresh: list[int] = []
        if self._dealer is None:
            return False
        if batch or self._suspended:
            self._dealer.answer()
        elif (deal := self._dealer.deal()) is None:
            return False
        else:
            fresh, self._is_borrowing = deal
            if not fresh:
                return True
        with guarded(self._ranks.space):
            batch = batch or runner.resume(
                runner.fresh(self.start.seed, fresh) if fresh else self._suspended[0]
            )
            outcome = runner.advance(batch)
            if isinstance(outcome, FinishedSamples) and not self._is_borrowing:
                finished += outcome
        if isinstance(outcome, FinishedSamples) and self._is_borrowing:
            self._borrowed.append(outcome)
        if not (self._running or fresh):
            self._suspended.popleft()
        self._running = outcome if isinstance(outcome, RunningBatch) else None
        self._finished = finished
        return True

    @property
    def _parts(self) -> list[FinishedSamples]:
        return [self._finished, *self._borrowed]

    def samples_worth(self) -> float:
        """This member's work so far, with a share for each unfinished sample."""
        schedule = self._runner.schedule
        ticks = sum(len(batch.samples) * batch.tick for batch in self._suspended)
        if batch := self._running:
            ticks += len(batch.log.samples) * schedule.ticks_to(batch.repeat, batch.state.step)
        done = sum(len(part.samples) for part in self._parts)
        return done + ticks / max(schedule.ticks, 1)

    def observables(self) -> dict[str, Moments]:
        """The moments over the settled samples of all members, on all ranks."""
        combined = self._ranks.combine(self._finished.observables, merge_named)
        return broadcast(self._ranks.world, merge_named(self.start.finished.observables, combined))

    def finished(self) -> FinishedSamples:
        """Those of all members, without what lives on the nodes."""
        own = reduce(operator.add, (part.without_nodes() for part in self._parts))
        if self._running:
            own += FinishedSamples(readings=self._running.readings)
        return self.start.finished + self._ranks.combine(own, operator.add)

    @cached_property
    def _orders(self) -> dict[str, SharedOrder]:
        return {
            name: SharedOrder(space, self._ranks.across) for name, space in self._spaces.items()
        }

    def fields(self) -> Fields:
        """Over the samples that all members have finished and settled."""
        sums = whole_sums(
            self._finished.fields, len(self._runner.schedule.field_steps), self._orders
        )
        waiting = [*self._suspended, *([self._running.log] if self._running else [])]
        ahead = [(b.seed, s, b.first_slot) for b in waiting if b.first_slot for s in b.samples]
        rows = np.array(self._ranks.combine(ahead, operator.add), np.int64).reshape(-1, 3)
        return Fields(self._spaces, sums, self._finished.final_states, rows)

    def save(self, checkpoint: Checkpoint) -> None:
        start, orders = self.start, self._orders
        with self._ranks.shared_errors():
            self._running = self._running and self._runner.settled(self._running)
            running = [self._runner.suspend(self._running)] if self._running else []
        slots = len(self._runner.schedule.field_steps)
        counts, spreads = stored_sums([part.fields for part in self._parts], slots, orders)
        spreads |= {f"node_keys/{name}": spread_keys(order) for name, order in orders.items()}
        tree = start.identity.to_tree() | self.finished().to_tree() | {"field_counts": counts}
        tree |= {"seed": start.seed, "first_sample": start.first_sample, "biased": start.biased}
        for group, held in [
            ("cohorts", [*running, *self._suspended]),
            ("final_states", [batch for part in self._parts for batch in part.final_states]),
        ]:
            headers, states = stored_batches(group, held, orders["solution"])
            tree, spreads = tree | headers, spreads | states
        checkpoint.write(tree, spreads)
