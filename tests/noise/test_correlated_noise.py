"""Karhunen–Loève modes against their kernels."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import sldg_fd as sl
from sldg_fd.mesh.quadrature import Quadrature


def matern(r, nu):
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


@pytest.mark.parametrize(
    "options, kernel",
    [
        ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2) / 2)),
        ({"covariance": "matern"}, lambda r: matern(r, 2.5)),
        ({"covariance": "matern", "smoothness": 1.5}, lambda r: matern(r, 1.5)),
        ({"covariance": "matern", "smoothness": 2.2}, lambda r: matern(r, 2.2)),
        ({"covariance": lambda r: 1 / (1 + r**2)}, lambda r: 1 / (1 + r**2)),
    ],
)
def test_the_modes_reproduce_the_kernel_on_a_disk(options, kernel):
    mesh = fd.UnitDiskMesh(3)
    noise = sl.CorrelatedNoise(mesh, correlation_length=0.6, variance=2, keep=0.99, **options)
    rule = Quadrature(mesh, 8)
    share = rule.integrate((noise.at(rule.points) ** 2).sum(axis=1)) / (2 * rule.weights.sum())
    assert 0.99 <= noise.captured < 0.997
    assert noise.captured == pytest.approx(share, abs=1e-4)
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (40, 2))
    modes = noise.at(points)
    np.testing.assert_allclose(modes @ modes.T, 2 * kernel(cdist(points, points) / 0.6), atol=0.04)


def test_sampled_increments_have_the_covariance():
    mesh, dt, count = fd.IntervalMesh(16, 2.0), 0.01, 2000
    noise = sl.CorrelatedNoise(mesh, "gaussian", correlation_length=0.4, keep=0.9999)
    problem = sl.Problem(mesh, 2, 1.0, noise=noise, boundary="neumann")
    stepper, draws = sl.MidpointStepper(problem, dt, seed=1, clip=False), []
    for _ in range(count):
        stepper.advance()
        draws.append(stepper.increment().dat.data_ro[::8] / np.sqrt(dt))
    x = fd.Function(problem.quadrature.space).interpolate(fd.SpatialCoordinate(mesh)[0])
    x = x.dat.data_ro[::8]
    kernel = np.exp(-((x[:, None] - x) ** 2) / (2 * 0.4**2))
    stderr = np.sqrt((1 + kernel**2) / count)
    assert (np.abs(np.cov(np.array(draws).T) - kernel) < 4 * stderr).all()


def test_eigenvalues_of_the_exponential_kernel():
    noise = sl.CorrelatedNoise(
        fd.UnitIntervalMesh(200), smoothness=0.5, correlation_length=1.0, keep=0.99
    )

    def condition(w):
        return (w**2 - 1) * np.sin(w) - 2 * w * np.cos(w)

    roots = np.array([brentq(condition, n * np.pi + 1e-6, (n + 1) * np.pi) for n in range(4)])
    np.testing.assert_allclose(noise.eigenvalues[:4], 2 / (1 + roots**2), rtol=5e-3)


def test_modes_are_periodic_across_seams_only():
    mesh = fd.PeriodicRectangleMesh(8, 8, 2.0, 2.0, direction="x")
    noise = sl.CorrelatedNoise(mesh, "gaussian", correlation_length=0.5)
    left, right, bottom, top = noise.at([[0, 0.7], [2, 0.7], [0.7, 0], [0.7, 2]])
    np.testing.assert_allclose(left, right, atol=1e-10)
    assert abs(bottom @ top) < 0.02


@pytest.mark.parallel(3)
def test_one_field_on_any_layout_despite_degenerate_eigenvalues():
    for cell, periodic in (("quadrilateral", True), ("triangle", False), ("tetrahedron", False)):
        noises = [
            sl.CorrelatedNoise(
                box_mesh(cell, 4, periodic=periodic, comm=comm),
                "gaussian",
                correlation_length=2.5,
                keep=0.9999 if periodic else 0.99,
            )
            for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        ]
        eigenvalues = noises[0].eigenvalues
        assert not periodic or np.isclose(eigenvalues[1], eigenvalues[4], rtol=1e-4)
        points = np.random.default_rng(0).uniform(0, 6, (20, 3 if cell == "tetrahedron" else 2))
        np.testing.assert_allclose(noises[0].at(points), noises[1].at(points), atol=1e-10)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"covariance": "cauchy"}, "Unknown covariance"),
        ({"covariance": lambda r: 1.0 * (r < 1)}, "not positive definite"),
        ({"covariance": lambda r: r * np.nan}, "NaN"),
        ({"covariance": "gaussian", "smoothness": 2}, "smoothness"),
        ({"keep": 1.0}, "keep"),
        ({"correlation_length": 1e-3}, "finer mesh"),
        ({"max_rank": 2}, "max_rank"),
    ],
)
def test_bad_covariances_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sl.CorrelatedNoise(fd.UnitIntervalMesh(10), **{"correlation_length": 0.2, **options})


def test_noise_of_another_domain_is_refused():
    noise = sl.CorrelatedNoise(fd.UnitIntervalMesh(10), correlation_length=0.3)
    with pytest.raises(ValueError, match="another domain"):
        sl.Problem(fd.IntervalMesh(10, 3.0), 2, 1.0, noise=noise, boundary="neumann")
