"""Piecewise and driven potentials, and data that the user changes between steps."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    FourField,
    advance,
    box_mesh,
    distance,
    fields,
    generic_problem,
    line_problem,
    phase,
)

import sldg_fd as sl
from sldg_fd.schemes.box_drift import BoxDrifts
from sldg_fd.schemes.pade import PadeDrifts


def test_a_driven_potential_has_order_two():
    # A uniform drive has an exact solution; the moving one is judged by a finer run.
    t, mesh = fd.Constant(0.0), box_mesh("interval", 128)
    uniform = sl.Problem(mesh, 2, 1.0, 3 * fd.cos(3 * t), time=t)

    def exact(x, time, beta):
        return np.cos(np.sin(3 * time)), -np.sin(np.sin(3 * time))

    moving = sl.Problem(mesh, 2, 1.0, fd.cos(phase(mesh) - 3 * t), time=t)
    for problem, reference in ((uniform, exact), (moving, None)):
        study = sl.temporal_convergence(problem, [0.02, 0.01, 0.005], 0.4, 1, reference=reference)
        assert study.order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("as_data", [False, True])
def test_the_ground_state_of_a_finite_well(as_data):
    mesh, k = fd.IntervalMesh(120, -15, 15), 1.0
    decay = k * np.tan(k)
    (x,) = fd.SpatialCoordinate(mesh)
    well = fd.conditional(abs(x) < 1, k**2 + decay**2, 0)
    if as_data:
        well = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(well)
    shape = fd.conditional(abs(x) < 1, fd.cos(k * x), np.cos(k) * fd.exp(decay * (1 - abs(x))))
    problem = sl.Problem(mesh, 2, shape, well, boundary="dirichlet")
    stepper, angle = advance(sl.MidpointStepper(problem, 2e-3), 250), -(decay**2) * 0.5
    assert distance(fields(stepper), (shape * np.cos(angle), shape * np.sin(angle))) < 5e-4


def test_changed_constants_and_functions_take_effect():
    mesh = box_mesh("interval", 5)
    height, amplitude = fd.Constant(1.0), fd.Constant(0.5)
    data = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    view = data.dat.data
    noise = sl.ModalNoise([amplitude * fd.cos(phase(mesh))])
    problem = generic_problem(mesh, potential=height + data, noise=noise)
    fast, slow = sl.MidpointStepper(problem, 0.01, seed=1), FourField(problem, 0.01, seed=1)
    for change in (
        lambda: height.assign(-2.0),
        lambda: amplitude.assign(2.0),
        lambda: view.__setitem__(1, -50.0),
        lambda: [stepper.real.interpolate(fd.sin(phase(mesh))) for stepper in (fast, slow)],
    ):
        change()
        assert distance(fields(advance(fast, 1)), fields(advance(slow, 1))) < 1e-10


def test_the_preconditioner_follows_a_barrier_that_appears():
    mesh = box_mesh("triangle", 5)
    barrier = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    problem = generic_problem(mesh, potential=barrier)
    tuned = advance(sl.MidpointStepper(problem, 0.01, 1), 1)
    direct = advance(sl.MidpointStepper(problem, 0.01, 1, solver_parameters={"pc_type": "lu"}), 1)
    before = tuned.iterations
    barrier.dat.data[:10] = -1e5
    assert distance(fields(advance(tuned, 1)), fields(advance(direct, 1))) < 1e-10
    assert tuned.iterations < 2 * before


def test_a_changed_nonlinearity_or_initial_value_takes_effect():
    strength, level = fd.Constant(0.0), fd.Constant(1.0)
    problem = sl.Problem(box_mesh("interval", 4), 2, level, nonlinearity=strength)
    level.assign(2.0)
    stepper = advance(sl.MidpointStepper(problem, 1e-4), 1)
    strength.assign(3.0)
    np.testing.assert_allclose(advance(stepper, 1).imag.dat.data_ro, -2 * 3 * 4e-4, rtol=1e-5)


def test_changes_that_cannot_take_effect_raise():
    t, height = fd.Constant(0.0), fd.Constant(1.0)
    problem = line_problem(potential=height * t, time=t)
    stepper = advance(sl.MidpointStepper(problem, 0.01), 2)
    assert float(t) == stepper.t == 0.02
    t.assign(5.0)
    with pytest.raises(ValueError, match="time Constant"):
        stepper.advance()
    t.assign(stepper.t)
    height.assign(np.nan)
    for _ in range(2):
        with pytest.raises(ValueError, match="NaN"):
            stepper.advance()
    height.assign(1.0)
    assert advance(stepper, 1).step == 3
    for target, name in ((problem, "potential"), (stepper, "dt"), (stepper, "t")):
        with pytest.raises(AttributeError):
            setattr(target, name, 1.0)
    problem.mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="coordinates changed"):
        stepper.advance()
    with pytest.raises(ValueError, match="noise depend on time"):
        line_problem(noise=sl.ModalNoise([t]), time=t)


@pytest.mark.parametrize("kind", [sl.MidpointStepper, sl.SplittingStepper, sl.TensorStepper])
def test_a_potential_that_changes_in_each_step_keeps_the_matrices(kind, monkeypatch):
    """A force F(t) on a packet in the trap x²/2 moves its centre as it would a particle."""
    mesh, force, dt = sl.box((-8, 8), cells=16, periodic=False), fd.Constant(0.0), 0.01
    (x,) = fd.SpatialCoordinate(mesh)
    terms = {"dispersion": -0.5, "boundary": "dirichlet"}
    start = fd.exp(-(x**2) / 2) / np.pi**0.25
    stepper, built = kind(sl.Problem(mesh, 6, start, x**2 / 2 - force * x, **terms), dt), []
    for owner in (BoxDrifts, PadeDrifts):
        original = owner._prepare
        monkeypatch.setattr(owner, "_prepare", lambda *a, f=original: (built.append(1), f(*a)))

    def centre():
        return stepper.measure(sl.DensityIntegral(x))

    for _ in range(200):
        force.assign(np.sin(2 * (stepper.t + dt / 2)))
        stepper.advance()
    assert centre() == pytest.approx((2 * np.sin(2) - np.sin(4)) / 3, abs=2e-4)
    assert len(built) <= 3
    # When it comes to rest, the matrices take it, and the energy is kept to round-off again.
    energy = advance(stepper, 1).measure("energy")
    assert advance(stepper, 20).measure("energy") == pytest.approx(energy, abs=1e-10)
