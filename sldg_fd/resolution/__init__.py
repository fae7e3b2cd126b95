"""Whether a run resolves its problem, in time and in space."""

from .advice import warn_if_unresolved
from .figures import Readings, Resolution
from .history import EVERY, HISTORY_ROWS, totals_of
from .monitor import Monitor
from .systems import monitor_for, track_for
from .track import Track
