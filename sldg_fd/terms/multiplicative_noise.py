"""The term u ∘ dW."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

from ..mesh.quadrature import Quadrature
from ..noise import Noise
from ..noise.base import mix_modes
from ..support.firedrake_types import Expr
from ..support.types import Fingerprint
from .base import DensityIntegrals, Probe, Setting, Term, TermValues


class MultiplicativeNoise(Term):
    keyword = "noise"

    def __init__(self, noise: Noise) -> None:
        self.noise, self.inputs, self.modes = noise, noise.inputs, noise.count

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        if not isinstance(value, Noise):
            raise TypeError(
                f"noise must be a noise object, not {type(value).__name__}; "
                "wrap a list of modes as ModalNoise([...])."
            )
        if setting.clock.drives(value.inputs):
            raise ValueError("The noise modes depend on time; only the potential may.")
        return cls(value)

    def check_on(self, quadrature: Quadrature, degree: int) -> None:
        self.noise.check(quadrature, degree)

    def multiplier(self, density: Expr) -> None:
        """It has no part in dt. The forms take ΔW as an argument."""

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        return lambda: TermValues(noise=self.noise.synthesis(quadrature))

    def table_bytes(self, quadrature: Quadrature) -> int:
        return self.noise.table_bytes(quadrature)

    def energy(self, values: TermValues, integrals: DensityIntegrals) -> float:
        return 0.0

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        assert values.noise is not None
        mixture = mix_modes(values.noise, self.modes, probe.points)
        return {self.keyword: probe.field(mixture, floor=probe.duration**-0.5)}
