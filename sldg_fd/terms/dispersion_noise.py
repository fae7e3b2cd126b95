"""The term -iσΔu ∘ dβ, for one Brownian motion β."""

import math
from collections.abc import Callable
from typing import Self, cast

import numpy as np

from ..cells.kernels import CellKernels
from ..cells.operators import BoxOperators
from ..expressions.formula import present_value
from ..flows.base import LocalFlow, Portion
from ..kernels.layout import StateLayout
from ..mesh.quadrature import Quadrature
from ..modes import BoxModes
from ..noise import ModalNoise
from ..noise.base import Synthesis
from ..noise.drivers import Driver
from ..support.arguments import is_zero
from ..support.firedrake_types import Expr
from ..support.parallel import total
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term

#: A random turn by an angle costs about as much accuracy as a steady one by so many times that.
_HARM = 6.0


class Disperse(LocalFlow):
    keeps_charge = is_linear = needs_axes = True
    family = "dispersion"

    def __init__(self, driver: Driver, synthesis: Synthesis, strength: float) -> None:
        self._driver, self.noises, self.strength = driver, {driver: synthesis}, strength

    def _modes(self, cells: CellKernels) -> BoxModes:
        return cells.kept(Disperse, None, cast("BoxOperators", cells.operators).laplacian_modes)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        modes, lengths = self._modes(cells), self.strength * portion.increments(self._driver)[0]
        modes.multiply(np.exp(1j * np.outer(modes.values, lengths)), u, u)

    def noise_phase(self, cells: CellKernels, dt: float, u: Array) -> tuple[float, float]:
        shares = [StateLayout.products(u, self._modes(cells).times(u)), cells.charges(u)]
        squares, charges = total(cells.basis.comm, shares)
        return _HARM * abs(self.strength) * math.sqrt(dt) * (
            squares / (charges + 1e-300)
        ).max(), 0.5


class DispersionNoise(Term):
    keyword = "dispersion_noise"

    def __init__(self, strength: Expr) -> None:
        self._modes = ModalNoise([strength])
        self.inputs, self.noises = (strength,), (Driver(self.keyword, self._modes),)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None or is_zero(value):
            return None
        setting.refuse_time(cls.keyword, [strength := setting.read.uniform(cls.keyword, value)])
        return cls(strength)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Disperse]:
        return lambda: Disperse(
            self.noises[0], self._modes.synthesis(quadrature), present_value(self.inputs[0])
        )

    def fingerprint(self, values: Disperse, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.numbers(values.strength)}
