"""The coefficient a: a number, a field or a matrix."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    DIMENSIONS,
    STEPPERS,
    TWO_PI,
    FourField,
    advance,
    box_mesh,
    complex_values,
    distance,
    fields,
    generic_problem,
    line_problem,
    phase,
    values,
)
from scipy.optimize import brentq

import sldg_fd as sl

MATRIX = np.array([[-0.7, 0.3], [0.3, -0.4]])


@pytest.mark.parametrize("scheme", STEPPERS)
def test_the_physicists_wave_moves_right(scheme):
    mesh = box_mesh("interval", 40)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 2, fd.exp(2j * x), 0.3, dispersion=-0.5, nonlinearity=0.2)
    stepper = advance(STEPPERS[scheme](problem, 0.005), 100)
    angle = 2 * x - (2 + 0.3 + 0.2) * 0.5
    assert distance(fields(stepper), (fd.cos(angle), fd.sin(angle))) < 1e-3
    expected = {
        "hamiltonian": 2.4,
        "energy": -1.2,
        "gradient": 4,
        "momentum": 2,
        "peak": 1 / TWO_PI,
    }
    for name, value in expected.items():
        assert stepper.measure(name) == pytest.approx(TWO_PI * value, rel=2e-3)


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_a_negative_one_gives_the_conjugate_with_long_steps_too(cell, scheme):
    three = DIMENSIONS[cell] == 3
    mesh = box_mesh(cell, 3 if three else 5)
    a, b = phase(mesh), phase(mesh, (1, -1, 0))
    wall = fd.conditional(fd.cos(a) > 0.5, -300.0, 0.0)

    def path(sign, dt):
        sign = fd.Constant(sign)
        initial = fd.exp(fd.sin(a)), sign * fd.cos(b)
        noise = sl.ModalNoise([0.1 * sign * fd.cos(a)])
        problem = sl.Problem(mesh, 2 - three, initial, sign * wall, noise, dispersion=sign)
        options = {"clip": False} if scheme == "midpoint" else {}
        return advance(STEPPERS[scheme](problem, dt, 1, **options), 2)

    for dt in (0.01, 3.0):
        ours, mirrored = path(-1.0, dt), path(1.0, dt)
        np.testing.assert_allclose(complex_values(ours), complex_values(mirrored).conj(), atol=1e-9)
        assert abs(ours.iterations - mirrored.iterations) <= 2


def test_a_matrix_turns_a_plane_wave_at_its_frequency():
    mesh, k = box_mesh("quadrilateral", 12), np.array([1.0, -1.0])
    problem = sl.Problem(mesh, 2, fd.exp(1j * phase(mesh, k)), dispersion=MATRIX)
    stepper = advance(sl.SplittingStepper(problem, 0.1), 5)
    angle = phase(mesh, k) + 0.5 * k @ MATRIX @ k
    assert distance(fields(stepper), (fd.cos(angle), fd.sin(angle))) < 0.01
    assert stepper.measure("hamiltonian") == pytest.approx(-k @ MATRIX @ k * TWO_PI**2, rel=1e-4)


def test_a_jump_in_the_mass_keeps_the_flux_continuous():
    mesh = fd.IntervalMesh(32, 2.0)
    mass = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, 1.0, 4.0)
    problem = sl.Problem(mesh, 2, 1.0, dispersion=mass, boundary="dirichlet")
    k = brentq(lambda k: 1 / np.tan(k) + 2 / np.tan(k / 2), 1.6, 3.1)
    assert sl.ground_state(problem).hamiltonian == pytest.approx(k**2, rel=1e-7)


def test_a_field_between_walls_is_in_the_forms_and_keeps_the_structure():
    mesh = box_mesh("interval", 5, periodic=False)
    problem = generic_problem(mesh, dispersion=1.5 + fd.sin(phase(mesh)), boundary="dirichlet")
    fast, slow = sl.MidpointStepper(problem, 0.02, 5), FourField(problem, 0.02, 5)
    np.testing.assert_allclose(values(advance(fast, 2)), values(advance(slow, 2)), atol=1e-10)
    assert sl.check_symplectic(problem, 0.05, 5, 1, scheme="splitting")
    assert sl.check_local_balance(problem, 0.05, 2, 1)
    plain = sl.MidpointStepper(generic_problem(mesh, boundary="dirichlet"), 0.02)
    gradient = sl.MidpointStepper(problem, 0.02).measure("gradient")
    assert gradient == pytest.approx(plain.measure("gradient"), rel=1e-12)


def test_a_matrix_between_walls_is_a_change_of_coordinates():
    plain, sheared = (box_mesh("triangle", 8, np.pi, periodic=False) for _ in range(2))
    factor = np.linalg.cholesky(-MATRIX)
    sheared.coordinates.dat.data[:] = plain.coordinates.dat.data_ro @ factor.T
    state = sl.ground_state(sl.Problem(sheared, 2, 1.0, dispersion=MATRIX, boundary="dirichlet"))
    assert state.hamiltonian == pytest.approx(2, rel=2e-4)


def test_a_changed_one_counts_for_new_runs_and_stops_old_ones():
    a = fd.Constant(2.0)
    problem = line_problem(dispersion=a, potential=None)
    old = sl.MidpointStepper(problem, 0.01)
    energy = old.measure("energy")
    a.assign(-4.0)
    with pytest.raises(ValueError, match="dispersion changed"):
        old.advance()
    assert sl.MidpointStepper(problem, 0.01).measure("energy") == pytest.approx(-2 * energy)


def test_bad_ones():
    mesh, t = box_mesh("quadrilateral", 5), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    for dispersion, message in [
        (fd.Constant(0), "vanishes"),
        (x, "vanishes"),
        (fd.cos(x), "changes sign"),
        ([[1, 0], [0, -1]], "changes sign"),
        ([[1, 1], [1, 1]], "vanishes"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([1, 2], "np.diag"),
        (fd.as_matrix([[1 + x, 0], [0, 1]]), "constant 2 by 2"),
        (1j, "complex"),
        (1 + t + x, "position"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sl.Problem(mesh, 1, 1.0, dispersion=dispersion, time=t)
