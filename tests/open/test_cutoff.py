"""The cut-off, beside the projected equation in plane waves."""

import numpy as np
import pytest
from helpers import advance, check_in_ensembles_and_checkpoints
from scipy.integrate import solve_ivp

import sldg_fd as sl

#: It keeps the wavenumbers -3 to 3.
CUTOFF, POINTS = 6.0, 32
X, K = np.arange(POINTS) * 2 * np.pi / POINTS, np.fft.fftfreq(POINTS, 1 / POINTS)


def start(x):
    return np.exp(np.cos(x) + 1j * np.sin(2 * x)) / 2


def ring(initial=start, cells=8, **terms):
    terms = {"dispersion": -0.5, "nonlinearity": 2.0, "cutoff": CUTOFF} | terms
    return sl.Problem(sl.box((0, 2 * np.pi), cells=cells), 7, initial, **terms)


def projected(u):
    return np.fft.ifft((K**2 / 2 < CUTOFF) * np.fft.fft(u))


def exact(t, damping=0.0):
    def slope(_, u):
        energy = np.fft.ifft(K**2 / 2 * np.fft.fft(u)) + (np.cos(X) + 2 * abs(u) ** 2) * u
        return -(1j + damping) * projected(energy)

    return solve_ivp(slope, (0, t), projected(start(X)), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


KICK_FIRST = sl.Composition(drifts=(0, 1, 0), kicks=(0.5, 0.5))


@pytest.mark.parametrize(
    ("scheme", "rate"), [("auto", 0), (KICK_FIRST, 0), (sl.Tensor(order=4), 0), ("auto", 0.3)]
)
def test_it_follows_the_projected_equation_at_order_2(scheme, rate):
    # So faint a bath has the step of a warm one, and no noise to speak of.
    problem = ring(cells=16, potential=np.cos, bath=sl.Bath(rate, 1e-24, 0) if rate else None)
    runs = (sl.run_ensemble(problem, dt, 1, 1, 1, scheme=scheme) for dt in (0.02, 0.01))
    waves = [sl.on_grid(run.mean_field, POINTS)[1] for run in runs]
    coarse, fine = (np.abs(u - exact(1, rate)).max() for u in waves)
    assert fine < 1e-3 and coarse / fine > 3.6
    np.testing.assert_allclose(waves[1], projected(waves[1]), atol=1e-6)


def test_it_never_gains_charge_and_loses_little():
    charges = sl.run_ensemble(ring(), 0.01, 20, 1, 1).mean["charge"]
    assert np.diff(charges).max() < 1e-13 and charges[-1] > (1 - 1e-4) * charges[0]


@pytest.mark.parametrize("cells", [4, 30])
def test_the_vacuum_is_uniform_with_half_a_quantum_in_each_mode(cells):
    problem = ring(0, cells, nonlinearity=0, initial_noise=sl.WhiteNoise(0.5))
    result = sl.run_ensemble(problem, 0.1, 0.2, 2000, 1)
    np.testing.assert_allclose(result.mean["charge"], 7 / 2, rtol=0.03)
    np.testing.assert_allclose(sl.vacuum_density(problem).dat.data, 7 / (4 * np.pi), rtol=1e-2)
    np.testing.assert_allclose(result.mean_density.dat.data, 7 / (4 * np.pi), rtol=0.1)


def test_a_white_forcing_feeds_only_the_modes_below_it():
    result = sl.run_ensemble(ring(0, forcing=sl.WhiteNoise(0.1)), 0.02, 1, 1000, 1)
    np.testing.assert_allclose(result.mean["charge"][-1], 0.7, rtol=0.04)


def test_a_multiplying_noise_keeps_the_charge():
    problem = ring(noise=sl.ModalNoise([lambda x: 0.5 * np.cos(2 * x)]))
    coarse, fine = (sl.run_ensemble(problem, dt, 1, 64, 1).mean["charge"] for dt in (0.02, 0.005))
    assert 0 < 1 - fine[-1] / fine[0] < (1 - coarse[-1] / coarse[0]) / 3 < 1e-3


def test_it_is_the_same_beside_a_bath_as_in_it():
    outside, inside = ring(bath=sl.Bath(0.1, 1, -1)), ring(bath=sl.Bath(0.1, 1, -1, 6), cutoff=None)
    waves = [sl.on_grid(advance(sl.TensorStepper(p, 0.02, 1), 5), 9)[1] for p in (outside, inside)]
    np.testing.assert_allclose(*waves, atol=1e-13)


def test_each_component_has_its_own():
    mesh = sl.box((0, 2 * np.pi), cells=8)
    parts = {
        name: sl.Problem(mesh, 7, start, dispersion=-0.5, cutoff=cutoff)
        for name, cutoff in [("cut", CUTOFF), ("whole", None)]
    }
    stepper = advance(sl.TensorStepper(sl.System(parts, interaction=[[1, 2], [2, 1]]), 0.01), 50)
    cut, whole = (sl.on_grid(each, POINTS)[1] for each in stepper.components)
    assert np.abs(cut - projected(cut)).max() < 1e-6 < 0.05 < np.abs(whole - projected(whole)).max()


def test_it_works_with_checkpoints_and_tells_problems_apart(shared_path):
    noise = {"initial_noise": sl.WhiteNoise(1e-3)}
    check_in_ensembles_and_checkpoints(
        ring(**noise), "tensor", shared_path, {"problem": ring(cutoff=7.0, **noise)}
    )


def test_what_is_refused():
    for terms, message in [
        ({"cutoff": -1.0}, "cutoff"),
        ({"bath": sl.Bath(1, 1, -1, 5)}, "give only one"),
        ({"dispersion": 0}, "needs a dispersion"),
        ({"dispersion": lambda t: np.cos(t)}, "not depend on time"),
    ]:
        with pytest.raises(ValueError, match=message):
            ring(**terms)
    with pytest.raises(ValueError, match="resolves waves only below"):
        sl.run_ensemble(ring(cutoff=1e4), 0.01, 0.01, 1)
    with pytest.raises(ValueError, match=r'cutoff.*scheme="tensor"'):
        sl.SplittingStepper(ring(), 0.01)
