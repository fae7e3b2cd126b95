"""The one object that owns what is derived from a problem."""

from collections.abc import Callable, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc

from ..cells.basis import CellBasis
from ..cells.box_basis import BoxBasis, BoxKernels
from ..cells.kernels import CellKernels
from ..equation.problem import Problem
from ..expressions.data import Tracked, Watch
from ..flows.base import DispersionValues, Gauge
from ..flows.turns import DensityTurn, StillTurn
from ..mesh.box import NotABox
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import Diffusion, Dispersion, LongRange
from .axes import MOST_DIAGONALISED, AxisKinetic
from .coefficients import Coefficients
from .kinetic import Kinetic
from .noise_scales import NoiseScales
from .operators import KineticOperators
from .trace_basis import TraceBasis


class Discretisation:
    """A problem's basis, kinetic operator and coefficients, which ``discretise`` shares.

    It does not refer to its problem, so it goes when that goes.
    """

    def __init__(self, problem: Problem) -> None:
        self.coefficients = Coefficients(problem.terms, problem.quadrature, problem.clock)
        self.hard_walls = problem.hard_walls
        dispersions = [t for t, e in self.coefficients.pairs if isinstance(e, DispersionValues)]
        if dispersions != [term for term in problem.terms if isinstance(term, Dispersion)]:
            raise ValueError(
                f"{dispersions[-1].keyword} gives a dispersion, but the forms take only one; add "
                "it to Problem's dispersion."
            )
        dispersion, gauge, still = (
            getattr(self.coefficients.latest.the(kind), "values", None)
            for kind in (DispersionValues, Gauge, StillTurn)
        )
        if problem.box is None:
            basis = CellBasis(problem.space, problem.quadrature)
            self.kinetic = Kinetic(problem, basis, dispersion, gauge)
        else:
            basis = BoxBasis(problem.space, problem.quadrature)
            walls = None if self.hard_walls is None else still
            self.kinetic = AxisKinetic(problem, basis, dispersion, gauge, walls)
            self._check_for_axes(problem, self.kinetic)
        self.basis = self.kinetic.basis
        evaluate = problem.quadrature.evaluator("initial", problem.initial)
        #: Gives the present initial value at the quadrature points: (points, 2).
        self.initial_values: Callable[[], Array] = Tracked(
            problem.initial, evaluate, problem.mesh.comm
        )
        self._dispersion = Watch(e for e in (problem.dispersion, problem.gauge) if e is not None)
        self._noise_scales: tuple[object, NoiseScales] | None = None

    def _check_for_axes(self, problem: Problem, kinetic: AxisKinetic) -> None:
        for term, effect in self.coefficients.pairs:
            if kinetic.is_long and (effect.needs_axes or isinstance(term, LongRange)):
                raise NotABox(
                    f"its term {term.keyword} takes at most {MOST_DIAGONALISED} nodes on an axis"
                )
            if effect.needs_axes and kinetic.gauge is not None:
                raise NotABox(
                    f"its term {term.keyword} cannot go with a vector potential or a rotation"
                )
            if isinstance(term, Diffusion) and not term.is_uniform:
                raise NotABox("the diffusion varies with position")

    @property
    def parts(self) -> Sequence["Discretisation"]:
        return (self,)

    def suits(self, problem: Problem) -> bool:
        """Whether it is still that of its problem."""
        return not self.is_stale and self.hard_walls is problem.hard_walls

    def to_nodes(self, u: Array) -> Array:
        """Nodal values. A system's have the parts of all its components on the second axis."""
        return self.basis.to_nodes(u)

    def from_nodes(self, values: Array) -> Array:
        return self.basis.from_nodes(values)

    @property
    def is_stale(self) -> bool:
        """Whether the user has changed the dispersion or the gauge, which the matrices hold."""
        return bool(self._dispersion) and anywhere(self.basis.comm, self._dispersion.changed())

    def kernels(self, lanes: int) -> CellKernels:
        kind = BoxKernels if isinstance(self.basis, BoxBasis) else CellKernels
        (kernels := kind(self.basis, lanes, len(self.parts))).operators = KineticOperators(
            self.kinetic
        )
        return kernels

    def initial_state(self) -> Array:
        """The L² projection of the initial value: (unknowns, 2)."""
        return self.basis.project(self.initial_values())

    @cached_property
    def trace_basis(self) -> TraceBasis:
        with PETSc.Log.Event("SLDGAssemble"):
            return TraceBasis(self.kinetic)

    def noise_scales(self) -> NoiseScales | None:
        """Of the noises that multiply u."""
        flows = (flow for flow in self.coefficients.latest.flows if flow.family == "scaling")
        if not (given := {driver: modes for f in flows for driver, modes in f.noises.items()}):
            return None
        if self._noise_scales is None or self._noise_scales[0] != given:
            noises, basis = given, self.basis
            if isinstance(basis, BoxBasis) and basis.is_pointwise:  # its nodes hold any values
                basis = basis.with_more_points()
                noises = {driver: driver.modes.synthesis(basis.quadrature) for driver in noises}
            self._noise_scales = given, NoiseScales.of(noises, basis)
        return self._noise_scales[1]


class SystemDiscretisation(Discretisation):
    """Its coefficients are those of the system's own terms.

    Its kinetic operator is that of the first component that moves, which sets the system's sign.
    """

    def __init__(self, system: Problem) -> None:
        self._parts = [discretise(part) for part in system.parts]
        self.coefficients = Coefficients(system.terms, system.quadrature, system.clock)
        self.kinetic = max((part.kinetic for part in self._parts), key=lambda each: each.moves)
        self.basis = self.kinetic.basis

    @property
    def parts(self) -> Sequence[Discretisation]:
        return self._parts

    def suits(self, problem: Problem) -> bool:
        return all(ours is discretise(part) for ours, part in zip(self._parts, problem.parts))

    def to_nodes(self, u: Array) -> Array:
        return self.basis.to_nodes(np.concatenate(np.split(u, len(self._parts)), axis=1))

    def from_nodes(self, values: Array) -> Array:
        return np.concatenate(np.split(self.basis.from_nodes(values), len(self._parts), axis=1))

    @property
    def is_stale(self) -> bool:
        return any(part.is_stale for part in self._parts)

    def initial_state(self) -> Array:
        return np.concatenate([part.initial_state() for part in self._parts])


_SHARED: WeakKeyDictionary[Problem, Discretisation] = WeakKeyDictionary()


def discretise(problem: Problem) -> Discretisation:
    problem.quadrature.check_mesh_unmoved()
    if problem not in _SHARED or not _SHARED[problem].suits(problem):
        _SHARED[problem] = (SystemDiscretisation if problem.names else Discretisation)(problem)
    return _SHARED[problem]


def is_assembled(problem: Problem) -> bool:
    return problem in _SHARED and _SHARED[problem].kinetic.is_assembled


def is_nonlinear(problem: Problem) -> bool:
    """With its present data. A component counts as such if its system's terms are."""
    for part in problem.parts:
        coefficients = discretise(part).coefficients
        turn = coefficients().the(DensityTurn)
        if turn is not None and (turn.slope != 0 or coefficients.is_driven(DensityTurn)):
            return True
        if not all(term.is_linear for term in part.shared_terms):
            return True
    return False
