"""Systems beside exact solutions, and path by path beside a Fourier method."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    SPARE_TIME,
    advance,
    box_mesh,
    distance,
    fields,
    generic_problem,
    phase,
    unresolved,
)

import sldg_fd as sl

pytestmark = pytest.mark.parametrize("scheme", ["splitting", "tensor"])
STEPPERS = {"splitting": sl.SplittingStepper, "tensor": sl.TensorStepper}


def atoms(mesh, initial, degree=2, **terms):
    return sl.Problem(mesh, degree, initial, **{"dispersion": -0.5} | terms)


def test_rabi_oscillations(scheme):
    x = phase(mesh := box_mesh("interval", 16)) - np.pi
    up, down = (atoms(mesh, u, potential=2 * x**2) for u in (fd.exp(-(x**2)), 0))
    system = sl.System({"up": up, "down": down}, np.array([[1, 2], [2, -1]]) / 2, np.ones((2, 2)))
    result = sl.run_ensemble(system, 0.01, 2, 1, scheme=scheme)
    share = result.component("down").mean["charge"] / result.mean["charge"][0]
    np.testing.assert_allclose(share, 0.8 * np.sin(5**0.5 * result.times / 2) ** 2, atol=1e-6)
    assert np.ptp(result.mean["charge"]) < 1e-12


def test_a_domain_wall(scheme):
    x = phase(mesh := fd.IntervalMesh(40, -10, 10))
    shapes = {"left": (1 - fd.tanh(x)) / 2, "right": (1 + fd.tanh(x)) / 2}
    parts = {name: atoms(mesh, u, 4, boundary="neumann") for name, u in shapes.items()}
    stepper = advance(STEPPERS[scheme](sl.System(parts, interaction=[[1, 3], [3, 1]]), 0.005), 200)
    for name, u in shapes.items():
        assert distance(fields(stepper.component(name)), (u * np.cos(1), -u * np.sin(1))) < 1e-5


def test_a_second_harmonic(scheme):
    mesh = box_mesh("interval", 16)
    parts = {"u": atoms(mesh, 1), "v": atoms(mesh, 0)}
    system = sl.System(parts, reaction=lambda u, v: [fd.conj(u) * v, u**2])
    result = sl.run_ensemble(
        system, 0.02, 2, 1, scheme=scheme, observables={"at": sl.PointValues(1)}
    )
    np.testing.assert_allclose(result.mean["u.at"], 1 / np.cosh(result.times), atol=1e-9)
    np.testing.assert_allclose(result.mean["v.at"], -1j * np.tanh(result.times), atol=1e-9)
    solves = 12 * 100  # of the splitting, each of which may round the charge of 2π once
    assert np.ptp(result.mean["charge"]) < solves * np.finfo(float).eps * 2 * np.pi


def test_polaritons_settle_on_their_reservoir(scheme):
    mesh, (pump, rate, loss, decay) = box_mesh("interval", 16), (5.0, 1.0, 1.0, 2.0)
    parts = {"u": atoms(mesh, 0.1, damping=loss / 2), "n": sl.Problem(mesh, 2, 0, dispersion=0)}

    def reaction(u, n):
        return [0.5j * rate * n * u, 1j * (pump - (decay + rate * abs(u) ** 2) * n)]

    system, at = sl.System(parts, reaction=reaction), sl.PointValues(1)
    stepper = advance(STEPPERS[scheme](system, 0.02), 1500)
    found = stepper.measure(at)
    assert found["n"] == pytest.approx(loss / rate, abs=1e-4)
    assert abs(found["u"]) ** 2 == pytest.approx(pump / loss - decay / rate, abs=1e-3)
    assert stepper.component("n").measure(at) == found["n"]
    with pytest.raises(ValueError, match="dispersion"):
        sl.ground_state(system)


def spinor(m, x, t):
    """H, G and R, for ``m`` either firedrake or numpy."""
    rabi = m.exp(1j * t) * (1 + m.cos(x) / 2)
    coupling = [[m.sin(x), rabi], [m.conj(rabi), -0.3]]
    return coupling, [[1, 2], [2, -0.5]], lambda u, v: [m.conj(u) * v**2, m.conj(v) * u**2]


@SPARE_TIME
def test_a_noisy_nonlinear_system_beside_fourier(scheme):
    """The peer follows the same broken line through each step's increment and area."""
    x, t = phase(mesh := box_mesh("interval", 16)), fd.Constant(0.0)
    own, common = sl.ModalNoise([0.4 * fd.cos(x)]), sl.ModalNoise([0.3 * fd.sin(x)])
    a = atoms(mesh, fd.exp(fd.sin(x)) / 2, 6, noise=own, time=t)
    b = atoms(mesh, fd.cos(x) + 0.5j, 6, dispersion=-0.3, nonlinearity=0.5, noise=own)
    system, dt = sl.System({"a": a, "b": b}, *spinor(fd, x, t), noise=common), 0.0025
    stepper, grid = STEPPERS[scheme](system, dt, 3), 2 * np.pi * np.arange(64) / 64
    u, waves = np.array([np.exp(np.sin(grid)) / 2, np.cos(grid) + 0.5j]), np.fft.fftfreq(64, 1 / 64)

    def rate(u, time, noise):
        (coupling, interaction, reaction), density = spinor(np, grid, time), abs(u) ** 2
        force = np.fft.ifft([[0.5], [0.3]] * waves**2 * np.fft.fft(u)) + reaction(*u)
        force += (interaction @ density + [[0], [0.5]] * density + noise) * u
        return -1j * (force + [row[0] * u[0] + row[1] * u[1] for row in coupling])

    for step in range(120):
        stepper.advance()
        xi, zeta = np.array([[s.normals[0], s.areas[0]] for s in (stepper, *stepper.components)]).T
        for half, sign in enumerate((1, -1)):
            slopes, h = (xi + sign * 2 / 3**0.5 * zeta) / dt**0.5, dt / 2
            noise = 0.3 * np.sin(grid) * slopes[0] + 0.4 * np.outer(slopes[1:], np.cos(grid))
            k, now = [0], (2 * step + half) * h
            for share in (0, 0.5, 0.5, 1):
                k.append(rate(u + share * h * k[-1], now + share * h, noise))
            u = u + h * (k[1] + 2 * k[2] + 2 * k[3] + k[4]) / 6
    assert xi[1] != xi[2]
    found = np.array([*stepper.measure(sl.PointValues(grid)).values()])
    assert np.abs(found - u).max() < 2e-3


