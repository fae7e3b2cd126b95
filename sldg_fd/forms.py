"""The LDG method of Chen, Hong and Ji (arXiv:1410.5644) in UFL.

With u = r + is, p = ∇s and q = ∇r, one midpoint step of the paper's real system is

    r' - r =  (∇·p + Q s) Δt + s ΔW,        s' - s = -(∇·q + Q r) Δt - r ΔW,

with the fields on the right at the half step. ``midpoint_residual`` is its LDG form. The
stepper assembles its matrices from the pieces that this form is made of.
"""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
from ufl import avg, div, dot, dS, ds, inner, jump, split

from .mesh.fluxes import leaves
from .mesh.spaces import dg_space, vector_dg_space
from .problem import Problem
from .support.firedrake_types import Data, Expr, Form, Measure, Pair, Space


def outflow(problem: Problem, n: Expr) -> Expr:
    """1 where the flux direction leaves through the unit normal ``n``, and 0 where it enters."""
    return leaves(problem.flux_direction, n)


def upwind(problem: Problem, f: Expr) -> Expr:
    """The paper's f⁻, the flux of r and s. UFL's "+" and "-" are arbitrary sides."""
    side = outflow(problem, fd.FacetNormal(problem.mesh)("+"))
    return side * f("+") + (1 - side) * f("-")


def downwind(problem: Problem, f: Expr) -> Expr:
    """The paper's f⁺, the flux of p and q."""
    return 2 * avg(f) - upwind(problem, f)


def _interior_facets(problem: Problem) -> Measure:
    return dS(domain=problem.mesh, degree=problem.quadrature.degree)


def _over_dirichlet(problem: Problem, integrand: Expr) -> Form | int:
    return problem.walls.over_dirichlet(integrand, problem.quadrature.degree)


def mass(problem: Problem, u: Expr, v: Expr) -> Form:
    return inner(u, v) * problem.quadrature.dx


def gradient(problem: Problem, u: Expr, w: Expr) -> Form:
    """∫ ∇u·w, with û from upwind; û is 0 on Dirichlet walls and u on Neumann walls."""
    n = fd.FacetNormal(problem.mesh)
    form = -u * div(w) * problem.quadrature.dx
    form += upwind(problem, u) * jump(w, n) * _interior_facets(problem)
    if problem.has_walls:
        form += u * dot(w, n) * ds(domain=problem.mesh, degree=problem.quadrature.degree)
    return form + _over_dirichlet(problem, -u * dot(w, n))


def divergence(problem: Problem, p: Expr, v: Expr) -> Form:
    """∫ (∇·p) v, with p̂ from downwind; p̂ is p on Dirichlet walls and 0 on Neumann walls."""
    n = fd.FacetNormal(problem.mesh)
    form = -dot(p, fd.grad(v)) * problem.quadrature.dx
    form += dot(downwind(problem, p), jump(v, n)) * _interior_facets(problem)
    return form + _over_dirichlet(problem, dot(p, n) * v)


def _penalty_strength(problem: Problem) -> Expr:
    """(k + 1)² / h, for the width h of a cell across a facet."""
    mesh = problem.mesh
    across = fd.JacobianInverse(mesh) * fd.FacetNormal(mesh)
    inverse_width = fd.sqrt(dot(across, across))
    if mesh.ufl_cell().is_simplex:
        # The expression above depends on which vertex of a simplex is numbered first.
        inverse_width = fd.FacetArea(mesh) / fd.CellVolume(mesh)
    return (problem.degree + 1) ** 2 * inverse_width


def wall_penalty(problem: Problem, u: Expr, v: Expr) -> Form | int:
    """The penalty on the Dirichlet walls that have no cell downwind; 0 if there are none."""
    where = outflow(problem, fd.FacetNormal(problem.mesh))
    return _over_dirichlet(problem, where * _penalty_strength(problem) * u * v)


def _jump_strength(problem: Problem) -> Expr | float:
    if problem.penalised_facets is None:
        return 0.0
    return 2 * avg(problem.penalised_facets * _penalty_strength(problem))


def jump_penalty(problem: Problem, u: Expr, v: Expr) -> Form | int:
    """The penalty where the flux enters a cell through two opposite facets; 0 if it never does."""
    if problem.penalised_facets is None:
        return 0
    form = _jump_strength(problem) * jump(u) * jump(v) * _interior_facets(problem)
    inflow = 1 - outflow(problem, fd.FacetNormal(problem.mesh))
    on_walls = inflow * problem.penalised_facets * _penalty_strength(problem)
    return form + _over_dirichlet(problem, on_walls * u * v)


def penalty(problem: Problem, u: Expr, v: Expr) -> Form | int:
    """Both penalties. They are real and symmetric, so charge and symplecticity survive them."""
    return wall_penalty(problem, u, v) + jump_penalty(problem, u, v)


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
        + penalty(problem, dt * s, nu)
        + mass(problem, p, omega)
        - gradient(problem, s, omega)
        + mass(problem, s_new - s_old + multiplier * r, alpha)
        + divergence(problem, dt * q, alpha)
        - penalty(problem, dt * r, alpha)
        + mass(problem, q, beta)
        - gradient(problem, r, beta)
    )


def charge_outflow(problem: Problem, fields: Sequence[Expr], dt: Data, cell: Expr) -> Form:
    """∮ Φ̂·n over each cell, for a piecewise constant test function ``cell``.

    Φ̂ = -2Δt Im(ψ̂ conj(û)) with ψ = q + ip; ``fields`` is (r, p, s, q) at the half step.
    Nothing crosses a wall.
    """
    r, p, s, q = fields
    n, strength = fd.FacetNormal(problem.mesh), _jump_strength(problem)
    p_hat = downwind(problem, p) - strength * jump(s, n)
    q_hat = downwind(problem, q) - strength * jump(r, n)
    flux = p_hat * upwind(problem, r) - q_hat * upwind(problem, s)
    return -2 * dt * dot(flux, jump(cell, n)) * _interior_facets(problem)
