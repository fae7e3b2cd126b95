"""Unresolved runs warn once, with advice that works; resolved ones and studies stay quiet."""

import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    SPARE_TIME,
    TWO_PI,
    advance,
    advised_dt,
    box_mesh,
    distort,
    generic_problem,
    line_problem,
    phase,
    plane_wave,
    unresolved,
)
from scipy.special import spherical_jn

import sldg_fd as sl

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")


def run(problem, dt, t_end, samples=1, **options):
    return sl.run_ensemble(problem, dt, t_end, samples, 1, 10**6, **options)


def gained(result):
    return result.mean["energy"][-1] - result.mean["energy"][0]


def gauss(t, centre, width):
    return fd.exp(-(((t - fd.Constant(centre)) / fd.Constant(width)) ** 2)) / fd.Constant(
        width * np.pi**0.5
    )


#: Each has ∫f dt = 1, in a time that is short beside the step of 0.01.
PULSES = {
    "at a whole step": lambda t: gauss(t, 0.05, 1e-3),
    "between all nodes": lambda t: gauss(t, 0.0537, 2e-4),
    "on a midpoint": lambda t: gauss(t, 0.055, 1e-3),
    "square": lambda t: fd.conditional(fd.And(t > 0.0512, t < 0.0522), 1e3, 0),
    "sech": lambda t: 1 / fd.cosh((t - 0.0537) / 1e-3) / (1e-3 * np.pi),
    "at the start": lambda t: fd.exp(-t / 5e-4) / 5e-4,
}


@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_shorter_than_the_step(shape):
    mesh, t = box_mesh("interval", 32), fd.Constant(0.0)
    problem = sl.Problem(mesh, 2, 1.0, 2 * PULSES[shape](t) * fd.cos(phase(mesh)), time=t)
    _, message = unresolved(lambda: run(problem, 0.01, 0.1), "missed_drive")
    assert gained(run(problem, advised_dt(message), 0.1)) == pytest.approx(TWO_PI, rel=0.05)
    unresolved(lambda: advance(sl.MidpointStepper(problem, 0.01), 10), "missed_drive")


@pytest.mark.parametrize(
    "drive, figure",
    [
        (lambda x, t: gauss(t, 14.0537, 1e-6) * fd.cos(x), "missed_drive"),
        (lambda x, t: (gauss(t, 14.0537, 1e-4) + fd.sin(t / 4)) * fd.cos(x), "missed_drive"),
        (
            lambda x, t: gauss(t, 1.0537, 1e-4) * fd.conditional(abs(x - 2) < 0.05, 1, 0),
            "missed_drive",
        ),
        (lambda x, t: gauss(fd.sin(1.3 * t), 0, 1e-4) * fd.cos(x), "missed_drive"),
        (lambda x, t: fd.cos(200 * np.pi * t) * fd.cos(x), "missed_drive"),
        (lambda x, t: 20 * gauss(t, 0.8, 0.03), "phase"),
    ],
    ids=["late and tiny", "on a slow drive", "local", "a train", "aliased", "strong"],
)
def test_drives_that_no_reading_of_the_state_would_show(drive, figure):
    mesh, t = box_mesh("interval", 32), fd.Constant(0.0)
    problem = sl.Problem(mesh, 2, 1.0, drive(phase(mesh), t), time=t)
    unresolved(lambda: run(problem, 0.01, 15.0), figure)


def test_a_stepper_warns_once_and_not_of_the_future():
    t = fd.Constant(0.0)
    stepper = sl.MidpointStepper(line_problem(potential=gauss(t, 0.2537, 1e-4), time=t), 0.01, 1)
    assert np.isnan(stepper.resolution.phase) and not advance(stepper, 25).resolution.exceeded
    unresolved(lambda: advance(stepper, 1), "missed_drive")
    assert advance(stepper, 40).resolution.exceeded == ["missed_drive"]


def test_an_offset_of_the_potential():
    mesh = box_mesh("interval", 32)
    noise = sl.FourierNoise(mesh, amplitude=lambda k: 0.5, modes=2)
    problem = sl.Problem(mesh, 2, 1.0, -1000.0, noise)
    result, message = unresolved(lambda: run(problem, 0.01, 1.0, 256), "phase")
    assert result.resolution.phase == pytest.approx(10, rel=0.01) and "NOT resolved" in str(result)
    better = run(problem, advised_dt(message), 1.0, 256)
    assert abs(gained(better) - np.pi / 4) < 3 * better.stderr["energy"][-1]


