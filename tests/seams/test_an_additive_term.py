"""du = h dB for one real Brownian motion B, with a flow and a noise of its own."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    STEPPERS,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    complex_values,
    component_of,
    line_problem,
    registered,
    resumed_study,
)

import sldg_fd as sl
from sldg_fd.ensemble.result import outcome_of
from sldg_fd.flows import LocalFlow
from sldg_fd.noise.drivers import Path
from sldg_fd.terms import Driver, Term


class Shove(LocalFlow):
    keeps_charge, is_additive = False, True

    def __init__(self, driver, values):
        self.driver, self.values = driver, values

    def move(self, cells, portion, u):
        u[:, 0] += cells.basis.project(self.values) @ portion.increments(self.driver)


class Shaking(Term):
    keyword = "shaking"

    def __init__(self, modes):
        self.inputs, self.noises = modes.inputs, (Driver(self.keyword, modes),)

    @classmethod
    def checked(cls, value, setting):
        return None if value is None else cls(sl.ModalNoise([value]))

    def evaluator(self, quadrature):
        return lambda: Shove(self.noises[0], quadrature.evaluate(self.keyword, self.inputs))

    def fingerprint(self, flow, probe):
        return {self.keyword: probe.own_scale(flow.values)}


@pytest.fixture(autouse=True)
def shaking():
    with registered(Shaking):
        yield


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_uniform_state_follows_the_terms_own_motion(scheme):
    problem = sl.Problem(box_mesh("interval", 16), 2, 1j, shaking=0.7)
    stepper, path = (
        STEPPERS[scheme](problem, 0.01, 3, 5),
        Path(component_of(problem).drivers, 3, [5], fd.COMM_SELF),
    )
    draws = np.array([path.draws(step)["shaking"][0, 0] for step in range(6)])
    for _ in draws:
        stepper.advance()
    np.testing.assert_allclose(complex_values(stepper), 1j + 0.07 * draws.sum(), atol=1e-12)
    assert not np.isclose(draws, sl.normals(3, 5, 6, 1)[:, 0]).any()


@pytest.mark.parametrize("scheme", STEPPERS)
def test_it_is_independent_of_the_other_noises_and_leaves_their_paths(scheme):
    """Beside W and a forcing of the same mode, each brings its own charge."""
    noises = {"noise": sl.ModalNoise([0.5]), "forcing": sl.ModalNoise([1.0])}
    problem = line_problem(initial=0.0, shaking=1.0, **noises)
    result = sl.run_ensemble(problem, 0.01, 0.05, 4000, 1, scheme=scheme)
    lower, upper = result.confidence_interval("charge", 0.999)
    assert lower[-1] < 2 * 2 * np.pi * 0.05 < upper[-1] < 1.2 * lower[-1]
    runs = [
        sl.run_ensemble(line_problem(**noises, **terms), 0.01, 0.05, 3, 1, scheme=scheme)
        for terms in ({}, {"shaking": 0.0})
    ]
    np.testing.assert_allclose(runs[0].mean["energy"], runs[1].mean["energy"], rtol=1e-13)


@pytest.mark.parametrize("scheme, order", [("midpoint", 1), ("splitting", 2)])
def test_ensembles_checkpoints_and_studies(scheme, order, tmp_path):
    mesh = box_mesh("interval", 16)
    mode = fd.sin(fd.SpatialCoordinate(mesh)[0])
    problem, other = (sl.Problem(mesh, 2, 1.0, 2 * mode, shaking=s * mode) for s in (1.0, 1.1))
    result = check_in_ensembles_and_checkpoints(problem, scheme, tmp_path, {"problem": other})
    assert outcome_of(result).identity.is_random and result.stderr["charge"][-1] > 0
    study = resumed_study(problem, scheme, tmp_path / "study.h5")
    assert study.predicted_order == order and study.order == pytest.approx(order, abs=0.3)
    with pytest.raises(ValueError, match="shaking differs between levels"):
        finer = sl.Problem(box_mesh("interval", 32), 2, 1.0, shaking=1.0)
        sl.spatial_convergence([problem, finer], finer, 0.01, 0.01, 2)
    with pytest.raises(ValueError, match="does not hold on a path with a forcing"):
        sl.check_charge(problem, 0.01, 1)
