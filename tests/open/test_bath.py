"""The bath: an ideal gas's occupations at any step, Gibbs's measure, and the cut-off."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    SPARE_TIME,
    advance,
    assert_same_result,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    generic_problem,
    line_problem,
    phase,
    unresolved,
)

import sldg_fd as sl

SCHEMES = "midpoint", "splitting", "tensor"


def gas(bath, cells=8, degree=4, initial=0, mesh=None, **terms):
    mesh = mesh or box_mesh("interval", cells)
    return sl.Problem(mesh, degree, initial, bath=bath, **{"dispersion": -0.5} | terms)


def final(problem, dt, t_end, samples, scheme, observable, **options):
    options |= {"scheme": scheme, "observables": {"it": observable}}
    result = sl.run_ensemble(problem, dt, t_end, samples, 1, 10**6, **options)
    return result.mean["it"][-1], result.stderr["it"][-1]


def assert_within_errors(found, expected):
    mean, stderr = found
    assert (np.abs(mean - expected) < 3.5 * stderr).all() and (stderr < 0.06 * np.abs(mean)).all()


@pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dt", "sign"), [(0.1, -1), (2.0, 1)])
def test_an_ideal_gas_keeps_its_occupations_at_any_step(scheme, dt, sign):
    problem, k = gas(sl.Bath(0.5, 2.0, -1.0), dispersion=sign / 2), np.arange(-2, 8)
    found = final(problem, dt, 8, 1024, scheme, sl.Spectrum(k))
    assert_within_errors(found, 2 / (k**2 / 2 + 1))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_ideal_gas_in_a_trap(scheme):
    x = phase(mesh := box_mesh("interval", 8)) - np.pi
    problem = gas(sl.Bath(0.3, 1.0, 1.0), mesh=mesh, potential=8 * x**2)
    states = sl.eigenstates(problem, 4)
    options = {"scheme": scheme, "observables": {"c": sl.Overlap(states)}}
    found = sl.run_ensemble(problem, 1.0 + (scheme == "midpoint"), 12, 2048, 1, 100, **options)
    expected = [1 / (state.hamiltonian - 1) for state in states]
    np.testing.assert_allclose(found.variance["c"][-1], expected, rtol=3.5 / 2048**0.5)


def test_a_bath_in_a_ring_with_a_flux():
    problem, k = gas(sl.Bath(0.5, 2.0, -1.0), vector_potential=0.7), np.arange(-3, 4)
    found = final(problem, 0.5, 8, 1024, "auto", sl.Spectrum(k))
    assert_within_errors(found, 2 / ((k - 0.7) ** 2 / 2 + 1))


def test_a_cutoff_is_round_and_leaves_nothing_beyond():
    x = phase(mesh := box_mesh("quadrilateral", 4))
    problem = gas(sl.Bath(0.5, 2.0, -1.0, cutoff=4), degree=6, mesh=mesh, initial=fd.cos(2 * x))
    waves = np.array([[0, 0], [1, 1], [2, 1], [2, 2], [3, 0]])
    result = sl.run_ensemble(
        problem, 0.5, 8, 512, 1, scheme="auto", observables={"n": sl.Spectrum(waves)}
    )
    found = result.mean["n"][-1, :3], result.stderr["n"][-1, :3]
    assert_within_errors(found, 2 / (np.square(waves[:3]).sum(axis=1) / 2 + 1))
    assert result.mean["n"][:, 3:].max() < 1e-6 and result.mean["charge"][0] < 1e-6


def gibbs(energy, modes, temperature):
    """Mean squares of complex amplitudes, and their errors, by Metropolis's method."""
    random = np.random.default_rng(3)
    c, sums = np.zeros((4000, modes), complex), 0
    now = energy(c)
    for sweep in range(1200):
        tried = c + 0.5 * random.normal(size=(*c.shape, 2)) @ [1, 1j] * (
            random.random(c.shape) < 0.5
        )
        takes = np.log(random.random(len(c))) < (now - (then := energy(tried))) / temperature
        c[takes], now[takes] = tried[takes], then[takes]
        sums = sums + (sweep >= 400) * np.abs(c) ** 2 / 800
    return sums.mean(axis=0)


