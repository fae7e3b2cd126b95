"""The Hamiltonian that defines the stationary states."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..equation.problem import Problem
from ..errors import ResolutionWarning, warn_accuracy
from ..expressions.data import computed
from ..flows.base import AtStart, DispersionValues, Effect, Gauge, LocalFlow, Pace
from ..flows.turns import DensityTurn, StillTurn, Turn
from ..kernels.layout import StateLayout
from ..mesh.features import QUADRATURE_REMEDY, missed_share, warn_of_features
from ..monitor.fields import fields_of_terms
from ..monitor.figures import top_share_limit
from ..monitor.quadrature_error import QuadratureError
from ..schemes.memory import widest_batch
from ..space import discretise
from ..space.matrices import as_real, from_rows
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Function, Mat
from ..support.libraries import refuse_while_taping
from ..support.parallel import largest, total
from ..support.types import Array, Sparse
from ..terms.dispersion_noise import Disperse
from .on_axes import on_axes_if_quicker
from .state import State

#: A wall inside a cell counts as this much higher than the rest of the cell, at most. That is as
#: good as infinite, and more would drown the rest in round-off.
_HIGHEST_IN_A_CELL = 1e6
_MISJUDGED_ENERGY = 0.02
_TURNS = StillTurn, Turn, DensityTurn


@dataclass(frozen=True)
class Balance:
    """The equation Hu = μu at one u. Energies are for a unit of charge."""

    chemical_potential: float
    kinetic: float
    #: The energy beside which the residual is measured.
    scale: float
    defect: Array
    residual: float
    #: V + g(|u|²) at the quadrature points.
    potential: Array


class Hamiltonian:
    """H = -∇·(|a|∇) + V + g(|u|²) on real coefficients, with the data of time 0."""

    def __init__(self, problem: Problem, *, linear: bool, assembled: bool = False) -> None:
        refuse_while_taping("the search for stationary states")
        if not problem.moves:
            raise ValueError(
                "The search for stationary states needs a dispersion in every component, since "
                "nothing else keeps one smooth. Give it a small one."
            )
        self.given = problem
        problem = problem if assembled else on_axes_if_quicker(problem)
        widest_batch(problem)  # which refuses a matrix beyond the indices
        self.problem, self.comm = problem, problem.mesh.comm
        discrete = discretise(problem)
        discrete.coefficients.refuse_all_but(
            _is_known, "The search for stationary states", "Build a problem without it."
        )
        self.basis, self.operator = discrete.basis, discrete.kinetic
        self._sign = self.operator.sign
        with problem.clock.at(0.0):
            values, self.initial = discrete.coefficients(), discrete.initial_values()
        if not problem.has_initial:
            self.initial = self.initial + np.array([1.0, 0.0])
        self._turn = turn = None if linear else values.the(DensityTurn)
        self.is_linear, self._kernels = turn is None, discrete.kernels(1)
        self.varies_beside_the_potential = bool(
            (turn and (turn.law.fields is not None or (turn.responses and problem.has_walls)))
            or (problem.dispersion is not None and ufl.domain.extract_domains(problem.dispersion))
        )
        potential = values.potential
        potential = 0 * self.basis.weights if potential is None else -self._sign * potential
        by_cell = potential.reshape(self.basis.cells, self.basis.points)
        self.bottom = -largest(self.comm, -potential)
        above = by_cell.min(axis=1) - self.bottom + self.operator.cell_stiffness
        by_cell = np.minimum(by_cell, self.bottom + _HIGHEST_IN_A_CELL * above[:, None])
        self.potential, self._cell_tops = by_cell.ravel(), by_cell.max(axis=1)
        self._quadrature_error = QuadratureError(problem, self.operator, self._kernels)
        self.least_scale = self.operator.least_energy
        felt = [
            "dispersion",
            "vector_potential",
            *["nonlinearity", "coupling", "interaction"] * (not linear),
        ]
        self._unchecked = {n: f for n, f in fields_of_terms(problem).items() if n in felt}

    def dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, np.vdot(a, b)))

    def integrate(self, values: Array) -> float:
        return self.dot(self.basis.weights, values)

    def at_points(self, u: Array) -> Array:
        return self.basis.at_points(u[:, None])[:, 0]

    def project(self, values: Array) -> Array:
        return self.basis.project(values[:, None])[:, 0]

    def interaction(self, density: Array, local: bool = False) -> Array:
        """If ``local``, without any term of long range."""
        if self._turn is None:
            return np.zeros_like(density)
        found = -self._sign * self._turn.law(density)
        return found + self.far_potential(density) if self.reaches_far and not local else found

    reaches_far = property(lambda self: bool(self._turn and self._turn.responses))

    def far_potential(self, density: Array) -> Array:
        assert self._turn is not None
        return -self._sign * self._turn.far_potential(self._kernels, density[:, None])[:, 0]

    def interaction_energy(self, u: Array, local: bool = False) -> float:
        if self._turn is None:
            return 0.0
        turn = DensityTurn(self._turn.law) if local else self._turn
        return 2 * self._sign * float(total(self.comm, turn.energy(self._kernels, _as_batch(u)))[0])

    def matrix(self, potential: Array) -> Mat:
        """The kinetic part, plus a potential."""
        matrix = from_rows(block_diagonal(self.basis.weighted_blocks(potential)), self.comm)
        matrix.axpy(self._sign, self.operator.stiffness)
        return matrix

    def complex_matrix(self, potential: Array, blocks: Sparse | None = None) -> Mat:
        """With any vector potential, on real and imaginary parts in turn; plus ``blocks``."""
        matrix, (real, imag) = self.matrix(potential), self.operator.gauge_part
        matrix.axpy(1.0, real)
        return as_real(matrix, imag, blocks)

    @property
    def gauge_energy(self) -> Array | float:
        """About |a||A|², at the points."""
        gauge = self.operator.gauge
        return 0.0 if gauge is None else self.operator.dispersion_size * (gauge**2).sum(axis=1)

    def balance(self, u: Array) -> Balance:
        values, charge, kinetic = self.at_points(u), self.dot(u, u), self.operator.times(u)
        interaction = self.interaction(values**2)
        potential = self.potential + interaction
        action = kinetic + self.project(potential * values)
        mu, energy = self.dot(u, action) / charge, self.dot(u, kinetic) / charge
        scale = energy + self.integrate(np.abs(interaction) * values**2) / charge + self.least_scale
        defect = action - mu * u
        residual = float(np.sqrt(self.dot(defect, defect) / charge)) / scale
        return Balance(mu, energy, scale, defect, residual, potential)

    def roundoff(self, u: Array, balance: Balance) -> float:
        """About the least residual that round-off allows."""
        sizes = self.operator.cell_stiffness + np.abs(self._cell_tops)
        terms = np.repeat(sizes, self.basis.block) * u
        size = np.sqrt(self.dot(terms, terms) / self.dot(u, u)) + abs(balance.chemical_potential)
        return float(3e-15 * size / balance.scale)

    def outside_walls(self, u: Array) -> Array:
        """Without its parts in the cells where the potential is beyond any kinetic energy."""
        reach = 10 * self.operator.cell_stiffness + self.least_scale
        shares = reach / np.maximum(self._cell_tops - self.bottom, reach)
        shares /= largest(self.comm, shares)
        return np.asarray(np.repeat(shares**2, self.basis.block) * u)

    def energy(self, u: Array) -> float:
        linear = self.dot(u, self.operator.times(u)) + self.integrate(
            self.potential * self.at_points(u) ** 2
        )
        return linear + self.interaction_energy(u)

    def top_degree_share(self, u: Array) -> float:
        if not self.problem.degree:
            return 0.0
        batch = _as_batch(u)
        *_, charge, top = total(self.comm, self._kernels.step_readings(batch, batch, 1.0, 0.0))
        return float(top[0] / charge[0])

    def excess_in_top_degree(self, u: Array) -> float:
        """That share, over the monitor's limit for it."""
        return self.top_degree_share(u) / top_share_limit(self.problem.degree)

    def warn_if_unresolved(self, name: str, u: Array) -> bool:
        if (excess := self.excess_in_top_degree(u)) > 1:
            reason = f"the share of charge in the highest degree is {excess:.2g} times its limit"
            remedy = "Use at least twice the cells along each axis, or a higher degree."
        elif (shift := self._misjudged_energy(u)) > _MISJUDGED_ENERGY:
            reason = f"the quadrature misjudges the potential, by {shift:.0%} of the kinetic energy"
            remedy = QUADRATURE_REMEDY
        else:
            return self._warn_of_features(u)
        warn_accuracy(f"The mesh does not resolve {name}: {reason}. {remedy}", ResolutionWarning)
        return True

    def _warn_of_features(self, u: Array) -> bool:
        problem, density = self.problem, np.square(self.basis.at_points(_as_batch(u)[..., 0]))
        with problem.clock.at(0.0):
            for name, fields in self._unchecked.items():
                share = missed_share(problem.quadrature, problem.space, fields, density.sum(axis=1))
                if warn_of_features(f"the field in {name}=", share):
                    return True
        self._unchecked = {}  # of many eigenstates, the first will do
        return False

    def _misjudged_energy(self, u: Array) -> float:
        with self.problem.clock.at(0.0):
            parts = self._quadrature_error, self._quadrature_error.of_the_rest
            errors = [e for part in parts if (e := part(_as_batch(u), 0.0)) is not None]
        if not errors:
            return 0.0
        shift = float(total(self.comm, sum(errors))[0]) / self.dot(u, u)
        modulus = (
            u if u.ndim == 1 else self.project(np.linalg.norm(self.basis.at_points(u), axis=1))
        )
        return abs(shift) / self.balance(modulus).scale

    def fields(self, u: Array) -> tuple[Function, Function]:
        real, imag = (computed(fd.Function(self.problem.space, name=n)) for n in ("real", "imag"))
        self.basis.write(_as_batch(u)[..., 0], real, imag)
        return real, imag

    def state(self, u: Array) -> State:
        balance, energy = self.balance(u), self.energy(u)
        return State(
            *self.fields(u), energy, balance.chemical_potential, balance.residual, self.given
        )


def _is_known(effect: Effect) -> bool:
    """Noises, loss and gain have no part in the Hamiltonian."""
    is_open = isinstance(effect, LocalFlow) and not effect.keeps_charge
    if isinstance(effect, Pace):
        return math.isclose(effect.at(0.0), 1)
    is_open |= isinstance(effect, Disperse)
    return is_open or isinstance(effect, (DispersionValues, Gauge, *_TURNS, AtStart))


def _as_batch(u: Array) -> Array:
    """Of a real vector, or of one with a real and an imaginary column."""
    return StateLayout.from_complex(u[:, None]) if u.ndim == 1 else u[..., None].copy()
