"""A ground state is no saddle, states hold in any unit, and a search shows its progress."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import j1

import sldg_fd as sl


def soft_core(k):
    return 2 * np.sinc(k / np.pi)


def least_energy_by_fourier(transform, length, charge, droplets):
    k, h = 2 * np.pi * np.fft.fftfreq(128, length / 128), length / 128

    def energy(u):
        density = u**2 * charge / (h * u @ u)
        waves = np.abs(np.fft.fft([np.sqrt(density), density])) ** 2
        return (k**2 @ waves[0] + transform(k) @ waves[1]) * h / 256

    start = 1.2 + np.cos(2 * np.pi * droplets * np.arange(128) / 128)
    return minimize(energy, start, method="L-BFGS-B", options={"maxfun": 10**6}).fun


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["real", "gauge", "system"])
def test_a_supersolid(kind):
    gauge = {"vector_potential": fd.Constant(0.0)} if kind == "gauge" else {}
    kernel = sl.Convolution(soft_core)
    problem = sl.Problem(sl.box((0, 12), cells=12), 7, dispersion=-0.5, long_range=kernel, **gauge)
    found = sl.ground_state(sl.System({"a": problem}) if kind == "system" else problem, 180)
    assert found.hamiltonian == pytest.approx(least_energy_by_fourier(soft_core, 12, 180, 8), 1e-4)
    assert found.hamiltonian < 0.99 * 15 * 180


def test_the_uniform_gas_stays_below_the_threshold_and_not_above_it():
    """Bogoliubov's k²/4 + n V(k) first vanishes at k = 4π/3 on this ring."""
    problem = sl.Problem(
        sl.box((0, 12), cells=12), 7, dispersion=-0.5, long_range=sl.Convolution(soft_core)
    )
    critical = -((4 * np.pi / 3) ** 2) / 4 / soft_core(4 * np.pi / 3)
    for share in (0.98, 1.02):
        density = sl.on_grid(sl.ground_state(problem, 12 * share * critical).density(), 96)[1]
        assert (np.ptp(density) > 0.1 * critical) == (share > 1)


def test_droplets_in_2d():
    disc = sl.Convolution(lambda kx, ky: 2 * np.pi * j1(np.hypot(kx, ky)) / np.hypot(kx, ky))
    problem = sl.Problem(sl.box((0, 3), (0, 2.6), cells=4), 5, dispersion=-0.5, long_range=disc)
    charge = 20 * 3 * 2.6
    assert sl.ground_state(problem, charge).hamiltonian / charge < 0.95 * 20 * np.pi / 2


@pytest.mark.parametrize("unit", [1e-9, 1e4, 1e9])
@pytest.mark.parametrize("cells, degree", [((32,), 3), ((6, 6, 6), 4)])
def test_eigenstates_and_excitations_in_any_unit(unit, cells, degree):
    mesh = sl.box(
        *[(0, unit * (1 + n / 7)) for n in range(len(cells))], cells=cells, periodic=False
    )
    problem = sl.Problem(mesh, degree, dispersion=-1.0, boundary="dirichlet")
    sides, states = unit * (1 + np.arange(len(cells)) / 7), sl.eigenstates(problem, 3)

    def lowest(*x):
        return np.prod([np.sqrt(2 / s) * np.sin(np.pi * each / s) for each, s in zip(x, sides)], 0)

    overlaps = [abs(state.measure(sl.Overlap(lowest))) for state in states]
    assert overlaps == pytest.approx([1, 0, 0], abs=1e-6)
    assert states[0].hamiltonian * unit**2 == pytest.approx(
        np.sum((np.pi * unit / sides) ** 2), 1e-6
    )
    if len(cells) == 1:
        frequencies = sl.excitations(sl.ground_state(problem), 2).frequencies
        assert frequencies * unit**2 == pytest.approx(np.pi**2 * np.array([3, 8]), rel=1e-6)


def test_a_component_is_measured_by_itself():
    trap = sl.Problem(sl.box((-8, 8), cells=16), 7, potential=lambda x: x**2 / 2, dispersion=-0.5)
    tight = trap.replace(potential=lambda x: 2 * x**2)
    pair = sl.System({"a": trap, "b": tight}, interaction=[[0, 1e-9], [1e-9, 0]])
    state = sl.ground_state(pair, {"a": 1, "b": 3})
    assert state["b"].measure("charge") == pytest.approx(3)
    assert state["b"].measure("hamiltonian") == pytest.approx(3, rel=1e-6)
    assert state["a"].measure(sl.DensityIntegral(lambda x: x**2)) == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(TypeError, match="system's state"):
        sl.excitations(state["a"], 1)


def test_progress(capsys):
    trap = sl.Problem(sl.box((-8, 8), cells=16), 7, potential=lambda x: x**2 / 2, dispersion=-0.5)
    sl.ground_state(trap)
    assert not capsys.readouterr().err
    sl.ground_state(trap, progress=True), sl.eigenstates(trap, 2, progress=True)
    shown = capsys.readouterr().err
    assert "ground state" in shown and "residual" in shown and "found" in shown
