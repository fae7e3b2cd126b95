"""The space on a box, whose kinetic operator is a sum over the axes.

Nothing is assembled on the box itself.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np
import scipy.sparse as sp

from ..cells.box_basis import BoxBasis, BoxKernels
from ..cells.kernels import CellKernels
from ..cells.operators import Spectral
from ..equation import Component
from ..flows.base import Effect
from ..flows.turns import StillTurn
from ..kernels.layout import StateLayout
from ..mesh.box import Axis, Box, NotABox
from ..mesh.fluxes import PARALLEL
from ..mesh.products import summed_over_axes
from ..mesh.slabs import Lines, Slabs
from ..modes import AxisModes, BoxModes, modes_of
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Expr, Mat
from ..support.libraries import shell_matrix
from ..support.parallel import anywhere, largest
from ..support.types import Array, Sparse
from ..terms import Diffusion, Term
from ..terms.long_range import Poisson
from .axes import MOST_DIAGONALISED, AxisMatrices, axis_matrices
from .base import Space
from .coefficients import Coefficients
from .fractions import ByFractions
from .line_maps import line_sums
from .polynomials import ByPolynomials

#: The error in a wave's kinetic energy up to which the mesh resolves it.
_RESOLVED = 0.05


class BoxSpace(Space):
    has_axes = True
    basis: BoxBasis

    def __init__(self, equation: Component, coefficients: Coefficients, box: Box) -> None:
        effects = coefficients()
        super().__init__(equation, BoxBasis(equation.function_space, equation.quadrature), effects)
        self.box = box
        #: The potential that stands still, if it has hard walls.
        self._walled = None if equation.hard_walls is None else effects.the(StillTurn)
        #: The nodes along each axis.
        self.shape = [self.basis.side * axis.cells for axis in box.axes]
        #: The size of the dispersion along each axis.
        self.sizes = self._sizes()
        for term, effect in coefficients.pairs:
            self._check(term, effect)

    def _sizes(self) -> Array:
        dispersion, axes = self._dispersion, len(self.box.axes)
        if dispersion is None:
            return np.ones(axes)
        if dispersion.ndim == 2:
            sizes = np.abs(np.diag(dispersion))
            if np.abs(np.triu(dispersion, 1)).max() > 1e-14 * sizes.min():
                raise NotABox("the dispersion is not a diagonal matrix")
            return np.asarray(sizes)
        most = largest(self.comm, np.abs(dispersion))
        least = -largest(self.comm, -np.abs(dispersion))
        if most - least > 1e-14 * most:
            raise NotABox("the dispersion varies with position")
        return np.full(axes, most)

    def _check(self, term: Term, effect: Effect) -> None:
        needs_modes = effect.needs_axes or isinstance(getattr(term, "interaction", None), Poisson)
        if needs_modes and not self._has_modes():
            raise NotABox(
                f"its term {term.keyword} takes at most {MOST_DIAGONALISED} nodes on an axis that "
                "is not uniform and periodic"
            )
        if effect.needs_axes and self.gauge is not None:
            raise NotABox(
                f"its term {term.keyword} cannot go with a vector potential or a rotation"
            )
        if isinstance(term, Diffusion) and not term.is_uniform:
            raise NotABox("the diffusion varies with position")

    def kernels(self, lanes: int, components: int = 1) -> CellKernels:
        return BoxKernels(self.basis, lanes, components, self)

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """The place of each node along each axis."""
        return self.box.positions(self.basis.side)

    @cached_property
    def lines(self) -> list[Lines]:
        return [Lines(self.positions, self.shape, a, self.comm) for a in range(len(self.shape))]

    @cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.positions, self.shape, self.comm)

    @cached_property
    def phases(self) -> list[np.ndarray | None]:
        """The factor exp(iχ) at the nodes that makes each axis's ∂ - iA into exp(iχ) ∂ exp(-iχ)."""
        found: list[np.ndarray | None] = [None] * len(self.sizes)
        for index, a in enumerate(() if self.gauge is None else self.gauge.T):
            most = largest(self.comm, np.abs(a))
            if not most:
                continue
            axis, lines = self.box.axes[index], self.lines[index]
            spread = largest(self.comm, np.ptp(lines.fetched(a)[lines.table], axis=1))
            if not axis.walls or spread > 1e-12 * most:
                raise NotABox(
                    "a component of the vector potential varies along its own axis, or lies along "
                    "a periodic one"
                )
            x = axis.points(self.basis.side)[self.positions[index]]
            found[index] = np.exp(1j * a * (x - axis.ticks[[0, -1]].mean()))
        return found

    @cached_property
    def matrices(self) -> list[AxisMatrices]:
        heights: list[Array | None] = [None] * len(self.sizes)
        if self._walled is not None:
            potential = -self.sign * self._walled.values / self.dispersion_size
            heights = [*self.box.separable_part(potential, self.basis.points_a_side)[0]]
        found, known = [], dict[object, AxisMatrices]()
        for axis, flux, walls in zip(self.box.axes, self.equation.flux_direction, heights):
            direction = -1.0 if flux < -PARALLEL else 1.0
            key = axis.ticks.tobytes(), axis.walls, direction, walls is None or walls.tobytes()
            if key not in known:
                known[key] = axis_matrices(axis, self.basis.side - 1, direction, walls)
            found.append(known[key])
        return found

    @cached_property
    def operators(self) -> list[Sparse]:
        """Each axis's part of ±K, which is positive."""
        return [size * matrices.stiffness for size, matrices in zip(self.sizes, self.matrices)]

    @cached_property
    def roots(self) -> list[Sparse]:
        """The roots of each axis's operator, for a dispersion of 1."""
        return [matrices.root(self.basis.side) for matrices in self.matrices]

    @cached_property
    def cell_stiffness(self) -> Array:
        means = (k.diagonal().reshape(-1, self.basis.side).mean(axis=1) for k in self.operators)
        return summed_over_axes(means, self.box.places.T)

    def _norm(self) -> float:
        return float(sum(abs(each).sum(axis=1).max() for each in self.operators))

    def times(self, u: Array) -> Array:
        return np.sum([lines.times(k, u) for lines, k in zip(self.lines, self.operators)], axis=0)

    def gauge_times(self, u: Array) -> Array:
        result = np.zeros_like(u)
        assert self.gauge is not None
        for lines, matrices, size, a in zip(self.lines, self.matrices, self.sizes, self.gauge.T):
            product, slope = self.basis.multiplied(a, u), lines.times(matrices.derivative, u)
            result += size * self.basis.multiplied(a, product + StateLayout.times_i(slope))
            result -= size * StateLayout.times_i(lines.times(matrices.derivative.T, product))
        return result

    def slopes(self, u: Array, weighted: bool = False) -> list[Array]:
        parts = zip(self.lines, self.matrices, np.sqrt(self.sizes) ** weighted)
        return [lines.times(factor * matrices.derivative, u) for lines, matrices, factor in parts]

    def squared_gradient(self, cells: CellKernels, u: Array, weighted: bool = False) -> Array:
        def make() -> list[Callable[[Array], Array]]:
            return [line_sums(*axis, cells.lanes) for axis in zip(self.lines, self.roots)]

        by_axis = [each(u) for each in cells.kept(self, "squares", make)]
        return np.asarray(self.sizes**weighted @ by_axis)

    def momentum(self, cells: CellKernels, u: Array) -> Array:
        def make() -> list[Callable[[Array], Array]]:
            axes = zip(self.lines, self.matrices)
            return [line_sums(lines, m.derivative, cells.lanes, crossed=True) for lines, m in axes]

        return np.array([each(u) for each in cells.kept(self, "momentum", make)])

    def repeats(self, axis: int, potential: Array | float = 0.0) -> bool:
        """Whether an axis is the same in every cell, with a potential along it."""
        return self.matrices[axis].periods > 1 and not np.ptp(potential)

    def has_modes_along(self, axis: int, potential: Array | float = 0.0) -> bool:
        """Whether the eigenvectors of an axis can be afforded, with a potential along it."""
        return self.shape[axis] <= MOST_DIAGONALISED or self.repeats(axis, potential)

    def _has_modes(self) -> bool:
        return all(map(self.has_modes_along, range(len(self.shape))))

    def modes_along(self, axis: int, potential: Array) -> AxisModes:
        """Those of an axis's part of ±K, plus a potential at its nodes."""
        bottom = potential.min()
        if np.ptp(potential):
            found, size = modes_of(self.operators[axis], sp.diags_array(potential - bottom)), 1.0
        else:
            found, size = self.matrices[axis].modes, self.sizes[axis]
        return found.with_values(size * found.values + bottom)

    def laplacian_modes(self, factor: float = 1.0) -> BoxModes:
        axes = [each.modes for each in self.matrices]
        return BoxModes([axis.with_values(factor * axis.values) for axis in axes], self.slabs)

    def diffusion(self, values: Array, expression: Expr) -> Spectral:
        size = largest(self.comm, values)
        if self._has_modes():
            return self.laplacian_modes(size)
        matrices = [size * each.stiffness for each in self.matrices]
        if len(matrices) == 1:
            return ByFractions(matrices[0], self.lines[0], 0.0)

        def times(u: Array) -> Array:
            return reduce(np.add, (lines.times(m, u) for lines, m in zip(self.lines, matrices)))

        return ByPolynomials(times, 0.0, sum(abs(matrix).sum(axis=1).max() for matrix in matrices))

    def _with_potential(self, values: Array) -> Spectral:
        parts, rest = self.box.separable_part(values, self.basis.side)
        axes = range(len(parts))
        separates = self.gauge is None and not anywhere(self.comm, rest.any())
        if separates and all(map(self.has_modes_along, axes, parts)):
            return BoxModes([*map(self.modes_along, axes, parts)], self.slabs)
        if separates and len(parts) == 1:
            whole = self.operators[0] + sp.diags_array(parts[0])
            return ByFractions(whole, self.lines[0], float(parts[0].min()))
        return super()._with_potential(values)

    def kinetic_modes(self, cutoff: float) -> BoxModes:
        found, kept = self.waves_below(cutoff)
        return BoxModes(found, self.slabs, kept)

    def waves_below(self, cutoff: float) -> tuple[list[AxisModes], np.ndarray]:
        """The modes of each axis, and which of their products count.

        Waves are chosen by their exact energies, so no mesh moves one across the cut-off.
        """
        found, exact, reach = [], [], math.inf
        for index, (axis, size) in enumerate(zip(self.box.axes, self.sizes)):
            modes = self.modes_along(index, np.zeros(1))
            order = np.argsort(modes.values, axis=None)
            levels = size * _wavenumbers(axis, modes.size + 1) ** 2
            errors = np.abs(modes.values.ravel()[order] - levels[:-1])
            is_wrong = errors > _RESOLVED * levels[:-1] + 1e-6 * levels[1]
            reach = min(reach, levels[np.argmax(np.append(is_wrong, True))])
            own_levels = levels[np.argsort(order)].reshape(modes.values.shape)
            wanted = (own_levels < cutoff).any(axis=0)
            found.append(modes.columns(wanted))
            exact.append(own_levels[:, wanted].ravel())
        if cutoff > reach * (1 + 1e-12):
            raise ValueError(
                f"The cutoff is {cutoff:.4g}, but this mesh resolves waves only below the "
                f"kinetic energy {reach:.4g}. Lower the cutoff, or refine the mesh."
            )
        kept = reduce(np.add.outer, exact) < cutoff * (1 - 1e-12)
        if not kept.any():
            raise ValueError(f"No wave of this box lies below the cutoff {cutoff:.4g}; raise it.")
        return found, kept

    def matrix(self, potential: Array) -> Mat:
        def times(u: Array) -> Array:
            return self.times(u) + self.basis.multiplied(potential, u)

        return shell_matrix(((self.basis.size, None),) * 2, times, self.comm)

    def rough_inverse(self, potential: Array) -> Callable[[Array], Array]:
        """It inverts the part that separates by axes, exactly."""
        line, axes = self.basis.line, []
        parts, _ = self.box.separable_part(potential + self.gauge_energy, len(line))
        for stiffness, part in zip(self.operators, parts):
            blocks = line.T * part.reshape(-1, 1, len(line)) @ line
            axes.append(modes_of(stiffness, block_diagonal(blocks)))
        modes = BoxModes(axes, self.slabs)
        return partial(modes.filtered, 1 / modes.values)

    def _poisson_solver(self, shift: float, is_singular: bool) -> Callable[[Array], Array]:
        modes = self.laplacian_modes()
        is_left_out = is_singular & (modes.values == modes.floor)
        return partial(modes.filtered, 1 / np.where(is_left_out, np.inf, shift + modes.values))


def _wavenumbers(axis: Axis, count: int) -> Array:
    numbers, unit = np.arange(count), np.pi / np.ptp(axis.ticks)
    if axis.walls is None:
        return np.asarray(2 * unit * ((numbers + 1) // 2))
    return np.asarray(unit * (numbers + axis.walls.count("dirichlet") / 2))
