"""The forcing, the initial noise and white noise."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    STEPPERS,
    TWO_PI,
    advance,
    box_mesh,
    complex_values,
    distort,
    generic_problem,
    line_problem,
    values,
)
from scipy import stats

import sldg_fd as sl
from sldg_fd.noise import fourier
from sldg_fd.noise.labelled import LabelledDraws, scrambled
from sldg_fd.space import discretise

FOURIER = sl.FourierNoise.power_law(TWO_PI, amplitude_decay=2, total_variance=0.5, modes=4)


def philox(counter, key):
    (a, b, c, d), (first, second), low = counter, key, 2**32 - 1
    for _ in range(10):
        p, q = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = q >> 32 ^ b ^ first, q & low, p >> 32 ^ d ^ second, p & low
        first, second = (first + 0x9E3779B9) & low, (second + 0xBB67AE85) & low
    return a, b, c, d


@pytest.mark.parametrize("samples", [[2**62], [3, 2**62, 5]])
def test_the_stream_is_the_documented_one(samples):
    assert philox((0,) * 4, (0, 0)) == (
        0x6627E8D5,
        0xE169C58D,
        0xBC57AC4C,
        0x9B00DBD8,
    )  # Random123's
    assert (
        scrambled(np.array([0x9E3779B97F4A7C15], np.uint64)) == 0xE220A8397B1DCDAF
    )  # SplitMix64's
    labels, step = np.array([0, 7, 2**64 - 3], np.uint64), 2**30 + 1
    draws = LabelledDraws(11, samples, labels, fd.COMM_SELF)(step, 2)[:, samples.index(2**62)]
    key = int(scrambled(scrambled(np.array([11], np.uint64)) + np.uint64(2**62))[0])
    for label, found in zip(labels.tolist(), draws.reshape(-1, 2) @ [1, 1j]):
        counter = *divmod(label, 2**32)[::-1], *divmod(256 * step + 2, 2**32)[::-1]
        a, b, c, d = philox(counter, divmod(key, 2**32)[::-1])
        u, v = ((((high << 32 | low) >> 12) + 0.5) / 2**52 for high, low in ((a, b), (c, d)))
        assert found == pytest.approx(
            np.sqrt(-2 * np.log(u)) * np.exp(2j * np.pi * (v - 0.5)), abs=1e-14
        )


def test_the_draws_are_independent_normals():
    source = LabelledDraws(1, range(16), np.arange(4000, dtype=np.uint64), fd.COMM_SELF)
    draws = np.array([source(step, stream) for step in (0, 1) for stream in (0, 1)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    columns = draws.reshape(4, -1, 2, 16).transpose(0, 2, 3, 1).reshape(128, -1)
    assert abs(np.corrcoef(columns) - np.eye(128)).max() < 4.5 / np.sqrt(4000)


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("cell", CELLS)
def test_all_the_charge_of_white_noise_arrives(cell, scheme):
    three = DIMENSIONS[cell] == 3
    mesh = distort(box_mesh(cell, 3 if three else 5))
    white = {"forcing": sl.WhiteNoise(2.0), "initial_noise": sl.WhiteNoise(0.5)}
    problem = generic_problem(mesh, 2 - three, initial=0, damping=0.25, **white)
    result = sl.run_ensemble(problem, 0.25, 1.0, 32, 1, scheme=scheme, clip=False)
    decay = np.exp(-0.5 * result.times)
    exact = problem.space.dim() * (0.5 * decay + 4 * (1 - decay))
    assert (abs(result.mean["charge"] - exact) < 3.5 * result.stderr["charge"]).all()
    assert not {"phase", "top_degree_share"} & set(result.resolution.exceeded)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_forced_mode_is_an_ornstein_uhlenbeck_process(scheme):
    problem = line_problem(initial=0, potential=None, noise=None, damping=1.0, forcing=FOURIER)
    wanted = {"power": sl.Spectrum([1, -2, 3]), "u": sl.PointValues(0.3)}
    result = sl.run_ensemble(problem, 0.05, 1.0, 1024, 1, 20, scheme=scheme, observables=wanted)
    exact = np.append(FOURIER.amplitudes**2, 0) * np.pi * (1 - np.exp(-2)) / 2
    np.testing.assert_array_less(
        abs(result.mean["power"][-1] - exact), 3 * result.stderr["power"][-1] + 1e-8
    )
    assert result.variance["u"][-1] == pytest.approx(exact.sum() / np.pi, rel=0.1)


@pytest.mark.parametrize("scheme, order", [("midpoint", 1), ("splitting", 2)])
def test_the_strong_orders(scheme, order):
    quiet = line_problem(
        64,
        3,
        noise=None,
        forcing=FOURIER,
        initial=0,
        damping=0.3,
        initial_noise=FOURIER,
    )
    study = sl.temporal_convergence(
        quiet, [0.04, 0.02, 0.01], 0.16, 16, 1, scheme=scheme, clip=False
    )
    assert study.predicted_order == order and abs(study.order - order) < 0.25
    cubic = line_problem(64, 3, noise=None, forcing=FOURIER, initial=1.0, nonlinearity=1.0)
    study = sl.temporal_convergence(cubic, [0.04, 0.02], 0.16, 16, 1, scheme=scheme, clip=False)
    assert study.order > 0.75 * order
    both = line_problem(initial=0, forcing=FOURIER)
    study = sl.temporal_convergence(both, [0.004, 0.002, 0.001], 0.016, 128, 1, scheme=scheme)
    assert study.predicted_order == 0.5 and abs(study.order - 0.5) < 0.15


@pytest.mark.parametrize("scheme", STEPPERS)
def test_the_half_step_repeat_shares_all_noises(scheme):
    problem = line_problem(noise=None, forcing=FOURIER, initial_noise=sl.WhiteNoise(1e-4))
    result = sl.run_ensemble(problem, 0.01, 0.1, 16, 1, scheme=scheme, time_step_error=True)
    assert 0 < result.time_step_error_stderr["charge"][-1] < 0.05 * result.stderr["charge"][-1]


def test_a_stepper_is_a_sample_and_the_draws_of_w_stay():
    problem = line_problem(forcing=sl.WhiteNoise(0.1), initial_noise=FOURIER)
    kept = sl.run_ensemble(problem, 0.01, 0.03, 11, 4, keep_samples=True).sample_values["energy"]
    stepper, replay = (sl.MidpointStepper(problem, 0.01, 4, sample=9) for _ in range(2))
    for normals in sl.normals(4, 9, 3, 2):
        stepper.advance(), replay.advance(normals=normals)
    assert stepper.measure("energy") == pytest.approx(kept[9, -1], rel=1e-12)
    np.testing.assert_array_equal(values(stepper), values(replay))
    assert sl.check_symplectic(problem, 0.01, 3, 1)
    for check in (sl.check_charge, sl.check_local_balance):
        with pytest.raises(ValueError, match="with a forcing"):
            check(problem, 0.01, 3, 1)


def test_a_forcing_without_a_table_is_the_same(monkeypatch):
    def path():
        return complex_values(
            advance(sl.SplittingStepper(line_problem(forcing=FOURIER), 0.01, 1), 2)
        )

    with_table = path()
    monkeypatch.setattr(fourier, "_LARGEST_TABLE_BYTES", 0)
    np.testing.assert_allclose(path(), with_table, atol=1e-13)


def test_white_modes_are_orthonormal_and_may_multiply():
    problem = generic_problem(distort(box_mesh("quadrilateral", 5)), noise=sl.WhiteNoise(0.3))
    modes = np.empty((problem.quadrature.size, problem.modes))
    discretise(problem).components[0].coefficients().noises["noise"](np.eye(problem.modes), modes)
    gram = modes.T * problem.quadrature.weights @ modes
    np.testing.assert_allclose(gram, 0.3 * np.eye(problem.space.dim()), atol=1e-13)
    assert len(set(problem.noise.labels)) == problem.modes
    assert sl.check_charge(problem, 0.01, 3, 1)


def test_studies_refuse_what_they_cannot_couple():
    problems = [line_problem(n, forcing=sl.WhiteNoise(1.0)) for n in (5, 16, 32)]
    with pytest.raises(ValueError, match="forcing differs.*WhiteNoise"):
        sl.spatial_convergence(problems[:2], problems[2], 0.01, 0.02, 2)
    with pytest.raises(ValueError, match="cannot follow a forcing"):
        sl.temporal_convergence(
            problems[0], [0.01, 0.02], 0.02, 2, reference=lambda x, t, b: (0, 0)
        )
    with pytest.raises(TypeError, match="forcing must be a noise object"):
        line_problem(forcing=0.1)


def test_a_step_has_the_same_draws_in_any_order():
    def source():
        return LabelledDraws(3, range(5), np.arange(4, dtype=np.uint64), fd.COMM_SELF)

    shared, asked = source(), [(step, step % 3 // 2) for step in [*range(40), 7, 38, 0]]
    kept = [shared(*position) for position in asked]
    np.testing.assert_array_equal(kept, [source()(*position) for position in asked])


@pytest.mark.parametrize("damping", [None, 0.1])
def test_the_monitor_takes_no_increment_of_a_forcing_for_motion(damping):
    still = sl.ModalNoise([fd.Constant(1.0)])
    problem = line_problem(initial=0, potential=None, noise=None, damping=damping, forcing=still)
    result = sl.run_ensemble(problem, 0.01, 0.2, 8, 1)
    assert result.mean["charge"][-1] > 0.1 and result.resolution.phase < 0.01
