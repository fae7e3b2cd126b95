"""The terms of the equation."""

from .base import Setting, Term
from .coupling import Coupling
from .cubic import Cubic
from .damping import Damping
from .dispersion import Dispersion
from .interaction import CrossInteraction
from .long_range import LongRange
from .noises import CommonNoise, Forcing, InitialNoise, MultiplicativeNoise, NoiseTerm
from .nonlinearity import Nonlinearity
from .potential import Potential
from .reaction import Reaction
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
#: The same for ``System``.
SHARED_TERMS: list[type[Term]] = [Coupling, CrossInteraction, Reaction]
