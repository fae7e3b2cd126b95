"""The LDG method of Chen, Hong and Ji (arXiv:1410.5644) in UFL.

With u = r + is, p = ∇s and q = ∇r, one midpoint step of the paper's real system is::

    r' - r =  (∇·p + Q s) Δt + s ΔW,        s' - s = -(∇·q + Q r) Δt - r ΔW,

with the fields on the right at the half step. With a dispersion a, p is a∇s and q is a∇r.
With a vector potential A, q + ip is a(∇ - iA)u, and (∇ - iA)· acts on it in place of ∇·.
``midpoint_residual`` is its LDG form. The stepper assembles its matrices from the same pieces.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import firedrake as fd
from ufl import avg, div, dot, dS, ds, inner, jump, split

from .equation import Component, only_component
from .equation.problem import Problem
from .expressions.calls import Called, is_called_in_time
from .expressions.data import rewritten, with_numbers_as_data
from .mesh.fluxes import leaves
from .mesh.hard_walls import is_wall
from .mesh.spaces import dg_space, nodal_function, vector_dg_space
from .support.firedrake_types import Data, Expr, Form, FunctionSpace, Pair
from .terms import BathTerm, Dispersion, DispersionNoise, GainNoise, VectorPotential

#: Noises that are neither a part of ΔW nor of ΔV.
_NOT_INCREMENTS = BathTerm, DispersionNoise, GainNoise


#: The forms take a ``Problem``, or one component as the package holds it.
OneWave: TypeAlias = Problem | Component


def _wave(problem: OneWave) -> Component:
    return problem if isinstance(problem, Component) else only_component(problem, "A form")


def outflow(problem: OneWave, n: Expr) -> Expr:
    """1 where the flux direction leaves through the unit normal ``n``, and 0 where it enters."""
    return leaves(_wave(problem).flux_direction, n)


def upwind(problem: OneWave, f: Expr) -> Expr:
    """The paper's f⁻, the flux of r and s. UFL's "+" and "-" are arbitrary sides."""
    side = _upwind_side(problem) + _turned_by_walls(problem)
    return side * f("+") + (1 - side) * f("-")


def _upwind_side(problem: OneWave) -> Expr:
    return outflow(problem, fd.FacetNormal(problem.mesh)("+"))


def _turned_by_walls(problem: OneWave) -> Expr | int:
    """±1 where a hard wall in the potential lies downwind, and so takes the flux over; else 0."""
    if (levels := _wave(problem).hard_walls) is None:
        return 0
    side = _upwind_side(problem)
    return (1 - side) * is_wall(levels, "+") - side * is_wall(levels, "-")


def downwind(problem: OneWave, f: Expr) -> Expr:
    """The paper's f⁺, the flux of p and q."""
    return 2 * avg(f) - upwind(problem, f)


def _interior_facets(problem: OneWave) -> fd.Measure:
    return dS(domain=problem.mesh, degree=problem.quadrature.degree)


def _over_dirichlet(problem: OneWave, integrand: Expr) -> Form | int:
    return _wave(problem).walls.over_dirichlet(integrand, problem.quadrature.degree)


def mass(problem: OneWave, u: Expr, v: Expr) -> Form:
    return inner(u, v) * problem.quadrature.dx


def _field(problem: OneWave, expression: Expr) -> Expr:
    return problem.quadrature.settled(with_numbers_as_data(expression))


def flux_mass(problem: OneWave, p: Expr, w: Expr) -> Form:
    """∫ (a⁻¹p)·w. Set equal to ``gradient``, it makes p the flux a∇u, and keeps K symmetric."""
    if (a := _wave(problem).dispersion) is None:
        return mass(problem, p, w)
    if not _wave(problem).moves:
        raise ValueError("This problem has no dispersion, so it has no flux.")
    return mass(problem, fd.inv(a) * p if a.ufl_shape else p / _field(problem, a), w)


