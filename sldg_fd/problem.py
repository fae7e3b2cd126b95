"""The checked description of an equation on a mesh."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import warn_accuracy
from .mesh import spaces
from .mesh.complex_data import ComplexData, complex_pair
from .mesh.expressions import stand_in
from .mesh.fluxes import opposed_inflows
from .mesh.geometry import check_mesh, has_parallel_facets
from .mesh.quadrature import Quadrature
from .mesh.walls import resolve_boundary
from .noise import Noise
from .support.arguments import real_array, whole_number
from .support.firedrake_types import Constant, Data, Expr, Mesh
from .terms import (
    TERMS,
    Cubic,
    Damping,
    Dispersion,
    Forcing,
    InitialNoise,
    MultiplicativeNoise,
    Nonlinearity,
    Potential,
    Setting,
    Term,
)
from .terms.clock import Clock

T = TypeVar("T", bound=Term)

# Powers of the inverse plastic number have no integer relation, so no facet of a lattice mesh
# is parallel to this direction.
_DEFAULT_DIRECTION = (1.0, 0.7548776662466927, 0.5698402909980532)


class Problem:
    """An equation and its initial value, discretised by LDG:

        du = -i (∇·(a∇u) + Q u + f(|u|²) u) dt - γ u dt - i u ∘ dW + dV

    With the defaults, that is the paper's ``i du - (Δu + Q u) dt = u ∘ dW``.

    Args:
        mesh: intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: the polynomial degree k, from 0.
        initial: a number or UFL, real or complex; a (real, imaginary) pair; a NumPy function of
            the coordinates; or a state, as from ``ground_state``.
        potential: Q, real. With a > 0 the physicist's potential is -Q, and with a < 0 it is Q.
        noise: W, as a ``ModalNoise``, ``FourierNoise``, ``CorrelatedNoise`` or ``WhiteNoise``.
        boundary: "dirichlet", "neumann", or a dict of those by marker and by "otherwise".
        nonlinearity: f, as a function from the density to UFL; or λ in f = λ|u|², as a number,
            a Constant or a field. It focuses where it grows with the sign of a.
        dispersion: a, of one sign: a number, a scalar field or a constant symmetric matrix.
        damping: γ, real: a number, a field or a function of the density. It is gain if negative.
        forcing: a noise whose modes h make V = Σ h (B + iB')/√2.
        initial_noise: a noise whose modes h add Σ h (ξ + iξ')/√2 to each sample's initial value.
        time: the Constant that stands for time in Q, f or γ. Steppers set it.
        flux_direction: the fluxes of u come from the upwind side of this vector.
        quadrature_degree: of all cell integrals; 2k + 2 by default, and 4k or more if nonlinear.
        terms: any further term in ``terms.TERMS``, by its keyword.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        initial: ComplexData,
        potential: Data | None = None,
        noise: Noise | None = None,
        *,
        boundary: str | Mapping[int | str, str] | None = None,
        nonlinearity: Data | Callable[[Expr], Data] | None = 0.0,
        dispersion: Data | ArrayLike = 1.0,
        damping: Data | Callable[[Expr], Data] | None = None,
        forcing: Noise | None = None,
        initial_noise: Noise | None = None,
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
        self.clock = Clock(time)
        self.time = self.clock.constant
        terms |= {"potential": potential, "noise": noise, "nonlinearity": nonlinearity}
        terms |= {"dispersion": dispersion, "damping": damping}
        terms |= {"forcing": forcing, "initial_noise": initial_noise}
        self.terms = _checked_terms(terms, Setting(mesh, self.degree, self.clock))
        # The checked data of each term, or None without it.
        self.potential: Expr | None = self._of(Potential, "expression")
        self.dispersion: Expr | None = self._of(Dispersion, "expression")
        self.damping: Expr | None = self._of(Damping, "rate")
        self.nonlinearity: Expr | None = self._of(Nonlinearity, "function") or self._of(
            Cubic, "strength"
        )
        self.noise: Noise | None = self._of(MultiplicativeNoise, "noise")
        self.forcing: Noise | None = self._of(Forcing, "noise")
        self.initial_noise: Noise | None = self._of(InitialNoise, "noise")
        #: The number of Brownian motions in W.
        self.modes = sum(term.modes for term in self.terms)
        #: Whether its samples differ.
        self.is_random = bool(self.modes or self.forcing or self.initial_noise)

        least = 2 * self.degree + 2
        if quadrature_degree is None:
            quadrature_degree = max(
                [least, *(t.quadrature_degree(self.degree) for t in self.terms)]
            )
        self.quadrature = Quadrature(
            mesh, whole_number("quadrature_degree", quadrature_degree, least)
        )
        #: Whether every cell is an affine image of the reference cell.
        self.is_affine = has_parallel_facets(mesh)
        #: 1 on the facets that need the jump penalty, or None if none does.
        self.penalised_facets = None
        if not (self.is_affine or spaces.is_simplex(mesh)):
            self.penalised_facets = opposed_inflows(
                mesh, self.flux_direction, self.walls, self.quadrature.degree
            )
        self.space = spaces.dg_space(mesh, self.degree)
        #: Stand-ins for the solution, from which users write observables in UFL.
        self.real = stand_in(self.space, "real")
        self.imag = stand_in(self.space, "imag")

        self.initial = complex_pair("initial", initial, self.space, self.quadrature)
        density = np.square(self.quadrature.evaluate("initial", self.initial)).sum(axis=1)
        for term in self.terms:
            term.check_on(self.quadrature, self.degree, density)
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

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def _of(self, kind: type[Term], member: str) -> Any:
        return getattr(self.term(kind), member, None)

    def set_time(self, t: float) -> None:
        """Set the Constant ``time``, as a scheme of one's own must before it evaluates a form."""
        self.clock.set(t)


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an sldg_fd.Problem, not {type(problem).__name__}.")
    return problem


def leaving_ties_to_roundoff(problem: Problem) -> Problem:
    """The same problem as the writers of format 1 evaluated it."""
    twin = copy.copy(problem)
    vars(twin)["quadrature"] = problem.quadrature.leaving_ties_to_roundoff()
    return twin


def _checked_terms(given: Mapping[str, object], setting: Setting) -> tuple[Term, ...]:
    known = list(dict.fromkeys(kind.keyword for kind in TERMS))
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
