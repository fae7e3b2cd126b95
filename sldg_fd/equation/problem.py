"""The checked description of an equation on a mesh."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self, TypeVar

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algebra import Sum

from ..errors import warn_accuracy
from ..expressions.complex_data import ComplexData
from ..expressions.data import Tracked, rewritten, stand_in
from ..expressions.separation import separated
from ..mesh import spaces
from ..mesh.box import Box, box_of
from ..mesh.fluxes import opposed_inflows
from ..mesh.geometry import check_mesh, has_parallel_facets
from ..mesh.hard_walls import hard_wall_levels
from ..mesh.quadrature import Quadrature
from ..mesh.walls import resolve_boundary
from ..noise import AnyNoise, ModalNoise, Noise, ShapedNoise
from ..noise.drivers import Driver
from ..reading.fields import FieldReader
from ..reading.functions import as_given_now
from ..support.agreement import collective, ranks_of
from ..support.arguments import check_magnitude, is_zero, real_array, whole_number
from ..support.firedrake_types import Constant, Data, Expr, Function, Mesh
from ..support.limits import check_degrees, check_indices
from ..support.parallel import anywhere, largest
from ..support.private_api import wall_facets
from ..terms import (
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
from ..terms.bath import Bath
from ..terms.clock import Clock
from ..terms.long_range import Interaction

T = TypeVar("T", bound=Term)

# Powers of the inverse plastic number have no integer relation, so no facet of a lattice mesh
# is parallel to this direction.
_DEFAULT_DIRECTION = (1.0, 0.7548776662466927, 0.5698402909980532)
#: On a box with more points than this, data is checked at the nodes, which are several times fewer.
_MOST_CHECKED_POINTS = 2**20
_NOT_TERMS = "mesh degree initial boundary time flux_direction quadrature_degree".split()


class Problem:
    """An equation and its initial value, discretised by LDG::

        du = -i (∇·(a∇u) + Q u + f(|u|²) u) dt - γ u dt - i u ∘ dW + dV

    With the defaults, that is the paper's ``i du - (Δu + Q u) dt = u ∘ dW``. A field is a
    number, a NumPy function of the coordinates, a Firedrake Function, or a formula in UFL. A
    function with one more argument gets the time there. All are read once, now.
    ``problem.real`` and ``problem.imag`` stand for the solution in observables that are UFL.

    Args:
        mesh: intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: the polynomial degree k, from 0.
        initial: a real or complex field; a (real, imaginary) pair; or a state, as from
            ``ground_state``, on any mesh. Stationary states need none, nor does a run that a
            source, a bath or an additive noise fills from 0.
        potential: Q, real. With a > 0 the physicist's potential is -Q, and with a < 0 it is Q.
        noise: W, as a ``ModalNoise``, ``FourierNoise``, ``CorrelatedNoise`` or ``WhiteNoise``.
        boundary: "dirichlet", "neumann", or a dict of those by marker and by "otherwise".
        nonlinearity: f, as a function of the density; or λ in f = λ|u|², as a number,
            a Constant or a field. It focuses where it grows with the sign of a.
        dispersion: a, of one sign: a number, a scalar field or a constant symmetric matrix. The
            number 0 gives a component that does not move. In the tensor scheme it may be a
            function of time alone, of either sign.
        damping: γ, real: a number, a field or a function of the density. It is gain if negative.
        forcing: a noise whose modes h make V = Σ h (B + iB')/√2.
        initial_noise: a noise whose modes h add Σ h (ξ + iξ')/√2 to each sample's initial value.
        long_range: a ``Poisson`` or a ``Convolution``, whose potential φ is added to Q.
        vector_potential: A, a real vector of fields, with which ∇ becomes ∇ - iA.
        rotation: Ω, which adds -Ω L_z u to i ∂u/∂t, with L_z = -i (x ∂_y - y ∂_x).
        source: S, which adds S dt to du. It is anything that ``initial`` may be, also of time.
        diffusion: d ≥ 0, a number or a field, which adds ∇·(d∇u) dt.
        bath: a ``Bath``, which brings u to thermal equilibrium.
        gain_noise: a real noise G, independent of W, which adds u ∘ dG.
        dispersion_noise: a number σ, which adds -iσΔu ∘ dβ. It needs the tensor scheme.
        time: for data in UFL, the Constant that stands for time there. Steppers set it.
        flux_direction: the fluxes of u come from the upwind side of this vector.
        quadrature_degree: of all cell integrals; 2k + 2 by default, and 4k or more if nonlinear.
        terms: any further term in ``terms.TERMS``, by its keyword.

    Attributes:
        space: Firedrake's space of the real part of u, and of its imaginary part.
        modes: the number of modes of W.

    Example:
        >>> mesh = sl.box((-6, 6), cells=12)
        >>> line = sl.Problem(mesh, 5, lambda x: 1 / np.cosh(x), dispersion=-0.5, nonlinearity=-1)
    """

    #: Only a twin from ``on_axes`` has one.
    box: Box | None = None
    #: Only a ``System`` has these: the names of its components.
    names: tuple[str, ...] = ()
    #: For a system's twin of a component, the terms that couple it to the others.
    shared_terms: tuple[Term, ...] = ()

    @collective(ranks_of("mesh"))
    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        initial: ComplexData | None = None,
        potential: Data | None = None,
        noise: AnyNoise | None = None,
        *,
        boundary: str | Mapping[int | str, str] | None = None,
        nonlinearity: Data | Callable[[Expr], Data] | None = 0.0,
        dispersion: Data | ArrayLike = 1.0,
        damping: Data | Callable[[Expr], Data] | None = None,
        forcing: AnyNoise | None = None,
        initial_noise: AnyNoise | None = None,
        long_range: Interaction | None = None,
        vector_potential: Data | Sequence[Data] | None = None,
        rotation: Data | None = None,
        source: ComplexData | None = None,
        diffusion: Data | None = None,
        bath: Bath | None = None,
        gain_noise: AnyNoise | None = None,
        dispersion_noise: Data | None = None,
        time: Constant | None = None,
        flux_direction: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        **terms: object,
    ) -> None:
        given = {n: v for n, v in locals().items() if n not in ("self", "terms")} | terms
        self._arguments: dict[str, Any] = as_given_now(given)
        self.degree = whole_number("degree", degree)
        check_mesh(mesh)
        least = 2 * self.degree + 2
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree, least)
        check_degrees(mesh.ufl_cell().cellname, self.degree, quadrature_degree)
        self.mesh = mesh
        _check_unknowns(mesh, self.degree)
        self.dimension = spaces.dimension(mesh)
        reaches_walls = any(term is not None for term in (long_range, diffusion, dispersion_noise))
        if boundary is None and is_zero(dispersion) and not reaches_walls:
            boundary = "neumann" if anywhere(mesh.comm, len(wall_facets(mesh)[0])) else None
        self.walls = resolve_boundary(mesh, boundary)
        self.has_walls = boundary is not None
        self.flux_direction = _unit_direction(flux_direction, self.dimension)
        self.clock = Clock(time)
        self.time = self.clock.constant
        setting = Setting(mesh, self.degree, self.clock)
        terms = {n: v for n, v in self._arguments.items() if n not in _NOT_TERMS}
        self.terms = checked_terms(TERMS, terms, setting)
        # The checked data of each term, or None without it.
        self.potential: Expr | None = self._of(Potential, "expression")
        self.dispersion: Expr | None = self._of(Dispersion, "expression")
        #: Whether it has a dispersion other than 0.
        self.moves = not self._of(Dispersion, "is_zero")
        gauges = [a for term in self.terms if (a := term.gauge()) is not None]
        #: All of A in ∇ - iA, or None.
        self.gauge: Expr | None = reduce(Sum, gauges) if gauges else None
        self.damping: Expr | None = self._of(Damping, "rate")
        self.nonlinearity: Expr | None = self._of(Nonlinearity, "function") or self._of(
            Cubic, "strength"
        )
        self.noise: Noise | None = self._of(MultiplicativeNoise, "noise")
        self.forcing: Noise | None = self._of(Forcing, "noise")
        self.initial_noise: Noise | None = self._of(InitialNoise, "noise")
        #: The number of Brownian motions in W.
        self.modes = self.noise.count if self.noise else 0
        drivers = _checked_drivers(self.terms)
        #: The Brownian motions of the steps, and those of the initial value.
        self.drivers = tuple(driver for driver in drivers if not driver.at_start)
        self.initial_drivers = tuple(driver for driver in drivers if driver.at_start)
        #: Whether its samples differ.
        self.is_random = bool(drivers)

        self.has_default_quadrature = quadrature_degree is None
        wanted = [least, *(term.quadrature_degree(self.degree) for term in self.terms)]
        quadrature_degree = quadrature_degree or max(wanted)
        #: Whether every cell is an affine image of the reference cell.
        self.is_affine = has_parallel_facets(mesh)
        points = spaces.dg_space(mesh, 0).dim() * (quadrature_degree // 2 + 1) ** self.dimension
        is_large = points > _MOST_CHECKED_POINTS and self.is_affine and not spaces.is_simplex(mesh)
        self.quadrature = Quadrature(mesh, quadrature_degree, lazy=is_large)
        #: 1 on the facets that need the jump penalty, or None if none does.
        self.penalised_facets = None
        if not (self.is_affine or spaces.is_simplex(mesh)):
            self.penalised_facets = opposed_inflows(
                mesh, self.flux_direction, self.walls, self.quadrature.degree
            )
        self.space = spaces.dg_space(mesh, self.degree)
        self.unknowns = int(self.space.dim())
        self.real = stand_in(self.space, "real")
        self.imag = stand_in(self.space, "imag")

        self.has_initial = initial is not None
        start = 0.0 if initial is None else self._arguments["initial"]
        self.initial = setting.read.pair("initial", start, self.space, self.quadrature)
        self.checking_rule = rule = self._rule_of_nodes if is_large else self.quadrature
        values = rule.evaluate("initial", self.initial)
        check_magnitude("initial", largest(mesh.comm, np.abs(values)), may_be_tiny=True)
        density = np.square(values).sum(axis=1)
        for term in self.terms:
            term.check_on(rule, self.degree, density)
        self._twins = dict[bool, Problem]()
        if self.degree == 0 and self.dimension > 1 and spaces.is_simplex(mesh):
            warn_accuracy(
                "With degree 0 on triangles or tetrahedra the LDG gradient is inconsistent: the "
                "solution does not converge as the mesh is refined. Use degree 1 or more."
            )
        if time is not None:
            warn_if_timeless(self.clock, self.terms)
        self._complete = True

    def replace(self, **changes: Any) -> Self:
        """A new problem with some of the arguments changed.

        With another ``mesh``, the formulas in the coordinates move along to it.

        Example:
            >>> finer = problem.replace(degree=problem.degree + 2)
        """
        arguments = self._arguments
        if "mesh" in changes:
            check_mesh(mesh := changes["mesh"])
            arguments = moved(arguments, self.mesh, mesh)
        return type(self)(**arguments | changes)

    def __setattr__(self, name: str, value: object) -> None:
        if "_complete" in self.__dict__:
            raise AttributeError(
                f"A Problem cannot be changed, so setting {name} would be ignored. Build a new "
                "Problem, as with problem.replace(...), or assign "
                "to a Constant or Function inside its data."
            )
        super().__setattr__(name, value)

    @property
    def hard_walls(self) -> Function | None:
        """As ``hard_wall_levels`` gives them, for the present data. All ranks ask together."""
        return self._hard_walls()

    @cached_property
    def _hard_walls(self) -> Callable[[], Function | None]:
        return _tracked_hard_walls(self)

    @cached_property
    def _rule_of_nodes(self) -> Quadrature:
        return Quadrature(self.mesh, 2 * self.degree + 1)

    @property
    def essentials(self) -> dict[str, object]:
        """What the ranks of a call compare."""
        terms = {term.keyword: term.essentials for term in self.terms}
        degrees = self.degree, self.quadrature.degree
        return {"degree": degrees, "mesh": self.unknowns, "initial": self.initial, **terms}

    @property
    def parts(self) -> tuple[Problem, ...]:
        """The components, as a system runs them; or else the problem itself."""
        return (self,)

    @property
    def stand_ins(self) -> dict[str, Function]:
        """By the names that they have in fingerprints."""
        return {"r": self.real, "s": self.imag}

    @property
    def read(self) -> FieldReader:
        return FieldReader(self.mesh, self.clock.constants)

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    def _of(self, kind: type[Term], member: str) -> Any:
        return getattr(self.term(kind), member, None)

    def twin(self, **members: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(members, _twins={})
        return twin

    def with_quadrature(self, quadrature: Quadrature) -> Problem:
        """A twin whose data is evaluated by another rule."""
        return self.twin(quadrature=quadrature)

    def on_axes(self, collocated: bool) -> Problem:
        """A twin whose kinetic operator is a sum over the axes of its mesh; or ``NotABox``.

        If it is ``collocated``, the nodes are its quadrature points.
        """
        if self.box is not None:
            return self
        self.quadrature.check_mesh_unmoved()
        if collocated not in self._twins:
            box = box_of(self.mesh, self.walls, self.is_affine)
            twin = self.with_quadrature(self._rule_of_nodes if collocated else self.quadrature)
            vars(twin).update(box=box)
            vars(twin).pop("_hard_walls", None)
            if collocated:
                vars(twin).update(has_default_quadrature=False)
            self._twins[collocated] = twin
        return self._twins[collocated]

    def set_time(self, t: float) -> None:
        """Set the Constant ``time``, as a scheme of one's own must before it evaluates a form."""
        self.clock.set(t)


def moved(value: Any, old: Mesh, new: Mesh) -> Any:
    """An argument, or a dict of those, with the coordinates of ``new`` for those of ``old``."""
    if old is new:
        return value
    if isinstance(value, dict):
        return {name: moved(each, old, new) for name, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(moved(each, old, new) for each in value)
    if isinstance(value, ModalNoise):
        return ModalNoise(moved(value.given, old, new))
    if isinstance(value, ShapedNoise):
        shaped = copy.copy(value)
        shaped.noise = moved(value.noise, old, new)
        return shaped
    if isinstance(value, ufl.core.expr.Expr) and spaces.dimension(old) == spaces.dimension(new):
        x = ufl.SpatialCoordinate(new)
        return rewritten(value, lambda node: x if isinstance(node, ufl.SpatialCoordinate) else None)
    return value


def warn_if_timeless(clock: Clock, terms: Iterable[Term]) -> None:
    density = ufl.as_ufl(1.0)
    if not any(clock.drives([*term.inputs, *term.rates(density)]) for term in terms):
        warn_accuracy(
            "time= was given, but no term depends on that Constant. A number that was taken from "
            "it earlier, as by float(t) or np.interp(t, ...), stays fixed. Give the term as a "
            "function with one more argument, such as lambda x, t: ..., and leave time= out. If "
            "only a system's terms use the Constant, give it to the System."
        )


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an sldg_fd.Problem or System, not {type(problem).__name__}.")
    return problem


def check_one_component(problem: object, who: str) -> Problem:
    if (problem := check_problem(problem)).names:
        raise TypeError(f"{who} takes one Problem, not a System; give it one of the components.")
    return problem


def _tracked_hard_walls(problem: Problem) -> Callable[[], Function | None]:
    """In the part of the potential that stands still. The result must not refer to ``problem``."""
    still = [] if problem.potential is None else separated(problem.potential, problem.time).still
    if not (still and problem.moves):
        return lambda: None
    quadrature, degree, box = problem.quadrature, problem.degree, problem.box
    potential = quadrature.evaluator("potential", [whole := reduce(Sum, still)])
    term = problem.term(Dispersion)
    dispersion = None if term is None else Dispersion.evaluator(term, quadrature)

    def find() -> Function | None:
        a = None if dispersion is None else dispersion().values
        size = 1.0 if a is None else a if a.ndim == 1 else np.trace(a) / len(a)
        heights = -potential()[:, 0] / size
        if box is not None:  # the axes can hold only the walls that cross the whole box
            parts = box.separable_part(heights, count := quadrature.points_a_side)[0]
            heights = np.sum([part[at] for part, at in zip(parts, box.positions(count))], axis=0)
        return hard_wall_levels(quadrature, degree, heights)

    return Tracked([whole, *(term.inputs if term else ())], find, problem.mesh.comm)


def _check_unknowns(mesh: Mesh, degree: int) -> None:
    dimension, cells = spaces.dimension(mesh), spaces.dg_space(mesh, 0).dim()
    block = math.comb(degree + dimension, degree)
    block = block if spaces.is_simplex(mesh) else (degree + 1) ** dimension
    check_indices(2 * block * int(cells), "real unknowns", "Use fewer cells or a lower degree")


def checked_terms(
    kinds: Sequence[type[Term]], given: Mapping[str, object], setting: Setting
) -> tuple[Term, ...]:
    known = list(dict.fromkeys(kind.keyword for kind in kinds))
    if unknown := [keyword for keyword in given if keyword not in known]:
        raise TypeError(
            f"Problem got an unexpected keyword argument {unknown[0]!r}; its terms are {known}."
        )
    for keyword, value in given.items():
        if isinstance(value, (float, complex)) and keyword != "potential" and abs(value) < math.inf:
            check_magnitude(keyword, abs(value), may_be_tiny=True)
    for kind in kinds:
        if (term := kind.checked(given.get(kind.keyword), setting)) is not None:
            setting = replace(setting, terms=(*setting.terms, term))
    return setting.terms


def _checked_drivers(terms: tuple[Term, ...]) -> list[Driver]:
    drivers = [driver for term in terms for driver in term.noises]
    for one, other in itertools.combinations(drivers, 2):
        same_kind = (one.is_complex, one.at_start) == (other.is_complex, other.at_start)
        if one.name == other.name or (same_kind and one.stream == other.stream is not None):
            raise ValueError(
                f"The noises {one.name} and {other.name} would get the same draws; give each a "
                "name of its own, and leave its stream at None."
            )
    return drivers


def _unit_direction(direction: ArrayLike | None, dimension: int) -> tuple[float, ...]:
    if direction is None:
        direction = _DEFAULT_DIRECTION[:dimension]
    vector = np.atleast_1d(real_array("flux_direction", direction))
    if vector.shape != (dimension,) or not vector.any():
        raise ValueError(
            f"flux_direction must be a nonzero vector of length {dimension}, but is {direction!r}."
        )
    return tuple((vector / np.linalg.norm(vector)).tolist())
