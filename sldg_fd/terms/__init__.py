"""The terms of the equation."""

from ..noise.drivers import Driver
from .base import Setting, Term
from .bath import BathTerm
from .coupling import Coupling
from .cubic import Cubic
from .cutoff import CutoffTerm
from .damping import Damping
from .diffusion import Diffusion
from .dispersion import Dispersion
from .dispersion_noise import DispersionNoise
from .gain_noise import GainNoise
from .interaction import CrossInteraction
from .long_range import LongRange
from .noises import CommonNoise, Forcing, InitialNoise, MultiplicativeNoise, NoiseTerm
from .nonlinearity import Nonlinearity
from .potential import Potential
from .reaction import Reaction
from .rotation import Rotation
from .source import SourceTerm
from .timed_dispersion import TimedDispersion
from .vector_potential import VectorPotential

#: Each is built from the argument of ``Problem`` that has its ``keyword``.
TERMS: list[type[Term]] = [
    Dispersion,
    TimedDispersion,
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
    SourceTerm,
    Diffusion,
    GainNoise,
    DispersionNoise,
    BathTerm,
    CutoffTerm,
]
#: The same for ``System``.
SHARED_TERMS: list[type[Term]] = [Coupling, CrossInteraction, Reaction]
