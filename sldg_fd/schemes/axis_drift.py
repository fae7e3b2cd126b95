"""A drift on a box: the product of the flows of its axes.

Those commute, unless there is a vector potential.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..discrete import Discretisation
from ..discrete.axes import MOST_DIAGONALISED, AxisKinetic, spectrum_with
from ..discrete.held_potential import held_potential
from ..solvers.lines import Move, by_blocks, by_reflections
from ..support.parallel import total
from ..support.types import Array
from .pade import pade_roots

#: Beyond so many cells of a uniform periodic axis, or nodes of another, Padé's solves are quicker.
_MOST_CELLS, _MOST_NODES = 256, 256
PADE_DEGREE = 4


class AxisFlow:
    """exp(±iτH) for H = -|a| ∂² + ``potential`` along one axis.

    Energies above the ``ceiling`` count as that.
    """

    def __init__(self, kinetic: AxisKinetic, axis: int, potential: Array, ceiling: float) -> None:
        self._lines, self._sign = kinetic.lines[axis], kinetic.sign
        self._operator, self._potential = kinetic.operators[axis], potential
        self._ceiling, self._phases, self._basis = ceiling, kinetic.phases[axis], kinetic.basis
        cells, nodes = kinetic.box.axes[axis].cells, len(potential)
        is_periodic = kinetic.matrices[axis].is_circulant and not np.ptp(potential)
        self._parts = cells if is_periodic else 1
        most = _MOST_CELLS * nodes // cells if is_periodic else _MOST_NODES
        # The cap needs the eigenvectors, so it keeps them longer.
        self.is_exact = nodes <= max(most, MOST_DIAGONALISED if ceiling < math.inf else 0)
        self.method = ("Fourier blocks" if is_periodic else "dense") if self.is_exact else "Padé"

    @cached_property
    def _spectrum(self) -> tuple[Array, np.ndarray]:
        """The energies and the eigenvectors of each block."""
        block, bottom = len(self._potential) // self._parts, self._potential.min()
        rows = self._operator[:block].toarray().reshape(block, self._parts, block)
        if self._parts > 1:
            energies, vectors = np.linalg.eigh(np.fft.fft(rows, axis=1).conj().swapaxes(0, 1))
            return energies + bottom, vectors
        energies, vectors = spectrum_with(rows[:, 0], np.diag(self._potential - bottom))
        return energies[None] + bottom, vectors[None]

    def over(self, length: float, lanes: int) -> Move:
        if not self.is_exact:
            return self._gauged(self._reflections(length, lanes, pade_roots(PADE_DEGREE)), lanes)
        phases = length * np.minimum(self._spectrum[0], self._ceiling)
        blocks = self._with_eigenvalues(np.exp(1j * self._sign * phases))
        # A Newton step towards the nearest unitary matrix, so that the charge does not drift.
        blocks += blocks @ (np.eye(blocks.shape[1]) - blocks.conj().swapaxes(1, 2) @ blocks) / 2
        return self._gauged(by_blocks(self._lines, blocks, lanes), lanes)

    def _gauged(self, plain: Move, lanes: int) -> Move:
        if self._phases is None:
            return plain
        rephase = self._basis.kernels(lanes).bound("rephase", len(self._phases), self._phases)

        def move(u: Array, out: Array) -> None:
            rephase(-1.0, u, out)
            plain(out, out)
            rephase(1.0, out, out)

        return move

    def _with_eigenvalues(self, values: np.ndarray) -> np.ndarray:
        vectors = self._spectrum[1]
        return np.asarray(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2), complex)

    @property
    def uncapped_share(self) -> float:
        """Of its waves."""
        return float(np.mean(self._spectrum[0] <= self._ceiling)) if self.is_exact else 1.0

    def projection(self, lanes: int) -> Move:
        """Onto the waves below the ceiling."""
        blocks = self._with_eigenvalues(self._spectrum[0] <= self._ceiling)
        return self._gauged(by_blocks(self._lines, blocks, lanes), lanes)

    def _reflections(self, length: float, lanes: int, roots: Sequence[complex]) -> Move:
        exponent = 1j * self._sign * length * (self._operator + sp.diags_array(self._potential))
        one = sp.eye_array(len(self._potential))
        return by_reflections(self._lines, [(z * one - exponent) / z.real for z in roots], lanes)

    def passage(self, length: float, u: Array) -> list[tuple[float, Array]]:
        """Times and states, whose fluxes along this axis add up to those of the uncapped flow."""
        found, lanes = [], u.shape[-1]
        if not self.is_exact:
            for root in pade_roots(PADE_DEGREE):
                self._reflections(length, lanes, [root])(u, after := np.empty_like(u))
                found.append((2 * length / root.real, (u + after) / 2))
                u = after
            return found
        energies = self._spectrum[0]
        reach = length * np.ptp(energies[energies - energies.min() < 1e4 / length])
        for share, weight in zip(
            *np.polynomial.legendre.leggauss(int(0.3 * reach + 3 * reach**0.5) + 3)
        ):
            self.over(length * (share + 1) / 2, lanes)(u, inside := np.empty_like(u))
            found.append((length * weight / 2, inside))
        return found


def axis_flows(discrete: Discretisation, reach: float = math.inf) -> list[AxisFlow]:
    """For the present potential. On each axis, energies are capped at ``reach`` above the usual."""
    kinetic, potential = discrete.kinetic, held_potential(discrete)
    assert isinstance(kinetic, AxisKinetic)
    if not kinetic.moves:
        return []
    centres = np.zeros(len(potential.parts))
    if potential.held and reach < math.inf:
        centres = _typical_energies(kinetic, potential.parts, discrete.initial_state())
    axes = enumerate(zip(potential.parts, centres))
    return [AxisFlow(kinetic, axis, part, centre + reach) for axis, (part, centre) in axes]


def _typical_energies(kinetic: AxisKinetic, parts: Sequence[Array], start: Array) -> Array:
    """Of a state along each axis. The potential's median does not see a tail inside a wall."""
    density, found = np.square(start).sum(axis=1) + np.finfo(float).tiny, []
    for part, at, slope in zip(parts, kinetic.positions, kinetic.slopes(start, weighted=True)):
        shares = total(kinetic.comm, np.bincount(at, density, len(part)))
        # A symmetric state has its median between two nodes, where round-off would decide.
        usual = np.quantile(part, 0.5137, weights=shares, method="inverted_cdf")
        found.append(usual + total(kinetic.comm, np.square(slope).sum()) / shares.sum())
    return np.array(found)
