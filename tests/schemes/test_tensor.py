"""The tensor scheme, beside the assembled forms, exact results and Fourier's method."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import (
    SPARE_TIME,
    TWO_PI,
    advance,
    box_mesh,
    complex_values,
    distance,
    fields,
    generic_problem,
    graded_box,
    phase,
    plane_wave,
)

import sldg_fd as sl
from sldg_fd.space import discretise
from sldg_fd.space.matrices import owned_rows
from tools.bench.peers import SplitStepWithAreas

MIXED = {1: "neumann", 4: "neumann", "otherwise": "dirichlet"}
BOXES = {
    "odd ring": lambda: (box_mesh("interval", 7), {}),
    "long ring": lambda: (box_mesh("interval", 46), {"flux_direction": -1}),
    "one cell": lambda: (box_mesh("interval", 1, periodic=False), {"boundary": "dirichlet"}),
    "torus": lambda: (box_mesh("quadrilateral", 4), {"dispersion": np.diag([-0.5, -2])}),
    "graded": lambda: (graded_box(3, 2), {"boundary": MIXED, "flux_direction": (1, -1)}),
    "tube": lambda: (
        fd.PeriodicRectangleMesh(3, 4, 2, 3, direction="y", quadrilateral=True),
        {"boundary": "dirichlet", "dispersion": 0.3},
    ),
    "graded 3D": lambda: (graded_box(2, 3, 2), {"boundary": MIXED}),
}


def randomised(stepper):
    for f, part in zip(
        fields(stepper), np.random.default_rng(1).normal(size=(2, stepper.problem.unknowns))
    ):
        f.dat.data[:] = part
    return stepper


def exact_flow(problem, stepper, t):
    """exp(itK) of the stepper's state, for the K that is assembled on the whole mesh."""
    discrete = discretise(problem)
    stiffness = owned_rows(discrete.space.stiffness).toarray()
    start = discrete.basis.read(*fields(stepper)) @ [1, 1j]
    return discrete.basis.to_dofs() @ scipy.linalg.expm(1j * t * stiffness) @ start


@pytest.mark.parametrize("box", BOXES)
def test_the_drift_and_the_observables_are_those_of_the_assembled_forms(box):
    mesh, options = BOXES[box]()
    problem = sl.Problem(mesh, 2, 1.0, **options)
    ours, theirs = (
        randomised(kind(problem, 0.05)) for kind in (sl.TensorStepper, sl.MidpointStepper)
    )
    for name in ("charge", "energy", "gradient", "momentum", "peak"):
        np.testing.assert_allclose(ours.measure(name), theirs.measure(name), rtol=1e-11)
    np.testing.assert_allclose(ours.density().dat.data, theirs.density().dat.data, atol=1e-11)
    expected = exact_flow(problem, ours, 0.15)
    np.testing.assert_allclose(complex_values(advance(ours, 3)), expected, atol=1e-10)
    assert ours.real.function_space() == problem.space and ours.problem is problem


@pytest.mark.parametrize("periodic", [True, False])
def test_a_long_axis_takes_pade_solves_only_between_walls(periodic):
    mesh = box_mesh("interval", 300, periodic=periodic)
    (x,) = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 2, fd.sin(3 * x), 1.5, boundary=None if periodic else "dirichlet")
    stepper = advance(sl.TensorStepper(problem, 0.1), 10)
    assert ("modes" if periodic else "Padé") in stepper.solver
    assert distance(fields(stepper), [f(7.5) * fd.sin(3 * x) for f in (np.cos, np.sin)]) < 1e-5
    assert sl.check_charge(problem, 0.1, 100, scheme="tensor")
    assert sl.check_local_balance(
        sl.Problem(mesh, 2, (fd.sin(x), fd.sin(2 * x)), boundary=None if periodic else "dirichlet"),
        0.002 if periodic else 0.1,  # an exact drift needs a flux for every few radians
        2,
        scheme="tensor",
    )


