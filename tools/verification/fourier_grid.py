"""Independent answers on a periodic Fourier grid, in NumPy alone."""

import numpy as np


class Grid:
    """``points`` on each side of the box from -half to half."""

    def __init__(self, half, points, dimension):
        line = half * (2 * np.arange(points) / points - 1)
        waves = np.pi / half * np.fft.fftfreq(points, 1 / points)
        self.x = np.meshgrid(*[line] * dimension, indexing="ij")
        self._squares = sum(k**2 for k in np.meshgrid(*[waves] * dimension, indexing="ij"))
        self._volume = (2 * half / points) ** dimension

    def evolved(self, u, dispersion, rate, duration, steps):
        """Strang's splitting of u' = -i dispersion Δu + rate(|u|²) u."""
        dt = duration / steps
        free = np.exp(1j * dispersion * dt * self._squares)
        for _ in range(steps):
            u = u * np.exp(dt / 2 * rate(abs(u) ** 2))
            u = np.fft.ifftn(free * np.fft.fftn(u))
            u = u * np.exp(dt / 2 * rate(abs(u) ** 2))
        return u

    def levels(self, potential, strength=0.0, charge=1.0):
        """The eigenvalues and states of -u''/2 + potential + strength |ground state|², in 1D."""
        identity = np.eye(len(potential))
        kinetic, density = np.fft.ifft(self._squares / 2 * np.fft.fft(identity)).real, 0.0
        for _ in range(200 if strength else 1):
            values, states = np.linalg.eigh(kinetic + identity * (potential + strength * density))
            density = 0.85 * density + 0.15 * charge * states[:, 0] ** 2 / self._volume
        return values, states / self._volume**0.5
