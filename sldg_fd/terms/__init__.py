"""The terms of the equation beside the Laplacian, one in each file."""

from .base import Setting, Term, TermValues
from .cubic import Cubic
from .multiplicative_noise import MultiplicativeNoise
from .potential import Potential

#: Each is built from the argument of ``Problem`` that has its ``keyword``.
TERMS: list[type[Term]] = [Potential, Cubic, MultiplicativeNoise]

__all__ = ["TERMS", "Cubic", "MultiplicativeNoise", "Potential", "Setting", "Term", "TermValues"]
