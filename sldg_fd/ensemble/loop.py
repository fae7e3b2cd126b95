"""The main loop of an ensemble: when to save, and when to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from ..statistics.stopping import milestones, targets_met
from ..support.parallel import total
from .campaign import Campaign
from .interrupts import Interrupts
from .plan import Plan
from .team import Team


class Loop:
    """Runs a campaign, saving on time, until a reason to stop."""

    def __init__(
        self,
        team: Team,
        campaign: Campaign,
        plan: Plan,
        interrupts: Interrupts,
        deadline: float,
        interval: float,
        save: Callable[[], None],
    ) -> None:
        self._team, self._campaign, self._plan, self._interrupts = team, campaign, plan, interrupts
        self._deadline, self._interval, self._save = deadline, interval, save
        self._next_save = time.monotonic() + interval
        self.saving = False

    def _report(self) -> list[float]:
        now, signals = time.monotonic(), len(self._interrupts.received)
        if self._interval < math.inf and self._team.space.size > 1:
            signals = int(total(self._team.space, signals))
        done = self._campaign.samples_worth(self._plan.ticks)
        return [done, signals, now > self._deadline, now >= self._next_save]

    def run(self, targets: dict[str, float], samples: int, show: Callable[[float], Any]) -> str:
        campaign = self._campaign
        for count in milestones(targets, len(campaign.taken), samples):
            for done, signals, late, due in self._team.work(campaign.steps_to(count), self._report):
                show(done)
                if signals or late:
                    complete = next(iter(campaign.observables().values())).count == samples
                    return "samples" if complete else "max_seconds"
                if due:
                    self.saving = True
                    self._save()
                    self.saving, self._next_save = False, time.monotonic() + self._interval
            if targets_met(targets, campaign.observables()):
                return "target_stderr"
        return "samples"
