"""Any function of the density."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    STEPPERS,
    TWO_PI,
    advance,
    assert_same_result,
    box_mesh,
    complex_values,
    component_of,
    distance,
    fields,
    line_problem,
)
from scipy.integrate import quad

import sldg_fd as sl
from sldg_fd.flows.turns import DensityTurn
from sldg_fd.space import discretise

LAWS = {
    "cubic-quintic": lambda d, m: (1 - 0.3 * d) * d,
    "powers": lambda d, m: d**1.3 + m.sqrt(d) - 0.2 * d**0.75,
    "saturation": lambda d, m: d / (1 + 20 * d) + 1 - m.exp(-d) + m.tanh(d / 9),
    "logarithm": lambda d, m: (fd.ln if m is fd else np.log)(d) + m.sin(d),
}


@pytest.mark.parametrize("samples", [1, 8])
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_a_uniform_state_turns_at_f_and_has_the_energy_of_its_primitive(law, samples):
    amplitude = fd.Constant(1.0)
    problem = line_problem(
        initial=amplitude, potential=None, noise=None, nonlinearity=lambda d: law(d, fd)
    )
    for density in (1e-3, 0.3, 4.0):
        amplitude.assign(np.sqrt(density))
        wanted = {"u": sl.PointValues(1.0)}
        mean = sl.run_ensemble(
            problem, 0.05, 0.2, samples, scheme="splitting", observables=wanted
        ).mean
        assert mean["u"][-1] == pytest.approx(
            np.sqrt(density) * np.exp(-0.2j * law(density, np)), rel=1e-12
        )
        primitive = quad(law, 0, density, args=(np,), epsabs=0, epsrel=1e-13)[0]
        assert mean["energy"] == pytest.approx(-TWO_PI * primitive / 2, rel=1e-10)


def test_a_law_with_a_kink_and_fields_in_it():
    mesh = box_mesh("interval", 16)
    (x,) = fd.SpatialCoordinate(mesh)

    def law(density):
        return fd.conditional(fd.And(x < np.pi, density > 0), fd.min_value(density, 1), 0) * (
            2 + fd.cos(x)
        )

    problem = sl.Problem(mesh, 2, 2.0, nonlinearity=law)
    assert sl.MidpointStepper(problem, 0.1).measure("energy") == pytest.approx(
        -3.5 * np.pi, rel=1e-5
    )
    u = np.repeat(discretise(problem).initial_state()[..., None], 8, axis=2)
    kernels = discretise(problem).space.kernels(8)
    primitives = kernels.for_law(
        discretise(problem).components[0].coefficients().the(DensityTurn).law
    ).primitive(u)
    np.testing.assert_allclose(primitives, 7 * np.pi, rtol=1e-5)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_the_quintic_soliton(scheme):
    mesh = box_mesh("interval", 128, 32.0)
    shape = fd.cosh(2 * (fd.SpatialCoordinate(mesh)[0] - 16)) ** -0.5
    problem = sl.Problem(mesh, 3, shape, nonlinearity=lambda density: 3 * density**2)
    stepper = advance(STEPPERS[scheme](problem, 0.004), 125)
    assert distance(fields(stepper), (shape * np.cos(0.5), -shape * np.sin(0.5))) < 1e-4
    assert abs(stepper.measure("energy")) < 1e-6


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_linear_law_is_the_cubic_term_and_a_field_may_scale_that(scheme):
    problems = [line_problem(nonlinearity=given) for given in (0.7, lambda density: 0.7 * density)]
    mesh = problems[0].mesh
    field = fd.Function(problems[0].space).assign(0.7)
    problems.append(
        sl.Problem(
            mesh,
            2,
            problems[0].initial,
            component_of(problems[0]).potential,
            problems[0].noise,
            nonlinearity=field,
        )
    )
    results = [sl.run_ensemble(p, 0.01, 0.05, 3, 1, scheme=scheme) for p in problems]
    for result in results[1:]:
        assert_same_result(result, results[0], 1e-12)
    assert sl.check_symplectic(problems[-1], 0.01, 5, 1, scheme=scheme)


def test_a_changed_constant_counts_from_the_next_step():
    power = fd.Constant(2.0)
    problem = line_problem(initial=1.5, potential=None, noise=None, nonlinearity=lambda d: d**power)
    stepper = advance(sl.SplittingStepper(problem, 0.1), 1)
    power.assign(1.1)
    expected = 1.5 * np.exp(-0.1j * (2.25**2 + 2.25**1.1))
    np.testing.assert_allclose(complex_values(advance(stepper, 1)), expected, rtol=1e-12)


def test_bad_ones():
    for law, message in [
        (lambda d: 1 / d, "not finite at density 0"),
        (lambda d: fd.sqrt(1 - d), "not finite at the initial density"),
        (lambda d: np.nan * d, "finite"),
        (lambda d: math.exp(d), "elementary functions"),
        (lambda d: d if d > 1 else 0, "conditional"),
        (lambda d: fd.assemble(d * fd.dx), "at one point"),
        (lambda d: d.dx(0), "differentiates"),
        (lambda d: 1j * d, "complex.*damping"),
        (lambda d: None, "UFL expression"),
        (lambda d: fd.bessel_J(0, d), "not offered"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            line_problem(nonlinearity=law)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_one_that_stops_being_finite_says_so(scheme):
    problem = line_problem(initial=0.9, damping=-1.0, nonlinearity=lambda d: fd.sqrt(1 - d))
    with pytest.raises(sl.ConvergenceError, match="nonlinearity is not finite"):
        advance(STEPPERS[scheme](problem, 0.01, 1), 50)
