"""The terms that are a noise alone: u ∘ dW, the forcing dV, and the random part of u(0)."""

from collections.abc import Callable
from typing import ClassVar, Self

from ..cells.effects import AtStart, Effect
from ..cells.flows import Push, Turn
from ..mesh.quadrature import Quadrature
from ..noise import Noise, WhiteNoise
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

    def __init__(self, noise: Noise) -> None:
        self.noise, self.inputs = noise, noise.inputs
        self.driver = Driver(self.keyword, noise, self.is_complex, True, self.at_start, self.stream)
        self.noises = (self.driver,)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        if not isinstance(value, Noise):
            raise TypeError(
                f"{cls.keyword} must be a noise object, not {type(value).__name__}; "
                "wrap a list of modes as ModalNoise([...])."
            )
        if setting.clock.drives(value.inputs):
            raise ValueError(
                f"The modes of {cls.keyword} depend on time, which no noise's modes may."
            )
        return cls(value.on(setting.mesh, setting.degree))

    def fingerprint(self, values: Effect, probe: Probe) -> Fingerprint:
        if isinstance(self.noise, WhiteNoise):
            return {self.keyword: probe.numbers(self.noise.variance)}
        return {self.keyword: probe.own_scale(self._mixture(values, probe))}

    def _mixture(self, values: Effect, probe: Probe) -> Array:
        return mix_modes(values.noises[self.driver], self.noise.count, probe.points)


class MultiplicativeNoise(NoiseTerm):
    keyword, stream = "noise", 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Turn]:
        return lambda: Turn(noises={self.driver: self.noise.synthesis(quadrature)})

    def fingerprint(self, values: Effect, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.field(self._mixture(values, probe), probe.duration**-0.5)}


class CommonNoise(MultiplicativeNoise):
    """The W of a system, as each of its components has it."""

    keyword = "common noise"


class Forcing(NoiseTerm):
    keyword, is_complex, stream = "forcing", True, 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Push]:
        return lambda: Push(self.driver, self.noise.synthesis(quadrature))


class InitialNoise(NoiseTerm):
    keyword, is_complex, at_start, stream = "initial_noise", True, True, 0

    def evaluator(self, quadrature: Quadrature) -> Callable[[], AtStart]:
        return lambda: AtStart(Push(self.driver, self.noise.synthesis(quadrature)))
