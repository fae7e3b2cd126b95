"""A cut-off, which projects the wave and all its terms on the modes below a kinetic energy."""

import math
from collections.abc import Callable
from functools import partial

from ..flows.cutoff import Cutoff
from ..mesh.quadrature import Quadrature
from ..support.arguments import limit
from ..support.types import Fingerprint
from .base import Probe, Setting, Term
from .bath import BathTerm
from .dispersion import Dispersion
from .timed_dispersion import TimedDispersion


class CutoffTerm(Term):
    keyword, inputs = "cutoff", ()

    def __init__(self, energy: float) -> None:
        self.limit = energy

    __essentials__ = property(lambda self: self.limit)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> "CutoffTerm | None":
        own, bath = limit(cls.keyword, value), setting.term(BathTerm)
        of_the_bath = bath.cutoff if bath else None
        if of_the_bath and own not in (math.inf, of_the_bath):
            raise ValueError(
                f"cutoff is {own:g}, but the bath's is {of_the_bath:g}; give only one."
            )
        energy = of_the_bath or own
        if energy == math.inf:
            return None
        if setting.term(TimedDispersion) or getattr(setting.term(Dispersion), "is_zero", False):
            raise ValueError(
                "A cutoff bounds the kinetic energy, so it needs a dispersion, and one that does "
                "not depend on time."
            )
        return _OfABath(energy) if of_the_bath else cls(energy)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Cutoff]:
        return partial(Cutoff, self.limit)

    def fingerprint(self, values: Cutoff, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.numbers(self.limit)}


class _OfABath(CutoffTerm):
    """One that the user gave to the bath, whose fingerprint holds it."""

    keyword = BathTerm.keyword

    def fingerprint(self, values: Cutoff, probe: Probe) -> Fingerprint:
        return {}