def gradient(problem: OneWave, u: Expr, w: Expr, degree: int | None = None) -> Form:
    """∫ ∇u·w, with û from upwind; û is 0 on Dirichlet walls and u on Neumann walls.

    ``degree`` replaces that of the problem's quadrature in the cells and between them.
    """
    n = fd.FacetNormal(problem.mesh)
    inside = problem.quadrature.dx
    between = _interior_facets(problem)
    if degree is not None:
        inside, between = (m(domain=problem.mesh, degree=degree) for m in (fd.dx, dS))
    form = -u * div(w) * inside + upwind(problem, u) * jump(w, n) * between
    if _wave(problem).has_walls:
        form += u * dot(w, n) * ds(domain=problem.mesh, degree=problem.quadrature.degree)
    return form + _over_dirichlet(problem, -u * dot(w, n))


def gauge(problem: OneWave, u: Expr, w: Expr) -> Form | int:
    """∫ u A·w, for the problem's vector potential and rotation; 0 without those."""
    if _wave(problem).gauge is None:
        return 0
    return u * dot(_field(problem, _wave(problem).gauge), w) * problem.quadrature.dx


def divergence(problem: OneWave, p: Expr, v: Expr) -> Form:
    """∫ (∇·p) v, with p̂ from downwind; p̂ is p on Dirichlet walls and 0 on Neumann walls."""
    n = fd.FacetNormal(problem.mesh)
    form = -dot(p, fd.grad(v)) * problem.quadrature.dx
    form += dot(downwind(problem, p), jump(v, n)) * _interior_facets(problem)
    return form + _over_dirichlet(problem, dot(p, n) * v)


def _penalty_strength(problem: OneWave, weighted: bool | Expr) -> Expr:
    """(k + 1)² / h, for the width h of a cell across a facet; if ``weighted``, times n·an.

    ``weighted`` may also be a scalar field, which takes the place of a.
    """
    mesh, n = problem.mesh, fd.FacetNormal(problem.mesh)
    across = fd.JacobianInverse(mesh) * n
    inverse_width = fd.sqrt(dot(across, across))
    if mesh.ufl_cell().is_simplex:
        # The expression above depends on which vertex of a simplex is numbered first.
        inverse_width = fd.FacetArea(mesh) / fd.CellVolume(mesh)
    strength = (problem.degree + 1) ** 2 * inverse_width
    a = _wave(problem).dispersion if weighted is True else weighted
    if a is None or a is False:
        return strength
    return strength * (dot(n, a * n) if a.ufl_shape else _field(problem, a))


def wall_penalty(problem: OneWave, u: Expr, v: Expr, weighted: bool | Expr = True) -> Form | int:
    """The penalty on the Dirichlet walls that have no cell downwind; 0 if there are none."""
    where = outflow(problem, fd.FacetNormal(problem.mesh))
    return _over_dirichlet(problem, where * _penalty_strength(problem, weighted) * u * v)


def _jump_strength(problem: OneWave, weighted: bool | Expr = True) -> Expr | int:
    strength, total = _penalty_strength(problem, weighted), 0
    if _wave(problem).penalised_facets is not None:
        total += 2 * avg(_wave(problem).penalised_facets * strength)
    if _wave(problem).hard_walls is not None:
        total += _turned_by_walls(problem) ** 2 * avg(strength)
    return total


def jump_penalty(problem: OneWave, u: Expr, v: Expr, weighted: bool | Expr = True) -> Form | int:
    """The penalty where the flux enters a cell through two opposite facets, or would enter a hard
    wall of the potential; 0 if it never does.
    """
    if isinstance(strength := _jump_strength(problem, weighted), int):
        return 0
    form = strength * jump(u) * jump(v) * _interior_facets(problem)
    if _wave(problem).penalised_facets is None:
        return form
    inflow = 1 - outflow(problem, fd.FacetNormal(problem.mesh))
    on_walls = inflow * _wave(problem).penalised_facets * _penalty_strength(problem, weighted)
    return form + _over_dirichlet(problem, on_walls * u * v)


def penalty(problem: OneWave, u: Expr, v: Expr, weighted: bool | Expr = True) -> Form | int:
    """Both penalties. They are real and symmetric, so charge and symplecticity survive them."""
    return wall_penalty(problem, u, v, weighted) + jump_penalty(problem, u, v, weighted)


