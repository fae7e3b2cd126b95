"""Poisson's equation and convolutions, beside exact solutions and Fourier's method."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    TWO_PI,
    advance,
    assert_same_result,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    distance,
    fields,
    generic_problem,
    graded_box,
    line_problem,
)

import sldg_fd as sl

SCHEMES = ["midpoint", "splitting", "tensor"]
SCREENED = {
    "Poisson": sl.Poisson(-1, screening=1),
    "Convolution": sl.Convolution(lambda k: -1 / (1 + k**2)),
}


def soliton(kind):
    (x,) = fd.SpatialCoordinate(mesh := fd.PeriodicIntervalMesh(40, 40.0))
    shape = 3 / np.sqrt(8) / fd.cosh((x - 20) / 2) ** 2
    return sl.Problem(mesh, 4, shape, dispersion=-0.5, long_range=SCREENED[kind])


@pytest.mark.parametrize("kind", SCREENED)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_screened_soliton_only_turns(scheme, kind):
    problem = soliton(kind)
    settings = {"scheme": scheme, "observables": "hamiltonian", "keep_states": True}
    result = sl.run_ensemble(problem, 0.01, 1, 1, 1, **settings)
    assert distance(result.state(0), [f(0.5) * problem.initial[0] for f in (np.cos, np.sin)]) < 5e-5
    assert result.mean["charge"] == pytest.approx(result.mean["charge"][0], rel=1e-12)
    assert result.mean["hamiltonian"] == pytest.approx(-0.6, abs=1e-6)
    assert not result.resolution.exceeded


@pytest.mark.parametrize("kind", SCREENED)
def test_it_is_the_ground_state(kind):
    state = sl.ground_state(soliton(kind), charge=3)
    assert (state.chemical_potential, state.hamiltonian) == pytest.approx((-0.5, -0.6), abs=1e-6)


def tilted(kx, ky):
    return 2 * np.exp(-((kx + 0.5 * ky) ** 2) / 4 - ky**2 / 8)


@pytest.mark.parametrize(
    ("term", "cell", "scheme"),
    [
        (sl.Convolution(tilted), "quadrilateral", "tensor"),
        (sl.Convolution(tilted), "quadrilateral", "splitting"),
        (sl.Poisson(3.0), "quadrilateral", "tensor"),
        (sl.Poisson(3.0), "triangle", "splitting"),
    ],
)
def test_a_ripple_on_a_uniform_density_has_bogoliubov_s_frequency(term, cell, scheme):
    x, y = fd.SpatialCoordinate(mesh := box_mesh(cell, 8))
    ripple, transform = fd.cos(x - y), 1.5 if isinstance(term, sl.Poisson) else tilted(1, -1)
    problem = sl.Problem(
        mesh, 4, 1 + 1e-4 * ripple, dispersion=-0.5, nonlinearity=0.25, long_range=term
    )
    own = {"ripple": sl.DensityIntegral(ripple / (1e-4 * TWO_PI**2))}
    result = sl.run_ensemble(problem, 0.025, 1.5, 1, 1, scheme=scheme, observables=own)
    frequency = np.sqrt(1 + 2 * (transform + 0.25))
    np.testing.assert_allclose(result.mean["ripple"], np.cos(frequency * result.times), atol=1e-3)


@pytest.mark.parametrize("stepper", [sl.MidpointStepper, sl.TensorStepper])
def test_the_potential_has_the_problem_s_walls(stepper):
    x, y = fd.SpatialCoordinate(mesh := graded_box(5, 5))
    boundary = {1: "dirichlet", 2: "dirichlet", "otherwise": "neumann"}
    start, strength = fd.sin(x / 2) * fd.cos(y / 2), fd.Constant(0.0)
    found = stepper(
        sl.Problem(mesh, 4, start, boundary=boundary, long_range=sl.Poisson(strength)), 0.1
    )
    without = found.measure("hamiltonian")
    strength.assign(-2.0)
    # The density's series in sin(nx/2), and in 1 and cos y, which have the norms 2π and π.
    n = np.arange(1, 2000, 2)
    along_x = np.pi * (8 / (np.pi * n * (4 - n**2))) ** 2
    expected = (along_x * (TWO_PI / (n**2 / 4) + np.pi / (n**2 / 4 + 1)) / 4).sum()
    assert found.measure("hamiltonian") - without == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_structure_holds_under_noise(scheme):
    problem = line_problem(8, 4, nonlinearity=0.2, long_range=sl.Poisson(0.5))
    for check in (sl.check_charge, sl.check_symplectic, sl.check_local_balance):
        assert check(problem, 0.01, 5, 1, scheme=scheme)


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_the_order_is_two(scheme):
    problem = line_problem(32, 4, strength=0.02, nonlinearity=0.2, long_range=sl.Poisson(0.5))
    study = sl.temporal_convergence(
        problem, [0.08, 0.04, 0.02], 0.16, 8, 1, scheme=scheme, reference=0.0025
    )
    assert study.order == pytest.approx(2, abs=0.25)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
@pytest.mark.parametrize("kind", SCREENED)
def test_files_and_ranks(kind, scheme, shared_path):
    def problem(size, comm=fd.COMM_WORLD):
        term = (
            sl.Poisson(size)
            if kind == "Poisson"
            else sl.Convolution(lambda a, b: size * tilted(a, b))
        )
        return generic_problem(box_mesh("quadrilateral", 4, comm=comm), long_range=term)

    found = check_in_ensembles_and_checkpoints(
        problem(1), scheme, shared_path, {"problem": problem(1.1)}
    )
    assert_same_result(
        found, sl.run_ensemble(problem(1, fd.COMM_SELF), 0.01, 0.05, 3, 4, scheme=scheme)
    )


def test_a_long_axis_gets_no_dense_matrix():
    mesh = box_mesh("interval", 1100)
    mesh.coordinates.dat.data[:] += 0.1 * np.sin(mesh.coordinates.dat.data)
    problem = generic_problem(mesh, long_range=sl.Poisson(1.0))
    assert sl.run_ensemble(problem, 0.01, 0.01, 1, scheme="auto").scheme == "splitting"
    with pytest.raises(ValueError, match="at most 4096 quadrature points"):
        generic_problem(mesh, long_range=SCREENED["Convolution"])


@pytest.mark.parametrize("cells", [(1100,), (9, 10), (3, 12)])
def test_long_uniform_axes_turn_a_ripple_by_its_kernel(cells):
    """The kernel is not even along each axis, and the wave is too slow to move."""
    k = np.array([3, -2])[: len(cells)]

    def transform(*q):
        return 1 / (1 + (q[0] + 0.5 * q[-1]) ** 2 + q[-1] ** 2)

    def amplitude(*x):
        return np.sqrt(1 + 0.5 * np.cos(sum(a * b for a, b in zip(k, x)) + 1))

    mesh = sl.box(*[(0, 2 * np.pi)] * len(cells), cells=cells)
    degree = 2 if len(cells) == 1 else 9
    problem = sl.Problem(
        mesh, degree, amplitude, dispersion=0, long_range=sl.Convolution(transform)
    )
    axes, u = sl.on_grid(advance(sl.TensorStepper(problem, 0.5), 2), 7)
    start = amplitude(*np.meshgrid(*axes, indexing="ij"))
    potential = 1 + transform(*k) * (start**2 - 1)
    np.testing.assert_allclose(np.angle(u), -potential, atol=2e-3 if cells[0] == 3 else 1e-5)


def test_a_changed_strength_counts_from_the_next_step():
    strength = fd.Constant(0.0)
    steppers = [
        sl.TensorStepper(line_problem(long_range=sl.Poisson(s)), 0.01, 1) for s in (strength, 2.0)
    ]
    strength.assign(2.0)
    first, second = ([f.dat.data_ro for f in fields(advance(s, 3))] for s in steppers)
    np.testing.assert_allclose(first, second, atol=1e-13)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: line_problem(long_range=1.0), "Poisson or a Convolution"),
        (lambda: sl.Poisson(1.0, screening=-1), "screening"),
        (lambda: sl.Poisson("strong"), "strength"),
        (lambda: sl.Convolution(3.0), "function of the wavevector"),
        (lambda: line_problem(long_range=sl.Convolution(tilted)), "lambda kx: "),
        (lambda: line_problem(long_range=sl.Convolution(lambda k: k)), "between k and -k"),
        (lambda: line_problem(long_range=sl.Convolution(lambda k: 1j * k)), "real and finite"),
        (lambda: line_problem(time=(t := fd.Constant(0.0)), long_range=sl.Poisson(t)), "on time"),
        (
            lambda: generic_problem(box_mesh("triangle", 3), long_range=sl.Convolution(tilted)),
            "triangle",
        ),
        (
            lambda: generic_problem(
                graded_box(3, 3), boundary="neumann", long_range=sl.Convolution(tilted)
            ),
            "has walls",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
