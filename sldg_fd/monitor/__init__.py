"""Whether a run resolves its problem, in time and in space."""

from .advice import warn_if_unresolved
from .figures import Readings, Resolution
from .monitor import Monitor, Track
from .motion import totals_of
from .observer import Observer