GRID = 2 * np.pi * np.arange(8) / 8
WAVES = np.exp(1j * np.outer([-1, 0, 1], GRID)) / (2 * np.pi) ** 0.5


def test_the_gibbs_measure_of_three_interacting_modes():
    def energy(c):
        density = np.abs(c @ WAVES) ** 2
        local = 4 * density**2 + 0.7 * np.cos(GRID) * density
        return np.abs(c) ** 2 @ (np.array([0.5, 0, 0.5]) - 1) + 2 * np.pi * local.mean(axis=1)

    x = phase(mesh := box_mesh("interval", 8))
    terms = {"nonlinearity": 8, "potential": 0.7 * fd.cos(x)}
    problem = gas(sl.Bath(0.5, 1.5, 1.0, cutoff=1), mesh=mesh, **terms)
    found = final(problem, 0.05, 8, 2048, "auto", sl.Spectrum([-1, 0, 1]))
    assert_within_errors(found, gibbs(energy, 3, 1.5))


def test_the_gibbs_measure_of_a_mixture_with_a_long_range():
    def energy(c):
        a, b = np.abs(c.T) ** 2
        quartic = (3 * a**2 + 2 * 2 * a * b + b**2 + 2 * b**2) / (4 * np.pi)
        return quartic - a - 0.5 * b + 1.2 * (c[:, 0].conj() * c[:, 1]).real

    first = gas(sl.Bath(0.5, 1.5, 1.0, 0.2))
    second = gas(sl.Bath(0.8, 1.5, 0.5, 0.2), mesh=first.mesh, long_range=sl.Poisson(2, 1))
    system = sl.System({"a": first, "b": second}, [[0, 0.6], [0.6, 0]], [[3, 2], [2, 1]])
    result = sl.run_ensemble(system, 0.1, 10, 1024, 1, 100, scheme="auto")
    found = [[each[f"{name}.charge"][-1] for name in "ab"] for each in (result.mean, result.stderr)]
    assert_within_errors(np.array(found), gibbs(energy, 2, 1.5))


@pytest.mark.parametrize("scheme", SCHEMES)
@SPARE_TIME
def test_a_cold_bath_finds_the_ground_state(scheme):
    x, t = phase(mesh := box_mesh("interval", 8)), fd.Constant(0.0)
    terms = {"mesh": mesh, "initial": 0.3, "potential": fd.cos(x), "nonlinearity": 2, "time": t}
    ground = sl.ground_state(gas(None, **terms), 5)
    ramp = ground.chemical_potential * fd.min_value(t, 1)
    found = final(gas(sl.Bath(1, 0, ramp), **terms), 0.01, 12, 2, scheme, "hamiltonian")[0]
    assert found == pytest.approx(ground.hamiltonian, rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "cutoff", "order"), [("midpoint", None, 1), ("splitting", None, 2), ("tensor", 5, 2)]
)
def test_orders(scheme, cutoff, order):
    x = phase(mesh := box_mesh("interval", 8 if cutoff else 4))
    terms = {"mesh": mesh, "initial": 1 + fd.sin(x), "potential": fd.cos(x), "nonlinearity": 2}
    problem = gas(sl.Bath(0.3, 0.5, 1.0, cutoff), degree=4 if cutoff else 1, **terms)
    study = sl.temporal_convergence(problem, [0.01, 0.005, 0.0025], 0.16, 32, 1, scheme=scheme)
    assert study.predicted_order == order
    assert min(order - 0.15, 1.5) < study.order < order + 0.15


def test_long_steps_below_a_cutoff_warn():
    def run(dt):
        problem = gas(sl.Bath(0.1, 0.5, 1.0, 18), 16, nonlinearity=1, initial=1)
        return sl.run_ensemble(problem, dt, 20, 8, 1, scheme="auto")

    unresolved(lambda: run(0.25), "noise_phase")
    with warnings.catch_warnings():
        warnings.simplefilter("error", sl.ResolutionWarning)
        assert 0 < run(0.05).resolution.step_error < 0.01


