"""What the terms do to the wave over a length of time."""

from .additive import Push
from .base import Effect, LocalFlow, Portion
from .loss import Decay, DensityDecay
from .turns import DensityTurn, StillTurn, Turn