def test_the_advice_serves_a_small_fast_part():
    x = phase(mesh := box_mesh("interval", 128))
    bumps = fd.exp(-4 * (x - 1.5) ** 2) + 0.4 * fd.exp(-4 * (x - 4.7) ** 2)
    problem = sl.Problem(mesh, 2, bumps, fd.conditional(x > np.pi, 5000.0, 0))
    _, message = unresolved(lambda: run(problem, 0.01, 0.02), "phase")
    assert run(problem, advised_dt(message), 0.02).resolution.phase < 0.25


@pytest.mark.parametrize("coarse", [0.0, 1.0], ids=["alone", "beside coarse noise"])
def test_noise_too_fine_for_the_step(coarse):
    x = phase(mesh := box_mesh("interval", 128))
    modes = [0.1 * wave(36 * x) + fd.Constant(coarse) * wave(x) for wave in (fd.cos, fd.sin)]
    problem = sl.Problem(mesh, 3, 1.0, noise=sl.ModalNoise(modes))
    result, message = unresolved(
        lambda: run(problem, 0.01, 0.1, 8, time_step_error=True), "noise_phase"
    )
    assert result.resolution.noise_phase == pytest.approx(12.96, rel=0.2)
    assert "time_step_error" in message
    better = run(problem, advised_dt(message), 0.1, 256)
    exact = (12.96 + coarse) / 2 * 0.1 * TWO_PI
    assert abs(gained(better) - exact) < 3 * better.stderr["energy"][-1] + 0.02 * exact


def test_noise_too_strong_for_the_step():
    problem = line_problem(noise=sl.ModalNoise([10.0]))
    _, message = unresolved(lambda: run(problem, 0.01, 0.1, 64), "phase")
    assert run(problem, advised_dt(message), 0.1, 64).resolution.phase < 0.25


def test_noise_too_fine_for_the_mesh():
    def problem(cells):
        x = phase(mesh := box_mesh("interval", cells))
        return sl.Problem(
            mesh, 2, 1.0, noise=sl.ModalNoise([0.1 * fd.cos(18 * x), 0.1 * fd.sin(18 * x)])
        )

    _, message = unresolved(lambda: run(problem(16), 1e-4, 1e-3), "noise_share")
    better = run(problem(16 * int(re.search(r"at least (\d+) times", message)[1])), 1e-4, 1e-3, 256)
    assert gained(better) == pytest.approx(3.24 / 2 * 1e-3 * TWO_PI, rel=0.2)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_wave_too_short_for_the_mesh(degree):
    def wave(cells):
        return run(plane_wave(box_mesh("interval", cells), degree, (5,))[0], 1e-6, 1e-6)

    _, message = unresolved(lambda: wave(8), "top_degree_share")
    cells = 8 * int(re.search(r"at least (\d+) times", message)[1])
    highest = max(degree, 1)
    exact = (2 * highest + 1) * spherical_jn(highest, 5 * np.pi / cells) ** 2
    assert wave(cells).resolution.top_degree_share == pytest.approx(exact, rel=0.05)


def test_collapse_in_two_dimensions():
    mesh = box_mesh("quadrilateral", 16, 8.0)
    x, y = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 2, 4 * fd.exp(-((x - 4) ** 2) - (y - 4) ** 2), nonlinearity=1.0)
    assert not run(problem, 1e-3, 0.05).resolution.exceeded
    assert "blowing up" in unresolved(lambda: run(problem, 1e-3, 0.35), "top_degree_share")[1]


@pytest.mark.parametrize("cell", CELLS)
def test_the_figures_of_a_plane_wave_on_every_cell(cell):
    mesh = distort(box_mesh(cell, 8))
    noise = sl.FourierNoise(
        [TWO_PI] * mesh.geometric_dimension, amplitude=lambda k: 1e-3, max_wavenumber=1
    )
    problem = plane_wave(mesh, 1 if "hedron" in cell else 2, (1, 0, 0), -20.0, noise=noise)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.ResolutionWarning)
        figures = run(problem, 1e-3, 1e-3).resolution
    assert figures.phase == pytest.approx(21e-3, rel=0.05)
    assert figures.noise_phase == pytest.approx(1e-3, rel=0.1)
    lower = fd.Function(
        fd.FunctionSpace(mesh, problem.space.ufl_element().family(), problem.degree - 1)
    )
    stepper = sl.MidpointStepper(problem, 1e-9)
    held = sum(
        fd.assemble(lower.project(f) ** 2 * problem.quadrature.dx)
        for f in (stepper.real, stepper.imag)
    )
    assert figures.top_degree_share == pytest.approx(1 - held / stepper.measure("charge"), rel=0.02)


