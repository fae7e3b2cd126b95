"""Errors that lie between readings, under a vacuum, or in the data itself."""

import firedrake as fd
import numpy as np
import pytest
from helpers import SPARE_TIME, STEPPERS, TWO_PI, advance, advised_dt, box_mesh, phase, unresolved

import sldg_fd as sl

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")
ATOMS = {"dispersion": -0.5, "boundary": "dirichlet"}


def run(problem, dt, t_end, samples=1, **options):
    return sl.run_ensemble(problem, dt, t_end, samples, 1, 10**6, **options)


def line(cells, half):
    mesh = fd.IntervalMesh(cells, -half, half)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def test_a_packet_that_is_fast_only_between_readings():
    """At every 16th step it is at a turning point."""
    mesh, x = line(28, 14)
    problem = sl.Problem(mesh, 3, fd.exp(-((x - 3.5) ** 2) / 2), x**2 / 2, **ATOMS)
    assert not run(problem, np.pi / 16, np.pi / 4, scheme="splitting").resolution.exceeded
    unresolved(lambda: run(problem, np.pi / 16, 2 * np.pi, scheme="splitting"), "top_degree_share")


@pytest.mark.parametrize("components", [1, 2])
def test_a_stepper_warns_soon_of_a_short_event_late_in_a_run(components):
    problem = sl.Problem(box_mesh("interval", 16), 2, 1.0, height := fd.Constant(0.0))
    whole = problem if components == 1 else sl.System({"u": problem, "v": problem})
    stepper = advance(sl.SplittingStepper(whole, 0.01), 513)
    for value, steps in [(2000.0, 8), (0.0, 22)]:
        height.assign(value)
        advance(stepper, steps)
    unresolved(lambda: advance(stepper, 1), "phase")


def test_an_absorber_that_is_switched_on_between_readings():
    (mesh, x), rate = line(120, 12), fd.Constant(0.0)
    absorber = fd.conditional(x > 4, rate, 0)
    problem = sl.Problem(mesh, 3, fd.exp(-(x**2) / 2 + 3j * x), damping=absorber, **ATOMS)
    stepper = advance(sl.SplittingStepper(problem, 0.1), 4)
    rate.assign(100.0)
    unresolved(lambda: advance(stepper, 12), "step_error")


def test_a_stepper_warns_soon_of_a_barrier_that_it_misses():
    (mesh, x), height = line(16, 4), fd.Constant(0.0)
    barrier = fd.conditional(abs(x - 0.15) < 0.005, height, 0)
    problem = sl.Problem(mesh, 2, 1.0, barrier, boundary="neumann")
    stepper = advance(sl.MidpointStepper(problem, 0.01), 520)
    height.assign(100.0)  # the phase that it should add is 0.05 after 40 steps
    advance(stepper, 575 - 520)
    unresolved(lambda: advance(stepper, 1), "missed_potential")


def test_a_pulse_just_after_the_first_scan_of_the_drive():
    mesh, t = box_mesh("interval", 16), fd.Constant(0.0)
    pulse = fd.exp(-(((t - 10.2637) / 2e-4) ** 2)) / 2e-4
    stepper = sl.MidpointStepper(sl.Problem(mesh, 2, 1.0, pulse, time=t), 0.01)
    advance(stepper, 1026)
    unresolved(lambda: advance(stepper, 1), "missed_drive")


def test_a_short_burst_of_phase_in_a_long_run():
    mesh, t = box_mesh("interval", 16), fd.Constant(0.0)
    burst = 120 * fd.exp(-(((t - 70.13) / 0.1) ** 2))
    problem = sl.Problem(mesh, 2, 1.0, burst, time=t)
    result, _ = unresolved(lambda: run(problem, 0.01, 100), "phase")
    assert result.resolution.phase == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize("at_once", [True, False])
@SPARE_TIME
def test_a_vacuum_hides_no_fast_phase(at_once):
    def cloud(dt):
        (mesh, x), t = line(80, 10), fd.Constant(0.0)
        trap = x**2 / 2 + (12.5 - 5 * x) * (1 if at_once else fd.tanh(t**2))
        start = 10 * np.pi**-0.25 * fd.exp(-(x**2) / 2)
        problem = sl.Problem(
            mesh, 3, start, trap, initial_noise=sl.WhiteNoise(0.5), time=t, **ATOMS
        )
        return run(problem, dt, 2.0, 64)

    _, message = unresolved(lambda: cloud(0.1), "phase")
    assert cloud(min(advised_dt(message), 0.01)).resolution.phase < 0.25


def test_a_pure_vacuum_is_quiet():
    noise = sl.WhiteNoise(0.5)
    for terms in ({}, {"damping": 1.0, "forcing": sl.WhiteNoise(1.0)}):
        problem = sl.Problem(box_mesh("interval", 16), 2, 0.0, initial_noise=noise, **terms)
        assert not run(problem, 0.01, 3, 256).resolution.exceeded


