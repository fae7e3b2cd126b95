"""Matplotlib pictures of results.

Call these on all ranks. Rank 0 draws, on ``ax`` or in a new figure, and gets the axes back;
the other ranks get None. Further keywords go to the Matplotlib call that draws the data.
"""

from .axes import axes_on_root
from .curves import observable, profile, survival
from .fields import animate, density, phase, space_time

__all__ = [
    "animate",
    "axes_on_root",
    "density",
    "observable",
    "phase",
    "profile",
    "space_time",
    "survival",
]