def test_order_and_structure(scheme):
    x, t = phase(mesh := box_mesh("interval", 16)), fd.Constant(0.0)
    parts = {"a": generic_problem(mesh), "b": generic_problem(mesh, initial=fd.cos(x) + 0.5j)}
    system = sl.System(parts, *spinor(fd, x, t), sl.ModalNoise([0.3 * fd.sin(x)]), time=t)
    # The cap's own error falls faster, and would hide the order.
    uncapped = {"splitting": sl.Splitting, "tensor": sl.Tensor}[scheme](cap=None)
    study = sl.temporal_convergence(system, [0.002, 0.001, 0.0005], 0.032, 16, 1, scheme=uncapped)
    assert study.predicted_order == 2 and 1.5 < study.order < 2.2
    for check in (sl.check_charge, sl.check_local_balance, sl.check_symplectic):
        assert check(system, 0.01, 3, 1, scheme=scheme)


def test_the_energy_is_that_which_the_equation_keeps(scheme):
    x = phase(mesh := box_mesh("interval", 16))
    parts = {"a": atoms(mesh, fd.exp(fd.sin(x)) / 2), "b": atoms(mesh, fd.cos(x) + 0.5j)}
    coupling, _, reaction = spinor(fd, x, 0.4)
    for interaction in ([[1, 2], [2, 0]], [[1, fd.sin(x)], [fd.sin(x), 0]]):
        system = sl.System(parts, coupling, interaction, reaction)
        result = sl.run_ensemble(system, 0.001, 0.3, 1, scheme=scheme, observables="hamiltonian")
        assert (
            np.ptp(result.mean["hamiltonian"])
            < 1e-4
            < 0.4
            < np.ptp(result.mean["a.hamiltonian"] + result.mean["b.hamiltonian"])
        )
        assert 0 < result.resolution.energy_error < 1e-5


def test_a_resonance_of_the_interaction_is_capped_or_seen(scheme):
    x = phase(mesh := box_mesh("interval", 128, 40.0))
    half = atoms(mesh, 0.5**0.5 / fd.cosh(x - 20))
    system = sl.System({"a": half, "b": half}, interaction=-np.ones((2, 2)))

    def run(scheme):
        return sl.run_ensemble(
            system, 0.1, 200, 1, 1, 1000, scheme=scheme, observables="hamiltonian"
        )

    assert run(scheme).mean["hamiltonian"][-1] == pytest.approx(-1 / 3, rel=1e-3)
    if scheme == "splitting":
        unresolved(lambda: run(sl.Splitting(cap=None)), "energy_error", "step_error")
