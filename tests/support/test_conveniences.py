"""Boxes, NumPy functions and grids, states as values, and the short ways to ask for a run."""

import math
from functools import cache

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import box_mesh, component_of, line_problem
from PIL import Image
from scipy.special import erf

import sldg_fd as sl
from sldg_fd.ensemble.running import prepare
from sldg_fd.mesh.geometry import bounding_box, seam_shifts

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.AccuracyWarning")


@cache
def oscillator(half=8, cells=16):
    mesh = sl.box((-half, half), cells=cells)
    return sl.Problem(mesh, 7, potential=lambda x: x**2 / 2, dispersion=-0.5)


@cache
def plane():
    return sl.box((-1, 1), (2, 5), cells=(4, 6), periodic=(True, False))


def gaussian(x):
    return np.pi**-0.25 * np.exp(-(x**2) / 2)


def start_of(problem):
    return sl.TensorStepper(problem, 0.01, 1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("periodic", [(False,), (False, True), (True, True), (True, False, True)])
def test_a_box_has_its_bounds_cells_and_periods(periodic):
    bounds, cells = [(-2, 1), (3, 4), (-1, 0.5)][: len(periodic)], (3, 4, 5)[: len(periodic)]
    mesh = sl.box(*bounds, cells=cells, periodic=periodic)
    np.testing.assert_allclose(np.transpose(bounding_box(mesh)), bounds, atol=1e-14)
    assert mesh.comm.allreduce(mesh.cell_set.size) == math.prod(cells)
    assert seam_shifts(mesh).any(axis=0).tolist() == list(periodic)
    walls = [2 * a + side for a, joined in enumerate(periodic) if not joined for side in (1, 2)]
    problem = sl.Problem(mesh, 0, 1, boundary=dict.fromkeys(walls, "neumann") or None)
    assert component_of(problem).has_walls == bool(walls)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sl.box(-8, 8), "pair for each"),
        (lambda: sl.box((1, 0)), "lower < upper"),
        (lambda: sl.box((0, 1), cells=(4, 4)), "2 entries"),
        (lambda: sl.box((0, 1), cells=2), "at least 3"),
        (lambda: sl.from_grid(np.zeros(8), plane()), "mesh is 2D"),
        (lambda: sl.on_grid(1.0, 8), "Give a state"),
        (lambda: sl.run_ensemble(oscillator(), 0.1, 1, 1), "no initial value"),
        (lambda: sl.run_ensemble(line_problem(), 0.1, 1, 1, steps=10), "two of dt"),
        (lambda: sl.run_ensemble(line_problem(), 0.1, 1), "samples=64"),
        (lambda: sl.run_ensemble(line_problem(), 0.1, 1, 2.5), "whole number"),
        (lambda: sl.run_ensemble(line_problem(), 0.1, 1, 2, field_times=50), "only 10 steps"),
        (lambda: oscillator().replace(potential=lambda x: 1j * x), "must be real"),
        (lambda: oscillator().replace(potential=lambda x, y: x), "mesh is 1D"),
        (lambda: oscillator().replace(degre=3), "degre"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def in_place(x, y):
    total = 0 * x
    total += np.hypot(x, y)
    return total


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.where(
            (x**2 + (y - 3) ** 2 < 0.5) & np.logical_not(x > 0.3), 1e6, np.float64(2) * y
        ),
        lambda x, y: 3 * (abs(x) < 0.3) + np.clip(y, None, 3) * erf(x) - np.arctan2(y, x),
        in_place,
        lambda x, y: 2.5,
        # These have no formula.
        lambda x, y: np.linalg.norm([x, y], axis=0),
        lambda x, y: math.cos(y) if x < 0 else 2.0,
    ],
)
def test_a_numpy_function_is_a_field(function):
    problem = sl.Problem(plane(), 2, 1, function, boundary="neumann")
    found = problem.quadrature.evaluate("Q", [component_of(problem).potential])[:, 0]
    np.testing.assert_allclose(found, np.vectorize(function)(*problem.quadrature.points.T), 1e-9)


def test_a_function_that_interpolation_misses_warns():
    with pytest.warns(sl.AccuracyWarning, match="could only be interpolated"):
        oscillator().replace(dispersion=lambda x: 1.0 if x < 0.3 else 2.0)


