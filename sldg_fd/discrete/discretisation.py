"""The one object that owns what is derived from a problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc

from ..expressions.data import Tracked, Watch
from ..mesh import spaces
from ..noise.base import Synthesis
from ..problem import Problem
from ..support.firedrake_types import Space
from ..support.parallel import anywhere, free_garbage
from ..support.types import Array
from .coefficients import Coefficients
from .noise_scales import NoiseScales
from .operators import Operators
from .trace_basis import TraceBasis


class Discretisation:
    """A problem's matrices and coefficients. Get it from ``discretise``, which shares it.

    It does not refer to its problem, so it goes when that goes.
    """

    def __init__(self, problem: Problem) -> None:
        self.coefficients = Coefficients(problem.terms, problem.quadrature)
        with PETSc.Log.Event("SLDGAssemble"):
            self.operators = Operators(problem, self.coefficients().dispersion)
            free_garbage(problem.mesh.comm)
        evaluate = problem.quadrature.evaluator("initial", problem.initial)
        #: Gives the present initial value at the quadrature points: (points, 2).
        self.initial_values: Callable[[], Array] = Tracked(
            problem.initial, evaluate, problem.mesh.comm
        )
        self._dispersion = Watch([] if problem.dispersion is None else [problem.dispersion])
        self._space, self._degree = problem.space, problem.degree
        self._quadrature, self._modes = problem.quadrature, problem.modes
        self._noise_scales: tuple[Synthesis, NoiseScales] | None = None

    @property
    def is_stale(self) -> bool:
        """Whether the user has changed the dispersion, which the matrices hold."""
        return bool(self._dispersion) and anywhere(self.operators.comm, self._dispersion.changed())

    def initial_state(self) -> Array:
        """The L² projection of the initial value: (unknowns, 2)."""
        return self.operators.project(self.initial_values())

    @cached_property
    def trace_basis(self) -> TraceBasis:
        with PETSc.Log.Event("SLDGAssemble"):
            return TraceBasis(self.operators)

    def noise_scales(self) -> NoiseScales | None:
        if (noise := self.coefficients.latest.noise) is None:
            return None
        if self._noise_scales is None or self._noise_scales[0] is not noise:
            scales = NoiseScales.of(noise, self._modes, self._quadrature, self.operators)
            self._noise_scales = noise, scales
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
    if known is None or known.is_stale or known.operators.hard_walls is not problem.hard_walls:
        _SHARED[problem] = Discretisation(problem)
    return _SHARED[problem]


def is_discretised(problem: Problem) -> bool:
    return problem in _SHARED
