"""The one object that owns what is derived from a problem."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

from firedrake.petsc import PETSc

from ..cells.basis import CellBasis
from ..cells.box_basis import BoxBasis, BoxKernels
from ..cells.effects import DispersionValues, Gauge
from ..cells.flows import StillTurn, Turn
from ..cells.kernels import CellKernels
from ..expressions.data import Tracked, Watch
from ..mesh.quadrature import Quadrature
from ..problem import Problem
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import Dispersion
from .axes import AxisKinetic
from .coefficients import Coefficients
from .kinetic import Kinetic
from .noise_scales import NoiseScales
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
        self.basis = self.kinetic.basis
        evaluate = problem.quadrature.evaluator("initial", problem.initial)
        #: Gives the present initial value at the quadrature points: (points, 2).
        self.initial_values: Callable[[], Array] = Tracked(
            problem.initial, evaluate, problem.mesh.comm
        )
        self._dispersion = Watch(e for e in (problem.dispersion, problem.gauge) if e is not None)
        self._noise_scales: tuple[object, NoiseScales] | None = None

    @property
    def is_stale(self) -> bool:
        """Whether the user has changed the dispersion or the gauge, which the matrices hold."""
        return bool(self._dispersion) and anywhere(self.basis.comm, self._dispersion.changed())

    def kernels(self, lanes: int) -> CellKernels:
        kind = BoxKernels if isinstance(self.basis, BoxBasis) else CellKernels
        (kernels := kind(self.basis, lanes)).laplacian = self.kinetic
        return kernels

    def initial_state(self) -> Array:
        """The L² projection of the initial value: (unknowns, 2)."""
        return self.basis.project(self.initial_values())

    @cached_property
    def trace_basis(self) -> TraceBasis:
        with PETSc.Log.Event("SLDGAssemble"):
            return TraceBasis(self.kinetic)

    def noise_scales(self) -> NoiseScales | None:
        """Of the noises that turn the phase."""
        if (turn := self.coefficients.latest.the(Turn)) is None or not turn.noises:
            return None
        if self._noise_scales is None or self._noise_scales[0] != turn.noises:
            noises, basis = turn.noises, self.basis
            if isinstance(basis, BoxBasis) and basis.is_pointwise:  # its nodes hold any values
                rule = Quadrature(basis.space.mesh(), basis.quadrature.degree + 1)
                noises = {driver: driver.modes.synthesis(rule) for driver in noises}
                basis = BoxBasis(basis.space, rule)
            self._noise_scales = turn.noises, NoiseScales.of(noises, basis)
        return self._noise_scales[1]


_SHARED: WeakKeyDictionary[Problem, Discretisation] = WeakKeyDictionary()


def discretise(problem: Problem) -> Discretisation:
    problem.quadrature.check_mesh_unmoved()
    known = _SHARED.get(problem)
    if known is None or known.is_stale or known.hard_walls is not problem.hard_walls:
        _SHARED[problem] = Discretisation(problem)
    return _SHARED[problem]


def is_assembled(problem: Problem) -> bool:
    return problem in _SHARED and _SHARED[problem].kinetic.is_assembled
