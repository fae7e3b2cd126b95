"""The measured error of a step, and the drift of an energy that the equation conserves."""

import re
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    SPARE_TIME,
    advance,
    advised_dt,
    box_mesh,
    cut_after,
    distance,
    fields,
    line_problem,
    phase,
    unresolved,
)

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner

pytestmark = [pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning"), SPARE_TIME]

STEPPERS = sl.MidpointStepper, sl.SplittingStepper, sl.TensorStepper
UNCAPPED = sl.Splitting(cap=None)
#: From the slowest wave of the box and the time, terms that change the energy.
WORK = {
    "none": lambda wave, t: {},
    "noise": lambda wave, t: {"noise": sl.ModalNoise([0.05 * wave])},
    "drive": lambda wave, t: {"potential": 0.02 * fd.sin(t) * wave},
    "open": lambda wave, t: {"damping": 1e-4, "forcing": sl.ModalNoise([0.002 * wave])},
    "law in time": lambda wave, t: {"nonlinearity": lambda d: -(1 + 0.01 * fd.sin(t)) * d},
}


def soliton(work="none", height=1.0, **terms):
    x, t = phase(mesh := box_mesh("interval", 128, 40.0)), fd.Constant(0.0)
    terms = {"nonlinearity": -1 / height**2} | WORK[work](fd.cos(np.pi * x / 20), t) | terms
    return sl.Problem(mesh, 2, height / fd.cosh(x - 20), dispersion=-0.5, time=t, **terms)


def run(problem, dt, t_end=200, samples=1, **options):
    options = {"scheme": "splitting", "observables": ["hamiltonian", "peak"]} | options
    return sl.run_ensemble(problem, dt, t_end, samples, 1, 10**6, **options)


def trap(**terms):
    given = {
        "initial": lambda x: np.pi**-0.25 * np.exp(-(x**2) / 2),
        "potential": lambda x: x**2 / 2,
    }
    return sl.Problem(box_mesh("interval", 16, 16.0), 7, dispersion=-0.5, **centred(given | terms))


def centred(terms):
    def moved(field):
        return lambda x: field(x - 8)

    return {name: moved(value) if callable(value) else value for name, value in terms.items()}


@pytest.mark.parametrize("kind", STEPPERS)
def test_it_is_the_distance_to_two_half_steps_without_noise(kind):
    noisy = line_problem(nonlinearity=0.5)
    quiet = noisy.replace(noise=None)
    whole, halves = advance(kind(quiet, 0.004), 1), advance(kind(quiet, 0.002), 2)
    expected = distance(fields(whole), fields(halves)) / whole.measure("charge") ** 0.5
    assert advance(kind(noisy, 0.004, 1), 1).resolution.step_error == pytest.approx(expected, 1e-6)


def test_a_plane_wave_under_the_midpoint_rule():
    problem = sl.Problem(box_mesh("interval", 16), 2, 1.0, 40.0)
    lag = 4 * np.arctan(0.1) - 2 * np.arctan(0.2)
    found = run(problem, 0.01, 1, scheme="midpoint").resolution
    assert found.step_error == pytest.approx(2 * np.sin(lag / 2), rel=1e-8)


@pytest.mark.parametrize("kind", STEPPERS)
def test_measuring_leaves_the_path_alone(kind):
    problem = line_problem(nonlinearity=0.5)
    stepper = advance(kind(problem, 0.004, 1, 1), 5)
    result = run(
        problem,
        0.004,
        0.02,
        2,
        scheme=stepper._run.integrator.scheme,
        keep_states=True,
        batch_size=1,
    )
    assert distance(result.state(1), fields(stepper)) < 1e-13


def test_the_advised_step_was_seen_to_pass_and_cures_a_fast_loss_beside_a_coupling():
    first = trap()
    pair = {"a": first, "b": first.replace(initial=None, damping=200)}
    system = sl.System(pair, coupling=[[0, 5], [5, 0]])
    _, message = unresolved(lambda: run(system, 0.05, 4, scheme="auto"), "step_error")
    assert "first too large in step 4," in message
    assert float(re.search(r"seen to pass at dt = (\S+)\. ", message)[1]) == advised_dt(message)
    cured = run(system, advised_dt(message), 4, scheme="auto")
    assert cured.mean["a.charge"][-1] == pytest.approx(np.exp(-1), rel=0.05)


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_a_pump_that_is_far_detuned_is_right_or_warns(scheme):
    pump = {"source": lambda x: np.pi**-0.25 * np.exp(-(x**2) / 2), "damping": 1}
    problem = trap(initial=None, potential=lambda x: x**2 / 2 + 62.3, **pump)
    _, message = unresolved(lambda: run(problem, 0.1, 8, scheme=scheme))
    cured = run(problem, advised_dt(message), 8, scheme=scheme)
    assert cured.mean["charge"][-1] == pytest.approx(1 / (1 + 62.8**2), rel=0.05)


def test_a_weak_component_counts_by_its_own_norm():
    x = phase((pump := soliton()).mesh) - 20
    probe = pump.replace(initial=1e-4 * fd.exp(-(x**2) / 4) * (2 + fd.exp(3j * x)))
    system = sl.System({"pump": pump, "probe": probe})
    assert run(pump, 0.4, 0.4, scheme=sl.Tensor(1.6)).resolution.step_error < 0.02
    unresolved(lambda: run(system, 0.4, 0.4, scheme=sl.Tensor(1.6)), "step_error")


@pytest.mark.parametrize("kind", STEPPERS)
def test_a_wave_that_a_source_only_begins_to_fill_raises_no_alarm(kind):
    x, t = phase(mesh := box_mesh("interval", 16)), fd.Constant(0.0)
    problem = sl.Problem(mesh, 2, source=t**2 * fd.cos(x), nonlinearity=1.0, time=t)
    assert advance(kind(problem, 0.01), 64).resolution.step_error < 0.01


@pytest.mark.parametrize("work", WORK)
def test_a_resonance_is_prevented_and_warns_without_the_cap(work):
    result, message = unresolved(lambda: run(soliton(work), 0.1, scheme=UNCAPPED), "step_error")
    assert result.mean["hamiltonian"][-1] > 0 and "default cap" in message
    assert "mesh does not resolve" not in message
    capped = run(soliton(work), 0.1, time_step_error=True)
    assert capped.time_step_error["hamiltonian"][-1] < 0.005


def test_a_vacuum_does_not_hide_a_resonance():
    problem = soliton(height=100, initial_noise=sl.WhiteNoise(0.5))
    assert run(problem, 0.1, 6.4, scheme=UNCAPPED).resolution.step_error < 0.02
    unresolved(lambda: run(problem, 0.1, scheme=UNCAPPED), "step_error", "energy_error")


@pytest.mark.parametrize("work", ["none", "noise", "drive", "open"])
def test_the_midpoint_rule_under_a_strong_nonlinearity(work):
    problem = soliton(work, nonlinearity=-4.0)
    assert run(problem, 0.0025, 0.2, scheme="midpoint").resolution.step_error < 1e-3
    unresolved(lambda: run(problem, 0.1, 0.8, scheme="midpoint"), "step_error")


@pytest.mark.parametrize("strength, speed, dt", [(1.2, 2.9, 0.11), (2.2, 2.2, 0.07)])
def test_a_collision_at_too_long_a_step_warns(strength, speed, dt):
    x = phase((base := soliton("noise", nonlinearity=-strength)).mesh) - 20
    both = sum(
        fd.exp(1j * side * speed * (x + 8 * side)) / fd.cosh(x + 8 * side) for side in (1, -1)
    )
    unresolved(lambda: run(base.replace(initial=both), dt, 160 * dt, scheme="tensor"), "step_error")


@pytest.mark.parametrize(
    "cells, steps, figure", [(384, 60, "energy_error"), (112, 1000, "top_degree_share")]
)
def test_a_third_order_soliton(cells, steps, figure):
    def period(cells, steps):
        x = phase(mesh := box_mesh("interval", cells, 30.0)) - 15
        problem = sl.Problem(mesh, 3, 3 / fd.cosh(x), dispersion=-0.5, nonlinearity=-1)
        return run(problem, np.pi / 2 / steps, np.pi / 2)

    wrong = unresolved(lambda: period(cells, steps), figure)[0]
    assert wrong.mean["peak"][-1] != pytest.approx(9, rel=0.2)
    assert period(192, 500).mean["peak"][-1] == pytest.approx(9, rel=0.02)


def test_the_energys_drift_is_that_of_the_hamiltonian():
    """The soliton's kinetic energy is 1/3, and the rest is -2/3."""
    result = sl.run_ensemble(soliton(), 0.2, 0.2, 1, scheme="tensor", observables="hamiltonian")
    drift = np.ptp(result.mean["hamiltonian"])
    assert result.resolution.energy_error == pytest.approx(drift, rel=0.01)
    for work in set(WORK) - {"none"}:
        assert "energy_error" not in run(soliton(work), 0.1, 0.4).resolution.limits


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_the_figures_do_not_depend_on_the_batches(scheme):
    x = phase((quiet := soliton(damping=0.01)).mesh)
    problem = quiet.replace(noise=sl.ModalNoise([0.2 * fd.cos(np.pi * x / 4)]))
    whole, apart = (run(problem, 0.03, 6, 10, scheme=scheme, batch_size=n) for n in (16, 1))
    for name in whole.resolution.limits:
        assert getattr(apart.resolution, name) == pytest.approx(getattr(whole.resolution, name))
    assert whole.resolution.step_error > 0


def test_a_run_in_pieces_has_the_figures_of_a_whole_one(tmp_path):
    resonant = partial(run, soliton(), 0.1, scheme=UNCAPPED)
    whole, message = unresolved(partial(resonant, 192), "energy_error", "step_error")
    options = {"keep_states": True, "checkpoint": tmp_path / "run.h5"}
    resonant(6.4, **options)
    with cut_after(1001, BatchRunner, "advance"):
        resonant(192, **options)
    pieces, again = unresolved(partial(resonant, 192, **options))
    assert advised_dt(again) == advised_dt(message)
    for name in ("energy_error", "step_error"):
        expected = getattr(whole.resolution, name)
        assert getattr(pieces.resolution, name) == pytest.approx(expected, rel=1e-3)


def test_a_stepper_sees_a_resonance_but_not_the_users_changes():
    unresolved(lambda: advance(sl.SplittingStepper(soliton(), 0.1, cap=None), 2000), "energy_error")
    strength, height = fd.Constant(-1.0), fd.Constant(0.0)
    stepper = sl.SplittingStepper(soliton(nonlinearity=strength, potential=height), 0.01)
    for change in (strength, height, stepper.real):
        advance(stepper, 40)
        change.assign(0.5 * change + 0.25 * (change is height))
    assert 0 < advance(stepper, 40).resolution.energy_error < 1e-4


def test_its_shorter_steps_repeat_no_warning():
    with pytest.warns(sl.AccuracyWarning) as caught:
        sl.run_ensemble(line_problem(), 0.5, 1.0, 2, 1, clip=1.5)
    assert sum("Clipping" in str(each.message) for each in caught) == 1
