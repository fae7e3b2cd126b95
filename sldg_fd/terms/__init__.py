"""The terms of the equation, one in each file."""

from .additive_noise import Forcing, InitialNoise
from .base import Setting, Term, TermValues
from .cubic import Cubic
from .damping import Damping
from .dispersion import Dispersion
from .multiplicative_noise import MultiplicativeNoise
from .nonlinearity import Nonlinearity
from .potential import Potential

#: Each is built from the argument of ``Problem`` that has its ``keyword``.
TERMS: list[type[Term]] = [
    Dispersion,
    Potential,
    Cubic,
    Nonlinearity,
    Damping,
    MultiplicativeNoise,
    Forcing,
    InitialNoise,
]

__all__ = [
    "TERMS",
    "Cubic",
    "Damping",
    "Dispersion",
    "Forcing",
    "InitialNoise",
    "MultiplicativeNoise",
    "Nonlinearity",
    "Potential",
    "Setting",
    "Term",
    "TermValues",
]
