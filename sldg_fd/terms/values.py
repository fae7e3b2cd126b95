"""A shorthand for a term's effects."""

from collections.abc import Iterator

from ..cells.effects import DispersionValues, Effect
from ..cells.flows import Decay, DensityDecay, DensityTurn, StillTurn, Turn, potential_of
from ..cells.laws import DensityLaw
from ..support.types import Array


class TermValues:
    """Its parts of du = -i (∇·(dispersion ∇u) + (linear + driven + nonlinear) u) dt - damping u dt.

    ``cubic`` is λ if the nonlinear law is λ|u|².
    """

    def __init__(
        self,
        linear: Array | None = None,
        driven: Array | None = None,
        nonlinear: DensityLaw | None = None,
        cubic: float | None = None,
        dispersion: Array | None = None,
        damping: Array | DensityLaw | None = None,
    ) -> None:
        self.linear, self.driven, self.nonlinear = linear, driven, nonlinear
        self.cubic, self.dispersion, self.damping = cubic, dispersion, damping
        kinds = (StillTurn, linear), (Turn, driven), (DispersionValues, dispersion)
        self._effects: list[Effect] = [kind(given) for kind, given in kinds if given is not None]
        if nonlinear is not None:
            self._effects.append(DensityTurn(nonlinear, cubic))
        if isinstance(damping, DensityLaw):
            self._effects.append(DensityDecay(damping))
        elif damping is not None:
            self._effects.append(Decay(damping))

    @property
    def potential(self) -> Array | None:
        return potential_of(self._effects)

    def __iter__(self) -> Iterator[Effect]:
        return iter(self._effects)