def _sum_of(problem: OneWave, parts: Iterable[Expr | None]) -> Data:
    rule = problem.quadrature

    def at_the_points(node: Expr) -> Expr | None:
        if is_called_in_time(node):
            raise ValueError(
                f"{node.call.name} is a function of the time that has no formula, so a form cannot "
                "hold it. Write it with arithmetic, np.where and elementary functions, or in UFL."
            )
        if isinstance(node, Called):
            return nodal_function(rule.space, rule.evaluate(node.call.name, [node]), "field")
        return None

    return sum(rule.settled(rewritten(part, at_the_points)) for part in parts if part is not None)


def multiplier(problem: OneWave, density: Expr) -> Data:
    """Q + f(density)."""
    return _sum_of(problem, (term.multiplier(density) for term in _wave(problem).terms))


def loss_rate(problem: OneWave, density: Expr) -> Data:
    """γ(density)."""
    return _sum_of(problem, (term.loss_rate(density) for term in _wave(problem).terms))


def decay(problem: OneWave, density: Expr, duration: Data) -> Data:
    """The factor by which the damping alone shrinks u in a short time, from ``density`` on.

    The steppers project u times this. Where γ changes quickly, they take shorter times.
    """
    halfway = density * fd.exp(-duration * loss_rate(problem, density))
    return fd.exp(-duration * loss_rate(problem, halfway))


def four_field_space(problem: Problem) -> FunctionSpace:
    """The mixed space of (r, p, s, q)."""
    only_component(problem, "The four-field form")
    scalar = dg_space(problem.mesh, problem.degree)
    vector = vector_dg_space(problem.mesh, problem.degree)
    return fd.MixedFunctionSpace([scalar, vector, scalar, vector])


def midpoint_residual(
    problem: OneWave,
    unknown: Expr,
    old: Pair,
    dt: Data,
    increment: Data,
    forcing: Pair | None = None,
    *,
    unitary: bool = False,
) -> Form:
    """The four-field residual of one step, the paper's full-discrete method.

    Args:
        unknown: a Function or TrialFunction in ``four_field_space``: r and s at the new time,
            p and q at the half step. A nonlinear problem needs a Function.
        old: the pair (r, s) at the old time.
        increment: ΔW, clipped and scaled, as any UFL expression.
        forcing: the pair ΔV, which a problem with a forcing needs. It is added after the step.
        unitary: leave the damping out. The stepper solves that form, between two half steps of
            ``decay``; the whole form takes γ at the half step, and agrees to second order.

    The caller sets ``problem.time`` to the midpoint if the potential depends on it.
    """
    r_new, p, s_new, q = split(unknown)
    nu, omega, alpha, beta = fd.TestFunctions(unknown.function_space())
    for term in _wave(problem).terms:
        is_stated = term.multiplier(r_new) is not None or term.loss_rate(r_new) is not None
        is_noise = term.noises and not isinstance(term, _NOT_INCREMENTS)
        if not (is_stated or is_noise or type(term) in (Dispersion, VectorPotential)):
            raise ValueError(f"{term.keyword} gives no UFL, so this form cannot hold it.")
    if forcing is None and any(driver.is_complex for driver in _wave(problem).drivers):
        raise ValueError(
            "This problem has a forcing; pass its increment as forcing=(real, imag), as "
            "stepper.forcing_increment() gives it."
        )
    if forcing is not None:
        r_new, s_new = r_new - forcing[0], s_new - forcing[1]
    r_old, s_old = old
    r, s = (r_new + r_old) / 2, (s_new + s_old) / 2

    turn = increment + dt * multiplier(problem, r**2 + s**2)
    loss = 0 if unitary else dt * loss_rate(problem, r**2 + s**2)

    return (
        mass(problem, r_new - r_old - turn * s + loss * r, nu)
        - divergence(problem, dt * p, nu)
        + gauge(problem, nu, dt * q)
        + penalty(problem, dt * s, nu)
        + flux_mass(problem, p, omega)
        - gradient(problem, s, omega)
        + gauge(problem, r, omega)
        + mass(problem, s_new - s_old + turn * r + loss * s, alpha)
        + divergence(problem, dt * q, alpha)
        + gauge(problem, alpha, dt * p)
        - penalty(problem, dt * r, alpha)
        + flux_mass(problem, q, beta)
        - gradient(problem, r, beta)
        - gauge(problem, s, beta)
    )


def charge_outflow(problem: OneWave, fields: Sequence[Expr], dt: Data, cell: Expr) -> Form:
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
