"""What the monitor remembers of each sample: the rows of an array, which checkpoints hold."""

import numpy as np

from ..support.types import Array
from .figures import Readings

#: The largest charge so far, and the figures of ``figures.TOTALS``.
CHARGE, LOST, ENERGY, LOSS, POTENTIAL, CAPPED, AUDITED = range(7)
#: The balance of energy: the error of the present stretch now and when this round began, the
#: energy and its size at the start, the most work so far, the step until which it rests or 0, and
#: the largest relative error, where each stretch counts half as much as the next.
DEFECT, MARK, START, SIZE, WORK, RESTS, RECENT = range(7, 14)
#: The steps between two looks at the nonlinear energy, or 0, its size at the last of them, and the
#: largest nonlinear phase of the events that were measured since the last error.
LOOKS, LOOKED, CLEARED = range(14, HISTORY_ROWS := 17)
#: The fewest steps between two close readings.
EVERY = 32


def spacing_at(step: int) -> int:
    """Between the readings up to this step. They thin out, but stay within a quarter of the run."""
    return EVERY * (1 if step <= 8 * EVERY else 2 if step <= 16 * EVERY else 4)


def totals_of(history: Array) -> Readings:
    """For samples that have finished. A system has rows for each component, and then its own."""
    worst = history.reshape(-1, HISTORY_ROWS, history.shape[1]).max(axis=0)
    sums = worst[LOST : AUDITED + 1].sum(axis=1)
    return Readings(totals=np.append(history.shape[1], sums))
