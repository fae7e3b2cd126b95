"""The tensor scheme in whole runs: walls in the potential, "auto", the monitor, files and ranks."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    advance,
    advised_dt,
    assert_same_result,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    complex_values,
    distance,
    fields,
    generic_problem,
    graded_box,
    resumed_study,
    unresolved,
)

import sldg_fd as sl

QUIET = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")


def in_a_square(potential, start=None, cells=8, **options):
    """Of side 8. The functions take x and y."""
    x, y = fd.SpatialCoordinate(mesh := box_mesh("quadrilateral", cells, 8.0))
    packet = fd.exp(-2 * ((x - 2) ** 2 + (y - 4) ** 2))
    initial = start(x, y) if start else (packet * fd.cos(2 * x), packet * fd.sin(2 * x))
    return sl.Problem(mesh, 5, initial, potential(x, y), dispersion=-0.5, **options)


def inside(x, low, high):
    return fd.conditional(fd.And(x > low, x < high), 1.0, 0.0)


def island(x, y):
    return 300 * inside(x, 4, 6) * inside(y, 3, 5)


@QUIET
@pytest.mark.parametrize("height", [1e7, 1e12, 1e34])
def test_the_axes_hold_a_hard_wall_as_well_as_a_dirichlet_wall(height):
    def mode(x, y):
        return (
            inside(x, 1, 5)
            * inside(y, 2, 7)
            * fd.sin(np.pi * (x - 1) / 4)
            * fd.sin(np.pi * (y - 2) / 5)
        )

    problem = in_a_square(lambda x, y: height * (1 - inside(x, 1, 5) * inside(y, 2, 7)), mode)
    result = sl.run_ensemble(problem, 0.25, 2, 1, 1, scheme="auto", keep_states=True)
    energy, start = np.pi**2 / 2 * (1 / 16 + 1 / 25), problem.initial[0]
    assert result.scheme == "tensor"
    assert (
        distance(result.state(0), (np.cos(2 * energy) * start, -np.sin(2 * energy) * start)) < 2e-3
    )
    assert result.mean["energy"] == pytest.approx(-energy * 5 / 2, rel=1e-3)


@QUIET
def test_a_barrier_is_held_and_a_bump_beside_it_is_kicked():
    problem = in_a_square(lambda x, y: 20 * inside(x, 4, 5) + fd.cos(np.pi * (x + y) / 4), cells=16)
    ours = advance(sl.TensorStepper(problem, 0.02), 40)
    theirs = advance(sl.SplittingStepper(problem, 0.005, pade_degree=3), 160)
    assert distance(fields(ours), fields(theirs)) < 1e-3


@pytest.mark.parametrize(
    ("potential", "chosen"),
    [
        (lambda x, y: ((x - 4) ** 2 + (y - 4) ** 2) ** 2 / 4, "tensor"),
        (lambda x, y: 300 * inside(x, 4, 6) + x * y / 1e5, "tensor"),
        (lambda x, y: island(x, y) / 100, "splitting"),
        (lambda x, y: 1e3 * (1 + fd.tanh(10 * ((x - 4) ** 2 + (y - 4) ** 2 - 12))), "splitting"),
    ],
)
def test_auto_minds_jumps_and_walls(potential, chosen):
    assert sl.run_ensemble(in_a_square(potential), 0.01, 0, 1, scheme="auto").scheme == chosen


def test_auto_takes_the_splitting_off_a_box_or_with_its_options():
    triangles, line = (generic_problem(box_mesh(cell, 3)) for cell in ("triangle", "interval"))
    for problem, options in [(triangles, {}), (line, {"pade_degree": 3})]:
        assert sl.run_ensemble(problem, 0.01, 0, 1, scheme="auto", **options).scheme == "splitting"


@pytest.mark.parametrize("noise", [None, sl.ModalNoise([0.1])])
def test_a_wall_in_the_kicks_warns_and_names_the_splitting(noise):
    problem = in_a_square(island, noise=noise)
    run = lambda: sl.run_ensemble(problem, 0.02, 1.5, 12, 1, scheme="tensor")  # noqa: E731
    assert 'Use scheme="splitting"' in unresolved(run, "step_error")[1]


def test_the_monitor_sees_a_coarse_step_a_coarse_mesh_and_a_fine_noise():
    def run(problem, dt, steps=1):
        return lambda: sl.run_ensemble(problem, dt, steps * dt, 2, 1, scheme="tensor")

    unresolved(run(in_a_square(lambda x, y: 1e-3 * fd.cos(np.pi * x / 4)), 2.0), "phase")
    assert not run(in_a_square(lambda x, y: 0.0), 2.0)().resolution.exceeded  # which is exact
    unresolved(run(in_a_square(lambda x, y: 0.0, cells=3), 0.01), "top_degree_share")
    (x,) = fd.SpatialCoordinate(mesh := box_mesh("interval", 16))
    unresolved(
        run(sl.Problem(mesh, 2, 1.0, noise=sl.ModalNoise([1e-3 * fd.cos(23 * x)])), 1e-4),
        "noise_share",
    )
    thin = fd.conditional(abs(x - 3.05) < 0.01, -300, 0)
    unresolved(run(sl.Problem(mesh, 2, 1.0, thin), 0.01, 30), "missed_potential")


@pytest.mark.parametrize("vacuum", [None, sl.WhiteNoise(1e-4)])
def test_a_fast_minority_beyond_the_cap_warns_and_the_advice_helps(vacuum):
    (x,) = fd.SpatialCoordinate(mesh := box_mesh("interval", 32))
    start = 1 + 0.2 * fd.cos(12 * x), 0.2 * fd.sin(12 * x)
    problem = sl.Problem(mesh, 5, start, dispersion=-0.5, nonlinearity=0.1, initial_noise=vacuum)
    run = partial(sl.run_ensemble, problem, t_end=0.1, samples=4, seed=1, scheme="tensor")
    _, message = unresolved(partial(run, 0.05), "step_error")
    assert not run(advised_dt(message)).resolution.exceeded


def test_the_first_sample_shows_a_lost_run_whatever_the_batches():
    (x,) = fd.SpatialCoordinate(mesh := fd.PeriodicIntervalMesh(128, 30.0))
    noise = sl.ModalNoise([0.05 * fd.cos(2 * np.pi * x / 5)])
    problem = sl.Problem(
        mesh, 5, 3 / fd.cosh(x - 15), None, noise, dispersion=-0.5, nonlinearity=-1
    )
    figures = []
    for lanes in (3, 24):
        run = {"scheme": "tensor", "first_sample": 13, "batch_size": lanes}
        result, _ = unresolved(
            lambda run=run: sl.run_ensemble(problem, np.pi / 60, np.pi / 2, 20, 1, **run),
            "step_error",
        )
        figures.append(result.resolution.step_error)
    assert figures[0] == pytest.approx(figures[1], rel=1e-6)


def test_a_changed_potential_reaches_the_axes():
    height = fd.Constant(0.0)
    stepper = advance(sl.TensorStepper(in_a_square(lambda x, y: height * inside(x, 3, 5)), 0.05), 2)
    fresh = sl.TensorStepper(in_a_square(lambda x, y: 5 * inside(x, 3, 5)), 0.05)
    for ours, theirs in zip(fields(fresh), fields(stepper)):
        ours.dat.data[:] = theirs.dat.data_ro
    height.assign(5.0)
    np.testing.assert_allclose(
        *(complex_values(advance(s, 3)) for s in (stepper, fresh)), atol=1e-12
    )


def walled(comm=fd.COMM_WORLD, cells=(3, 4)):
    noises = {"forcing": sl.WhiteNoise(1e-6), "damping": 0.1}
    mesh = graded_box(*cells, comm=comm)
    return generic_problem(mesh, 3, boundary="neumann", nonlinearity=0.3, **noises)


@pytest.mark.parallel([1, 2])
def test_checkpoints_continuation_and_studies(shared_path):
    problem = walled()
    result = check_in_ensembles_and_checkpoints(
        problem, "auto", shared_path, {"scheme": sl.Tensor(None)}
    )
    later = {"dt": 0.01, "t_end": 0.08, "samples": 3, "seed": 4, "scheme": "auto"}
    assert_same_result(
        sl.run_ensemble(problem, **later, extend=result),
        sl.run_ensemble(problem, **later),
    )
    stepper, restored = (
        advance(sl.TensorStepper(problem, 0.01, 4, 2), 2),
        sl.TensorStepper(problem, 0.01),
    )
    stepper.save(shared_path / "state.h5")
    restored.restore(shared_path / "state.h5")
    assert distance(fields(advance(restored, 3)), result.state(2)) < 1e-12
    study = resumed_study(
        generic_problem(box_mesh("interval", 16), 7), "tensor", shared_path / "study.h5"
    )
    assert study.order > 1.4  # it tends to 3/2 under so strong a noise


@pytest.mark.parallel([2, 3, 4])
@pytest.mark.parametrize("shape", ["line", "walled", "3D"])
def test_every_layout_gives_the_same_answer(shape):
    def run(comm, ensemble=None):
        if shape == "line":  # which leaves one of four ranks empty
            problem = generic_problem(
                box_mesh("interval", 3, periodic=False, comm=comm), 5, boundary="dirichlet"
            )
        elif shape == "3D":
            problem = generic_problem(box_mesh("hexahedron", 3, comm=comm), 2, nonlinearity=0.3)
        else:
            problem = walled(comm)
        settings = {"scheme": "auto", "observables": ["momentum", "peak"], "ensemble": ensemble}
        return sl.run_ensemble(problem, 0.02, 0.1, 10, 1, **settings)

    expected, world = run(fd.COMM_SELF), fd.COMM_WORLD
    for ranks in {1, world.size, 2 if world.size == 4 else 1}:
        members = fd.Ensemble(world, ranks)
        found = run(members.comm, members)
        assert found.scheme == "tensor"
        assert_same_result(found, expected)
        assert found.resolution.step_error == pytest.approx(expected.resolution.step_error)


def test_nothing_is_assembled_on_the_box(monkeypatch):
    dimensions, gradient = [], sl.forms.gradient
    monkeypatch.setattr(
        sl.forms, "gradient", lambda p, *a: dimensions.append(p.dimension) or gradient(p, *a)
    )
    settings = {"observables": ["momentum", "gradient", "peak"], "time_step_error": True}
    sl.run_ensemble(walled(), 0.02, 0.04, 2, 1, scheme="tensor", **settings)
    assert dimensions == [1, 1]
