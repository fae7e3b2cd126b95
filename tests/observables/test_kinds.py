"""What is measured, in each of the ways to write it."""

import firedrake as fd
import numpy as np
import pytest
from helpers import SPARE_TIME, line_problem

import sldg_fd as sl


def test_all_kinds_of_observable_agree():
    problem = line_problem()
    weight = fd.sin(fd.SpatialCoordinate(problem.mesh)[0])
    density, dx = problem.real**2 + problem.imag**2, problem.quadrature.dx
    observables = {
        "batched": sl.DensityIntegral(weight),
        "form": weight * density * dx,
        "integrand": weight * density,
        "returns form": lambda r, s: weight * (r**2 + s**2) * dx,
        "vector": lambda r, s: [fd.assemble(weight * (r**2 + s**2) * dx), 1.0],
    }
    mean = sl.run_ensemble(problem, 0.01, 0.1, 3, 1, observables=observables, record_every=5).mean
    assert np.ptp(mean["batched"]) > 1e-3
    for found in (mean["form"], mean["returns form"], mean["vector"][:, 0]):
        np.testing.assert_allclose(found, mean["batched"], rtol=1e-12)
    np.testing.assert_allclose(mean["integrand"], mean["batched"], rtol=1e-6)


def test_a_changed_weight_counts_from_the_next_measurement():
    problem = line_problem()
    factor, field = fd.Constant(1.0), fd.Function(problem.space).assign(1.0)
    stepper, integral = sl.MidpointStepper(problem, 0.01), sl.DensityIntegral(factor * field)
    charge = stepper.measure("charge")
    assert stepper.measure(integral) == pytest.approx(charge, rel=1e-13)
    factor.assign(2.0)
    assert stepper.measure(integral) == pytest.approx(2 * charge, rel=1e-13)
    field.dat.data[:] = 3.0
    assert stepper.measure(integral) == pytest.approx(6 * charge, rel=1e-13)


@SPARE_TIME
def test_a_weight_follows_the_time():
    t = fd.Constant(0.0)
    wanted = {"timed": sl.DensityIntegral(t)}
    result = sl.run_ensemble(
        line_problem(time=t), 0.01, 0.03, 3, 1, observables=wanted, batch_size=2
    )
    np.testing.assert_allclose(result.mean["timed"], result.times * result.mean["charge"], 1e-13)
