"""The complex noise Σ h_m (ξ_m + iξ'_m)/√2: as the forcing dV, and in the initial value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

from ..mesh.quadrature import Quadrature
from ..noise import Noise, WhiteNoise
from ..noise.base import mix_modes
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term, TermValues
from .multiplicative_noise import checked_noise


class AdditiveNoise(Term):
    def __init__(self, noise: Noise) -> None:
        self.noise, self.inputs = noise, noise.inputs

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        return None if value is None else cls(checked_noise(cls.keyword, value, setting))

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        self.noise.check(quadrature, degree)

    def table_bytes(self, quadrature: Quadrature) -> int:
        return 2 * self.noise.table_bytes(quadrature)  # and its projection

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        if isinstance(self.noise, WhiteNoise):
            return {self.keyword: probe.numbers(self.noise.variance)}
        mixture = mix_modes(getattr(values, self.keyword), self.noise.count, probe.points)
        return {self.keyword: probe.own_scale(mixture)}


class Forcing(AdditiveNoise):
    keyword = "forcing"

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        return lambda: TermValues(forcing=self.noise.synthesis(quadrature))


class InitialNoise(AdditiveNoise):
    keyword = "initial_noise"

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        return lambda: TermValues(initial_noise=self.noise.synthesis(quadrature))
