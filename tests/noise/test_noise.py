"""The Brownian draws, clipping and Fourier modes."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import CELLS, DIMENSIONS, TWO_PI, advance, box_mesh, distort, line_problem, values
from scipy import stats

import sldg_fd as sl
from sldg_fd.mesh.quadrature import Quadrature
from sldg_fd.noise import BrownianPath, fourier


def test_the_stream_is_the_documented_one():
    seed, sample, step, mode = 12, 5, 70, 3
    bits = np.random.Philox(key=seed, counter=[0, step // 32, sample, 0]).random_raw(32 * 4)
    uniform = ((int(bits[32 * mode + step % 32]) >> 12) + 0.5) / 2**52
    assert sl.normals(seed, sample, 80, 6)[step, mode] == pytest.approx(stats.norm.ppf(uniform))


def test_draws_depend_on_seed_sample_step_and_mode_alone():
    alone = sl.normals(1, 7, 70, 3)
    path = BrownianPath(1, [9, 7, 2], 40)
    for step in (69, 0, 33):
        np.testing.assert_array_equal(path.normals(step)[:3, 1], alone[step])


def test_draws_are_independent_standard_normals():
    draws = np.array([[sl.normals(a, b, 64, 16) for a in range(8)] for b in range(8)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    for axis in range(4):
        products = (draws * np.roll(draws, 1, axis)).ravel()
        assert abs(products.mean()) < 4 / np.sqrt(products.size)


def test_coarser_and_finer_steps_follow_the_same_path():
    base, samples = BrownianPath(3, range(4000), 1), range(4000)
    coarse = BrownianPath(3, samples, 1, coarsening=3).normals(11)
    np.testing.assert_allclose(coarse * np.sqrt(3), sum(map(base.normals, (33, 34, 35))), 0, 1e-14)
    a, b = map(BrownianPath(3, samples, 1, halved=True).normals, (10, 11))
    np.testing.assert_allclose((a + b) / np.sqrt(2), base.normals(5), atol=1e-14)
    np.testing.assert_allclose(np.cov(a, b), np.eye(2), atol=4 * np.sqrt(2 / 4000))


def test_draws_can_be_read_back_and_replayed():
    problem = line_problem()
    first, second = sl.MidpointStepper(problem, 0.01, sample=3), sl.MidpointStepper(problem, 0.01)
    assert first.seed != second.seed
    for draws in sl.normals(first.seed, 3, 5, 2):
        first.advance()
        np.testing.assert_array_equal(first.normals, draws)
        second.advance(normals=draws)
    np.testing.assert_array_equal(values(first), values(second))


@pytest.mark.parametrize("clip, used", [(True, math.sqrt(4 * math.log(100))), (3, 3), (False, 9)])
def test_clipping(clip, used):
    problem = line_problem(noise=sl.ModalNoise([2.0]))
    stepper = sl.MidpointStepper(problem, 0.01, clip=clip)
    stepper.advance(normals=[-9.0])
    np.testing.assert_allclose(stepper.increment().dat.data_ro, -2 * 0.1 * used)


@pytest.mark.parametrize("dt", [0.02, 0.5, 1.0, 2.0])
def test_the_default_bound_keeps_the_variance_in_any_unit_of_time(dt):
    problem = sl.Problem(box_mesh("interval", 16), 2, 1.0, noise=sl.ModalNoise([0.01]))
    assert sl.MidpointStepper(problem, dt).clip == 4
    result = sl.run_ensemble(problem, dt, 4 * dt, 8000, 1, observables={"u": sl.PointValues(0.3)})
    assert result.variance["u"][-1] == pytest.approx(-math.expm1(-4e-4 * dt), rel=0.05)


def test_heavy_clipping_warns_with_the_share_removed():
    with pytest.warns(sl.AccuracyWarning, match="removes 16"):
        sl.MidpointStepper(line_problem(), 0.5, clip=1.665)
    assert sl.MidpointStepper(line_problem(noise=None), 1.0).clip == math.inf


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("table_bytes", [0, 2**30], ids=["separable", "table"])
def test_fourier_noise_is_the_same_series_on_every_mesh(cell, table_bytes, monkeypatch):
    monkeypatch.setattr(fourier, "_LARGEST_TABLE_BYTES", table_bytes)
    noise = sl.FourierNoise.gaussian(
        [TWO_PI] * DIMENSIONS[cell],
        correlation_length=0.3,
        total_variance=2,
        modes=41,
        constant_mode=True,
    )
    for mesh, batch in ((box_mesh(cell, 3), 8), (distort(box_mesh(cell, 4)), 3)):
        rule, draws = Quadrature(mesh, 4), sl.normals(0, 0, batch, 41).T.copy()
        found = np.empty((rule.size, batch))
        noise.synthesis(rule)(draws, found)
        angles, a = rule.points @ noise.wavevectors[1:].T, noise.amplitudes
        expected = a[0] * draws[0] + (a[1:] * np.cos(angles)) @ draws[1::2]
        expected += (a[1:] * np.sin(angles)) @ draws[2::2]
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_fourier_modes_in_ufl_give_the_same_path():
    mesh = box_mesh("quadrilateral", 5)
    noise = sl.FourierNoise(mesh, variance=lambda k: math.exp(-k), max_wavenumber=1.5)
    assert noise.count == 8
    assert noise.total_variance == pytest.approx(2 * math.exp(-1) + 2 * math.exp(-math.sqrt(2)))
    paths = [
        values(advance(sl.MidpointStepper(sl.Problem(mesh, 2, 1.0, noise=n), 0.01, seed=1), 3))
        for n in (noise, sl.ModalNoise(noise.expressions(mesh)))
    ]
    np.testing.assert_allclose(*paths, atol=1e-12)


def test_the_gaussian_spectrum_has_a_gaussian_covariance():
    noise = sl.FourierNoise.gaussian(
        (10, 12), correlation_length=0.8, total_variance=3, max_wavenumber=9, constant_mode=True
    )
    covariance = noise.amplitudes**2 @ np.cos(noise.wavevectors @ [0.6, 0.8])
    assert covariance == pytest.approx(3 * np.exp(-1 / (2 * 0.8**2)), rel=1e-8)


def test_the_order_of_modes_survives_roundoff_and_truncation():
    exact, noisy = (
        sl.FourierNoise(box, amplitude=lambda k: 1, modes=modes).wavevectors
        for box, modes in (((1, 1), 60), ((1 + 1e-13, 1), 200))
    )
    np.testing.assert_allclose(noisy[:30], exact, atol=1e-10)


def test_unresolved_fourier_modes_warn():
    noise = sl.FourierNoise(TWO_PI, amplitude=lambda k: 1, max_wavenumber=12)
    with pytest.warns(sl.AccuracyWarning, match="cannot resolve"):
        sl.Problem(fd.PeriodicIntervalMesh(8, TWO_PI), 2, 1.0, noise=noise)
