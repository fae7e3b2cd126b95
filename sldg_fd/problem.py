"""The checked description of an equation on a mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .errors import warn_accuracy
from .mesh import spaces
from .mesh.expressions import Watch, is_uniform, real_scalar, terminals, value_of
from .mesh.geometry import check_mesh
from .mesh.quadrature import Quadrature
from .mesh.walls import resolve_boundary
from .noise import Noise
from .support.arguments import real_array, real_number, whole_number
from .support.firedrake_types import Mesh

# Powers of the inverse plastic number have no integer relation, so no facet of a lattice mesh
# is parallel to this direction.
_DEFAULT_DIRECTION = (1.0, 0.7548776662466927, 0.5698402909980532)


class Problem:
    """``i du - (Δu + Q u + λ|u|²u) dt = u ∘ dW`` with ``u(0) = initial``, discretised by LDG.

    Args:
        mesh: intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: the polynomial degree k, from 0.
        initial: a (real, imaginary) pair, or one real value; UFL, Function or number.
        potential: Q, real. The physicist's potential is -Q.
        noise: a ``ModalNoise``, ``FourierNoise`` or ``CorrelatedNoise``.
        boundary: "dirichlet", "neumann", or a dict of those by boundary marker.
        nonlinearity: λ, a number or a Constant. λ > 0 focuses.
        time: the Constant that stands for time in the potential. Steppers set it.
        flux_direction: the fluxes of u come from the upwind side of this vector.
        quadrature_degree: of all cell integrals; 2k + 2 by default, and 4k or more if cubic.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        initial: Any,
        potential: Any = None,
        noise: Noise | None = None,
        *,
        boundary: str | Mapping[Any, str] | None = None,
        nonlinearity: Any = 0.0,
        time: Any = None,
        flux_direction: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        self.degree = whole_number("degree", degree)
        check_mesh(mesh)
        self.mesh = mesh
        self.dimension = spaces.dimension(mesh)
        self.dirichlet_markers = resolve_boundary(mesh, boundary)
        self.has_walls = boundary is not None
        self.flux_direction = _unit_direction(flux_direction, self.dimension)
        self.initial = _initial_pair(initial, mesh)
        self.potential = None if potential is None else real_scalar("potential", potential, mesh)
        self.nonlinearity = _nonlinearity(nonlinearity)
        if noise is not None and not isinstance(noise, Noise):
            raise TypeError(
                f"noise must be a noise object, not {type(noise).__name__}; "
                "wrap a list of modes as ModalNoise([...])."
            )
        self.noise = noise
        self.time = fd.Constant(0.0) if time is None else self._checked_time(time)
        self._time_value = self.time.dat.data  # steps write here, at a fraction of assign's cost

        least = 2 * self.degree + 2
        if quadrature_degree is None:
            quadrature_degree = least if self.nonlinearity is None else max(least, 4 * self.degree)
        self.quadrature = Quadrature(
            mesh, whole_number("quadrature_degree", quadrature_degree, least)
        )
        self.space = spaces.dg_space(mesh, self.degree)
        #: Stand-ins for the solution, from which users write observables in UFL.
        self.real = fd.Function(self.space, name="real")
        self.imag = fd.Function(self.space, name="imag")

        self.evaluate_initial = self.quadrature.evaluator("initial", self.initial)
        self.evaluate_initial()
        if self.potential is not None:
            self.evaluate_potential = self.quadrature.evaluator("potential", [self.potential])
            self.evaluate_potential()
        if noise is not None:
            noise.check(self.quadrature, self.degree)
        if self.degree == 0 and self.dimension > 1 and spaces.is_simplex(mesh):
            warn_accuracy(
                "With degree 0 on triangles or tetrahedra the LDG gradient is inconsistent: the "
                "solution does not converge as the mesh is refined. Use degree 1 or more."
            )
        self.mesh_watch = Watch([mesh.coordinates])
        #: What later layers derive from this problem once and share, such as its matrices.
        self.cache: dict[str, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if "cache" in self.__dict__:
            raise AttributeError(
                f"A Problem cannot be changed, so setting {name} would be ignored. Build a new "
                "Problem, or assign to a Constant or Function inside its data."
            )
        super().__setattr__(name, value)

    @property
    def modes(self) -> int:
        """The number of normal draws in one step."""
        return 0 if self.noise is None else self.noise.count

    @property
    def is_time_dependent(self) -> bool:
        return self.potential is not None and self._holds(self.potential, self.time)

    @staticmethod
    def _holds(expression: Any, time: Any) -> bool:
        return any(t is time for t in terminals([expression], type(time)))

    def _checked_time(self, time: Any) -> Any:
        if not is_uniform(time):
            raise TypeError("time must be the scalar Constant that the potential is written in.")
        if float(time) != getattr(time, "_set_by_sldg_fd", 0.0) and float(time) != 0.0:
            raise ValueError(
                f"time holds {float(time)}, but runs start at 0. Start from Constant(0.0), and "
                "write t + t0 in the potential to shift it."
            )
        if self.noise is not None and any(self._holds(e, time) for e in self.noise.inputs):
            raise ValueError("The noise modes depend on time; only the potential may.")
        return time

    def set_time(self, t: float) -> None:
        self._time_value[...] = t
        # Kept on the Constant, since several problems may share it.
        self.time._set_by_sldg_fd = t

    def time_was_moved(self, t: float) -> bool:
        """Whether the user set the time Constant, to a value other than ``t``."""
        now = value_of(self.time)
        ours = getattr(self.time, "_set_by_sldg_fd", 0.0)
        return now != ours and abs(now - t) > 1e-9 * abs(t)


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an sldg_fd.Problem, not {type(problem).__name__}.")
    return problem


def _initial_pair(initial: Any, mesh: Mesh) -> tuple[Any, Any]:
    parts = initial if isinstance(initial, (tuple, list)) else (initial, 0.0)
    if len(parts) != 2:
        raise ValueError(
            f"initial has {len(parts)} parts; give a (real, imaginary) pair or one real value."
        )
    return real_scalar("initial", parts[0], mesh), real_scalar("initial", parts[1], mesh)


def _nonlinearity(value: Any) -> Any:
    """λ as a Constant, or None for the linear equation."""
    if is_uniform(value):
        real_number("nonlinearity", float(value))
        return value
    if value is None or real_number("nonlinearity", value) == 0:
        return None
    return fd.Constant(float(value))


def _unit_direction(direction: Any, dimension: int) -> tuple[float, ...]:
    if direction is None:
        direction = _DEFAULT_DIRECTION[:dimension]
    vector = np.atleast_1d(real_array("flux_direction", direction))
    if vector.shape != (dimension,) or not vector.any():
        raise ValueError(
            f"flux_direction must be a nonzero vector of length {dimension}, but is {direction}."
        )
    return tuple((vector / np.linalg.norm(vector)).tolist())
