"""The exact flow of the kinetic operator, from its eigenvectors. The potential is left to kicks."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    advance,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    is_assembled,
    line_problem,
    resumed_study,
    values,
)

import sldg_fd as sl
from sldg_fd.kernels.layout import StateLayout
from sldg_fd.run.loop import Run
from sldg_fd.schemes import Drift, Integrator
from sldg_fd.space import discretise
from sldg_fd.space.matrices import owned_rows


class Exact(Drift):
    order, parameters = math.inf, {"drift": "exact"}

    def over(self, length, space, effects):
        energies, waves = np.linalg.eigh(owned_rows(space.stiffness).toarray())
        matrix = waves * np.exp(1j * length * energies) @ waves.T
        return lambda u: matrix @ u


class Still(Exact):
    """Of an equation without its Laplacian."""

    def over(self, length, space, effects):
        return lambda u: u


SCHEME = sl.Splitting(drift=Exact())


def test_without_a_potential_it_is_the_limit_of_pades():
    problem = line_problem(potential=None, nonlinearity=1.0)
    exact, pade = (
        advance(sl.SplittingStepper(problem, 0.002, 1, **options), 5)
        for options in ({"drift": Exact()}, {"pade_degree": 8, "cap": None})
    )
    np.testing.assert_allclose(values(exact), values(pade), atol=1e-12)


def test_ensembles_checkpoints_and_studies(tmp_path):
    problem = line_problem(nonlinearity=1.0)
    found = check_in_ensembles_and_checkpoints(problem, SCHEME, tmp_path, {"scheme": "splitting"})
    expected = sl.run_ensemble(problem, 0.01, 0.05, 3, 4, scheme=sl.Splitting(cap=None))
    np.testing.assert_allclose(found.mean["energy"], expected.mean["energy"], rtol=1e-4)
    assert 0 < found.resolution.step_error < found.resolution.limits["step_error"] / 50
    assert found.resolution.phase == pytest.approx(expected.resolution.phase, rel=0.1)
    assert resumed_study(problem, SCHEME, tmp_path / "study.h5").order == pytest.approx(2, abs=0.3)
    assert sl.check_charge(problem, 0.01, 5, 1, scheme=SCHEME)
    assert sl.check_symplectic(problem, 0.01, 5, 1, scheme=SCHEME)
    with pytest.raises(ValueError, match="no product of midpoint steps"):
        sl.check_local_balance(problem, 0.01, 1, scheme=SCHEME)


def test_nothing_is_assembled_unless_a_drift_asks():
    mesh = box_mesh("interval", 16)
    problem = sl.Problem(mesh, 2, 1.0, fd.Constant(3.0))
    run = Run(Integrator(sl.Splitting(drift=Still()), discretise(problem), 1), 0.1)
    start = run.start([0], 1)
    before, after = (StateLayout.as_complex(each.u) for each in (start, run.advance(start, {})[0]))
    np.testing.assert_allclose(after, np.exp(-0.3j) * before, atol=1e-14)
    assert not is_assembled(problem)


def test_a_drift_that_loses_charge_is_an_error():
    class Leaky(Exact):
        def over(self, length, space, effects):
            return lambda u: 0.999 * u

    with pytest.raises(sl.ConvergenceError, match="changed the charge"):
        sl.SplittingStepper(line_problem(), 0.01, drift=Leaky()).advance()
