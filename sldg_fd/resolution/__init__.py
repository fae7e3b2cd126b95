"""Whether a run resolves its problem, in time and in space."""

from .figures import Readings, Resolution
from .monitor import Monitor

__all__ = ["Monitor", "Readings", "Resolution"]