@pytest.mark.parametrize("width, cells", [(0.5, 256), (0.02, 250)], ids=["misjudged", "missed"])
def test_a_barrier_inside_cells(width, cells):
    def through(mesh):
        (x,) = fd.SpatialCoordinate(mesh)
        packet = (32 * np.pi) ** -0.25 * fd.exp(-((x + 22) ** 2) / 64 + 1.5j * x)
        barrier = fd.conditional(abs(x) < width / 2, 2 / width, 0)
        own = {"through": sl.DensityIntegral(fd.conditional(x > 0, 1, 0))}
        problem = sl.Problem(mesh, 3, packet, barrier, **ATOMS)
        return run(problem, 0.05, 28, scheme="splitting", observables=own)

    _, message = unresolved(lambda: through(line(cells, 60)[0]), "missed_potential")
    assert "on facets" in message
    mesh, _ = line(241, 60)
    x = mesh.coordinates.dat.data
    x[:] = np.where(abs(x) < 0.25, np.sign(x) * width / 2, x)
    # The plane waves' exact transmission, weighted by the packet's spectrum.
    k, height = np.linspace(0.8, 2.2, 141), 2 / width
    inside = np.sinh(np.emath.sqrt(2 * height - k**2 + 1e-9) * width) ** 2 / (
        2 * height - k**2 + 1e-9
    )
    exact = np.average(
        1 / (1 + height**2 * inside.real / k**2), weights=np.exp(-32 * (k - 1.5) ** 2)
    )
    assert through(mesh).mean["through"][-1] == pytest.approx(exact, rel=0.01)


def test_a_misjudged_well_warns_in_a_stationary_state():
    mesh, x = line(40, 10)
    problem = sl.Problem(mesh, 3, 1.0, fd.conditional(abs(x - 0.25) < 0.02, -25, 0), **ATOMS)
    with pytest.warns(sl.ResolutionWarning, match="quadrature misjudges"):
        sl.eigenstates(problem, 1)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_initial_value_that_jumps_at_the_seam(degree):
    x = phase(mesh := box_mesh("interval", 100, 20.0))
    _, message = unresolved(
        lambda: run(sl.Problem(mesh, degree, 1 / fd.cosh(x)), 1e-4, 1e-4), "initial_jumps"
    )
    assert "periodic seam" in message
    assert (
        run(sl.Problem(mesh, degree, 1 / fd.cosh(x - 10)), 1e-4, 1e-4).resolution.initial_jumps
        < 1e-5
    )


@pytest.mark.parametrize("term", ["damping", "nonlinearity"])
def test_a_pulse_in_the_damping_or_the_nonlinearity(term):
    def pulsed(dt):
        t = fd.Constant(0.0)
        pulse = fd.exp(-(((t - 0.0537) / 2e-4) ** 2)) / (2e-4 * np.pi**0.5)
        problem = sl.Problem(box_mesh("interval", 16), 2, 1.0, time=t, **{term: pulse})
        return run(problem, dt, 0.1, observables={"u": sl.PointValues(1.0)})

    _, message = unresolved(lambda: pulsed(0.01), "missed_drive")
    exact = np.exp(-1 if term == "damping" else -1j)
    assert pulsed(advised_dt(message)).mean["u"][-1] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("scheme", STEPPERS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("rate", [40, 400, 1e7])
def test_a_fast_uniform_loss_keeps_the_vacuum(scheme, noisy, rate):
    terms = {"damping": rate / 2, "forcing": sl.WhiteNoise(rate / 2)}
    terms |= {"initial_noise": sl.WhiteNoise(0.5), "noise": sl.ModalNoise([0.1]) if noisy else None}
    problem = sl.Problem(box_mesh("interval", 16), 2, 0.0, **terms)
    result = run(problem, 0.01, 0.1, 1024, scheme=scheme)
    assert abs(result.mean["charge"][-1] - 0.5 * 48) < 3.5 * result.stderr["charge"][-1]


def test_a_fast_local_loss():
    def left(dt):
        mesh, x = line(120, 12)
        absorber = fd.conditional(x > 4, 100, 0)
        problem = sl.Problem(mesh, 3, fd.exp(-(x**2) / 2 + 3j * x), damping=absorber, **ATOMS)
        return run(problem, dt, 3.0, scheme="splitting")

    coarse, message = unresolved(lambda: left(0.1), "step_error")
    advised, exact = (left(advised_dt(message) / n).mean["charge"][-1] for n in (1, 4))
    assert advised == pytest.approx(exact, rel=0.01) != coarse.mean["charge"][-1]


def test_an_absorbed_packet_raises_no_alarm():
    mesh, x = line(96, 12)
    layer = sl.absorbing_layer(mesh, 4, speed=6)
    problem = sl.Problem(mesh, 3, fd.exp(-(x**2) / 4 + 4j * x), damping=layer, **ATOMS)
    assert run(problem, 0.01, 30).mean["charge"][-1] < 1e-6


@pytest.mark.parametrize("scheme, dt", [("midpoint", 0.02), ("splitting", 0.25)])
@pytest.mark.parametrize("noise", [None, sl.ModalNoise([0.0])], ids=["none", "zero"])
def test_the_time_step_error_has_the_order_of_the_problem(scheme, dt, noise):
    """A noise-free midpoint step has order 2, and the splitting's drifts alone order 4."""
    x = phase(mesh := box_mesh("interval", 128))
    problem = sl.Problem(mesh, 3, fd.exp(2j * x), noise=noise)
    own = {"overlap": sl.Overlap(fd.exp(2j * x) / TWO_PI)}
    result = run(problem, dt, 2.0, scheme=scheme, observables=own, time_step_error=True)
    error = abs(result.mean["overlap"][-1] - np.exp(8j))
    assert result.time_step_error["overlap"][-1] == pytest.approx(error, rel=0.02)


def test_only_the_start_that_a_stepper_takes_is_judged(tmp_path):
    mesh, x = line(16, 1)
    problem = sl.Problem(mesh, 2, 1.0, **ATOMS)
    edited, restored = (sl.MidpointStepper(problem, 1e-4) for _ in range(2))
    edited.real.interpolate(fd.cos(np.pi * x / 2))
    advance(edited, 1).save(tmp_path / "path.h5")
    restored.restore(tmp_path / "path.h5")
    assert not advance(restored, 4).resolution.exceeded
    unresolved(lambda: advance(sl.MidpointStepper(problem, 1e-6), 1), "initial_jumps")
