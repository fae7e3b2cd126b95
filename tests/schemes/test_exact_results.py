"""Solutions and expectations that are known in closed form."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    TWO_PI,
    advance,
    box_mesh,
    distance,
    distort,
    fields,
    generic_problem,
    phase,
    plane_wave,
)

import sldg_fd as sl


@pytest.mark.parametrize("cell, cells", [("interval", 32), ("quadrilateral", 16)])
def test_plane_wave_path_by_path(cell, cells):
    dt, steps = 2e-4, 500
    problem, exact = plane_wave(box_mesh(cell, cells), 2, potential=0.3, sigma=0.8)
    stepper = advance(sl.MidpointStepper(problem, dt, seed=3, sample=2), steps)
    beta = np.sqrt(dt) * sl.normals(3, 2, steps, 1).sum(axis=0)
    x, norm = fd.SpatialCoordinate(problem.mesh), np.sqrt(stepper.measure("charge"))
    assert distance(fields(stepper), exact(x, stepper.t, fd.Constant(beta))) < 1e-3 * norm
    assert distance(fields(stepper), exact(x, stepper.t, fd.Constant(-beta))) > 5e-2 * norm


def test_mean_field_decays_as_stratonovich_noise_demands():
    mesh, dt, t_end = box_mesh("interval", 32), 1e-3, 0.5
    noise = sl.FourierNoise.power_law(TWO_PI, amplitude_decay=2, total_variance=1.2, modes=4)
    quiet = advance(sl.MidpointStepper(generic_problem(mesh, noise=None), dt), 500)
    result = sl.run_ensemble(generic_problem(mesh, noise=noise), dt, t_end, 1024, 1, 500)
    expected = [fd.Constant(np.exp(-1.2 * t_end / 2)) * f for f in fields(quiet)]
    # E|u - Eu|² = charge (1 - exp(-Ft)) gives the standard error of the mean field.
    stderr = np.sqrt(quiet.measure("charge") * (1 - np.exp(-1.2 * t_end)) / result.samples)
    assert distance(result.mean_field, expected) < 3 * stderr
    assert distance(result.mean_field, fields(quiet)) > 10 * stderr


@pytest.mark.parametrize("cell, cells, samples", [("interval", 32, 1024), ("triangle", 8, 128)])
def test_mean_energy_grows_linearly(cell, cells, samples):
    mesh = box_mesh(cell, cells)
    noise = sl.FourierNoise(mesh, amplitude=lambda k: 0.7 / k, modes=4)
    problem, _ = plane_wave(mesh, 2, (1, 0), noise=noise)
    result = sl.run_ensemble(problem, 2e-3, 0.4, samples, seed=2, record_every=50)
    growth = noise.gradient_variance / 2 * result.times * result.mean["charge"][0]
    error = result.mean["energy"] - result.mean["energy"][0] - growth
    assert (np.abs(error[1:]) < 3.5 * result.stderr["energy"][1:]).all()
    assert growth[-1] > 5 * result.stderr["energy"][-1]


@pytest.mark.parametrize("cell, periodic", [("interval", True), ("triangle", False)])
def test_energy_is_conserved_without_noise(cell, periodic):
    walls = None if periodic else "dirichlet"
    problem = generic_problem(box_mesh(cell, 8, periodic=periodic), noise=None, boundary=walls)
    energy = sl.run_ensemble(problem, 0.01, 2.0, 1).mean["energy"]
    assert np.ptp(energy) < 1e-12 * abs(energy[0])


def test_a_packet_with_positive_wavenumber_travels_left():
    mesh = fd.PeriodicIntervalMesh(256, 20.0)
    (x,) = fd.SpatialCoordinate(mesh)
    envelope = fd.exp(-((x - 10) ** 2) / 2) / np.pi**0.25
    problem = sl.Problem(mesh, 2, (envelope * fd.cos(2 * x), envelope * fd.sin(2 * x)))
    wanted = ["momentum", {"position": sl.DensityIntegral(x)}]
    result = sl.run_ensemble(problem, 1e-3, 0.5, 1, record_every=100, observables=wanted)
    np.testing.assert_allclose(result.mean["momentum"], 2, rtol=1e-5)
    np.testing.assert_allclose(result.mean["position"], 10 - 4 * result.times, rtol=1e-4)
    np.testing.assert_allclose(result.mean["energy"], (4 + 0.5) / 2, rtol=1e-5)


def test_momentum_and_energy_of_a_plane_wave_in_2d():
    problem, _ = plane_wave(box_mesh("quadrilateral", 16), 2, (1, -2), potential=0.5)
    stepper = sl.MidpointStepper(problem, 0.01)
    np.testing.assert_allclose(stepper.measure("momentum"), TWO_PI**2 * np.array([1, -2]), 1e-4)
    assert stepper.measure("energy") == pytest.approx(TWO_PI**2 * (5 - 0.5) / 2, rel=1e-2)


@pytest.mark.parametrize(
    "cell, degree, sizes",
    [
        ("interval", 0, (32, 64)),
        ("interval", 1, (16, 32)),
        ("interval", 2, (16, 32)),
        ("interval", 3, (16, 32)),
        ("triangle", 2, (6, 12)),
        ("quadrilateral", 2, (6, 12)),
        ("tetrahedron", 1, (5, 10)),
        ("hexahedron", 1, (6, 12)),
    ],
)
def test_spatial_order_across_the_seam(cell, degree, sizes):
    dt, errors = 5e-3, []
    for size in sizes:
        mesh = box_mesh(cell, size)
        problem, _ = plane_wave(distort(mesh) if cell == "interval" else mesh, degree)
        stepper, samples = sl.MidpointStepper(problem, dt), []
        for step in range(10, 110, 10):
            # The midpoint rule's own frequency, so that only the error in space remains.
            turned = fd.Constant(2 * step * np.arctan(problem.dimension * dt / 2)) + phase(mesh)
            samples.append(distance(fields(advance(stepper, 10)), (fd.cos(turned), fd.sin(turned))))
        errors.append(np.linalg.norm(samples))
    assert np.log2(errors[0] / errors[1]) > degree + 1 - 0.25
