"""The flow along one axis of a box."""

import math
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..kernels.layout import StateLayout
from ..space import BoxSpace, DiscreteComponent
from ..space.axes import MOST_DIAGONALISED, spectrum_with
from ..space.held_potential import held_potential
from ..space.line_maps import LineMap, by_blocks, by_reflections
from ..space.spectral import orthogonalised
from ..support.types import Array
from .rational import pade_roots, phase_at_zero, saturating_roots

#: Beyond so many cells of a uniform periodic axis, or nodes of another, Padé's solves are quicker.
_MOST_CELLS, _MOST_NODES = 256, 256
PADE_DEGREE = 4


class AxisFlow:
    """exp(±iτH) for H = -|a| ∂² + ``potential`` along one axis."""

    def __init__(self, space: BoxSpace, axis: int, potential: Array) -> None:
        self._lines, self._sign = space.lines[axis], space.sign
        self._operator, self.potential = space.operators[axis], potential
        self._whole = sp.csr_array(self._operator + sp.diags_array(potential))
        self._phases, self._basis = space.phases[axis], space.basis
        cells, nodes = space.box.axes[axis].cells, len(potential)
        is_periodic = space.matrices[axis].is_circulant and not np.ptp(potential)
        self._parts = cells if is_periodic else 1
        self.is_exact = cells <= _MOST_CELLS if is_periodic else nodes <= _MOST_NODES
        #: Whether its eigenvectors can be afforded, and are those of every line.
        self.has_modes = self._phases is None and (is_periodic or nodes <= MOST_DIAGONALISED)
        self.method = ("Fourier blocks" if is_periodic else "dense") if self.is_exact else "Padé"

    @cached_property
    def _spectrum(self) -> tuple[Array, np.ndarray]:
        """The energies and the eigenvectors of each block."""
        if self._parts == 1:
            return self._real_spectrum[0][None], self._real_spectrum[1][None]
        block = len(self.potential) // self._parts
        rows = self._operator[:block].toarray().reshape(block, self._parts, block)
        energies, vectors = np.linalg.eigh(np.fft.fft(rows, axis=1).conj().swapaxes(0, 1))
        return energies + self.potential.min(), vectors

    @cached_property
    def _real_spectrum(self) -> tuple[Array, Array]:
        bottom = self.potential.min()
        values, vectors = spectrum_with(self._operator.toarray(), np.diag(self.potential - bottom))
        return values + bottom, vectors

    @cached_property
    def modes(self) -> tuple[Array, np.ndarray]:
        """As ``ByModes`` takes an axis. On a short one, a dense product beats the FFT."""
        is_dense = self._parts == 1 or len(self.potential) <= _MOST_NODES
        energies, vectors = self._real_spectrum if is_dense else self._spectrum
        return energies, orthogonalised(vectors)

    def times(self, u: Array) -> Array:
        """Hu, for one state."""
        if self._phases is None:
            return self._lines.times(self._whole, u)
        plain = self._lines.times(self._whole, self._phases.conj() * (u @ [1, 1j]))
        return StateLayout.from_complex(self._phases * plain)

    def over(
        self, length: float, lanes: int, origin: float = 0.0, top: float = math.inf
    ) -> LineMap:
        """No wave turns by more than ``top`` beyond one whose energy is ``origin``."""
        if self.is_exact:
            size = abs(length)
            phases = math.copysign(1, length) * np.minimum(
                size * self._spectrum[0], size * origin + top
            )
            vectors, turns = self._spectrum[1], np.exp(1j * self._sign * phases)
            blocks = vectors * turns[:, None] @ vectors.conj().swapaxes(1, 2)
            return self._gauged(by_blocks(self._lines, orthogonalised(blocks), lanes), lanes)
        if top == math.inf:
            return self._gauged(self._reflections(length, lanes, pade_roots(PADE_DEGREE)), lanes)
        roots = saturating_roots(PADE_DEGREE, top, self._sign * math.copysign(1, length))
        own = self._sign * length * origin
        reflect = self._reflections(length, lanes, [root + 1j * own for root in roots])

        def move(u: Array, out: Array) -> None:
            reflect(u, out)
            StateLayout.turn(own - phase_at_zero(roots), out)

        return self._gauged(move, lanes)

    def _gauged(self, plain: LineMap, lanes: int) -> LineMap:
        if self._phases is None:
            return plain
        rephase = self._basis.kernels(lanes).bound("rephase", len(self._phases), self._phases)

        def move(u: Array, out: Array) -> None:
            rephase(-1.0, u, out)
            plain(out, out)
            rephase(1.0, out, out)

        return move

    def _reflections(self, length: float, lanes: int, roots: Sequence[complex]) -> LineMap:
        exponent, one = 1j * self._sign * length * self._whole, sp.eye_array(len(self.potential))
        return by_reflections(self._lines, [(z * one - exponent) / z.real for z in roots], lanes)

    def passage(self, length: float, u: Array) -> list[tuple[float, Array]]:
        """Times and states, whose fluxes along this axis add up to those of the uncapped flow."""
        found, lanes = [], u.shape[-1]
        if not self.is_exact:
            for root in pade_roots(PADE_DEGREE):
                after = np.empty_like(u)
                self._reflections(length, lanes, [root])(u, after)
                found.append((2 * length / root.real, (u + after) / 2))
                u = after
            return found
        energies = self._spectrum[0]
        reach = abs(length) * np.ptp(energies[energies - energies.min() < 1e4 / abs(length)])
        for share, weight in zip(
            *np.polynomial.legendre.leggauss(int(0.3 * reach + 3 * reach**0.5) + 3)
        ):
            inside = np.empty_like(u)
            self.over(length * (share + 1) / 2, lanes)(u, inside)
            found.append((length * weight / 2, inside))
        return found


# Integrators with other steps share the eigenvectors.
_LATEST = WeakKeyDictionary[DiscreteComponent, list[AxisFlow]]()


def axis_flows(discrete: DiscreteComponent) -> list[AxisFlow]:
    """The flow along each axis, for the present potential. A wave at rest has none."""
    space = discrete.space
    assert isinstance(space, BoxSpace)
    parts, known = held_potential(discrete).parts if space.moves else [], _LATEST.get(discrete)
    if known is None or not all(np.array_equal(f.potential, p) for f, p in zip(known, parts)):
        _LATEST[discrete] = [AxisFlow(space, axis, part) for axis, part in enumerate(parts)]
    return _LATEST[discrete]
