"""A step that resonates is named, whatever else does work, and one beside it stays quiet."""

from functools import partial
from unittest import mock

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, advised_dt, box_mesh, cut_after, phase, unresolved

import sldg_fd as sl
from sldg_fd.cells.flows import Decay
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.resolution import audit, track
from sldg_fd.resolution.energy import EnergyBalance

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")

#: From the slowest wave of the box and the time, the terms that do work.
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


def audited_steps():
    return mock.patch.object(
        EnergyBalance, "end_step", autospec=True, side_effect=EnergyBalance.end_step
    )


@pytest.mark.parametrize("work", WORK)
def test_a_resonance_names_the_step(work):
    result, message = unresolved(lambda: run(soliton(work), 0.1), "energy_error")
    assert result.mean["hamiltonian"][-1] > 0 and "can resonate" in message
    assert "mesh does not resolve" not in message
    assert run(soliton(work), 0.08).resolution.energy_error < 1e-3


def test_both_remedies_work():
    _, message = unresolved(lambda: run(soliton(), 0.05), "energy_error")
    assert 'scheme="midpoint"' in message
    for cured in run(soliton(), advised_dt(message)), run(soliton(), 0.05, scheme="midpoint"):
        assert cured.mean["hamiltonian"][-1] == pytest.approx(-1 / 3, rel=1e-3)


def test_strong_work_is_no_error():
    x = phase(mesh := soliton().mesh)
    noise = sl.ModalNoise([0.3 * wave(np.pi * x / 5) for wave in (fd.cos, fd.sin)])
    terms = {"noise": noise, "forcing": noise, "damping": lambda d: 0.05 * d}
    problem = sl.Problem(mesh, 2, 1 / fd.cosh(x - 20), dispersion=-0.5, nonlinearity=0.5, **terms)
    result = run(problem, 0.02, 10, 4)
    assert result.mean["hamiltonian"][-1] > 5 * result.mean["hamiltonian"][0]
    assert 0 < result.resolution.energy_error < 5e-3


@pytest.mark.parametrize("work", ["noise", "drive", "open"])
def test_the_midpoint_rule_keeps_its_balance_under_work(work):
    problem, options = soliton(work, nonlinearity=-4.0), {"scheme": "midpoint", "clip": False}
    assert 0 < run(problem, 0.0025, 0.5, **options).resolution.energy_error < 1e-3
    # The work is weak, so a long step errs as it does without any.
    with pytest.warns(sl.ResolutionWarning):
        found, alone = (run(p, 0.1, 0.8, **options) for p in (problem, soliton(nonlinearity=-4.0)))
    assert alone.resolution.energy_error > 0.02
    assert found.resolution.energy_error == pytest.approx(alone.resolution.energy_error, rel=0.05)


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
@pytest.mark.parametrize("dt, t_end", [(0.06, 12), (0.03, 21)])
def test_the_figures_do_not_depend_on_the_batches(scheme, dt, t_end):
    x = phase((quiet := soliton(damping=0.01)).mesh)
    problem = quiet.replace(noise=sl.ModalNoise([0.2 * fd.cos(np.pi * x / 4)]))
    whole, apart = (run(problem, dt, t_end, 10, scheme=scheme, batch_size=n) for n in (16, 1))
    for name in whole.resolution.limits:
        assert getattr(apart.resolution, name) == pytest.approx(getattr(whole.resolution, name))
    assert whole.resolution.energy_error > 0


@pytest.mark.parametrize("batch_size", [1, 8])
def test_one_lost_sample_settles_the_figure(batch_size, tmp_path):
    options = {"batch_size": batch_size, "keep_states": True, "checkpoint": tmp_path / "run.h5"}
    for t_end in (200, 201):  # the second continues from the file
        lost = partial(run, soliton("noise"), 0.05, t_end, 3, **options)
        assert unresolved(lost, "energy_error")[0].resolution.energy_error == 5


def test_the_swings_of_a_long_run_add_up_to_no_drift(monkeypatch):
    x = phase((quiet := soliton(nonlinearity=-2.0)).mesh)
    breather = quiet.replace(noise=sl.ModalNoise([1e-3 * fd.cos(np.pi * x / 20)]))

    def figure():
        return run(breather, 0.06, 0.06 * 8192, scheme="tensor").resolution.energy_error

    saving = figure()
    monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
    # A stretch may begin at one end of a swing, and so see twice its height.
    assert saving < 2 * figure() < 2e-3


def test_one_long_stretch_does_not_lengthen_all_later_ones():
    x = phase((quiet := soliton()).mesh)
    shaken = quiet.replace(noise=sl.ModalNoise([0.2 * fd.cos(np.pi * x / 4)]))
    with audited_steps() as measured:
        found = run(shaken, 0.06, 0.06 * 4096, 8, scheme="tensor").resolution
    assert found.energy_error > 1e-4 and 0 < measured.call_count < 4096 / 4