def test_numpy_functions_give_the_same_run_as_ufl_wherever_a_field_goes():
    x, y = fd.SpatialCoordinate(plane())
    t = fd.Constant(0.0)
    fields = {
        "potential": lambda m, x, y: m.cos(y - t) + x**2,
        "nonlinearity": lambda m, x, y: y / 5,
        "damping": lambda m, x, y: m.exp(-y),
        "dispersion": lambda m, x, y: -y / 4,
        "diffusion": lambda m, x, y: y / 100,
        "vector_potential": lambda m, x, y: (y / 5, 0 * x),
    }

    def run(field):
        terms = {name: field(function) for name, function in fields.items()}
        noise = sl.ModalNoise([field(lambda m, x, y: m.sin(y)), 0.5])
        problem = sl.Problem(plane(), 2, 1, noise=noise, time=t, boundary="neumann", **terms)
        seen = {"y": sl.DensityIntegral(field(lambda m, x, y: y))}
        return sl.run_ensemble(
            problem, 0.002, 0.01, 2, 1, scheme="splitting", observables=seen
        ).mean

    by_numpy, by_ufl = run(lambda f: lambda x, y: f(np, x, y)), run(lambda f: f(fd, x, y))
    for name in by_ufl:
        np.testing.assert_allclose(by_numpy[name], by_ufl[name], rtol=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("term", ["damping", "nonlinearity"])
def test_in_1d_a_function_of_x_is_a_field(term):
    def end(value):
        stepper = sl.TensorStepper(sl.Problem(mesh, 3, 2.0, **{term: value}), 0.01)
        stepper.advance()
        return sl.on_grid(stepper, 16)[1]

    mesh = box_mesh("interval", 16)
    (x,) = fd.SpatialCoordinate(mesh)
    assert end(lambda x: np.sin(x) ** 2) == pytest.approx(end(fd.sin(x) ** 2), rel=1e-12)
    assert end(lambda x: x * (6 - x) / 9) == pytest.approx(end(x * (6 - x) / 9), rel=1e-12)
    assert end(lambda n: n**2) == pytest.approx(end(lambda density: density**2), rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_to_and_from_a_grid():
    def field(x, y):
        return np.exp(1j * np.pi * x - (y - 3) ** 2 / 4)

    xs, ys = np.linspace(-1, 1, 40, endpoint=False), np.linspace(2, 5, 31)
    pair = sl.from_grid(field(xs[:, None], ys), plane())
    axes, values = sl.on_grid(pair, (16, 7))
    np.testing.assert_allclose(axes[0], np.arange(-8, 8) / 8, atol=1e-14)
    np.testing.assert_allclose(axes[1], np.linspace(2, 5, 7))
    np.testing.assert_allclose(values, field(axes[0][:, None], axes[1]), atol=1e-8)
    assert sl.on_grid(pair[0], 5)[1].dtype == float


def test_a_grid_is_nan_outside_the_mesh():
    mesh = fd.UnitDiskMesh(2)
    x, y = fd.SpatialCoordinate(mesh)
    linear = fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(x + 2 * y)
    (xs, ys), values = sl.on_grid(linear, 9)
    radii = np.hypot(xs[:, None], ys)
    assert np.isnan(values[radii > 1.01]).all()
    np.testing.assert_allclose(values[radii < 0.9], (xs[:, None] + 2 * ys)[radii < 0.9], atol=1e-13)


@pytest.mark.parallel([1, 2])
def test_states_are_measured_combined_saved_and_moved(shared_path):
    first, second = sl.eigenstates(problem := oscillator(), 2.0)
    (x,) = fd.SpatialCoordinate(problem.mesh)
    assert sl.ground_state(problem).measure("hamiltonian") == pytest.approx(0.5)
    assert second.measure(sl.DensityIntegral(x**2)) == pytest.approx(1.5)
    mixed = fd.exp(2j * x) * first * np.float64(2) - 1j * second / 2 + (1 - first) + first
    (xs,), found = sl.on_grid(start_of(problem.replace(initial=mixed)), 32)
    excited = sl.on_grid(second, 32)[1]
    np.testing.assert_allclose(
        found, 2 * np.exp(2j * xs) * gaussian(xs) - 0.5j * excited + 1, atol=1e-4
    )

    np.testing.assert_allclose(sl.on_grid(mixed, 32)[1], found, atol=1e-4)

    first.save(shared_path / "state.h5")
    loaded = sl.load_state(shared_path / "state.h5")
    assert loaded.hamiltonian == first.hamiltonian
    assert loaded.measure("hamiltonian", problem) == pytest.approx(0.5)
    (xs,), found = sl.on_grid(start_of(oscillator(10, 25).replace(initial=loaded)), 50)
    np.testing.assert_allclose(found, gaussian(xs), atol=1e-6)
    with pytest.warns(sl.AccuracyWarning, match="does not cover it"):
        oscillator(1, 4).replace(initial=first)
    with pytest.raises(sl.StorageError, match="state file, not a result"):
        sl.load_result(shared_path / "state.h5")


def test_replace_changes_what_it_is_given_and_moves_formulas_to_a_new_mesh():
    def run(problem):
        return sl.run_ensemble(problem, 0.01, 0.03, 2, 1, scheme="auto").mean["energy"]

    moved = line_problem().replace(mesh=box_mesh("interval", 20), degree=3, nonlinearity=1)
    np.testing.assert_allclose(run(moved), run(line_problem(20, 3, nonlinearity=1)), rtol=1e-12)
    system = sl.System(dict.fromkeys("ab", line_problem()), [[0, 1], [1, 0]])
    changed = system.replace(degree=3, coupling=[[0, 2], [2, 0]])
    fresh = sl.System(dict.fromkeys("ab", line_problem(16, 3)), [[0, 2], [2, 0]])
    np.testing.assert_allclose(run(changed), run(fresh), rtol=1e-12)


def test_steps_whole_floats_and_a_count_of_field_times():
    problem = oscillator().replace(initial=gaussian)
    result = sl.run_ensemble(problem, t_end=np.pi / 2, steps=1e2, samples=2.0, field_times=5)
    assert result.dt == np.pi / 200 and result.samples == 2
    np.testing.assert_allclose(result.field_times, np.linspace(0, np.pi / 2, 5))
    assert sl.run_ensemble(problem, 0.1, 2, 1, field_times=1).field_times.tolist() == [2]
    assert sl.run_ensemble(problem, 0.1, 2, 1, field_times=1.0).field_times.tolist() == [1, 2]
    assert sl.run_ensemble(problem, 0.1, 4, 1, field_times=3).field_times.tolist() == [0, 2, 4]
    assert len(sl.run_ensemble(problem, 0.1, 2, 1, field_times=3).field_times) == 3


def test_a_printed_result_shows_the_hamiltonian_if_the_dispersion_is_negative(tmp_path):
    sl.run_ensemble(oscillator().replace(initial=gaussian), 0.1, 0.1, 1).save(tmp_path / "run.h5")
    lines = {
        n.split()[0]: n.split()[1:] for n in str(sl.load_result(tmp_path / "run.h5")).split("\n")
    }
    assert float(lines["hamiltonian"][1]) == pytest.approx(0.5) == -2 * float(lines["energy"][1])
    assert "hamiltonian" not in str(sl.run_ensemble(line_problem(), 0.01, 0.01, 1))


def test_the_vacuum_density_is_that_of_sampled_white_noise():
    problem = line_problem(4, 3, initial=0, initial_noise=sl.WhiteNoise(0.5))
    (xs,), vacuum = sl.on_grid(sl.vacuum_density(problem), 8)
    np.testing.assert_allclose(vacuum, np.tile([16, 2.25], 4) / np.pi)
    sampled = sl.on_grid(sl.run_ensemble(problem, 0.01, 0, 4000, 1), 8)[1]
    np.testing.assert_allclose(sampled, vacuum, rtol=0.06)
    bent = sl.Problem(fd.UnitDiskMesh(1), 2, boundary="neumann")
    assert fd.assemble(sl.vacuum_density(bent) * fd.dx) == pytest.approx(bent.unknowns / 2)


@pytest.mark.parallel(2)
def test_a_small_spread_mesh_gets_one_hint(capsys):
    prepare._say_once.cache_clear()
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    sl.run_ensemble(line_problem(comm=ensemble.comm), 0.01, 0.01, 4, 1, ensemble=ensemble)
    assert not capsys.readouterr().err
    for _ in range(2):
        sl.run_ensemble(line_problem(), 0.01, 0.01, 4, 1)
    assert capsys.readouterr().err.count("Ensemble(COMM_WORLD, 1)") == (fd.COMM_WORLD.rank == 0)


@pytest.mark.parallel([1, 2])
def test_phases_slices_and_films(shared_path):
    mesh = sl.box((0, 1), (0, 2), (0, 3), cells=3, periodic=False)
    problem = sl.Problem(mesh, 1, lambda x, y, z: x + 1j * (y + z), boundary="neumann")
    stepper = start_of(problem)
    cut, turn = sl.plot.density(stepper, slice=("y", 0.5)), sl.plot.phase(stepper, slice="z")
    kicked = oscillator().replace(initial=lambda x: gaussian(x - 2))
    result = sl.run_ensemble(kicked, t_end=np.pi, steps=40, samples=1, scheme="auto", field_times=5)
    sl.plot.animate(result, shared_path / "film.gif")
    with pytest.raises(ValueError, match="lies outside"):
        sl.plot.density(stepper, slice=("z", 4))
    if not fd.COMM_WORLD.rank:
        shown, middles = cut.images[0].get_array(), (np.arange(200) + 0.5) / 200
        np.testing.assert_allclose(shown, middles**2 + (0.5 + 3 * middles[:, None]) ** 2)
        assert (cut.get_xlabel(), cut.get_ylabel()) == ("x", "z")
        colour = plt.get_cmap("hsv")(0.5 + np.arctan2(3.5, 1) / (2 * np.pi))
        np.testing.assert_allclose(turn.images[0].get_array()[-1, -1], colour, atol=0.03)
        assert Image.open(shared_path / "film.gif").n_frames == 5
    plt.close("all")
