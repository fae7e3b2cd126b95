"""The terms of the equation."""

from .base import Setting, Term
from .cubic import Cubic
from .damping import Damping
from .dispersion import Dispersion
from .long_range import LongRange
from .noises import Forcing, InitialNoise, MultiplicativeNoise, NoiseTerm
from .nonlinearity import Nonlinearity
from .potential import Potential
from .rotation import Rotation
from .values import TermValues
from .vector_potential import VectorPotential

#: Each is built from the argument of ``Problem`` that has its ``keyword``.
TERMS: list[type[Term]] = [
    Dispersion,
    VectorPotential,
    Rotation,
    Potential,
    Cubic,
    Nonlinearity,
    LongRange,
    Damping,
    MultiplicativeNoise,
    Forcing,
    InitialNoise,
]