@pytest.mark.parametrize("nonlinearity, unseen", [(-1, 0.02), (-2, 0.05)], ids=["even", "swinging"])
def test_an_error_too_slow_for_any_short_stretch_is_found(nonlinearity, unseen, monkeypatch):
    monkeypatch.setattr(Decay, "does_work", False)  # so its loss counts as the scheme's error

    def figure():
        leaking = soliton("noise", damping=5e-4, nonlinearity=nonlinearity)
        result, _ = unresolved(lambda: run(leaking, 0.03, 120, scheme="tensor"), "energy_error")
        return result.resolution.energy_error

    saving = figure()
    monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
    assert 0 < figure() - saving < unseen


def collision(strength, speed):
    x = phase((base := soliton("noise", nonlinearity=-strength)).mesh) - 20
    both = [(fd.cosh(x + 8 * side), side * speed * (x + 8 * side)) for side in (1, -1)]
    initial = tuple(sum(part(angle) / width for width, angle in both) for part in (fd.cos, fd.sin))
    return base.replace(initial=initial)


@pytest.mark.parametrize("strength, speed, dt", [(1.2, 2.9, 0.11), (2.2, 2.2, 0.07)])
def test_a_collision_does_not_hide_in_a_rest(strength, speed, dt, monkeypatch):
    def figure():
        problem = collision(strength, speed)
        return run(problem, dt, 160 * dt, scheme="tensor").resolution.energy_error

    with pytest.warns(sl.ResolutionWarning, match="balance of energy"):
        saving = figure()
        monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
        assert saving == pytest.approx(figure(), rel=0.02) and saving > 0.1


def test_a_collision_wakes_each_sample_alike_in_any_batch_and_after_a_cut(tmp_path):
    def figure(**options):
        colliding = partial(run, collision(1.2, 2.9), 0.11, 17.6, 10, scheme="tensor", **options)
        return unresolved(colliding, "energy_error")[0].resolution.energy_error

    whole, path = figure(), tmp_path / "run.h5"
    assert figure(batch_size=1) == pytest.approx(whole)
    with cut_after(10, BatchRunner, "advance"):
        figure(checkpoint=path)
    assert figure(checkpoint=path) == pytest.approx(whole)


def test_a_wave_that_breathes_cleanly_lets_the_audit_rest():
    breather = soliton("noise", nonlinearity=-2.0)
    with audited_steps() as measured:
        run(breather, 0.03, 0.03 * 2048, scheme="tensor")
    assert 0 < measured.call_count < 2048 / 8


def test_a_resonance_that_saturates_does_not_hide_in_a_rest():
    x = phase(mesh := soliton().mesh)
    waves = [wave(np.pi * x / 5) for wave in (fd.cos, fd.sin)]
    noise, forcing = (
        sl.ModalNoise([size * wave for size, wave in zip(sizes, waves)])
        for sizes in [(0.05748, 0.08619), (0.009432, 0.04191)]
    )
    terms = {"noise": noise, "forcing": forcing, "damping": 0.04322, "nonlinearity": -1.846}
    flat = 1 + 0.007879 * fd.cos(np.pi * (x - 20) / 4)
    problem = sl.Problem(mesh, 2, flat, dispersion=-0.5, **terms)
    # The error grows from 0.004 to 0.08 between steps 112 and 128, and then no more.
    unresolved(lambda: run(problem, 0.07343, 0.07343 * 210), "energy_error")


def test_collisions_like_one_that_did_no_harm_are_not_measured():
    with audited_steps() as measured:
        found = run(collision(1.2, 2.9), 0.04, 0.04 * 2048, scheme="tensor").resolution
    assert found.energy_error < 1e-3 and 0 < measured.call_count < 2048 / 16


def test_collisions_that_grow_after_harmless_ones_are_measured(monkeypatch):
    def figure():
        growing = collision(1.2, 2.9).replace(damping=-0.002)
        return run(growing, 0.05, 0.05 * 2048, scheme="tensor").resolution.energy_error

    saving = figure()
    monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
    assert saving == pytest.approx(figure(), rel=0.1) and saving > 3e-3


def forced():
    x = phase(mesh := soliton().mesh)
    forcing = sl.ModalNoise([0.3 * wave(np.pi * x / 20) for wave in (fd.cos, fd.sin)])
    return sl.Problem(mesh, 2, 1.0, dispersion=-0.5, nonlinearity=1.0, damping=0.3, forcing=forcing)