QUIET = {
    "square barrier": lambda x, t: fd.conditional(abs(x - np.pi) < np.pi / 4, -40.0, 0),
    "barrier inside cells": lambda x, t: fd.conditional(abs(x - 3) < 0.7, -400.0, 0),
    "hard wall": lambda x, t: fd.conditional(abs(x - np.pi) < np.pi / 4, -1e10, 0),
    "hard wall inside cells": lambda x, t: (
        fd.conditional(abs(x - 3) < 0.7, -1e10, 0) + fd.sin(x - 3 * t)
    ),
    "switched on": lambda x, t: fd.conditional(t > 0.2203, -40 * fd.cos(x), 0),
    "moving barrier": lambda x, t: fd.conditional(abs(x - 3 - 2 * t) < 0.7, -40.0, 0),
    "resolved pulse": lambda x, t: 0.5 * gauss(t, 0.2203, 2e-3) * fd.cos(x),
    "fast drive": lambda x, t: 50 * fd.sin(300 * t) * fd.cos(x),
}


@pytest.mark.parametrize("case", QUIET)
@SPARE_TIME
def test_resolved_runs_are_quiet(case):
    x, t = phase(mesh := box_mesh("interval", 64)), fd.Constant(0.0)
    envelope = fd.exp(6 * (fd.cos(x) - 1))
    noise = sl.FourierNoise.power_law(mesh, amplitude_decay=2, total_variance=0.5, modes=32)
    initial = envelope * fd.cos(4 * x), envelope * fd.sin(4 * x)
    problem = sl.Problem(mesh, 3, initial, QUIET[case](x, t), noise, time=t)
    result = run(problem, 1e-3, 0.5, 8)
    assert "Resolution: phase per step 0.0" in str(result)
    assert not advance(sl.MidpointStepper(problem, 1e-3, 1), 500).resolution.exceeded


def test_noise_that_does_not_vanish_on_dirichlet_walls_is_quiet():
    mesh = box_mesh("triangle", 12, np.pi, periodic=False)
    x, y = fd.SpatialCoordinate(mesh)
    noise = sl.ModalNoise([1.0, x / 3, fd.cos(x + y), fd.conditional(x < np.pi / 2, 0.1, 0)])
    problem = sl.Problem(mesh, 2, fd.sin(x) * fd.sin(y), None, noise, boundary="dirichlet")
    assert run(problem, 0.01, 0.2, 8).resolution.noise_phase < 0.03


def test_studies_and_checks_are_quiet():
    levels = [line_problem(cells, 1, potential=-70.0) for cells in (4, 16, 64)]
    unresolved(lambda: run(levels[0], 0.02, 0.04), "phase", "top_degree_share")
    assert sl.spatial_convergence(levels[:2], levels[2], 0.02, 0.04, 4, 1).order > 1
    assert sl.temporal_convergence(levels[0], [0.02, 0.01], 0.04, 4, 1).order > 1
    assert sl.multilevel_mean(levels, "charge", 0.02, 0.04, 1.0, 1).converged
    assert sl.regularity_study(levels[0], [0.02, 0.01], 0.04, 4, 1).exponents["L2"] > 1
    assert sl.check_charge(levels[0], 0.02, 2, 1) and sl.check_symplectic(levels[0], 0.02, 2, 1)


@pytest.mark.parallel(2)
def test_the_figures_are_those_of_one_run_however_it_is_split(shared_path):
    warnings.simplefilter("ignore", sl.ResolutionWarning)

    def figures(result):
        return [getattr(result.resolution, name) for name in result.resolution.limits]

    def part(comm, samples, **options):
        t = fd.Constant(0.0)
        mesh = box_mesh("triangle", 5, comm=comm)
        problem = generic_problem(mesh, potential=gauss(t, 0.1, 4e-3) * fd.cos(phase(mesh)), time=t)
        return run(problem, 0.01, 0.4, samples, **options)

    ensemble, whole = fd.Ensemble(fd.COMM_WORLD, 1), part(fd.COMM_SELF, 7)
    first = part(fd.COMM_WORLD, 3, checkpoint=shared_path / "run.h5")
    first.save(shared_path / "result.h5")
    for result in (
        part(ensemble.comm, 7, ensemble=ensemble, batch_size=2, checkpoint=shared_path / "run.h5"),
        part(fd.COMM_WORLD, 7, extend=sl.load_result(shared_path / "result.h5")),
    ):
        np.testing.assert_allclose(figures(result), figures(whole), rtol=1e-8)
    # Each job measures the step's error on its own first sample.
    jobs = first, part(fd.COMM_WORLD, 4, first_sample=3)
    expected = dict(zip(whole.resolution.limits, figures(whole)))
    expected["step_error"] = max(job.resolution.step_error for job in jobs)
    np.testing.assert_allclose(figures(sl.merge_results(jobs)), [*expected.values()], rtol=1e-8)
    assert min(figures(whole)) > 0
