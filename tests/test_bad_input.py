"""Bad input names its cause and its remedy."""

import firedrake as fd
import numpy as np
import pytest
from helpers import TWO_PI, box_mesh, line_problem

import sldg_fd as sl

REFUSAL = (ValueError, TypeError)


@pytest.fixture(scope="module")
def problem():
    return line_problem()


@pytest.mark.parametrize("role", ["initial", "potential", "noise"])
def test_bad_data(role):
    mesh, other = box_mesh("interval", 5), box_mesh("interval", 5)
    x = fd.SpatialCoordinate(mesh)
    gap = fd.Function(fd.FunctionSpace(mesh, "DG", 1))
    gap.dat.data[3] = np.nan
    only_as_initial = [(1j, "complex"), (1j * x[0], "complex"), (lambda x: 1j * x, "complex")]
    for value, message in only_as_initial * (role != "initial") + [
        (np.nan, "finite"),
        (gap, "NaN"),
        (fd.sqrt(x[0] - 1), "NaN"),
        (fd.Constant(np.inf), "infinite"),
        (x, "shape"),
        (np.ones(5), "UFL expression"),
        (fd.SpatialCoordinate(other)[0], "another mesh"),
        (fd.Function(fd.FunctionSpace(other, "DG", 1)), "another mesh"),
        (fd.TestFunction(gap.function_space()), "test or trial"),
    ]:
        with pytest.raises(REFUSAL, match=message):
            given = sl.ModalNoise([value]) if role == "noise" else value
            sl.Problem(mesh, 2, **{"initial": 1.0, role: given})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"degree": -1}, "at least 0"),
        ({"degree": 1.5}, "integer"),
        ({"initial": (1, 2, 3)}, "pair"),
        ({"noise": [1.0]}, "ModalNoise"),
        ({"flux_direction": 0}, "nonzero"),
        ({"flux_direction": (1, 1)}, "length 1"),
        ({"quadrature_degree": 3}, "at least 6"),
        ({"boundary": "dirichlet"}, "no walls"),
        ({"nonlinearity": 1j}, "real number"),
        ({"time": 0.0}, "Constant"),
        ({"time": fd.Constant(2.0)}, "start at 0"),
        ({"noise": sl.FourierNoise(5.0, amplitude=abs, modes=2)}, "periodic seam"),
        ({"noise": sl.FourierNoise((1, 1), amplitude=abs, modes=2)}, "2D"),
    ],
)
def test_bad_problem_options(problem, options, message):
    with pytest.raises(REFUSAL, match=message):
        sl.Problem(problem.mesh, **{"degree": 2, "initial": 1.0, **options})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"amplitude": abs}, "modes or max_wavenumber"),
        ({"modes": 2}, "amplitude or variance"),
        ({"amplitude": abs, "modes": 3}, "modes = 4"),
        ({"amplitude": abs, "max_wavenumber": 0.5}, "keeps no mode"),
        ({"variance": lambda k: -k, "modes": 2}, "non-negative"),
        ({"amplitude": 0.5, "modes": 2}, "function of"),
    ],
)
def test_bad_spectra(options, message):
    with pytest.raises(REFUSAL, match=message):
        sl.FourierNoise(TWO_PI, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -0.1}, "dt must be positive"),
        ({"dt": np.nan}, "finite"),
        ({"t_end": 0.025}, "whole number of steps"),
        ({"t_end": -1}, "negative"),
        ({"samples": 0}, "at least 1"),
        ({"samples": 2.5}, "integer"),
        ({"seed": -1}, "at least 0"),
        ({"record_every": 0}, "at least 1"),
        ({"clip": -1}, "positive"),
        ({"field_times": [0.015]}, "whole number of steps"),
        ({"field_times": [5]}, "within t_end"),
        ({"observables": ["mass"]}, "Unknown observable.*momentum"),
        ({"observables": [abs]}, "no name"),
        ({"observables": {"energy": abs}}, "taken"),
        ({"observables": {"": abs}}, "cannot name"),
        ({"observables": {"a": fd.Constant(1.0)}}, "does not depend on the solution"),
        ({"observables": {"a": lambda r, s: np.nan}}, "NaN"),
        ({"observables": {"a": lambda r, s: complex(np.nan, 1)}}, "NaN"),
        ({"observables": {"a": lambda r, s: None}}, "real numbers"),
        ({"target_stderr": {"mass": 1}}, "unknown observables"),
        ({"target_stderr": 0.1}, "dict"),
        ({"ensemble": fd.COMM_WORLD}, "firedrake.Ensemble"),
        ({"solver_parameters": "lu"}, "dict"),
        ({"solver_parameters": {"mat_type": "matfree"}}, "mat_type"),
    ],
)
def test_bad_run_options(problem, options, message):
    with pytest.raises(REFUSAL, match=message):
        sl.run_ensemble(problem, **{"dt": 0.01, "t_end": 0.02, "samples": 2, **options})


@pytest.mark.parametrize("normals", [[1.0], [1, 2, 3], [[1, 2]], 1.0, [np.nan, 0], [1j, 0]])
def test_bad_normals(problem, normals):
    stepper = sl.MidpointStepper(problem, 0.01)
    with pytest.raises(REFUSAL, match="normals"):
        stepper.advance(normals=normals)
    assert stepper.t == 0


def test_three_tenths_is_three_steps(problem):
    assert len(sl.run_ensemble(problem, 0.1, 0.3, 2).times) == 4


def test_degree_zero_on_triangles_warns():
    with pytest.warns(sl.AccuracyWarning, match="does not converge"):
        sl.Problem(box_mesh("triangle", 3), 0, 1.0)
