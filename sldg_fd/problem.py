"""The checked description of an equation on a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .errors import warn_accuracy
from .mesh import spaces
from .mesh.expressions import real_scalar, stand_in
from .mesh.fluxes import opposed_inflows
from .mesh.geometry import check_mesh
from .mesh.quadrature import Quadrature
from .mesh.walls import resolve_boundary
from .noise import Noise
from .support.arguments import real_array, whole_number
from .support.firedrake_types import Constant, Data, Mesh, Pair
from .terms import TERMS, Cubic, Potential, Setting, Term
from .terms.clock import Clock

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
        boundary: "dirichlet", "neumann", or a dict of those by marker and by "otherwise".
        nonlinearity: λ, a number or a Constant. λ > 0 focuses.
        time: the Constant that stands for time in the potential. Steppers set it.
        flux_direction: the fluxes of u come from the upwind side of this vector.
        quadrature_degree: of all cell integrals; 2k + 2 by default, and 4k or more if cubic.
        terms: any further term in ``terms.TERMS``, by its keyword.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        initial: Data | Sequence[Data],
        potential: Data | None = None,
        noise: Noise | None = None,
        *,
        boundary: str | Mapping[int | str, str] | None = None,
        nonlinearity: Constant | float | None = 0.0,
        time: Constant | None = None,
        flux_direction: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        **terms: object,
    ) -> None:
        self.degree = whole_number("degree", degree)
        check_mesh(mesh)
        self.mesh = mesh
        self.dimension = spaces.dimension(mesh)
        self.walls = resolve_boundary(mesh, boundary)
        self.has_walls = boundary is not None
        self.flux_direction = _unit_direction(flux_direction, self.dimension)
        self.initial = _initial_pair(initial, mesh)
        self.clock = Clock(time)
        self.time = self.clock.constant
        terms |= {"potential": potential, "noise": noise, "nonlinearity": nonlinearity}
        self.terms = _checked_terms(terms, Setting(mesh, self.clock))
        self.potential = next((t.expression for t in self.terms if isinstance(t, Potential)), None)
        self.nonlinearity = next((t.strength for t in self.terms if isinstance(t, Cubic)), None)
        self.noise = noise
        #: The number of Brownian motions.
        self.modes = sum(term.modes for term in self.terms)

        least = 2 * self.degree + 2
        if quadrature_degree is None:
            quadrature_degree = max(
                [least, *(t.quadrature_degree(self.degree) for t in self.terms)]
            )
        self.quadrature = Quadrature(
            mesh, whole_number("quadrature_degree", quadrature_degree, least)
        )
        #: 1 on the facets that need the jump penalty, or None if none does.
        self.penalised_facets = opposed_inflows(
            mesh, self.flux_direction, self.walls, self.quadrature.degree
        )
        self.space = spaces.dg_space(mesh, self.degree)
        #: Stand-ins for the solution, from which users write observables in UFL.
        self.real = stand_in(self.space, "real")
        self.imag = stand_in(self.space, "imag")

        self.quadrature.evaluate("initial", self.initial)
        for term in self.terms:
            term.check_on(self.quadrature, self.degree)
        if self.degree == 0 and self.dimension > 1 and spaces.is_simplex(mesh):
            warn_accuracy(
                "With degree 0 on triangles or tetrahedra the LDG gradient is inconsistent: the "
                "solution does not converge as the mesh is refined. Use degree 1 or more."
            )
        self._complete = True

    def __setattr__(self, name: str, value: object) -> None:
        if "_complete" in self.__dict__:
            raise AttributeError(
                f"A Problem cannot be changed, so setting {name} would be ignored. Build a new "
                "Problem, or assign to a Constant or Function inside its data."
            )
        super().__setattr__(name, value)

    def set_time(self, t: float) -> None:
        """Set the Constant ``time``, as a scheme of one's own must before it evaluates a form."""
        self.clock.set(t)


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an sldg_fd.Problem, not {type(problem).__name__}.")
    return problem


def _initial_pair(initial: Data | Sequence[Data], mesh: Mesh) -> Pair:
    parts = initial if isinstance(initial, (tuple, list)) else (initial, 0.0)
    if len(parts) != 2:
        raise ValueError(
            f"initial has {len(parts)} parts; give a (real, imaginary) pair or one real value."
        )
    return real_scalar("initial", parts[0], mesh), real_scalar("initial", parts[1], mesh)


def _checked_terms(given: Mapping[str, object], setting: Setting) -> tuple[Term, ...]:
    known = [kind.keyword for kind in TERMS]
    if unknown := [keyword for keyword in given if keyword not in known]:
        raise TypeError(
            f"Problem got an unexpected keyword argument {unknown[0]!r}; its terms are {known}."
        )
    terms = (kind.checked(given.get(kind.keyword), setting) for kind in TERMS)
    return tuple(term for term in terms if term is not None)


def _unit_direction(direction: ArrayLike | None, dimension: int) -> tuple[float, ...]:
    if direction is None:
        direction = _DEFAULT_DIRECTION[:dimension]
    vector = np.atleast_1d(real_array("flux_direction", direction))
    if vector.shape != (dimension,) or not vector.any():
        raise ValueError(
            f"flux_direction must be a nonzero vector of length {dimension}, but is {direction!r}."
        )
    return tuple((vector / np.linalg.norm(vector)).tolist())