@pytest.mark.parametrize("scheme", SCHEMES)
def test_stored_work(scheme, tmp_path):
    problem, other = (line_problem(bath=sl.Bath(0.01, t, -2.0)) for t in (0.1, 0.2))
    check_in_ensembles_and_checkpoints(problem, scheme, tmp_path, {"problem": other})


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("scheme", "cutoff"), [("splitting", None), ("tensor", None), ("tensor", 3)]
)
def test_every_layout_gives_the_same(scheme, cutoff):
    def run(comm, **options):
        terms = {"bath": sl.Bath(0.05, 0.1, 1.0, cutoff), "nonlinearity": -1, "diffusion": 0.01}
        problem = generic_problem(box_mesh("quadrilateral", 4, comm=comm), **terms)
        return sl.run_ensemble(problem, 0.01, 0.03, 3, 1, scheme=scheme, **options)

    assert_same_result(run(fd.COMM_WORLD), run(fd.COMM_SELF, batch_size=2))


@pytest.mark.parametrize("temperature", [0, 1])
@pytest.mark.parametrize("is_a_system", [False, True])
def test_watching_the_energy_below_a_cutoff_changes_no_path(temperature, is_a_system):
    def last_charge(first):
        options = {"scheme": "tensor", "keep_samples": True, "first_sample": first, "batch_size": 8}
        result = sl.run_ensemble(problem, 0.02, 0.2, 16 - first, 1, **options)
        return result.sample_values["charge"][-1, -1]

    (x,) = fd.SpatialCoordinate(mesh := box_mesh("interval", 8))
    terms = {"nonlinearity": 1, "damping": 1 + fd.cos(x), "noise": sl.ModalNoise([fd.cos(x)])}
    problem = gas(sl.Bath(0.1, temperature, 1, cutoff=5), initial=1, mesh=mesh, **terms)
    if is_a_system:
        problem = sl.System({"u": problem, "v": problem.replace(noise=None)}, [[0, 1], [1, 0]])
    # The monitor follows the work in a run's first 8 samples.
    assert last_charge(0) == pytest.approx(last_charge(8), rel=1e-12)


def test_what_is_refused():
    for arguments, name in [
        ((-1, 1, 0), "rate"),
        ((1, -1, 0), "temperature"),
        ((1, 1, 0, -2), "cutoff"),
    ]:
        with pytest.raises(ValueError, match=name):
            sl.Bath(*arguments)
    x = phase(mesh := box_mesh("interval", 8)) - np.pi
    for problem, scheme, message in [
        (gas(sl.Bath(1, 1, -1, 1000)), "auto", "resolves waves only below"),
        (gas(sl.Bath(1, 1, -1, 4)), "splitting", 'bath.*scheme="tensor"'),
        (gas(sl.Bath(1, 1, -1, 4)), "midpoint", 'bath.*scheme="tensor"'),
        (gas(sl.Bath(1, 1, 0.01)), "midpoint", "ideal gas"),
        (
            gas(sl.Bath(1, 1, 2.01), mesh=mesh, potential=8 * x**2),
            "splitting",
            "level at (2.00|1.99|2,)",
        ),
        (gas(sl.Bath(1, 1, 2.1, 30), mesh=mesh, potential=8 * x**2), "tensor", "level at 2.0"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.run_ensemble(problem, 0.01, 0.01, 1, scheme=scheme)
    with pytest.raises(ValueError, match="position"):
        gas(sl.Bath(1, 1 + x**2, 0), mesh=mesh)
    cooling = gas(sl.Bath(1, 0.015 - (t := fd.Constant(0.0)), -1), time=t)
    with pytest.raises(ValueError, match="temperature must not be negative"):
        advance(sl.SplittingStepper(cooling, 0.01), 2)
