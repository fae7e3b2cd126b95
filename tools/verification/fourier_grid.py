"""Independent answers on a periodic Fourier grid, in NumPy alone."""

import numpy as np
from scipy.optimize import minimize


class Grid:
    """``points`` on each side of the box from -half to half."""

    def __init__(self, half, points, dimension):
        line = half * (2 * np.arange(points) / points - 1)
        waves = np.pi / half * np.fft.fftfreq(points, 1 / points)
        self.x = np.meshgrid(*[line] * dimension, indexing="ij")
        self._k = np.meshgrid(*[waves] * dimension, indexing="ij")
        self._squares = sum(k**2 for k in self._k)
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

    def integrated(self, u, diffusivities, local, duration, steps):
        """Lawson's RK4 for components with u' = diffusivity Δu + local(*u)."""
        dt, axes = duration / steps, range(1, 1 + len(self.x))
        half = np.exp(-dt / 2 * np.multiply.outer(diffusivities, self._squares))

        def slope(waves):
            return dt * np.fft.fftn(local(*np.fft.ifftn(waves, axes=axes)), axes=axes)

        waves = np.fft.fftn(u, axes=axes)
        for _ in range(steps):
            first, middle = half * slope(waves), half * waves
            second = slope(middle + first / 2)
            third = slope(middle + second / 2)
            last = slope(half * (middle + third))
            waves = half * (middle + (first + 2 * second + 2 * third) / 6) + last / 6
        return np.fft.ifftn(waves, axes=axes)

    def least_energy(self, start, potential, strength, rotation):
        """That of the minimum below ``start``, for a rotating condensate of charge 1 in 2D."""
        (x, y), (kx, ky) = self.x, self._k

        def energy(parts):
            size = np.sqrt(self._volume) * np.linalg.norm(parts)
            waves = np.fft.fft2(u := parts.view(complex).reshape(x.shape) / size)
            kinetic, px, py = np.fft.ifft2(waves * [self._squares / 2, kx, ky])
            linear = kinetic + potential * u - rotation * (x * py - y * px)
            whole = linear + strength * abs(u) ** 2 * u
            slope = 2 * self._volume * (whole - self._volume * np.vdot(u, whole).real * u) / size
            return self._volume * np.vdot(u, linear + whole).real / 2, slope.ravel().view(float)

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 3000}
        parts = np.ascontiguousarray(start, complex).ravel().view(float)
        return minimize(energy, parts, jac=True, method="L-BFGS-B", options=options).fun

    def levels(self, potential, strength=0.0, charge=1.0):
        """The eigenvalues and states of -u''/2 + potential + strength |ground state|², in 1D."""
        identity = np.eye(len(potential))
        kinetic, density = np.fft.ifft(self._squares / 2 * np.fft.fft(identity)).real, 0.0
        for _ in range(200 if strength else 1):
            values, states = np.linalg.eigh(kinetic + identity * (potential + strength * density))
            density = 0.85 * density + 0.15 * charge * states[:, 0] ** 2 / self._volume
        return values, states / self._volume**0.5


def distance(found, exact):
    return np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)
