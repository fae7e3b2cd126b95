"""``Problem``: it checks the arguments of one wave's equation, and reads them once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import warn_accuracy
from ..expressions.complex_data import ComplexData
from ..expressions.data import stand_in
from ..mesh import spaces
from ..mesh.fluxes import opposed_inflows
from ..mesh.geometry import check_mesh, has_parallel_facets
from ..mesh.quadrature import Quadrature
from ..mesh.walls import resolve_boundary
from ..noise import AnyNoise
from ..noise.drivers import Driver
from ..reading.functions import as_given_now
from ..support.agreement import collective, ranks_of
from ..support.arguments import check_magnitude, is_zero, real_array, whole_number
from ..support.firedrake_types import Constant, Data, Expr, Mesh
from ..support.limits import check_degrees, check_indices
from ..support.parallel import anywhere, largest
from ..support.private_api import wall_facets
from ..terms import (
    TERMS,
    MultiplicativeNoise,
    Setting,
    Term,
)
from ..terms.bath import Bath
from ..terms.clock import Clock
from ..terms.long_range import Interaction
from .arguments import checked_terms, moved, warn_if_timeless
from .base import AnyProblem
from .data import Component, Equation

# Powers of the inverse plastic number have no integer relation, so no facet of a lattice mesh
# is parallel to this direction.
_DEFAULT_DIRECTION = (1.0, 0.7548776662466927, 0.5698402909980532)
#: On a box with more points than this, data is checked at the nodes, which are several times fewer.
_MOST_CHECKED_POINTS = 2**20
_NOT_TERMS = "mesh degree initial boundary time flux_direction quadrature_degree".split()


class Problem(AnyProblem):
    """An equation and its initial value, discretised by LDG::

        du = -i (∇·(a∇u) + Q u + f(|u|²) u) dt - γ u dt - i u ∘ dW + dV

    With the defaults, that is the paper's ``i du - (Δu + Q u) dt = u ∘ dW``. A field is a
    number, a NumPy function of the coordinates, a Firedrake Function, or a formula in UFL. A
    function with one more argument gets the time there. All are read once, now.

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
        cutoff: u and all its terms are projected on the modes whose kinetic energy is below it.
            That needs the tensor scheme.
        gain_noise: a real noise G, independent of W, which adds u ∘ dG.
        dispersion_noise: a number σ, which adds -iσΔu ∘ dβ. It needs the tensor scheme.
        time: for data in UFL, the Constant that stands for time there. Steppers set it.
        flux_direction: the fluxes of u come from the upwind side of this vector.
        quadrature_degree: of all cell integrals; 2k + 2 by default, and 4k or more if nonlinear.
        terms: any further term in ``terms.TERMS``, by its keyword.

    Attributes:
        mesh: the mesh.
        degree: the polynomial degree.
        noise: the modes of W, as they were read on this mesh.
        initial: the real and the imaginary part of the initial value, in UFL.
        real: it stands for the real part of the solution, in an observable that is UFL.
        imag: the same for the imaginary part.
        time: the Constant that stands for the time in the data.
        space: Firedrake's space of the real part of u, and of its imaginary part.
        quadrature: the rule of all cell integrals. Its ``dx`` is the measure for your own forms.
        dimension: the number of axes.
        unknowns: the number of complex unknowns.
        modes: the number of modes of W.

    Example:
        >>> mesh = sl.box((-6, 6), cells=12)
        >>> line = sl.Problem(mesh, 5, lambda x: 1 / np.cosh(x), dispersion=-0.5, nonlinearity=-1)
    """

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
        cutoff: float | None = None,
        gain_noise: AnyNoise | None = None,
        dispersion_noise: Data | None = None,
        time: Constant | None = None,
        flux_direction: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        **terms: object,
    ) -> None:
        given = {
            n: v for n, v in locals().items() if n not in ("self", "terms", "__class__")
        } | terms
        arguments = as_given_now(given)
        component = _checked_component(arguments)
        self.real, self.imag, self.initial = component.real, component.imag, component.initial
        term = component.term(MultiplicativeNoise)
        self.noise = None if term is None else term.noise
        super().__init__(arguments, Equation.of_one(component))

    def replace(self, **changes: Any) -> Self:
        """A new problem with some of the arguments changed.

        With another ``mesh``, the formulas in the coordinates move along to it.

        Example:
            >>> finer = problem.replace(degree=problem.degree + 2)
        """
        arguments = self._arguments
        if "mesh" in changes:
            mesh = changes["mesh"]
            check_mesh(mesh)
            arguments = moved(arguments, self.mesh, mesh)
        return type(self)(**arguments | changes)


def _checked_component(arguments: Mapping[str, Any]) -> Component:
    mesh, initial, asked = arguments["mesh"], arguments["initial"], arguments["quadrature_degree"]
    degree = whole_number("degree", arguments["degree"])
    check_mesh(mesh)
    least = 2 * degree + 2
    if asked is not None:
        asked = whole_number("quadrature_degree", asked, least)
    check_degrees(mesh.ufl_cell().cellname, degree, asked)
    _check_unknowns(mesh, degree)
    dimension = spaces.dimension(mesh)
    boundary = _boundary(arguments)
    walls = resolve_boundary(mesh, boundary)
    flux_direction = _unit_direction(arguments["flux_direction"], dimension)
    clock = Clock.checked(arguments["time"])
    setting = Setting(mesh, degree, clock)
    given = {name: value for name, value in arguments.items() if name not in _NOT_TERMS}
    terms = checked_terms(TERMS, given, setting)
    drivers = _checked_drivers(terms)

    rule_degree = asked or max([least, *(term.quadrature_degree(degree) for term in terms)])
    is_affine = has_parallel_facets(mesh)
    has_boxes = is_affine and not spaces.is_simplex(mesh)
    points = spaces.dg_space(mesh, 0).dim() * (rule_degree // 2 + 1) ** dimension
    is_large = has_boxes and points > _MOST_CHECKED_POINTS
    quadrature = Quadrature(mesh, rule_degree, lazy=is_large)
    rule_of_nodes = Quadrature(mesh, 2 * degree + 1, lazy=not is_large)
    penalised_facets = None
    if not (is_affine or spaces.is_simplex(mesh)):
        penalised_facets = opposed_inflows(mesh, flux_direction, walls, quadrature.degree)

    space = spaces.dg_space(mesh, degree)
    component = Component(
        mesh=mesh,
        degree=degree,
        clock=clock,
        terms=terms,
        all_drivers=tuple(drivers),
        modes=sum(term.noise.count for term in terms if isinstance(term, MultiplicativeNoise)),
        quadrature=quadrature,
        has_default_quadrature=asked is None,
        stand_ins={"r": stand_in(space, "real"), "s": stand_in(space, "imag")},
        initial=setting.read.pair(
            "initial", 0.0 if initial is None else initial, space, quadrature
        ),
        has_initial=initial is not None,
        walls=walls,
        has_walls=boundary is not None,
        flux_direction=flux_direction,
        is_affine=is_affine,
        penalised_facets=penalised_facets,
        rule_of_nodes=rule_of_nodes,
        checking_rule=rule_of_nodes if is_large else quadrature,
    )
    _check_data(component)
    if arguments["time"] is not None:
        warn_if_timeless(clock, terms)
    return component


def _boundary(arguments: Mapping[str, Any]) -> Any:
    """A wave that does not move needs no condition on the walls, unless a term reaches them."""
    mesh, boundary = arguments["mesh"], arguments["boundary"]
    reaching = [arguments[name] for name in ("long_range", "diffusion", "dispersion_noise")]
    if boundary is None and is_zero(arguments["dispersion"]) and all(t is None for t in reaching):
        return "neumann" if anywhere(mesh.comm, len(wall_facets(mesh)[0])) else None
    return boundary


def _check_data(component: Component) -> None:
    mesh, rule = component.mesh, component.checking_rule
    values = rule.evaluate("initial", component.initial)
    check_magnitude("initial", largest(mesh.comm, np.abs(values)), may_be_tiny=True)
    density = np.square(values).sum(axis=1)
    for term in component.terms:
        term.check_on(rule, component.degree, density)
    if component.degree == 0 and component.dimension > 1 and spaces.is_simplex(mesh):
        warn_accuracy(
            "With degree 0 on triangles or tetrahedra the LDG gradient is inconsistent: the "
            "solution does not converge as the mesh is refined. Use degree 1 or more."
        )


def _check_unknowns(mesh: Mesh, degree: int) -> None:
    dimension, cells = spaces.dimension(mesh), spaces.dg_space(mesh, 0).dim()
    block = math.comb(degree + dimension, degree)
    block = block if spaces.is_simplex(mesh) else (degree + 1) ** dimension
    check_indices(2 * block * int(cells), "real unknowns", "Use fewer cells or a lower degree")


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
