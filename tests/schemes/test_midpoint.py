"""The fast path against the four-field form, and that against a separate implementation."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    FourField,
    advance,
    box_mesh,
    distance,
    distort,
    fields,
    generic_problem,
    line_problem,
    phase,
    values,
)
from numpy.polynomial import legendre

import sldg_fd as sl


def assert_matches_four_fields(problem, dt=0.02, steps=2):
    fast = advance(sl.MidpointStepper(problem, dt, seed=5), steps)
    slow = advance(FourField(problem, dt, seed=5), steps)
    assert abs(values(fast) - values(slow)).max() < 1e-10
    assert abs(values(fast) - values(sl.MidpointStepper(problem, dt))).max() > 1e-2


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("distorted", [False, True])
def test_fast_path_equals_four_field_solve(cell, distorted):
    three = DIMENSIONS[cell] == 3
    mesh = box_mesh(cell, 5 if cell == "interval" else 3)
    assert_matches_four_fields(generic_problem(distort(mesh) if distorted else mesh, 2 - three))


@pytest.mark.parametrize(
    "cell, boundary",
    [
        ("interval", {1: "neumann", 2: "dirichlet"}),
        ("triangle", "dirichlet"),
    ],
)
def test_walls(cell, boundary):
    mesh = distort(box_mesh(cell, 3, periodic=False))
    assert_matches_four_fields(generic_problem(mesh, boundary=boundary))


def test_cubic_and_driven():
    mesh, t = box_mesh("interval", 9), fd.Constant(0.0)
    potential = fd.cos(phase(mesh) - 20 * t)
    assert_matches_four_fields(generic_problem(mesh, potential=potential, time=t, nonlinearity=1.5))


@pytest.mark.parametrize("direction", [(-1, 0.3), (1, 0), (1, -1)])
def test_flux_directions_also_parallel_to_facets(direction):
    mesh = box_mesh("triangle", 3)
    problem = generic_problem(mesh, flux_direction=direction)
    assert_matches_four_fields(problem)
    chosen, default = (
        advance(sl.MidpointStepper(p, 0.02, seed=1), 2) for p in (problem, generic_problem(mesh))
    )
    if direction == (-1, 0.3):
        assert distance(fields(chosen), fields(default)) > 1e-3


def test_parallel_facets_do_not_follow_roundoff_or_numbering():
    energies = []
    for seed, reorder in enumerate([True, False]):
        mesh = fd.SquareMesh(5, 5, 2 * np.pi, reorder=reorder)
        x = mesh.coordinates.dat.data
        x += 1e-14 * np.random.default_rng(seed).normal(size=x.shape)
        problem = generic_problem(mesh, flux_direction=(1, 0), boundary="dirichlet")
        energies.append(advance(sl.MidpointStepper(problem, 0.02, seed=1), 3).measure("energy"))
    assert energies[0] == pytest.approx(energies[1], rel=1e-11)


@pytest.mark.parametrize("direction, degree", [(1, 0), (1, 2), (-1, 2), (1, 5)])
def test_against_the_papers_scheme_in_numpy(direction, degree):
    cells, dt, normals = 7, 0.05, np.array([0.7, -9.0])
    h, size = 2 * np.pi / cells, degree + 1
    nodes, weights = legendre.leggauss(degree + 2)
    basis = legendre.legvander(nodes, degree)
    slopes = np.stack([legendre.legval(nodes, legendre.legder(e)) for e in np.eye(size)], axis=1)
    right, left = np.ones(size), (-1.0) ** np.arange(size)
    x = h * (np.arange(cells)[:, None] + (nodes + 1) / 2)

    def weighted(f):
        blocks = np.einsum("cq,qi,qj->cij", f * weights * h / 2, basis, basis)
        return np.einsum("cij,cd->cidj", blocks, np.eye(cells)).reshape(cells * size, -1)

    volume, same = -slopes.T @ (weights[:, None] * basis), np.eye(cells)
    from_left = np.kron(same, volume + np.outer(right, right))
    from_left -= np.kron(np.roll(same, -1, axis=1), np.outer(left, right))
    from_right = np.kron(same, volume - np.outer(left, left))
    from_right += np.kron(np.roll(same, 1, axis=1), np.outer(right, left))
    inner, outer = (from_left, from_right)[::direction]
    mass, bound = weighted(np.ones_like(x)), max(np.sqrt(4 * abs(np.log(dt))), 4)
    increment = np.sqrt(dt) * 0.5 * (0.7 * np.cos(x) - bound * np.sin(x + 1))
    generator = dt * outer @ np.linalg.solve(mass, inner)
    generator += weighted(dt * (np.cos(x) + 0.2) + increment)
    start = np.exp(np.sin(x)) + 1j * np.cos(x + 0.3)
    u = np.linalg.solve(mass, ((start * weights * h / 2) @ basis).ravel())
    u = np.linalg.solve(1j * mass - generator / 2, (1j * mass + generator / 2) @ u)

    problem = line_problem(cells, degree, flux_direction=direction)
    stepper = sl.MidpointStepper(problem, dt)
    stepper.advance(normals=normals)
    found = problem.quadrature.evaluate("u", fields(stepper)) @ [1, 1j]
    found = found[np.argsort(problem.quadrature.points[:, 0])]
    np.testing.assert_allclose(found, (u.reshape(cells, size) @ basis.T).ravel(), atol=1e-12)
