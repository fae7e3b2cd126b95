"""Complex initial values, as users write them."""

import cmath

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import advance, box_mesh, complex_values, line_problem

import sldg_fd as sl

FORMULAS = [
    lambda x, y, m: m.exp(1j * x) * m.exp(-((y - 3) ** 2)),
    lambda x, y, m: (
        (x - 3 + 1j * (y - 3)) ** 2 / (2 + 1j * x) + (1 + x + 1j * y) ** 0.3 + 2 ** (1j * x)
    ),
    lambda x, y, m: (
        m.sin(x + 0.2j * y) * m.cosh(0.1 * x + 1j * y) + m.sqrt(1 + 1j * x) - abs(x + 1j)
    ),
    lambda x, y, m: (
        m.tanh(x + 0.1j * y) + m.cos(0.1j * x + y) * m.sinh(0.1 * y + 1j) + m.tan(0.1 * x + 1j)
    ),
]


@pytest.fixture(scope="module")
def mesh():
    return box_mesh("triangle", 5)


def start(mesh, initial):
    return complex_values(sl.MidpointStepper(sl.Problem(mesh, 2, initial), 0.1))


@pytest.mark.parametrize("formula", FORMULAS)
def test_ufl_and_numpy_agree(mesh, formula):
    expected = start(mesh, lambda x, y: formula(x, y, np))
    np.testing.assert_allclose(
        start(mesh, formula(*fd.SpatialCoordinate(mesh), fd)), expected, atol=1e-11
    )
    assert abs(expected.imag).max() > 0.1


def test_other_spellings(mesh):
    x = fd.SpatialCoordinate(mesh)
    angle = x[0] - 2 * x[1]
    expected = start(mesh, (fd.cos(angle), fd.sin(angle)))
    for initial in [
        fd.exp(fd.dot(1j * fd.Constant([1.0, -2.0]), x)),
        fd.conditional(abs(1j + x[0]) > 0, ufl.conj(fd.exp(-1j * angle)), 1j),
        ufl.real(fd.exp(1j * angle)) + 1j * ufl.imag(fd.exp(1j * angle)),
        lambda x, y: cmath.exp(1j * (x - 2 * y)),
        lambda x, y: (np.cos(x - 2 * y), np.sin(x - 2 * y)),
    ]:
        np.testing.assert_allclose(start(mesh, initial), expected, atol=1e-12)
    for initial in (2 - 1j, np.complex64(2 - 1j), lambda x, y: 2 - 1j):
        np.testing.assert_allclose(start(mesh, initial), 2 - 1j, atol=1e-12)


def test_a_stepper_serves_as_the_initial_value():
    stepper = advance(sl.MidpointStepper(line_problem(), 0.01, 1), 2)
    np.testing.assert_allclose(
        start(stepper.problem.mesh, stepper), complex_values(stepper), atol=1e-13
    )


def test_bad_ones(mesh):
    x, _ = fd.SpatialCoordinate(mesh)
    for initial, message in [
        (lambda x: x, "lambda x, y"),
        (lambda x, y: x[:3], "one number for each point"),
        (lambda x, y: np.where(x > 1, np.nan, x), "NaN"),
        (fd.erf(1j * x), "needs a real one"),
        ((1j * x, 0), "complex"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sl.Problem(mesh, 2, initial)