@pytest.mark.parametrize("degree", [0, 9])
def test_a_plane_wave_in_3d_at_the_lowest_and_the_highest_degree(degree, monkeypatch):
    monkeypatch.setattr("sldg_fd.equation.problem._MOST_CHECKED_POINTS", 0)
    k = (1, -1, 1) if degree else (0, 0, 0)
    problem, exact = plane_wave(box_mesh("hexahedron", 3), degree, k, 0.7, 0.4, nonlinearity=0.5)
    result = sl.run_ensemble(problem, 0.1, 0.3, 1, 5, scheme="tensor", keep_states=True)
    motion = np.sqrt(0.1) * sl.normals(5, 0, 3, 1).sum() + 0.5 * 0.3 / 0.4  # with the cubic term's
    expected = exact(fd.SpatialCoordinate(problem.mesh), 0.3, [motion])
    assert distance(result.state(0), expected) < 1e-6
    assert result.scheme == "tensor" and not result.resolution.exceeded
    assert "weights" not in vars(problem.quadrature), "the fine rule is not needed"


def test_a_noisy_condensate_follows_fourier_s_method_path_by_path():
    def data(x, m):
        start = m.exp(m.cos(x[0]) + m.sin(x[1]) - 2)
        return start, m.cos(x[0] - x[1]), [0.4 * m.cos(x[0]), 0.3 * m.sin(x[0] + x[1])]

    mesh, grid = box_mesh("quadrilateral", 6), np.indices((32, 32)) * TWO_PI / 32
    start, potential, modes = data(fd.SpatialCoordinate(mesh), fd)
    terms = {"dispersion": -0.5, "nonlinearity": 3.0}
    problem = sl.Problem(mesh, 9, start, potential, sl.ModalNoise(modes), **terms)
    draws = np.random.default_rng(2).normal(size=(20, 1, 4))
    stepper = sl.TensorStepper(problem, 0.02)
    for (row,) in draws:
        stepper.advance(normals=row[:2], areas=row[2:])
    peer = SplitStepWithAreas(TWO_PI, *data(grid, np), 0.02, -0.5, 3.0)
    expected = peer.run(1, 20, draws.__getitem__).ravel()[::37]
    found = stepper.measure(sl.PointValues(grid.reshape(2, -1).T[::37]))
    np.testing.assert_allclose(found, expected, atol=2e-6)


def square(cells=4, degree=7, comm=fd.COMM_WORLD, **options):
    return generic_problem(box_mesh("quadrilateral", cells, comm=comm), degree, **options)


def further_terms(mesh, t):
    a, modes = phase(mesh), sl.ModalNoise([0.3 * fd.cos(phase(mesh)), 0.2])
    fourier = sl.FourierNoise.gaussian(mesh, correlation_length=2, total_variance=0.3, modes=4)
    return {
        "law": {"nonlinearity": lambda d: (2 + fd.cos(a + t)) * d / (1 + d), "noise": fourier},
        "drive": {"potential": fd.sin(a) + fd.cos(3 * t) * fd.cos(a) + fd.sin(a - t)},
        "loss": {
            "damping": 1 + fd.sin(a),
            "forcing": modes,
            "initial_noise": fourier,
            "noise": None,
        },
        "two-body loss": {"damping": lambda d: 0.1 * d, "nonlinearity": 0.3},
        "white": {"damping": 2.0, "forcing": sl.WhiteNoise(1e-12), "noise": None},
    }


@pytest.mark.parametrize("name", ["law", "drive", "loss", "two-body loss", "white"])
@SPARE_TIME
def test_every_term_and_observable_agrees_with_the_splitting(name):
    mesh, t = box_mesh("quadrilateral", 6), fd.Constant(0.0)
    problem = generic_problem(mesh, 6, time=t, **further_terms(mesh, t)[name])
    own = {
        "weighted": sl.DensityIntegral(fd.cos(phase(mesh))),
        "overlap": sl.Overlap((fd.sin(phase(mesh)), 1.0)),
        "spectrum": sl.Spectrum([[1, 1], [0, 1]]),
        "coherence": sl.Coherence([[1.0, 2.0]], [3.0, 0.5]),
        "form": problem.real * problem.imag,
        "function": lambda r, s: fd.norm(r),
    }
    settings = {"observables": ["hamiltonian", "peak", own], "stop_when": {"charge": 1e3}}
    ours, theirs = (
        sl.run_ensemble(problem, 0.005, 0.05, 3, 1, 5, scheme=scheme, **settings)
        for scheme in ("tensor", "splitting")
    )
    for key, expected in theirs.mean.items():
        np.testing.assert_allclose(ours.mean[key], expected, rtol=3e-4, atol=3e-4, err_msg=key)
        np.testing.assert_allclose(ours.stderr[key], theirs.stderr[key], rtol=3e-3, atol=3e-4)


