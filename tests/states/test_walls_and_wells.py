"""Stationary states beside high walls, in several wells, and free to move."""

import copy
import pickle

import firedrake as fd
import numpy as np
import pytest
from helpers import STEPPERS, advance, box_mesh, component_of, distance, fields, phase

import sldg_fd as sl

ATOMS = {"dispersion": -0.5, "boundary": "dirichlet"}


def line(cells, lower, upper):
    mesh = fd.IntervalMesh(cells, lower, upper)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def energies(states):
    return [state.hamiltonian for state in states]


@pytest.mark.parametrize("count", [3, 300, 800])
def test_a_lennard_jones_well_from_its_singularity(count):
    mesh, r = line(200, 0, 10)
    problem = sl.Problem(mesh, 3, 1.0, 400 * (r**-12 - r**-6), **ATOMS)
    states = sl.eigenstates(problem, count)
    by_differences = [-66.2692, -22.9811, -4.1345]
    np.testing.assert_allclose(energies(states[:3]), by_differences, atol=1e-3)
    assert (np.diff(energies(states)) > 0).all() and max(s.residual for s in states[:3]) < 1e-7
    assert sl.ground_state(problem).hamiltonian == pytest.approx(states[0].hamiltonian, rel=1e-9)


@pytest.mark.parametrize("height", [1e10, 1e30, 1e150])
@pytest.mark.parametrize("edge", [1.0, 1.03], ids=["on a facet", "inside a cell"])
def test_a_wall_of_any_height(height, edge):
    mesh, x = line(40, -2, 2)
    problem = sl.Problem(mesh, 3, 1, fd.conditional(abs(x) > edge, height, 0), **ATOMS)
    exact, accuracy = (np.pi * np.arange(1, 4) / edge) ** 2 / 8, 3e-5 if edge == 1 else 0.06
    for count in (3, 50, 160):
        np.testing.assert_allclose(energies(sl.eigenstates(problem, count)[:3]), exact, accuracy)
    assert sl.ground_state(problem).hamiltonian == pytest.approx(exact[0], rel=accuracy)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_l_shaped_room(cell):
    mesh = box_mesh(cell, 16, 2.0, periodic=False)
    x, y = fd.SpatialCoordinate(mesh)
    wall = fd.conditional(fd.And(x > 1, y > 1), 1e12, 0)
    problem = sl.Problem(mesh, 2, 1, wall, dispersion=-1, boundary="dirichlet")
    # Fox, Henrici and Moler's first level, whose corner limits any mesh, and the third, 2π².
    first, _, third = energies(sl.eigenstates(problem, 3))
    assert first == pytest.approx(9.6397, rel=2e-3) and third == pytest.approx(
        2 * np.pi**2, rel=1e-4
    )


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_path_beside_a_hard_wall_is_that_beside_a_dirichlet_wall(scheme):
    height, found = fd.Constant(0.0), []
    for cells, half in ((40, 2), (20, 1)):
        mesh, x = line(cells, -half, half)
        start = fd.conditional(abs(x) < 1, fd.cos(np.pi * x / 2) ** 3 * fd.exp(2j * x), 0)
        wall, noise = fd.conditional(abs(x) > 1, height, 0), sl.ModalNoise([fd.cos(np.pi * x)])
        problem = sl.Problem(mesh, 3, start, wall, noise, **ATOMS)
        sl.MidpointStepper(problem, 0.01)
        height.assign(1e14)  # it counts for the next stepper
        stepper = advance(STEPPERS[scheme](problem, 0.01, 1), 50)
        found.append([stepper.measure("energy"), stepper.measure(sl.PointValues(0.55))])
    np.testing.assert_allclose(*found, rtol=1e-7)
    assert sl.check_local_balance(problem, 0.01, 3, 1, scheme=scheme)


