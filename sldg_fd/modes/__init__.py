"""The modes of a box: transform to them, multiply, and transform back."""

from .axis import AxisModes, is_quicker_by_waves, modes_of
from .box import BoxModes

__all__ = ["AxisModes", "BoxModes", "is_quicker_by_waves", "modes_of"]
