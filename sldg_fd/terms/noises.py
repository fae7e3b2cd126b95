"""The terms that are a noise alone: u ∘ dW, the forcing dV, and the random part of u(0)."""

from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np

from ..flows.additive import Push
from ..flows.base import AtStart, Effect
from ..flows.turns import Turn
from ..mesh.quadrature import Quadrature
from ..noise import ModalNoise, Noise, ShapedNoise, WhiteNoise
from ..noise.base import mix_modes
from ..noise.drivers import Driver
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term


class NoiseTerm(Term):
    """It has no part in dt. The forms take its increments as arguments."""

    is_complex: ClassVar[bool] = False
    at_start: ClassVar[bool] = False
    #: As in ``Driver``.
    stream: ClassVar[int | None] = None

    def __init__(self, noise: Noise, phase: float | None = None, memory: float = 0.0) -> None:
        """``phase`` is that of a real forcing, and ``memory`` a correlation time."""
        self.noise, self.inputs, self.phase = noise, noise.inputs, phase
        kind = self.is_complex, True, self.at_start, self.stream
        self.driver = Driver(self.keyword, noise, *kind, memory)
        self.noises = (self.driver,)

    __essentials__ = property(lambda self: (self.noise, self.phase, self.driver.correlation_time))

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        phase, memory = None, 0.0
        if isinstance(shaped := value, ShapedNoise):
            value, phase, memory = shaped.noise, shaped.phase, shaped.correlation_time
        if not isinstance(value, Noise):
            raise TypeError(
                f"{cls.keyword} must be a noise object, not {type(value).__name__}; "
                "wrap a list of modes as ModalNoise([...])."
            )
        if phase is not None and not cls.is_complex:
            raise TypeError(f"{cls.keyword} is real already; Real belongs around a forcing.")
        if memory and cls.at_start:
            raise TypeError(f"{cls.keyword} is drawn once, so it cannot be Coloured in time.")
        if isinstance(value, ModalNoise):
            value = value.read_by(setting.read)
        if setting.clock.drives(value.inputs):
            raise ValueError(
                f"The modes of {cls.keyword} depend on time, which no noise's modes may."
            )
        return cls(value.on(setting.mesh, setting.degree), phase, memory)

    def fingerprint(self, values: Effect, probe: Probe) -> Fingerprint:
        found: Fingerprint = {self.keyword: self._modes(values, probe)}
        if self.phase is not None:
            found[f"{self.keyword}'s phase"] = np.array(
                [[np.cos(self.phase), np.sin(self.phase), 1]]
            )
        if memory := self.driver.correlation_time:
            found[f"{self.keyword}'s correlation_time"] = probe.numbers(memory)
        return found

    def _modes(self, values: Effect, probe: Probe) -> Array:
        if isinstance(self.noise, WhiteNoise):
            return probe.numbers(self.noise.variance)
        return probe.own_scale(self._mixture(values, probe))

    def _mixture(self, values: Effect, probe: Probe) -> Array:
        return mix_modes(values.noises[self.driver], self.noise.count, probe.points)


class MultiplicativeNoise(NoiseTerm):
    keyword, stream = "noise", 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Turn]:
        return lambda: Turn(noises={self.driver: self.noise.synthesis(quadrature)})

    def _modes(self, values: Effect, probe: Probe) -> Array:
        return probe.field(self._mixture(values, probe), probe.duration**-0.5)


class CommonNoise(MultiplicativeNoise):
    """The W of a system, as each of its components has it."""

    keyword = "common noise"


class Forcing(NoiseTerm):
    keyword, is_complex, stream = "forcing", True, 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Push]:
        return lambda: Push(self.driver, self.noise.synthesis(quadrature), self.phase)


class InitialNoise(NoiseTerm):
    keyword, is_complex, at_start, stream = "initial_noise", True, True, 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], AtStart]:
        return lambda: AtStart(Push(self.driver, self.noise.synthesis(quadrature), self.phase))
