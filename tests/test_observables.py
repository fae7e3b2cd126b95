"""What is measured, in each of the ways to write it."""

import firedrake as fd
import numpy as np
from helpers import line_problem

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
