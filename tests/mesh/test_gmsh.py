"""Meshes from Gmsh, in every format and in any unit of length."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, TWO_PI, advance, assert_same_result, distance, fields, phase, plane_wave

import sldg_fd as sl

FORMATS = ["22", "22b", "41", "41b"]


def load(name, **options):
    return fd.Mesh(str(ROOT / "tests" / "meshes" / f"{name}.msh"), **options)


def relative_error(stepper, exact):
    return distance(fields(stepper), exact) / np.sqrt(stepper.measure("charge"))


@pytest.mark.parametrize(
    "name, degree, bound",
    [*((f"periodic_square_{f}", 2, 0.01) for f in FORMATS), ("periodic_cube_41b", 1, 0.15)],
)
def test_a_wave_crosses_the_seams(name, degree, bound):
    problem, exact = plane_wave(load(name), degree, (TWO_PI, 0, 0))
    stepper = advance(sl.MidpointStepper(problem, 1e-3), 30)
    assert relative_error(stepper, exact(fd.SpatialCoordinate(problem.mesh), 0.03, [0])) < bound


@pytest.mark.parametrize("kind", FORMATS)
def test_a_standing_wave_between_marked_walls(kind):
    mesh = load(f"walled_cube_{kind}")
    shape = fd.sin(phase(mesh, (np.pi, 0, 0)))
    problem = sl.Problem(mesh, 1, shape, boundary={1: "dirichlet", 2: "neumann"})
    stepper, angle = advance(sl.MidpointStepper(problem, 2e-3), 50), np.pi**2 * 0.1
    assert relative_error(stepper, (shape * np.cos(angle), shape * np.sin(angle))) < 0.06


def channel_run(name, size, comm=fd.COMM_WORLD, **options):
    """The same physics in any unit: time scales with size²."""
    mesh = load(name, comm=comm)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(size)
    noise = sl.CorrelatedNoise(mesh, correlation_length=0.4 * size, variance=5 / size**2)
    problem = sl.Problem(
        mesh,
        2,
        (y * fd.cos(TWO_PI * x), y * (2 - y)),
        x * fd.Constant(3 / size**2),
        noise,
        boundary={1: "dirichlet", 2: "neumann"},
        nonlinearity=2 / size**2,
    )
    dt = 1e-3 * size**2
    return sl.run_ensemble(problem, dt, 10 * dt, 4, seed=1, clip=False, **options)


@pytest.mark.parametrize("name, size", [("channel_1e-6", 1e-6), ("channel_1e3", 1e3)])
def test_the_unit_of_length_does_not_matter(name, size, tmp_path):
    expected, found = channel_run("channel_41", 1.0), channel_run(name, size)
    np.testing.assert_allclose(found.mean["energy"], expected.mean["energy"], rtol=1e-9)
    np.testing.assert_allclose(found.mean["charge"], expected.mean["charge"] * size**2, rtol=1e-10)
    found.save(tmp_path / "result.h5")
    moved = sl.load_result(tmp_path / "result.h5", mesh=found.mesh)
    np.testing.assert_array_equal(moved.mean_density.dat.data_ro, found.mean_density.dat.data_ro)


@pytest.mark.parallel(2)
def test_a_gmsh_mesh_on_two_ranks_with_a_checkpoint(shared_path):
    expected = channel_run("channel_41", 1.0, fd.COMM_SELF)
    assert_same_result(channel_run("channel_41", 1.0, checkpoint=shared_path / "run.h5"), expected)
    resumed = channel_run("channel_41", 1.0, checkpoint=shared_path / "run.h5")
    assert_same_result(resumed, expected)
