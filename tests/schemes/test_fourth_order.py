"""Blanes and Moan's splitting, in both split schemes."""

import numpy as np
import pytest
from helpers import advance, box_mesh, check_in_ensembles_and_checkpoints, line_problem

import sldg_fd as sl

KINDS = sl.Splitting, sl.Tensor


def quiet(**terms):
    terms = {"initial": lambda x: 1 + np.exp(1j * x) / 2, "potential": None} | terms
    return line_problem(16, 7, noise=None, **terms)


def coupled():
    up = quiet(nonlinearity=1.0)
    parts = {"up": up, "down": up.replace(initial=0.5j, nonlinearity=-1.0)}
    return sl.System(parts, lambda t: [[0, 2 + t], [2 + t, 0]], [[0, 1], [1, 0]])


PROBLEMS = {
    "cubic and driven": lambda: quiet(nonlinearity=1.0, potential=lambda x, t: np.cos(x + 3 * t)),
    "long range": lambda: quiet(nonlinearity=lambda d: -d * d / 4, long_range=sl.Poisson(2.0)),
    "pumped": lambda: quiet(nonlinearity=1.0, source=lambda x, t: np.exp(1j * (x - 3 * t))),
    "system": coupled,
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("kind", KINDS)
def test_its_order_is_four(kind, name):
    scheme = kind(cap=None, order=4)
    study = sl.temporal_convergence(PROBLEMS[name](), [0.1, 0.05], 0.4, 1, scheme=scheme)
    assert study.predicted_order == 4 and study.order > 3.6


@pytest.mark.parametrize("stepper", [sl.SplittingStepper, sl.TensorStepper])
def test_a_moving_soliton_is_far_nearer_to_the_exact_one(stepper):
    def soliton(x, t):
        return np.exp(1j * (x - 20)) / np.cosh(x - 20 - t)

    mesh = box_mesh("interval", 48, 40.0)
    problem = sl.Problem(mesh, 7, lambda x: soliton(x, 0), dispersion=-0.5, nonlinearity=-1)
    errors = {}
    for order in (2, 4):
        done = advance(stepper(problem, 0.05, cap=None, order=order), 40)
        (x,), u = sl.on_grid(done, 200)
        errors[order] = np.abs(u - soliton(x, 2)).max()
        assert done.measure("charge") == pytest.approx(2, abs=1e-9)
    assert errors[4] < 1e-5 and errors[4] < errors[2] / 30


@pytest.mark.parametrize("kind", KINDS)
def test_files_know_the_order(kind, tmp_path):
    problem = quiet(nonlinearity=1.0)
    found = check_in_ensembles_and_checkpoints(problem, kind(order=4), tmp_path, {"scheme": kind()})
    assert found.parameters["order"] == 4 and "order 4" in repr(found)


@pytest.mark.parametrize("kind", KINDS)
def test_refusals(kind):
    for problem, name in [(line_problem(), "noise"), (quiet(damping=0.1), "damping")]:
        with pytest.raises(ValueError, match=f"{name} cannot run backwards. Use order=2"):
            sl.run_ensemble(problem, 0.01, 0.01, 1, scheme=kind(order=4))
    with pytest.raises(ValueError, match="order must be 2 or 4"):
        kind(order=3)
    with pytest.raises(ValueError, match="not both"):
        kind(order=4, composition=sl.Composition((0.5, 0.5), (1,)))
