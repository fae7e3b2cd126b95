"""Ground states, against exact ones."""

import firedrake as fd
import numpy as np
import pytest
from helpers import CELLS, DIMENSIONS, TWO_PI, advance, box_mesh, distance, fields

import sldg_fd as sl
from sldg_fd.space import mesh_space

TOWNES_CHARGE = 11.70090  # of ΔR - R + R³ = 0 in 2D (Weinstein, 1983)


@pytest.fixture(scope="module")
def line():
    mesh = box_mesh("interval", 128, 40.0)
    return mesh, fd.SpatialCoordinate(mesh)[0] - 20


def test_the_oscillator_from_an_odd_complex_guess(line):
    mesh, x = line
    state = sl.ground_state(
        sl.Problem(mesh, 3, x * fd.exp(1j * x - x**2), x**2 / 2, dispersion=-0.5), 3.0
    )
    assert (state.hamiltonian, state.chemical_potential) == pytest.approx((1.5, 0.5), rel=1e-8)
    assert distance(fields(state), (np.sqrt(3) * np.pi**-0.25 * fd.exp(-(x**2) / 2), 0)) < 1e-4
    assert state.residual < 1e-10


@pytest.mark.parametrize("uniform", [False, True])
def test_the_soliton_also_from_the_uniform_saddle(line, uniform):
    mesh, x = line
    state = sl.ground_state(
        sl.Problem(mesh, 3, 1.0 if uniform else fd.exp(-(x**2)), nonlinearity=2.0), 2.0
    )
    assert (state.hamiltonian, state.chemical_potential) == pytest.approx((-2 / 3, -1), rel=1e-6)
    assert uniform or distance(fields(state), (1 / fd.cosh(x), 0)) < 1e-4


def test_it_stands_still_and_has_the_measured_energy(line):
    mesh, x = line
    equation = {
        "potential": x**2 / 2,
        "dispersion": -0.5,
        "nonlinearity": lambda d: 30 * d / (1 + d),
    }
    state = sl.ground_state(sl.Problem(mesh, 3, 1.0, damping=1.0, **equation), 5.0)
    stepper = sl.SplittingStepper(sl.Problem(mesh, 3, state, **equation), 0.002)
    assert stepper.measure("hamiltonian") == pytest.approx(state.hamiltonian, rel=1e-12)
    overlap = advance(stepper, 100).measure(sl.Overlap(state))
    assert overlap == pytest.approx(5 * np.exp(-0.2j * state.chemical_potential), rel=1e-5)


@pytest.mark.parametrize("cell", CELLS)
def test_a_box_on_every_cell_type(cell, monkeypatch):
    monkeypatch.setattr("sldg_fd.space.mesh_space._MOST_FACTORISED", 0)
    dimension = DIMENSIONS[cell]
    mesh = box_mesh(cell, 8, np.pi, periodic=False)
    state = sl.ground_state(sl.Problem(mesh, 1 if dimension == 3 else 2, 1.0, boundary="dirichlet"))
    assert state.hamiltonian == pytest.approx(dimension, rel=0.02 if dimension == 3 else 2e-4)
    assert state.residual < 1e-10


def test_a_large_3d_mesh_is_not_factorised(monkeypatch):
    monkeypatch.setattr("sldg_fd.space.mesh_space._MOST_FACTORISED", 0)
    mesh = box_mesh("hexahedron", 8, np.pi, periodic=False)
    made, make = [], mesh_space._preconditioner
    monkeypatch.setattr(mesh_space, "_preconditioner", lambda *a: made.append(make(*a)) or made[-1])
    sl.ground_state(sl.Problem(mesh, 1, 1.0, boundary="dirichlet"))
    assert {pc.getMGCoarseSolve().getPC().getType() for pc in made} == {"gamg"}


def test_collapse_is_refused_and_the_same_charge_below_it_is_not():
    mesh = box_mesh("quadrilateral", 20, 8.0)
    r = fd.SpatialCoordinate(mesh) - fd.Constant([4.0, 4.0])
    problem = sl.Problem(mesh, 2, fd.exp(-fd.dot(r, r)), -fd.dot(r, r), nonlinearity=1.0)
    assert 0 < sl.ground_state(problem, 0.9 * TOWNES_CHARGE).hamiltonian < TOWNES_CHARGE
    for share in (1.02, 1.2, 5):
        with pytest.raises(sl.NoGroundState, match="collapse.*Lower the charge"):
            sl.ground_state(problem, share * TOWNES_CHARGE)


def test_bad_input_and_missed_goals(line):
    mesh, x = line
    problem = sl.Problem(mesh, 3, 1.0, -(x**2), nonlinearity=-5.0)
    with pytest.raises(ValueError, match="charge must be positive"):
        sl.ground_state(problem, 0)
    with pytest.raises(ValueError, match="initial value is zero"):
        sl.ground_state(sl.Problem(mesh, 3, 0.0))
    with pytest.raises(sl.ConvergenceError, match="Raise max_iterations"):
        sl.ground_state(problem, max_iterations=2)
    with pytest.warns(sl.AccuracyWarning, match="round-off"):
        sl.ground_state(problem, tolerance=1e-18)
    with pytest.warns(sl.ResolutionWarning, match="the ground state"):
        sl.ground_state(sl.Problem(mesh, 3, 1.0, -1e5 * x**2))


@pytest.mark.parallel(2)
def test_two_ranks_find_the_same_states():
    found = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        mesh = box_mesh("triangle", 5, comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        free, trapped = (
            sl.Problem(mesh, 2, 1.0),
            sl.Problem(mesh, 2, 1.0, fd.cos(x), nonlinearity=-1.0),
        )
        states = [sl.ground_state(trapped, TWO_PI), *sl.eigenstates(free, 4)]
        probe = fd.exp(fd.sin(x + 0.3) + fd.cos(y + 1))
        found.append(
            [(s.hamiltonian, fd.assemble(s.real * probe * free.quadrature.dx)) for s in states]
        )
    np.testing.assert_allclose(*found, atol=1e-8)
