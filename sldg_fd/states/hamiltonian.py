"""The Hamiltonian that defines the stationary states."""

import math

import firedrake as fd
import numpy as np
import ufl

from ..errors import ResolutionWarning, warn_accuracy
from ..expressions.data import computed
from ..flows.base import AtStart, DispersionFactor, DispersionValues, Effect, Gauge, LocalFlow
from ..flows.cutoff import Cutoff
from ..flows.turns import DensityTurn, StillTurn, Turn
from ..mesh.features import QUADRATURE_REMEDY, missed_share, warn_of_features
from ..monitor.fields import fields_of_terms
from ..monitor.figures import top_share_limit
from ..monitor.quadrature_error import QuadratureError
from ..schemes.memory import widest_batch
from ..space import DiscreteComponent
from ..support.firedrake_types import Function
from ..support.libraries import refuse_while_taping
from ..support.parallel import largest, total
from ..support.types import Array
from ..terms.dispersion_noise import Disperse

#: A wall inside a cell counts as this much higher than the rest of the cell, at most. That is as
#: good as infinite, and more would drown the rest in round-off.
_HIGHEST_IN_A_CELL = 1e6
_MISJUDGED_ENERGY = 0.02
_TURNS = StillTurn, Turn, DensityTurn


class Hamiltonian:
    """H = -∇·(|a|∇) + V + g(|u|²) of one component, with the data of time 0.

    A wave has a column of coefficients for its real part, and one for any imaginary part.
    """

    def __init__(self, discrete: DiscreteComponent, *, linear: bool) -> None:
        refuse_while_taping("the search for stationary states")
        self.equation = equation = discrete.equation
        if not equation.moves:
            raise ValueError(
                "The search for stationary states needs a dispersion in every component, since "
                "nothing else keeps one smooth. Give it a small one."
            )
        widest_batch(discrete)  # which refuses a matrix beyond the indices
        discrete.coefficients.refuse_all_but(
            _is_known, "The search for stationary states", "Build a problem without it."
        )
        self.basis, self.space, self.comm = discrete.basis, discrete.space, equation.mesh.comm
        self._sign = self.space.sign
        with equation.clock.at(0.0):
            values, self.initial = discrete.coefficients(), discrete.initial_values()
        if not equation.has_initial:
            self.initial = self.initial + np.array([1.0, 0.0])
        self._turn = turn = None if linear else values.the(DensityTurn)
        self.is_linear, self._kernels = turn is None, self.space.kernels(1)
        varies = turn and (turn.law.fields is not None or (turn.responses and equation.has_walls))
        in_space = [
            equation.dispersion,
            equation.gauge,
            *(f for t in equation.shared_terms for f in t.fields()),
        ]
        self.varies_beside_the_potential = bool(varies) or any(
            ufl.domain.extract_domains(each) for each in in_space if each is not None
        )
        potential = values.potential
        potential = 0 * self.basis.weights if potential is None else -self._sign * potential
        by_cell = potential.reshape(self.basis.cells, self.basis.points)
        self.bottom = -largest(self.comm, -potential)
        above = by_cell.min(axis=1) - self.bottom + self.space.cell_stiffness
        by_cell = np.minimum(by_cell, self.bottom + _HIGHEST_IN_A_CELL * above[:, None])
        self.potential, self._cell_tops = by_cell.ravel(), by_cell.max(axis=1)
        self._quadrature_error = QuadratureError(self.space, self._kernels)
        self.least_scale = self.space.least_energy
        felt = [
            "dispersion",
            "vector_potential",
            *["nonlinearity", "coupling", "interaction"] * (not linear),
        ]
        self._unchecked = {n: f for n, f in fields_of_terms(equation).items() if n in felt}

    def dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, np.vdot(a, b)))

    def integrate(self, values: Array) -> float:
        return self.dot(self.basis.weights, values)

    def density(self, u: Array) -> Array:
        """|u|² at the quadrature points."""
        return np.asarray(np.square(self.basis.at_points(u)).sum(axis=1))

    def kinetic_times(self, u: Array) -> Array:
        return self.space.times(u[:, 0])[:, None] if u.shape[1] == 1 else self.space.whole_times(u)

    def scale(self, u: Array) -> float:
        """The kinetic and the nonlinear energy of a unit of charge, beside which errors count."""
        density = self.density(u)
        energies = self.dot(u, self.kinetic_times(u)) + self.integrate(
            np.abs(self.interaction(density)) * density
        )
        return energies / self.dot(u, u) + self.least_scale

    def roundoff(self, u: Array) -> float:
        """About the norm of the round-off in Hu."""
        sizes = self.space.cell_stiffness + np.abs(self._cell_tops)
        terms = np.repeat(sizes, self.basis.block)[:, None] * u
        return 3e-15 * math.sqrt(self.dot(terms, terms))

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

    def outside_walls(self, u: Array) -> Array:
        """Without its parts in the cells where the potential is beyond any kinetic energy."""
        reach = 10 * self.space.cell_stiffness + self.least_scale
        shares = reach / np.maximum(self._cell_tops - self.bottom, reach)
        shares /= largest(self.comm, shares)
        return np.asarray(np.repeat(shares**2, self.basis.block)[:, None] * u)

    def top_degree_share(self, u: Array) -> float:
        if not self.equation.degree:
            return 0.0
        batch = _as_batch(u)
        *_, charge, top = total(self.comm, self._kernels.step_readings(batch, batch, 1.0, 0.0))
        return float(top[0] / charge[0])

    def excess_in_top_degree(self, u: Array) -> float:
        """That share, over the monitor's limit for it."""
        return self.top_degree_share(u) / top_share_limit(self.equation.degree)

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
        equation, density = self.equation, self.density(u)
        with equation.clock.at(0.0):
            for name, fields in self._unchecked.items():
                share = missed_share(equation.quadrature, equation.function_space, fields, density)
                if warn_of_features(f"the field in {name}=", share):
                    return True
        self._unchecked = {}  # of many eigenstates, the first will do
        return False

    def _misjudged_energy(self, u: Array) -> float:
        with self.equation.clock.at(0.0):
            parts = self._quadrature_error, self._quadrature_error.of_the_rest
            errors = [e for part in parts if (e := part(_as_batch(u), 0.0)) is not None]
        if not errors:
            return 0.0
        shift = float(total(self.comm, sum(errors))[0]) / self.dot(u, u)
        return abs(shift) / self.scale(u)

    def fields(self, u: Array) -> tuple[Function, Function]:
        real, imag = (
            computed(fd.Function(self.equation.function_space, name=n)) for n in ("real", "imag")
        )
        self.basis.write(_as_batch(u)[..., 0], real, imag)
        return real, imag


def _is_known(effect: Effect) -> bool:
    """Noises, loss and gain have no part in the Hamiltonian."""
    is_open = isinstance(effect, LocalFlow) and not effect.keeps_charge
    if isinstance(effect, DispersionFactor):
        return math.isclose(effect.at(0.0), 1)
    is_open |= isinstance(effect, Disperse)
    return is_open or isinstance(effect, (DispersionValues, Gauge, *_TURNS, AtStart, Cutoff))


def _as_batch(u: Array) -> Array:
    return np.pad(u, ((0, 0), (0, 2 - u.shape[1])))[..., None].copy()
