"""Stationary states of a box, found through its axes."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, component_of, distance, fields, graded_box, is_assembled

import sldg_fd as sl
from sldg_fd.states import on_axes


def trap(mesh, degree, length, **options):
    r = fd.SpatialCoordinate(mesh) - fd.Constant([length / 2] * mesh.geometric_dimension)
    potential = fd.dot(r, r) / 2 + options.pop("bump", 0) * fd.exp(-((r[0] - r[1] - 1) ** 2))
    return sl.Problem(
        mesh, degree, fd.exp(-fd.dot(r, r) / 4), potential, dispersion=-0.5, **options
    )


@pytest.mark.parallel([1, 2])
def test_they_are_those_of_the_assembled_matrix(monkeypatch):
    def states():
        problem = trap(mesh, 4, 2 * np.pi, bump=2, nonlinearity=20, boundary="dirichlet")
        return problem, [sl.ground_state(problem), *sl.eigenstates(problem, 3)]

    mesh = graded_box(6, 5)
    problem, expected = states()
    assert is_assembled(problem)
    monkeypatch.setitem(on_axes._MOST_ASSEMBLED, 2, 0)
    problem, found = states()
    assert not is_assembled(problem)
    for ours, theirs in zip(found, expected):
        assert ours.chemical_potential == pytest.approx(theirs.chemical_potential, rel=1e-9)
        assert distance(fields(ours), fields(theirs)) < 1e-7


def test_the_oscillator_and_a_condensate_in_3d():
    problem = trap(box_mesh("hexahedron", 4, 12.0), 7, 12.0, nonlinearity=50)
    levels = [state.hamiltonian for state in sl.eigenstates(problem, 4)]
    assert levels == pytest.approx([1.5, 2.5, 2.5, 2.5], abs=1e-5)
    ground = sl.ground_state(problem)
    assert ground.residual < 1e-10 and not is_assembled(problem)
    # The virial theorem: 2 kinetic - 2 trap + 3 interaction = 0.
    interaction = ground.chemical_potential - ground.hamiltonian
    in_the_trap = fd.assemble(component_of(problem).potential * ground.real**2 * fd.dx(degree=16))
    kinetic = ground.hamiltonian - in_the_trap - interaction
    assert 2 * kinetic + 3 * interaction == pytest.approx(2 * in_the_trap, rel=1e-4)


def room(mesh, degree, height, walls, **options):
    """``walls`` tells, from the coordinates, where they are."""
    potential = fd.conditional(walls(*fd.SpatialCoordinate(mesh)), height, 0.0)
    return sl.Problem(mesh, degree, None, potential, dispersion=-1, boundary="dirichlet", **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("height", [1e6, 1e30])
def test_hard_walls_that_cross_the_box_stay_on_the_axes(monkeypatch, height):
    def states(walls):
        problem = room(mesh, 4, height, walls, nonlinearity=5)
        return problem, [sl.ground_state(problem), *sl.eigenstates(problem, 3)]

    def rectangle(x, y):
        return fd.Or(abs(x - 1.5) > 1, y > 1.5)

    mesh = sl.box((0, 3), (0, 2), cells=(6, 4), periodic=False)
    expected = states(rectangle)[1]
    monkeypatch.setitem(on_axes._MOST_ASSEMBLED, 2, 0)
    problem, found = states(rectangle)
    assert not is_assembled(problem)
    for ours, theirs in zip(found, expected):
        assert ours.chemical_potential == pytest.approx(theirs.chemical_potential, rel=1e-8)
        assert distance(fields(ours), fields(theirs)) < 1e-5
    assert found[1].hamiltonian == pytest.approx(np.pi**2 * (1 / 4 + 1 / 1.5**2), rel=3e-3)
    assert is_assembled(states(lambda x, y: fd.And(x > 2, y > 1))[0])
