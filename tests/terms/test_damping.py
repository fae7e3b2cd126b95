"""Loss and gain, and the absorbing layer."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    STEPPERS,
    TWO_PI,
    advance,
    box_mesh,
    distort,
    generic_problem,
    line_problem,
    plane_wave,
)
from scipy.integrate import solve_ivp

import sldg_fd as sl
from tools.verification.reflection import by_a_packet, by_the_stationary_equation

pytestmark = pytest.mark.filterwarnings("ignore:Clipping")


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("cell", CELLS)
def test_a_constant_one_has_its_law_on_every_path(cell, scheme):
    three = DIMENSIONS[cell] == 3
    problem = generic_problem(distort(box_mesh(cell, 3 if three else 5)), 2 - three, damping=0.7)
    result = sl.run_ensemble(problem, 0.02, 0.1, 3, 1, scheme=scheme, keep_samples=True)
    charges = result.sample_values["charge"]
    np.testing.assert_allclose(charges, charges[:, :1] * np.exp(-1.4 * result.times), rtol=1e-12)


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("strength, dt, error", [(0.5, 0.005, 1e-5), (1e4, 0.25, 2e-3)])
def test_two_body_loss_follows_its_law_however_stiff(scheme, strength, dt, error):
    problem = line_problem(initial=2.0, potential=None, noise=None, damping=lambda d: strength * d)
    result = sl.run_ensemble(problem, dt, 0.5, 8, scheme=scheme)
    exact = TWO_PI * 4 / (1 + 8 * strength * result.times)
    np.testing.assert_allclose(result.mean["charge"], exact, rtol=error)


def test_saturated_and_driven_gain_follow_their_ode():
    t = fd.Constant(0.0)
    problem = line_problem(
        initial=0.1,
        noise=None,
        potential=None,
        time=t,
        damping=lambda d: 1 + fd.sin(t) - 5 / (1 + d),
    )
    result = sl.run_ensemble(problem, 0.02, 2.0, 1, scheme="splitting", record_every=10)
    exact = solve_ivp(
        lambda t, d: -2 * d * (1 + np.sin(t) - 5 / (1 + d)),
        (0, 2),
        [0.01],
        t_eval=result.times,
        rtol=1e-10,
        atol=1e-12,
    )
    np.testing.assert_allclose(result.mean["charge"], TWO_PI * exact.y[0], rtol=5e-4)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_field_keeps_the_second_order(scheme):
    mesh = box_mesh("interval", 64)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = plane_wave(mesh, 3, damping=lambda d: (1 + fd.cos(x)) * (1 + d) / 2)[0]
    assert sl.temporal_convergence(problem, [0.02, 0.01], 0.2, 1, scheme=scheme).order > 1.9


@pytest.mark.parametrize("scheme", STEPPERS)
def test_the_checks_take_the_right_balance_or_refuse(scheme):
    for options in ({"damping": 0.4}, {"damping": -0.4, "nonlinearity": 1.0}):
        problem = line_problem(**options)
        assert sl.check_charge(problem, 0.02, 10, 1, scheme=scheme, record_every=4)
        assert sl.check_symplectic(problem, 0.02, 10, 1, scheme=scheme)

    with pytest.raises(ValueError, match="does not hold under a damping"):
        sl.check_local_balance(problem, 0.02, 2, 1, scheme=scheme)
    varying = line_problem(damping=lambda density: density)
    for check in (sl.check_charge, sl.check_symplectic):
        with pytest.raises(ValueError, match="damping that varies"):
            check(varying, 0.02, 2, 1, scheme=scheme)


def test_the_check_of_the_charge_sees_a_missing_damping():
    mesh = box_mesh("interval", 16)
    plain, damped = generic_problem(mesh), generic_problem(mesh, damping=0.1)
    assert not sl.check_charge(
        damped, 0.02, 3, scheme=lambda _, **o: sl.MidpointStepper(plain, **o)
    )


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("damping", [-1e4, lambda density: -density])
def test_runaway_gain_is_an_error(scheme, damping):
    problem = line_problem(initial=2.0, potential=None, noise=None, damping=damping)
    with pytest.raises(sl.ConvergenceError, match="overflowed.*sign of damping"):
        advance(STEPPERS[scheme](problem, 0.05), 10)


def test_bad_ones():
    for damping, message in [
        (1j, "complex.*potential"),
        (lambda density: 1j * density, "complex"),
        (np.inf, "finite"),
        (lambda density: 1 / density, "not finite at density 0"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            line_problem(damping=damping)


def test_a_layer_reflects_as_the_stationary_equation_says():
    for wavelengths in (1, 2):
        expected = by_the_stationary_equation(wavelengths, 1.0)
        assert by_a_packet(wavelengths, 1.0) == pytest.approx(expected, rel=0.1)
    assert expected < 1e-4


@pytest.mark.parametrize("cell", CELLS)
def test_a_layer_lies_along_the_chosen_walls(cell):
    mesh = box_mesh(cell, 4, length=4.0, periodic=False)
    x = fd.SpatialCoordinate(mesh)[0]
    gap = (
        sl.absorbing_layer(mesh, 1.5, strength=3, walls=2)
        - 3 * fd.max_value(x - 2.5, 0) ** 3 / 1.5**3
    )
    assert fd.assemble(gap**2 * fd.dx(degree=4)) < 1e-24


def test_a_layer_on_a_disk_and_in_a_periodic_box():
    disk, line = fd.UnitDiskMesh(4), box_mesh("interval", 16)
    for mesh, exact in [(disk, TWO_PI * (0.5 / 4 - 0.25 / 20)), (line, 0.25)]:
        layer = sl.absorbing_layer(mesh, 0.5, strength=1)
        assert fd.assemble(layer * fd.dx(degree=8)) == pytest.approx(exact, rel=0.02)
    for options, message in [
        ({"width": 0.5}, "either the speed"),
        ({"width": 0.5, "speed": 1, "walls": [7]}, r"markers \[1\]"),
        ({"width": 0.01, "speed": 1}, "thinner"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.absorbing_layer(disk, **options)
