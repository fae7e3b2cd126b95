"""What follows a batch through its steps: the monitor, and the records of a run."""

import numpy as np

from ..flows.base import Interval
from ..kernels.layout import BatchState


class Observer:
    """It sees each step of a batch, and changes nothing of it."""

    def before(self, state: BatchState, interval: Interval | None) -> None:
        """See a state before the step from it, or at the end, where there is no interval.

        After a pause or a failure, it sees the same state again.
        """

    def after(self, old: BatchState, new: BatchState, is_last: bool) -> None:
        """See a step that has succeeded. It ``is_last`` if any sample stops there early."""

    def stop(self, state: BatchState, stopped: np.ndarray) -> None:
        """Learn that the marked samples keep this state for the rest of the run."""

    def settle(self) -> None:
        """Bring all that it remembers up to date, before a pause or at the end."""
