"""The LDG method of Chen, Hong and Ji (arXiv:1410.5644) in UFL.

With u = r + is, p = ∇s and q = ∇r, one midpoint step of the paper's real system is

    r' - r =  (∇·p + Q s) Δt + s ΔW,        s' - s = -(∇·q + Q r) Δt - r ΔW,

with the fields on the right at the half step. ``midpoint_residual`` is its LDG form. The
stepper assembles its matrices from the pieces that this form is made of.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
from ufl import avg, conditional, div, dot, dS, ds, inner, jump, split

from .mesh.spaces import dg_space, vector_dg_space
from .problem import Problem
from .support.firedrake_types import Data, Expr, Form, Measure, Pair, Space

# A facet this close to parallel to the flux direction counts as parallel: far above the
# round-off in any normal, so that both of its cells and all ranks agree.
_PARALLEL = 1e-6


def outflow(problem: Problem, n: Expr) -> Expr:
    """1 where the flux direction leaves through the unit normal ``n``, and 0 where it enters.

    On a facet parallel to the direction, the first nonzero component of ``n`` decides.
    """
    crossing = n[problem.dimension - 1]
    for axis in reversed(range(problem.dimension - 1)):
        crossing = conditional(abs(n[axis]) > _PARALLEL, n[axis], crossing)
    along = dot(fd.Constant(problem.flux_direction), n)
    return conditional(conditional(abs(along) > _PARALLEL, along, crossing) > 0, 1.0, 0.0)


def upwind(problem: Problem, f: Expr) -> Expr:
    """The paper's f⁻, the flux of r and s. UFL's "+" and "-" are arbitrary sides."""
    side = outflow(problem, fd.FacetNormal(problem.mesh)("+"))
    return side * f("+") + (1 - side) * f("-")


def downwind(problem: Problem, f: Expr) -> Expr:
    """The paper's f⁺, the flux of p and q."""
    return 2 * avg(f) - upwind(problem, f)


def _interior_facets(problem: Problem) -> Measure:
    return dS(domain=problem.mesh, degree=problem.quadrature.degree)


def _walls(problem: Problem, markers: str | tuple[int, ...] = "everywhere") -> Measure:
    return ds(markers, domain=problem.mesh, degree=problem.quadrature.degree)


def mass(problem: Problem, u: Expr, v: Expr) -> Form:
    return inner(u, v) * problem.quadrature.dx


def gradient(problem: Problem, u: Expr, w: Expr) -> Form:
    """∫ ∇u·w, with û from upwind; û is 0 on Dirichlet walls and u on Neumann walls."""
    n = fd.FacetNormal(problem.mesh)
    form = -u * div(w) * problem.quadrature.dx
    form += upwind(problem, u) * jump(w, n) * _interior_facets(problem)
    if problem.has_walls:
        form += u * dot(w, n) * _walls(problem)
    if problem.dirichlet_markers:
        form -= u * dot(w, n) * _walls(problem, problem.dirichlet_markers)
    return form


def divergence(problem: Problem, p: Expr, v: Expr) -> Form:
    """∫ (∇·p) v, with p̂ from downwind; p̂ is p on Dirichlet walls and 0 on Neumann walls."""
    n = fd.FacetNormal(problem.mesh)
    form = -dot(p, fd.grad(v)) * problem.quadrature.dx
    form += dot(downwind(problem, p), jump(v, n)) * _interior_facets(problem)
    if problem.dirichlet_markers:
        form += dot(p, n) * v * _walls(problem, problem.dirichlet_markers)
    return form


def wall_penalty(problem: Problem, u: Expr, v: Expr) -> Form | int:
    """The penalty on the Dirichlet walls that have no cell downwind; 0 if there are none.

    It is real and symmetric, so charge and symplecticity survive it.
    """
    if not problem.dirichlet_markers:
        return 0
    mesh = problem.mesh
    n = fd.FacetNormal(mesh)
    inverse_width = fd.sqrt(dot(fd.JacobianInverse(mesh) * n, fd.JacobianInverse(mesh) * n))
    if mesh.ufl_cell().is_simplex:
        # The expression above depends on which vertex of a simplex is numbered first.
        inverse_width = fd.FacetArea(mesh) / fd.CellVolume(mesh)
    strength = (problem.degree + 1) ** 2 * inverse_width
    return outflow(problem, n) * strength * u * v * _walls(problem, problem.dirichlet_markers)


def four_field_space(problem: Problem) -> Space:
    """The mixed space of (r, p, s, q)."""
    scalar = dg_space(problem.mesh, problem.degree)
    vector = vector_dg_space(problem.mesh, problem.degree)
    return fd.MixedFunctionSpace([scalar, vector, scalar, vector])


def midpoint_residual(
    problem: Problem, unknown: Expr, old: Pair, dt: Data, increment: Data
) -> Form:
    """The four-field residual of one step, the paper's full-discrete method.

    Args:
        unknown: a Function or TrialFunction in ``four_field_space``: r and s at the new time,
            p and q at the half step. A cubic problem needs a Function.
        old: the pair (r, s) at the old time.
        increment: ΔW, clipped and scaled, as any UFL expression.

    The caller sets ``problem.time`` to the midpoint if the potential depends on it.
    """
    r_new, p, s_new, q = split(unknown)
    nu, omega, alpha, beta = fd.TestFunctions(unknown.function_space())
    r_old, s_old = old
    r, s = (r_new + r_old) / 2, (s_new + s_old) / 2

    multiplier = increment
    for term in problem.terms:
        if (part := term.multiplier(r**2 + s**2)) is not None:
            multiplier = multiplier + dt * problem.quadrature.settled(part)

    return (
        mass(problem, r_new - r_old - multiplier * s, nu)
        - divergence(problem, dt * p, nu)
        + wall_penalty(problem, dt * s, nu)
        + mass(problem, p, omega)
        - gradient(problem, s, omega)
        + mass(problem, s_new - s_old + multiplier * r, alpha)
        + divergence(problem, dt * q, alpha)
        - wall_penalty(problem, dt * r, alpha)
        + mass(problem, q, beta)
        - gradient(problem, r, beta)
    )


def charge_outflow(problem: Problem, fields: Sequence[Expr], dt: Data, cell: Expr) -> Form:
    """∮ Φ̂·n over each cell, for a piecewise constant test function ``cell``.

    Φ̂ = -2Δt Im(ψ̂ conj(û)) with ψ = q + ip; ``fields`` is (r, p, s, q) at the half step.
    Nothing crosses a wall.
    """
    r, p, s, q = fields
    flux = downwind(problem, p) * upwind(problem, r) - downwind(problem, q) * upwind(problem, s)
    return -2 * dt * dot(flux, jump(cell, fd.FacetNormal(problem.mesh))) * _interior_facets(problem)
