"""No energy runs away while the nonlinear phase of a step, f dt, is below 0.5."""

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, box_mesh, complex_values, distance, fields, phase

import sldg_fd as sl
from sldg_fd.schemes.composition import HIGH_ORDER_STRANG
from sldg_fd.schemes.rational import phase_at_zero, saturating_roots

ATOMS = {"dispersion": -0.5}
#: By cell: how many lie along an axis, and their degree.
MESHES = {"interval": (16, 7), "quadrilateral": (4, 7), "hexahedron": (3, 5), "triangle": (6, 3)}


def gas(cell, **terms):
    """Each of these gives a problem, and its largest nonlinear frequency f."""
    cells, degree = MESHES[cell]
    mesh = box_mesh(cell, cells, 8.0)
    return rippled(mesh, degree, **terms)


def rippled(mesh, degree, **terms):
    ripple = np.prod([fd.cos(np.pi * x / 4) for x in fd.SpatialCoordinate(mesh)])
    return sl.Problem(mesh, degree, 1 + 0.05 * ripple, **ATOMS | {"nonlinearity": 1} | terms), 1.1


def soliton(cell):
    """In 2D it is a stripe, too narrow to break up."""
    if cell == "interval":
        mesh, degree = box_mesh(cell, 32, 32.0), 7
    else:
        mesh = fd.PeriodicRectangleMesh(32, 3, 32, 1.5, quadrilateral=cell == "quadrilateral")
        degree = MESHES[cell][1]
    x = fd.SpatialCoordinate(mesh)[0]
    return sl.Problem(mesh, degree, 1 / fd.cosh(x - 16), nonlinearity=-1, **ATOMS), 1.0


def trapped(cell, squeeze=1.0, **terms):
    """A ground state. In a trap that is steeper by ``squeeze``, its density swings by that."""
    cells, degree = MESHES[cell]
    mesh = box_mesh(cell, cells + 2 * (cell == "quadrilateral"), 10.0, periodic=False)
    mesh.coordinates.dat.data[:] -= 5
    well = fd.dot(x := fd.SpatialCoordinate(mesh), x) / 2
    strength = {1: 15, 2: 60, 3: 150}[len(x)]
    terms |= {"nonlinearity": strength, "boundary": "dirichlet", **ATOMS}
    state = sl.ground_state(problem := sl.Problem(mesh, degree, potential=well, **terms))
    problem = problem.replace(initial=state, potential=squeeze * well)
    return problem, squeeze * strength * state.measure("peak")


def mixture(cell):
    one, frequency = gas(cell, nonlinearity=0.6)
    pair = {"a": one, "b": one.replace(initial=1.0)}
    return sl.System(pair, [[0, -0.7], [-0.7, 0]], [[0, 0.4], [0.4, 0]]), frequency


def managed(cell):
    t = fd.Constant(0.0)
    return gas(cell, dispersion=-0.5 * (1 + 1e-3 * fd.cos(t / 7)), time=t)


def long_axis(kind):
    if kind == "walled":
        return rippled(box_mesh("interval", 264, 264.0, False), 7, boundary="neumann")
    if kind == "periodic":
        return rippled(box_mesh("interval", 264, 264.0), 7)
    return rippled(fd.PeriodicRectangleMesh(36, 3, 72, 8, quadrilateral=True), 7)


CASES = {
    "gas": (gas, [*MESHES]),
    "soliton": (soliton, ["interval", "quadrilateral", "triangle"]),
    "ground state": (trapped, [*MESHES]),
    "breathing": (lambda cell: trapped(cell, 2.25), ["quadrilateral"]),
    "rotating": (
        lambda cell: trapped(cell, rotation=0.6 if cell == "quadrilateral" else 0.3),
        ["quadrilateral", "hexahedron"],
    ),
    "mixture": (mixture, ["quadrilateral", "triangle"]),
    "managed": (managed, ["quadrilateral"]),
    "long axis": (long_axis, ["walled", "periodic", "channel"]),
}
RUNS = [(name, cell, "auto") for name, (_, cells) in CASES.items() for cell in cells]
RUNS += [(name, "interval", "splitting") for name in ("gas", "soliton", "ground state")]


@pytest.mark.parametrize("name, cell, scheme", RUNS)
def test_the_energy_stays_at_any_step(name, cell, scheme):
    problem, frequency = CASES[name][0](cell)
    random = np.random.default_rng(RUNS.index((name, cell, scheme)))
    for angle in np.arange(0.1, 0.5, 0.1) + random.uniform(0, 0.1, 4):
        settings = {"scheme": scheme, "observables": "hamiltonian", "record_every": 50}
        result = sl.run_ensemble(problem, angle / frequency, steps=1000, samples=1, **settings)
        energy = result.mean["hamiltonian"]
        # A soliton reaches beyond the cap at the longest steps, and swings by about 2% there.
        assert energy == pytest.approx(energy[0], rel=0.03 if name == "soliton" else 0.005), angle


