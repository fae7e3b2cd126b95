"""The terms of the equation."""

from .base import Setting, Term
from .cubic import Cubic
from .damping import Damping
from .dispersion import Dispersion
from .long_range import LongRange
from .noises import Forcing, InitialNoise, MultiplicativeNoise, NoiseTerm
from .nonlinearity import Nonlinearity
from .potential import Potential
from .values import TermValues

#: Each is built from the argument of ``Problem`` that has its ``keyword``.
TERMS: list[type[Term]] = [
    Dispersion,
    Potential,
    Cubic,
    Nonlinearity,
    LongRange,
    Damping,
    MultiplicativeNoise,
    Forcing,
    InitialNoise,
]
