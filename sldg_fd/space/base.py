"""The space of one component: its basis, its kinetic operator K, and functions of that operator.

A ``MeshSpace`` assembles K on any mesh. A ``BoxSpace`` holds it as a sum over the axes of a box.
All ranks use a space together. Arrays have the unknowns on their first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..cells.basis import CellBasis
from ..cells.kernels import CellKernels
from ..cells.operators import Spectral
from ..equation import Component
from ..flows.base import DispersionValues, Gauge
from ..kernels.layout import StateLayout
from ..support.firedrake_types import Expr, Mat
from ..support.parallel import anywhere, largest, total
from ..support.types import Array
from .coefficients import Effects
from .polynomials import ByPolynomials

#: Beside the largest kinetic energy. A higher wall would only lengthen the polynomials.
_HIGHEST_WALL = 10.0


class Space(ABC):
    #: Whether it can apply an effect that ``needs_axes``.
    has_axes: ClassVar[bool]

    def __init__(self, equation: Component, basis: CellBasis, effects: Effects) -> None:
        self.equation, self.basis, self.comm = equation, basis, basis.comm
        self.moves = equation.moves
        dispersion, gauge = effects.the(DispersionValues), effects.the(Gauge)
        self._dispersion = None if dispersion is None else dispersion.values
        #: The vector potential at the quadrature points, if there is one.
        self.gauge = None if gauge is None else gauge.values
        mean = self._mean_dispersion()
        #: The sign of the dispersion. For a dispersion of 0 it is the physicist's, which is -1.
        self.sign = 1.0 if mean > 0 else -1.0
        self.dispersion_size = abs(mean)
        diameter = np.linalg.norm(np.subtract(*equation.quadrature.box))
        #: The kinetic energy of a wave as long as the domain, near enough.
        self.least_energy = self.dispersion_size / float(diameter) ** 2
        self._has_dirichlet_walls = anywhere(self.comm, equation.walls.is_dirichlet.any())
        self._poisson_solvers = dict[float, Callable[[Array], Array]]()

    def _mean_dispersion(self) -> float:
        dispersion, weights = self._dispersion, self.basis.weights
        if dispersion is None:
            return 1.0
        if dispersion.ndim == 2:
            return float(np.trace(dispersion)) / len(dispersion)
        return float(np.divide(*total(self.comm, [weights @ dispersion, weights.sum()])))

    @property
    def scalar_dispersion(self) -> Array:
        """The dispersion at the quadrature points. A matrix counts by its mean diagonal entry."""
        if self._dispersion is not None and self._dispersion.ndim == 1:
            return self._dispersion
        return np.full(len(self.basis.weights), self.sign * self.dispersion_size)

    @abstractmethod
    def kernels(self, lanes: int, components: int = 1) -> CellKernels:
        """The compiled work inside the cells, for batches of that shape."""

    @abstractmethod
    def times(self, u: Array) -> Array:
        """±Ku, with the sign that makes K positive. It leaves out the vector potential."""

    @abstractmethod
    def gauge_times(self, u: Array) -> Array:
        """What the vector potential adds to ``times``. The parts of u are on its second axis."""

    def whole_times(self, u: Array) -> Array:
        return self.times(u) if self.gauge is None else self.times(u) + self.gauge_times(u)

    @abstractmethod
    def slopes(self, u: Array, weighted: bool = False) -> list[Array]:
        """The derivative along each axis. If it is ``weighted``, it is the root of K times u."""

    @abstractmethod
    def squared_gradient(self, cells: CellKernels, u: Array, weighted: bool = False) -> Array:
        """This rank's share of ∫|∇u|² with any penalty, perhaps ``weighted`` by |a|."""

    @abstractmethod
    def momentum(self, cells: CellKernels, u: Array) -> Array:
        """This rank's share of Im ∫ conj(u) ∇u, with the shape (axes, lanes)."""

    def kinetic_energy(self, cells: CellKernels, u: Array) -> Array:
        """This rank's share of ∫|a||(∇ - iA)u|², with any penalty."""
        if not self.moves:
            return np.zeros(cells.lanes)
        found = self.squared_gradient(cells, u, weighted=True)
        if self.gauge is not None:
            found += StateLayout.products(u, self.gauge_times(u))
        return found

    @property
    @abstractmethod
    def cell_stiffness(self) -> Array:
        """The mean size of K's diagonal in each cell: about the energy of its shortest waves."""

    @cached_property
    def mean_stiffness(self) -> float:
        """The kinetic energy of a unit of white noise."""
        return float(np.divide(*total(self.comm, [self.cell_stiffness.sum(), self.basis.cells])))

    @abstractmethod
    def _norm(self) -> float:
        """A bound on the eigenvalues of ±K without the vector potential."""

    @property
    def fastest(self) -> float:
        """A bound on the kinetic energy of any wave."""
        if self.gauge is None:
            return self._norm()
        a = np.ones(1) if self._dispersion is None else np.abs(self._dispersion)
        size = a.sum(axis=1).max() if a.ndim == 2 else a
        of_the_gauge = largest(self.comm, size * (self.gauge**2).sum(axis=1))
        return float(self._norm() ** 0.5 + of_the_gauge**0.5) ** 2

    @property
    def gauge_energy(self) -> Array | float:
        """The energy |a||A|² of the vector potential at the quadrature points, roughly."""
        return 0.0 if self.gauge is None else self.dispersion_size * (self.gauge**2).sum(axis=1)

    def barriers(self, potential: Array) -> Array:
        """The part of a potential that adds to -K, and so keeps it definite."""
        return self.sign * np.minimum(self.sign * potential, 0.0)

    @abstractmethod
    def diffusion(self, values: Array, expression: Expr) -> Spectral:
        """The operator -∇·(d∇), for d at the quadrature points and in UFL."""

    def one_particle(self, potential: Array | None) -> Spectral:
        """The physicist's kinetic energy, plus a potential."""
        values = np.zeros_like(self.basis.weights) if potential is None else potential
        if self.moves:
            bottom = -largest(self.comm, -values)
            values = np.minimum(values, bottom + _HIGHEST_WALL * self.fastest)
        return self._with_potential(values)

    def _with_potential(self, values: Array) -> Spectral:
        def times(u: Array) -> Array:
            return self.whole_times(u) + self.basis.multiplied(values, u)

        bottom, top = -largest(self.comm, -values), largest(self.comm, values)
        return ByPolynomials(
            times if top or bottom else self.whole_times, bottom, top + self.fastest
        )

    @abstractmethod
    def matrix(self, potential: Array) -> Mat:
        """A new matrix of ±K plus a potential, on real vectors. It may have no entries."""

    @abstractmethod
    def rough_inverse(self, potential: Array) -> Callable[[Array], Array]:
        """Give a preconditioner for ±K plus a positive potential.

        It takes the real part of a state as one column, and any imaginary part as a second.
        """

    def solve(self, shift: float, columns: Array) -> Array:
        """Apply (shift - Δ)⁻¹ to some columns. Where that is singular, their means count as 0."""
        is_singular = not (shift or self._has_dirichlet_walls)
        if shift not in self._poisson_solvers:
            self._poisson_solvers[shift] = self._poisson_solver(shift, is_singular)
        centred = self._without_means if is_singular else np.asarray
        return centred(self._poisson_solvers[shift](centred(columns)))

    @abstractmethod
    def _poisson_solver(self, shift: float, is_singular: bool) -> Callable[[Array], Array]:
        """If it is singular, it gets columns without a mean, and may add any constant."""

    @cached_property
    def _constant(self) -> Array:
        one = self.basis.project(np.ones((len(self.basis.weights), 1)))
        return one / np.sqrt(total(self.comm, np.square(one).sum()))

    def _without_means(self, columns: Array) -> Array:
        return np.asarray(columns - self._constant * total(self.comm, self._constant.T @ columns))