def test_white_noise_has_the_splitting_s_draws():
    problem = sl.Problem(graded_box(3, 2), 2, 0.0, boundary=MIXED, initial_noise=sl.WhiteNoise(0.5))
    ours, theirs = (kind(problem, 0.01, 3) for kind in (sl.TensorStepper, sl.SplittingStepper))
    np.testing.assert_allclose(complex_values(ours), complex_values(theirs), atol=1e-12)


@pytest.mark.parametrize("box", ["torus", "graded"])
def test_the_structure_holds(box):
    mesh, options = BOXES[box]()
    problem = generic_problem(mesh, 2, nonlinearity=0.5, **options)
    assert sl.check_charge(
        problem, 0.02, 5000, 1, record_every=1000, tolerance=1e-11, scheme="auto"
    )
    assert sl.check_symplectic(problem, 0.02, 10, 1, scheme=sl.Tensor(cap=2.0))
    assert sl.check_local_balance(problem, 0.02, 2, 1, scheme="tensor")


def test_the_order_in_space():
    levels = [plane_wave(box_mesh("quadrilateral", n), 2, sigma=0.3) for n in (8, 16, 32)]
    problems, exact = [problem for problem, _ in levels], levels[0][1]
    study = partial(
        sl.spatial_convergence, problems, dt=0.25, t_end=1, samples=2, seed=1, scheme="auto"
    )
    found = study(exact)
    assert found.order == pytest.approx(3, abs=0.2)
    finer = plane_wave(box_mesh("quadrilateral", 5), 9, sigma=0.3)[0]
    np.testing.assert_allclose(study(finer).errors, found.errors, rtol=1e-4)


def test_multilevel_and_regularity_studies():
    problem, _ = plane_wave(box_mesh("quadrilateral", 4), 7, noise=sl.ModalNoise([0.5]))
    real_part = lambda p: sum(a * b for a, b in zip(p.initial, (p.real, p.imag))) / TWO_PI**2  # noqa: E731
    found = sl.multilevel_mean(problem, real_part, 0.1, 0.2, 0.01, 1, scheme="auto")
    assert found.mean == pytest.approx(np.cos(0.4) * np.exp(-0.025), abs=0.03)
    study = sl.regularity_study(square(), [0.002, 0.001], 0.02, 16, 1, scheme="tensor")
    assert study.moments["L2"] == pytest.approx(sl.TensorStepper(square(), 1.0).measure("charge"))


def soliton():
    mesh = fd.PeriodicIntervalMesh(128, 40.0)
    (x,) = fd.SpatialCoordinate(mesh)
    return sl.Problem(mesh, 2, 1 / fd.cosh(x - 20), dispersion=-0.5, nonlinearity=-1)


def test_the_cap_keeps_a_soliton_from_resonating():
    problem = soliton()

    def drift(steps, cap):
        run = {"scheme": sl.Tensor(cap), "observables": ["hamiltonian"]}
        result = sl.run_ensemble(problem, 200 / steps, 200, 1, 1, 100, **run)
        return np.abs(3 * result.mean["hamiltonian"] + 1).max(), result.resolution.exceeded

    for steps in (2000, 2174, 2500, 2778, 4167, 10000):
        error, exceeded = drift(steps, sl.Tensor().cap)
        assert error < 1e-4 and not exceeded
    error, exceeded = drift(2778, None)
    assert error > 0.1 and "energy_error" in exceeded


def test_the_cap_spares_a_packet_far_above_a_deep_well():
    mesh = box_mesh("interval", 64, 32.0, periodic=False)
    (x,) = fd.SpatialCoordinate(mesh)
    terms = {"dispersion": -0.5, "nonlinearity": 1.0, "boundary": "dirichlet"}
    problem = sl.Problem(mesh, 3, fd.exp(-((x - 20) ** 2)), fd.conditional(x < 2, -500, 0), **terms)
    capped, exact = (advance(sl.TensorStepper(problem, 0.05, cap=cap), 20) for cap in (2.7, None))
    assert distance(fields(capped), fields(exact)) < 1e-3


@pytest.mark.parametrize("options", [{"cap": 0}, {"cap": "3"}, {"solver_parameters": {}}])
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match="|".join(options)):
        sl.Tensor(**options)
