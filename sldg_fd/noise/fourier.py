"""Stationary noise on a periodic box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import warn_accuracy
from ..mesh import geometry, spaces
from ..mesh.quadrature import Quadrature
from ..support.agreement import collective, ranks_of
from ..support.arguments import (
    check_magnitude,
    non_negative_number,
    positive_number,
    real_array,
    real_number,
    scale,
    whole_number,
)
from ..support.firedrake_types import Expr, Mesh
from ..support.limits import MOST_MODES
from ..support.parallel import largest
from ..support.types import Array, Indices
from .base import Noise, Synthesis
from .synthesis import SeparableSum, TableSum

#: A function of an array of wavenumbers, or of one at a time.
Spectrum = Callable[..., ArrayLike]

# A table of modes by points is the fastest way while it stays in cache.
_LARGEST_TABLE_BYTES = 4 * 2**20


class FourierNoise(Noise):
    """The modes a(|k|) cos(k·x) and a(|k|) sin(k·x), for one of each pair ±k of a box.

    The modes are ordered by |k|, so one seed gives the same W on every mesh.

    Args:
        box: the side lengths, one number in 1D, or a mesh whose bounding box gives them.
        amplitude: the function a of the array of wavenumbers |k|.
        variance: the function a², in place of ``amplitude``.
        modes: how many modes to keep, counting cosines and sines.
        max_wavenumber: keep all modes with |k| up to this, in place of ``modes``.
        total_variance: rescale so that Σ g_m², the variance of W at time 1, has this value.
        constant_mode: put the mode k = 0 first. It only turns the global phase.

    Example:
        >>> noise = sl.FourierNoise.gaussian(mesh, correlation_length=2, total_variance=1, modes=8)
    """

    @collective(ranks_of("box"))
    def __init__(
        self,
        box: Mesh | ArrayLike,
        *,
        amplitude: Spectrum | None = None,
        variance: Spectrum | None = None,
        modes: int | None = None,
        max_wavenumber: float | None = None,
        total_variance: float | None = None,
        constant_mode: bool = False,
    ) -> None:
        self.lengths = _side_lengths(box)
        self._constant = int(bool(constant_mode))
        self._indices = _select(self.lengths, modes, max_wavenumber, self._constant)
        #: One row per cosine and sine pair, after the zero row of a constant mode.
        self.wavevectors = 2 * np.pi * self._indices / self.lengths
        self.amplitudes = _amplitudes(amplitude, variance, np.linalg.norm(self.wavevectors, axis=1))
        if total_variance is not None:
            wanted = non_negative_number("total_variance", total_variance)
            if wanted and not self.total_variance:
                raise ValueError("The spectrum is zero on all modes, so it cannot be rescaled.")
            self.amplitudes *= math.sqrt(wanted / self.total_variance) if wanted else 0.0
        for array in (self.lengths, self.wavevectors, self.amplitudes):
            array.flags.writeable = False  # problems tabulate them, and would miss a change
        self.count = 2 * len(self._indices) - self._constant

    __essentials__ = property(lambda self: (self.wavevectors, self.amplitudes))

    @classmethod
    @collective(ranks_of("box"))
    def power_law(
        cls, box: Mesh | ArrayLike, *, amplitude_decay: float, total_variance: float, **options: Any
    ) -> FourierNoise:
        """Amplitudes proportional to (1 + |k/k₁|²)^(-amplitude_decay/2), with k₁ = 2π/max(box).

        With infinitely many modes, W lies in H^γ for γ < amplitude_decay - dimension/2.
        """
        decay = real_number("amplitude_decay", amplitude_decay)
        lowest = 2 * np.pi / _side_lengths(box).max()
        return cls(
            box,
            amplitude=lambda k: (1 + (k / lowest) ** 2) ** (-decay / 2),
            total_variance=total_variance,
            **options,
        )

    @classmethod
    @collective(ranks_of("box"))
    def gaussian(
        cls,
        box: Mesh | ArrayLike,
        *,
        correlation_length: float,
        total_variance: float,
        **options: Any,
    ) -> FourierNoise:
        """The spectrum of the covariance exp(-distance²/(2 correlation_length²))."""
        length = scale("correlation_length", correlation_length)
        return cls(
            box,
            # Every k but 0 stands for two terms of the Fourier series.
            variance=lambda k: np.exp(-((k * length) ** 2) / 2) * np.where(k > 0, 1.0, 0.5),
            total_variance=total_variance,
            **options,
        )

    @property
    def total_variance(self) -> float:
        """F = Σ g_m²; the mean field decays like exp(-Ft/2)."""
        return float(np.sum(self.amplitudes**2))

    @property
    def gradient_variance(self) -> float:
        """G = Σ |∇g_m|²; the mean energy grows like ½ G t charge."""
        return float(np.sum((self.amplitudes[:, None] * self.wavevectors) ** 2))

    def expressions(self, mesh: Mesh) -> list[Expr]:
        """The modes in UFL, in the order of the draws."""
        x = fd.SpatialCoordinate(mesh)
        return [
            float(a) * wave(fd.dot(fd.Constant(k), x))
            for a, k in zip(self.amplitudes, self.wavevectors)
            for wave in ((fd.cos, fd.sin) if k.any() else (fd.cos,))
        ]

    def check(self, quadrature: Quadrature, degree: int) -> None:
        mesh = quadrature.mesh
        if len(self.lengths) != spaces.dimension(mesh):
            raise ValueError(
                f"The noise's box is {len(self.lengths)}D and the mesh {spaces.dimension(mesh)}D; "
                "give one side length per axis, or pass the mesh as the box."
            )
        shifts = geometry.seam_shifts(mesh)
        turns = shifts @ self.wavevectors.T / (2 * np.pi)
        if not np.allclose(turns, np.round(turns), rtol=1e-7, atol=1e-7):
            raise ValueError(
                f"The modes of the box {self.lengths.tolist()} jump across the mesh's periodic "
                f"seam, whose periods are {np.abs(shifts).max(axis=0).tolist()}. Use those lengths."
            )
        reach = np.abs(self.wavevectors).max(axis=0)
        phase_per_cell = largest(mesh.comm, geometry.cell_extents(mesh) * reach)
        nodes = 2 * np.pi * (degree + 1) / phase_per_cell if phase_per_cell else np.inf
        if nodes < np.pi:
            warn_accuracy(
                f"The mesh cannot resolve the Fourier modes: the shortest has {nodes:.1f} nodes "
                "per wavelength, and needs about π. Refine, raise the degree, or use fewer modes."
            )

    def table_bytes(self, quadrature: Quadrature) -> int:
        separable = (16 * len(self.lengths) + 9) * quadrature.size  # at most
        return max(separable, min(super().table_bytes(quadrature), _LARGEST_TABLE_BYTES))

    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        comm = quadrature.mesh.comm
        if largest(comm, super().table_bytes(quadrature)) <= _LARGEST_TABLE_BYTES:
            phases = quadrature.points @ self.wavevectors.T
            waves = np.stack([np.cos(phases), np.sin(phases)], axis=2) * self.amplitudes[:, None]
            table = waves.reshape(quadrature.size, 2 * len(self.amplitudes))
            return TableSum(np.delete(table, 1, axis=1) if self._constant else table, quadrature)

        separable = SeparableSum(quadrature.points / self.lengths, self._indices, comm)

        def synthesise(coefficients: Array, out: Array) -> None:
            if self._constant:
                coefficients = np.insert(coefficients, 1, 0.0, axis=0)
            pairs = coefficients.reshape(len(self.amplitudes), 2, -1)
            separable(np.multiply(pairs, self.amplitudes[:, None, None], order="C"), out)

        return synthesise


def _side_lengths(box: Mesh | ArrayLike) -> Array:
    if isinstance(box, fd.MeshGeometry):
        lower, upper = geometry.bounding_box(box)
        return upper - lower
    lengths = np.atleast_1d(real_array("box", box))
    check_magnitude("box", lengths)
    if lengths.ndim != 1 or not 1 <= lengths.size <= 3 or (lengths <= 0).any():
        raise ValueError(f"box must be a mesh or 1 to 3 positive side lengths, but is {box}.")
    return lengths


def _select(
    lengths: Array, modes: int | None, max_wavenumber: float | None, constant: int
) -> Indices:
    if (modes is None) == (max_wavenumber is None):
        raise ValueError("Give either modes or max_wavenumber, to say where the series ends.")
    if modes is None:
        radius = positive_number("max_wavenumber", max_wavenumber)
        indices = _half_lattice(lengths, radius)[1 - constant :]
        if not len(indices):
            raise ValueError(
                f"max_wavenumber = {radius} keeps no mode; the lowest wavenumber of this box "
                f"is {2 * np.pi / lengths.max()}."
            )
        return indices
    pairs, odd = divmod(whole_number("modes", modes, 1) - constant, 2)
    if odd:
        raise ValueError(
            f"modes = {modes} would split a cosine from its sine, and W would not be stationary; "
            f"use modes = {modes + 1}."
        )
    radius = 2 * np.pi / lengths.max()
    while len(indices := _half_lattice(lengths, radius)) <= pairs:
        radius *= 1.5
    return indices[1 - constant : pairs + 1]


def _half_lattice(lengths: Array, radius: float) -> Indices:
    """Zero and one of each pair ±n with |2πn/L| up to ``radius``, by length, then by entries."""
    radius *= 1 + 1e-10
    reach = np.floor(radius * lengths / (2 * np.pi))
    if np.prod(2 * reach + 1) > MOST_MODES:
        raise ValueError(
            "That is too many millions of Fourier modes; lower modes or max_wavenumber."
        )
    grid = np.indices((2 * reach + 1).astype(int).tolist()).reshape(len(lengths), -1).T
    indices = (grid - reach.astype(int))[len(grid) // 2 :]
    norms = np.linalg.norm(2 * np.pi * indices / lengths, axis=1)
    order = np.argsort(norms)
    # Lengths that differ by round-off share a shell, so the order survives a noisy box.
    shells = np.empty(len(order), dtype=int)
    shells[order] = np.cumsum(np.diff(norms[order], prepend=0) > 1e-9 * norms[order])
    order = np.argsort(shells, kind="stable")
    return np.asarray(indices[order][norms[order] <= radius])


def _amplitudes(amplitude: Spectrum | None, variance: Spectrum | None, wavenumbers: Array) -> Array:
    if (amplitude is None) == (variance is None):
        raise ValueError(
            "Give the spectrum as either amplitude or variance, or use FourierNoise.power_law "
            "or FourierNoise.gaussian."
        )
    name, spectrum = ("amplitude", amplitude) if variance is None else ("variance", variance)
    if not callable(spectrum):
        raise TypeError(f"{name} must be a function of |k|, such as lambda k: 1 / (1 + k**2).")
    try:
        values = spectrum(wavenumbers)
    except (TypeError, ValueError):  # written for one number at a time
        values = np.array([spectrum(float(k)) for k in wavenumbers])
    values = real_array(f"The {name} spectrum", values)
    if values.shape not in ((), wavenumbers.shape) or (values < 0).any():
        raise ValueError(f"The {name} spectrum must give one non-negative number for each |k|.")
    values = np.broadcast_to(values, wavenumbers.shape)
    return np.array(values if variance is None else np.sqrt(values))