def test_a_forcing_that_stirs_the_wave_lets_the_audit_rest():
    with audited_steps() as measured:
        assert run(forced(), 0.04, 0.04 * 1024, scheme="tensor").resolution.energy_error < 1e-3
    assert 0 < measured.call_count < 1024 / 8


def test_samples_that_wake_and_rest_in_turn_do_so_in_any_batch():
    whole, apart = (run(forced(), 0.04, 12, 8, scheme="tensor", batch_size=n) for n in (8, 1))
    assert 0 < apart.resolution.energy_error == pytest.approx(whole.resolution.energy_error)


def test_a_collision_of_two_components_does_not_hide_in_a_rest(monkeypatch):
    x = phase((base := soliton("noise", nonlinearity=-1.5)).mesh) - 20
    parts = {}
    for name, side in {"u": 1, "v": -1}.items():
        width, angle = fd.cosh(x + 8 * side), 2.2 * side * (x + 8 * side)
        parts[name] = base.replace(initial=(fd.cos(angle) / width, fd.sin(angle) / width))
    system = sl.System(parts, interaction=[[0, -12], [-12, 0]])

    def figure():
        return run(system, 0.08, 0.08 * 63, scheme="tensor").resolution.energy_error

    saving = figure()
    monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
    assert saving == pytest.approx(figure(), rel=0.02) and saving > 0.01


@pytest.mark.parametrize("work", ["none", "noise"])
def test_a_stepper_that_saves_effort_warns_as_soon(work, monkeypatch):
    def first_warning():
        stepper = sl.SplittingStepper(soliton(work), 0.1, 1)
        with pytest.raises(sl.ResolutionWarning):
            advance(stepper, 3000)
        return stepper.step

    saving = first_warning()
    monkeypatch.setattr(audit, "_MOST_UNSEEN", 0.0)
    for module in (audit, track):
        monkeypatch.setattr(module, "spacing_at", lambda step: 32)
    watchful = first_warning()
    assert 512 < watchful <= saving <= watchful + 32


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
@pytest.mark.parametrize("coupling", [None, [[0, 1], [1, 0]]])
def test_work_on_a_system_is_no_error(scheme, coupling):
    x = phase((quiet := soliton(damping=0.3)).mesh)
    parts = {"u": quiet.replace(noise=sl.ModalNoise([fd.cos(np.pi * x / 4)])), "v": quiet}
    system = sl.System(parts, coupling, [[0, -0.5], [-0.5, 0]])
    result = run(system, 0.005, 0.5, 4, scheme=scheme)
    assert np.ptp(result.mean["hamiltonian"]) > 0.1 and 0 < result.resolution.energy_error < 1e-4


def test_a_vacuum_does_not_hide_a_resonance():
    unresolved(
        lambda: run(soliton(height=100, initial_noise=sl.WhiteNoise(0.5)), 0.1), "energy_error"
    )


def test_a_run_in_pieces_remembers_its_energy(tmp_path):
    whole, _ = unresolved(lambda: run(soliton("noise"), 0.1, 192), "energy_error")
    options = {"keep_states": True, "checkpoint": tmp_path / "run.h5"}
    run(soliton("noise"), 0.1, 6.4, **options)
    with cut_after(1001, BatchRunner, "advance"):
        run(soliton("noise"), 0.1, 192, **options)
    pieces, _ = unresolved(lambda: run(soliton("noise"), 0.1, 192, **options), "energy_error")
    assert pieces.resolution.energy_error == pytest.approx(whole.resolution.energy_error, rel=1e-4)


def test_a_stepper_sees_it_but_takes_the_users_changes_for_work():
    unresolved(lambda: advance(sl.SplittingStepper(soliton(), 0.1), 2000), "energy_error")
    strength, height = fd.Constant(-1.0), fd.Constant(0.0)
    stepper = sl.SplittingStepper(soliton(nonlinearity=strength, potential=height), 0.01)
    for change in (strength, height, stepper.real):
        advance(stepper, 40)
        change.assign(0.5 * change + 0.25 * (change is height))
    assert advance(stepper, 40).resolution.energy_error < 1e-4


@pytest.mark.parametrize(
    "cells, steps, figure", [(384, 60, "energy_error"), (112, 1000, "top_degree_share")]
)
def test_a_third_order_soliton(cells, steps, figure):
    def period(cells, steps):
        x = phase(mesh := box_mesh("interval", cells, 30.0)) - 15
        problem = sl.Problem(mesh, 3, 3 / fd.cosh(x), dispersion=-0.5, nonlinearity=-1)
        return run(problem, np.pi / 2 / steps, np.pi / 2)

    assert unresolved(lambda: period(cells, steps), figure)[0].mean["peak"][-1] > 11
    assert period(192, 250).mean["peak"][-1] == pytest.approx(9, rel=0.02)
