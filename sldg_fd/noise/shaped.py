"""Wrappers that change how a noise acts in time, or in the complex plane."""

import copy

from ..reading.functions import as_given_now
from ..support.arguments import non_negative_number, real_number
from .base import Noise


class ShapedNoise:
    """A noise with the modes of ``noise``."""

    #: None if it is not real.
    phase: float | None = None
    correlation_time = 0.0

    def __init__(self, noise: "Noise | ShapedNoise") -> None:
        if type(noise) is type(self) or not isinstance(noise, (Noise, ShapedNoise)):
            raise TypeError(
                f"{type(self).__name__} takes a noise object, not {type(noise).__name__}; wrap a "
                "list of modes as ModalNoise([...])."
            )
        if isinstance(noise, ShapedNoise):
            self.phase, self.correlation_time = noise.phase, noise.correlation_time
        self.noise: Noise = noise.noise if isinstance(noise, ShapedNoise) else noise

    count = property(lambda self: self.noise.count)
    __essentials__ = property(lambda self: (self.noise, self.phase, self.correlation_time))

    def as_given_now(self) -> "ShapedNoise":
        twin = copy.copy(self)
        twin.noise = as_given_now(self.noise)
        return twin


class Real(ShapedNoise):
    """A forcing or an initial noise along one direction of the complex plane.

    As a forcing it adds exp(i phase) Σ h_m dB_m to du, with one real Brownian motion for each mode.

    Args:
        noise: any noise, which gives the modes h.
        phase: the direction, in radians.

    Example:
        >>> forcing = sl.Real(sl.WhiteNoise(0.01))
    """

    def __init__(self, noise: Noise | ShapedNoise, phase: float = 0.0) -> None:
        super().__init__(noise)
        self.phase = real_number("phase", phase)


class Coloured(ShapedNoise):
    """A noise with a memory. It serves as ``noise``, ``forcing`` or ``gain_noise``.

    Each dβ/dt becomes a stationary Ornstein–Uhlenbeck process with the covariance exp(-|t|/τ)/2τ.

    Args:
        noise: any noise, which gives the modes.
        correlation_time: τ. With 0, the noise stays white.

    Example:
        >>> noise = sl.Coloured(sl.ModalNoise([0.5]), correlation_time=0.1)
    """

    def __init__(self, noise: Noise | ShapedNoise, correlation_time: float) -> None:
        super().__init__(noise)
        self.correlation_time = non_negative_number("correlation_time", correlation_time)


AnyNoise = Noise | ShapedNoise
