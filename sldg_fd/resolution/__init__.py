"""Whether a run resolves its problem, in time and in space."""

from .advice import warn_if_unresolved
from .figures import Readings, Resolution
from .monitor import Monitor
from .track import HISTORY_ROWS, Track, totals_of

__all__ = [
    "HISTORY_ROWS",
    "Monitor",
    "Readings",
    "Resolution",
    "Track",
    "totals_of",
    "warn_if_unresolved",
]