@pytest.mark.parametrize("scheme", [sl.Tensor(cap=None), sl.Splitting(cap=None)])
def test_without_the_cap_it_runs_away(scheme):
    problem, frequency = gas("interval")
    settings = {"steps": 1000, "samples": 1, "scheme": scheme, "observables": "hamiltonian"}

    def runs_away(angle):
        try:
            energy = sl.run_ensemble(problem, angle / frequency, **settings).mean["hamiltonian"]
        except sl.ConvergenceError:  # round-off decides whether the debris stops a step
            return True
        return np.ptp(energy) > energy[0]

    assert any(map(runs_away, (0.2, 0.3, 0.4)))


@pytest.mark.parametrize("degree", [1, 2, 3, 8])
@pytest.mark.parametrize("cap", [0.3, 1.6, 2.1, 2.7, 3.1])
def test_the_saturating_phase_follows_the_exact_one_and_levels_off(degree, cap):
    def turned(exact):
        found = np.zeros_like(exact)
        for share in HIGH_ORDER_STRANG.drifts:
            roots = saturating_roots(degree, share * cap, 1.0)
            factors = [
                (z.conjugate() + 1j * share * exact) / (z - 1j * share * exact) for z in roots
            ]
            found += np.unwrap(
                np.angle(np.prod(factors, axis=0) / np.exp(1j * phase_at_zero(roots)))
            )
        return found

    beyond = turned(exact := cap * np.append(0, np.geomspace(0.1, 1e6, 20000)))
    assert 0.7 * cap < beyond[exact > cap].min() and beyond.max() < cap * (1 + 1e-9)
    errors = abs(turned(near := cap * np.array([0.1, 0.05])) - near)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * min(degree, 3) + 1, abs=0.3)


@pytest.mark.parametrize("k, capped", [((1, 1), False), ((2, 0), False), ((2, 2), True)])
def test_the_cap_is_on_the_sum_of_the_axes(k, capped):
    """A faint wave on a gas at rest. Each axis of the last one stays below the cap by itself."""
    wave = fd.exp(1j * phase(mesh := box_mesh("quadrilateral", 4), k))
    problem = sl.Problem(mesh, 7, 1 + 1e-6 * wave, nonlinearity=1e-9, **ATOMS)
    stepper = sl.TensorStepper(problem, 1.0)
    start = stepper.measure(sl.Overlap(wave))
    turn = advance(stepper, 1).measure(sl.Overlap(wave)) / start
    assert turn == pytest.approx(np.exp(-1j * (2.7 if capped else np.dot(k, k) / 2)), abs=1e-4)


@pytest.mark.parametrize("kind", [sl.SplittingStepper, sl.TensorStepper])
@pytest.mark.parametrize("sign", [1, -1])
def test_energies_count_from_the_states_own(kind, sign):
    """A fast plane wave far above 0, which a step turns by 17 radians."""
    wave = fd.exp(5j * phase(mesh := box_mesh("interval", 16)))
    terms = {"dispersion": -0.5 * sign, "nonlinearity": 0.5 * sign}
    stepper = advance(kind(sl.Problem(mesh, 7, wave, 72.0 * sign, **terms), 0.2), 5)
    found = stepper.measure(sl.Overlap(wave)) / (2 * np.pi)
    assert found == pytest.approx(np.exp(-85j * sign), abs=1e-5)


@pytest.mark.parametrize("kind", [sl.SplittingStepper, sl.TensorStepper])
def test_the_cap_follows_a_script_that_switches_the_nonlinearity_on(kind):
    problem, _ = gas("interval", nonlinearity=(strength := fd.Constant(0.0)))
    stepper, linear = (
        advance(kind(p, 0.45), 2) for p in (problem, problem.replace(nonlinearity=0))
    )
    np.testing.assert_allclose(complex_values(stepper), complex_values(linear), atol=1e-10)
    strength.assign(1.0)
    start = stepper.measure("hamiltonian")
    assert advance(stepper, 1000).measure("hamiltonian") == pytest.approx(start, rel=1e-3)


def test_the_iterative_solver_takes_the_saturating_drift():
    problem, _ = gas("triangle")
    scheme, exact = sl.Splitting(), advance(sl.SplittingStepper(problem, 0.3), 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sldg_fd.solvers.plan.SolverPlan.factors_pay_at_once", False)
        patch.setattr("sldg_fd.solvers.plan.SolverPlan.factors_fit", False)
        result = sl.run_ensemble(problem, 0.3, 0.6, 1, scheme=scheme, keep_states=True)
    assert "multigrid" in result.solvers and distance(result.state(0), fields(exact)) < 1e-11


@pytest.mark.parametrize("options", [{"cap": 0}, {"cap": "3"}, {"cap": 2, "drift": object()}])
def test_a_bad_cap_is_refused(options):
    with pytest.raises((ValueError, TypeError), match="cap"):
        sl.Splitting(**options)
