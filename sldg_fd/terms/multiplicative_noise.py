"""The term u ∘ dW."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

from ..mesh.quadrature import Quadrature
from ..noise import Noise
from ..noise.base import mix_modes
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term, TermValues


def checked_noise(name: str, value: object, setting: Setting) -> Noise:
    if not isinstance(value, Noise):
        raise TypeError(
            f"{name} must be a noise object, not {type(value).__name__}; "
            "wrap a list of modes as ModalNoise([...])."
        )
    if setting.clock.drives(value.inputs):
        raise ValueError(f"The modes of {name} depend on time, which no noise's modes may.")
    return value.on(setting.mesh, setting.degree)


class MultiplicativeNoise(Term):
    """It has no part in dt. The forms take ΔW as an argument."""

    keyword, is_in_format_1 = "noise", True

    def __init__(self, noise: Noise) -> None:
        self.noise, self.inputs, self.modes = noise, noise.inputs, noise.count

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        return None if value is None else cls(checked_noise(cls.keyword, value, setting))

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        self.noise.check(quadrature, degree)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        return lambda: TermValues(noise=self.noise.synthesis(quadrature))

    def table_bytes(self, quadrature: Quadrature) -> int:
        return self.noise.table_bytes(quadrature)

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        assert values.noise is not None
        mixture = mix_modes(values.noise, self.modes, probe.points)
        return {self.keyword: probe.field(mixture, floor=probe.duration**-0.5)}
