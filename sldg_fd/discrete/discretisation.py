"""The one object that owns what is derived from a problem."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc

from ..cells.basis import CellBasis
from ..cells.effects import DispersionValues
from ..cells.flows import Turn
from ..expressions.data import Tracked, Watch
from ..mesh import spaces
from ..problem import Problem
from ..support.firedrake_types import Space
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import Dispersion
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
        self.basis = CellBasis(problem.space, problem.quadrature)
        dispersions = [t for t, e in self.coefficients.pairs if isinstance(e, DispersionValues)]
        if dispersions != [term for term in problem.terms if isinstance(term, Dispersion)]:
            raise ValueError(
                f"{dispersions[-1].keyword} gives a dispersion, but the forms take only one; add "
                "it to Problem's dispersion."
            )
        dispersion = self.coefficients.latest.the(DispersionValues)
        self.kinetic = Kinetic(problem, self.basis, dispersion.values if dispersion else None)
        self.hard_walls = problem.hard_walls
        evaluate = problem.quadrature.evaluator("initial", problem.initial)
        #: Gives the present initial value at the quadrature points: (points, 2).
        self.initial_values: Callable[[], Array] = Tracked(
            problem.initial, evaluate, problem.mesh.comm
        )
        self._dispersion = Watch([] if problem.dispersion is None else [problem.dispersion])
        self._space, self._degree = problem.space, problem.degree
        self._noise_scales: tuple[object, NoiseScales] | None = None

    @property
    def is_stale(self) -> bool:
        """Whether the user has changed the dispersion, which the matrices hold."""
        return bool(self._dispersion) and anywhere(self.basis.comm, self._dispersion.changed())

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
            self._noise_scales = turn.noises, NoiseScales.of(turn.noises, self.basis)
        return self._noise_scales[1]

    @cached_property
    def density_space(self) -> Space:
        """The space that holds |u|² exactly."""
        return spaces.dg_space(self._space.mesh(), 2 * self._degree)

    @cached_property
    def _density_table(self) -> Array:
        return spaces.tabulate(self._space, spaces.reference_nodes(self.density_space))

    def nodal_density(self, values: Array) -> Array:
        """|u|² at the nodes of ``density_space``, from nodal values (nodes, 2, samples)."""
        table, count = self._density_table, values.shape[-1]
        cells = values.reshape(-1, table.shape[1], 2, count)
        density = (table @ cells[:, :, 0]) ** 2 + (table @ cells[:, :, 1]) ** 2
        return np.asarray(density).reshape(-1, count)


_SHARED: WeakKeyDictionary[Problem, Discretisation] = WeakKeyDictionary()


def discretise(problem: Problem) -> Discretisation:
    problem.quadrature.check_mesh_unmoved()
    known = _SHARED.get(problem)
    if known is None or known.is_stale or known.hard_walls is not problem.hard_walls:
        _SHARED[problem] = Discretisation(problem)
    return _SHARED[problem]


def is_assembled(problem: Problem) -> bool:
    return problem in _SHARED and _SHARED[problem].kinetic.is_assembled
