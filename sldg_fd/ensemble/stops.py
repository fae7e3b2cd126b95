"""When the samples of a run stopped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..run.paused import NEVER
from ..statistics.moments import Moments
from ..support.types import Array
from .finished import FinishedSamples


@dataclass(frozen=True)
class Stops:
    #: By seed and sample; infinite for those that never did.
    times: Array

    @classmethod
    def of(cls, finished: FinishedSamples, dt: float) -> Stops:
        steps = finished.stops_in_order()[:, 2]
        return cls(np.where(steps == NEVER, np.inf, dt * steps))

    def survival(self, times: Array) -> Moments:
        """Of the event that a sample is still running."""
        count = len(self.times)
        running = count - np.searchsorted(np.sort(self.times), times, side="right")
        share = running / (count or np.nan)
        return Moments(count, share, running * (1 - share))

    def __str__(self) -> str:
        stopped = np.isfinite(self.times)
        when = f", the first at t = {self.times.min():g}" if stopped.any() else ""
        return f"{stopped.sum()} of {len(stopped)} samples stopped{when}"
