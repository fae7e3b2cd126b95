"""The operators that flows ask for, made from a problem's kinetic operator."""

import math
from functools import reduce

import numpy as np
from firedrake.petsc import PETSc

from ..cells.operators import Spectral
from ..mesh.box import Axis
from ..support.firedrake_types import Expr
from ..support.parallel import anywhere, largest
from ..support.types import Array
from .axes import AxisKinetic
from .kinetic import Kinetic
from .matrices import multiplier
from .spectral import ByModes, ByPolynomials, orthogonalised

#: Beside the largest kinetic energy. A higher wall would only lengthen the polynomials.
_HIGHEST_WALL = 10.0
#: The error in a wave's kinetic energy up to which the mesh resolves it.
_RESOLVED = 0.05


class KineticOperators:
    """As ``cells.operators.Operators`` describes them."""

    def __init__(self, kinetic: Kinetic) -> None:
        self._kinetic, self.sign, self.solve = kinetic, kinetic.sign, kinetic.solve
        self._axes = kinetic if isinstance(kinetic, AxisKinetic) else None
        #: Polynomials give the same, and spare a spread mesh the whole box on each rank.
        self._prefers_modes = bool(self._axes and not self._axes.is_long and kinetic.comm.size == 1)

    def diffusion(self, values: Array, expression: Expr) -> Spectral:
        if (axes := self._axes) is None:
            matrix = self._kinetic.diffusion(values, expression)
            return ByPolynomials(multiplier(matrix), 0.0, matrix.norm(PETSc.NormType.INFINITY))
        size = largest(axes.comm, values)
        matrices = [size * each.stiffness for each in axes.matrices]
        if self._prefers_modes:
            return self._modes([matrix.toarray() for matrix in matrices])
        return ByPolynomials(
            lambda u: reduce(np.add, (ls.times(m, u) for ls, m in zip(axes.lines, matrices))),
            0.0,
            sum(abs(matrix).sum(axis=1).max() for matrix in matrices),
        )

    def one_particle(self, potential: Array | None) -> Spectral:
        kinetic, fastest = self._kinetic, self._kinetic.fastest
        values = np.zeros_like(kinetic.basis.weights) if potential is None else potential
        bottom = -largest(kinetic.comm, -values)
        ceiling = bottom + _HIGHEST_WALL * fastest
        values = np.minimum(values, ceiling) if kinetic.moves else values
        if self._axes and self._prefers_modes and kinetic.gauge is None:
            parts, rest = self._axes.box.separable_part(values, self._axes.basis.side)
            if not anywhere(kinetic.comm, rest.any()):
                return self._modes([k + np.diag(p) for k, p in zip(self._axes.operators, parts)])

        def times(u: Array) -> Array:
            return kinetic.whole_times(u) + kinetic.basis.multiplied(values, u)

        ceiling = largest(kinetic.comm, values) + fastest
        return ByPolynomials(kinetic.whole_times if potential is None else times, bottom, ceiling)

    def _modes(self, matrices: list[Array]) -> ByModes:
        assert self._axes is not None
        return ByModes([*map(_eigenpairs, matrices)], self._axes.positions, self._axes.comm)

    def laplacian_modes(self) -> ByModes:
        assert self._axes is not None
        return self._modes([each.stiffness.toarray() for each in self._axes.matrices])

    def kinetic_modes(self, cutoff: float) -> ByModes:
        assert self._axes is not None
        found, kept = self.waves_below(cutoff)
        return ByModes(found, self._axes.positions, self._axes.comm, kept)

    def waves_below(self, cutoff: float) -> tuple[list[tuple[Array, Array]], np.ndarray]:
        """The eigenpairs of each axis, and which of their products count.

        Waves are chosen by their exact energies, so no mesh moves one across the cut-off.
        """
        axes = self._axes
        assert axes is not None
        found, exact, reach = [], [], math.inf
        for axis, size, operator in zip(axes.box.axes, axes.sizes, axes.operators):
            values, vectors = _eigenpairs(operator.toarray())
            levels = size * _wavenumbers(axis, len(values) + 1) ** 2
            is_wrong = np.abs(values - levels[:-1]) > _RESOLVED * levels[:-1] + 1e-6 * levels[1]
            reach = min(reach, levels[np.argmax(np.append(is_wrong, True))])
            count = np.count_nonzero(levels < cutoff)
            found.append((values[:count], vectors[:, :count]))
            exact.append(levels[:count])
        if cutoff > reach * (1 + 1e-12):
            raise ValueError(
                f"The bath's cutoff is {cutoff:.4g}, but this mesh resolves waves only below the "
                f"kinetic energy {reach:.4g}. Lower the cutoff, or refine the mesh."
            )
        if not (kept := reduce(np.add.outer, exact) < cutoff * (1 - 1e-12)).any():
            raise ValueError(
                f"No wave of this box lies below the bath's cutoff {cutoff:.4g}; raise it."
            )
        return found, kept


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values, orthogonalised(vectors)


def _wavenumbers(axis: Axis, count: int) -> Array:
    numbers, unit = np.arange(count), np.pi / np.ptp(axis.ticks)
    if axis.walls is None:
        return np.asarray(2 * unit * ((numbers + 1) // 2))
    return np.asarray(unit * (numbers + axis.walls.count("dirichlet") / 2))