def test_the_local_balance_holds_across_a_turned_flux():
    mesh, x = line(40, -2, 2)
    problem = sl.Problem(mesh, 3, fd.exp(1j * x), fd.conditional(abs(x) > 1, 1e6, 0), **ATOMS)
    assert component_of(problem).hard_walls is not None and sl.check_local_balance(
        problem, 1e-6, 3, 1
    )


@pytest.mark.parametrize("centre", [0, 10, -31])
def test_a_repulsive_lattice_has_no_node_from_any_guess(centre):
    mesh, x = line(320, -40, 40)
    lattice = 30 * fd.sin(np.pi * x / 2) ** 2 + 0.05**2 * x**2 / 2
    state = sl.ground_state(
        sl.Problem(mesh, 3, fd.exp(-((x - centre) ** 2)), lattice, nonlinearity=1, **ATOMS)
    )
    assert state.real.dat.data_ro.min() > -1e-6
    assert state.hamiltonian == pytest.approx(5.85550, abs=1e-5)


def test_equal_wells_share_the_charge_or_warn():
    def left_share(tilt, cells=96, degree=3):
        mesh, x = line(cells, -8, 8)
        wells = (x**2 - 25) ** 2 / 50 + fd.Constant(tilt) * x
        state = sl.ground_state(sl.Problem(mesh, degree, fd.exp(-((x - 5) ** 2)), wells, **ATOMS))
        return fd.assemble(fd.conditional(x < 0, 1, 0) * state.density() * fd.dx)

    assert left_share(0.0) == pytest.approx(0.5, abs=0.02)
    assert left_share(0.01) == pytest.approx(1)
    for coarse in ((40, 3), (24, 4)):  # their error differs more between the wells than the levels
        with pytest.warns(sl.AccuracyWarning, match="equal wells"):
            left_share(0.0, *coarse)


def test_an_attraction_that_picks_a_well_says_so():
    mesh, x = line(96, -8, 8)
    problem = sl.Problem(mesh, 3, 1.0, (x**2 - 4) ** 2 / 8, nonlinearity=-1, **ATOMS)
    with pytest.warns(sl.AccuracyWarning, match="broke the symmetry"):
        assert sl.ground_state(problem).residual < 1e-10


@pytest.mark.parametrize("cells, degree, centre", [(128, 2, 20), (100, 2, 13.37), (64, 3, 20.1)])
def test_a_free_soliton(cells, degree, centre):
    x = phase(mesh := box_mesh("interval", cells, 40.0)) - centre
    problem = sl.Problem(mesh, degree, 1 / fd.cosh(x), dispersion=-0.5, nonlinearity=-1)
    state = sl.ground_state(problem, 2)
    assert state.hamiltonian == pytest.approx(-1 / 3, abs=2e-5) and state.residual < 1e-5


def test_a_state_serves_as_a_field_a_picture_and_a_pickle():
    x = phase(mesh := box_mesh("interval", 16))
    state = sl.ground_state(sl.Problem(mesh, 2, 1.0, fd.cos(x)))
    problems = [
        sl.Problem(mesh, 2, (f, f), f, sl.ModalNoise([f]), damping=f) for f in (state, state.real)
    ]
    first, second = (advance(sl.MidpointStepper(problem, 0.01, 1), 2) for problem in problems)
    assert distance(fields(first), fields(second)) == 0
    assert first.measure(sl.DensityIntegral(state)) == first.measure(sl.DensityIntegral(state.real))
    x, density = sl.plot.density(state).lines[0].get_data()
    assert np.mean(density) * 2 * np.pi == pytest.approx(1, rel=1e-3)
    assert sl.plot.space_time([state, state], [0, 1]).collections
    for twin in (pickle.loads(pickle.dumps(state)), copy.deepcopy(state)):
        twin = pickle.loads(pickle.dumps(twin))
        assert twin.hamiltonian == state.hamiltonian
        assert fd.assemble(twin.real**3 * fd.dx) == pytest.approx(
            fd.assemble(state.real**3 * fd.dx)
        )
