"""A Python function means what NumPy makes of it, at the moment when the problem is built."""

import dataclasses
import functools
import math
import types

import firedrake as fd
import numpy as np
import pytest
from helpers import component_of
from scipy import special
from scipy.interpolate import CubicSpline, interp1d

import sldg_fd as sl

STRENGTH, RANDOM = 0.0, np.random.default_rng(0)


@functools.cache
def ring():
    return sl.box((-8, 8), cells=16)


@functools.cache
def square():
    return sl.box((-2, 2), (-2, 2), cells=4)


def gaussian(x):
    return np.pi**-0.25 * np.exp(-(x**2) / 2)


def line(initial=gaussian, **terms):
    return sl.Problem(ring(), 7, initial, **{"dispersion": -0.5} | terms)


def final(problem, observable, dt=0.02, t_end=1, scheme="auto"):
    result = sl.run_ensemble(
        problem, dt, t_end, 1, 1, scheme=scheme, observables={"it": observable}
    )
    return result.mean["it"][-1]


def energy(problem):
    return sl.TensorStepper(problem, 0.01).measure("hamiltonian")


def in_place(x, y):
    whole = alias = x + y
    alias += 1
    alias += 1
    x -= 3
    return whole * x


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.imag((x + 1j * y) ** 2),
        lambda x, y: np.exp(1j * x * y).real,
        lambda x, y: np.angle(x + 1j * y),
        lambda x, y: 5 * ((abs(x) < 1) * (abs(y) < 2) + (abs(x) < 2) * (abs(y) < 1)),
        lambda x, y: np.maximum(x > 0, y > 0) + (x > 1) + (y > 1) * 1.0,
        lambda x, y: np.abs(1 + np.exp(0.5j * np.pi * x)) ** 2,
        lambda x, y: np.exp(1j * x) * np.exp(-1j * x) * y,
        lambda x, y: 1e3 * (x % 0.7 < 0.3) + np.floor(y),
        lambda x, y: np.max([abs(x), abs(y)], axis=0),
        lambda x, y: np.select([x < 0.3, y < 0.1], [1.0, x], special.j0(y)),
        in_place,
    ],
)
def test_a_field_has_numpys_values(function):
    problem = sl.Problem(square(), 3, 1.0, function)
    found = problem.quadrature.evaluate("Q", [component_of(problem).potential])[:, 0]
    np.testing.assert_allclose(found, function(*problem.quadrature.points.T.copy()), atol=1e-13)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("term", ["potential", "initial", "source", "damping"])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x**2 - np.min(x**2),
        lambda x: (x - x.mean()) ** 2,
        lambda x: np.exp(-(x**2)) / np.linalg.norm(np.exp(-(x**2))),
        lambda x: np.gradient(np.sin(x)),
        lambda x: x * (x[1] - x[0]),
        lambda x: np.random.default_rng(0).normal(size=np.shape(x)),
        lambda x: RANDOM.normal() * x,
        lambda x, t: np.interp(t, [100, 200], [0, 1]) * (x - np.max(x)),
    ],
)
def test_what_is_no_function_of_the_position_is_refused(term, function):
    with pytest.raises(ValueError, match=f"{term} is no function of the position.*from_grid"):
        line(**{term: function})


def test_a_reduction_beside_ufl_is_refused():
    field, factor = fd.Function(line().space).assign(2.0), 2 * fd.Constant(1.0)
    for ufl in (field, factor):
        assert energy(line(potential=lambda x, ufl=ufl: ufl * x**2)) == pytest.approx(1.25)
        with pytest.raises(TypeError, match="potential failed on arrays"):
            line(potential=lambda x, ufl=ufl: ufl * (x - np.mean(x)) ** 2)


def test_what_gives_numbers_only_at_single_points_is_called_there():
    for function in (np.frompyfunc(math.hypot, 2, 1), lambda x, y: np.hypot.outer(x, y)):
        ours, exact = (
            sl.Problem(square(), degree=2, initial=1.0, potential=lambda x, y, f=f: f(x, y) ** 2)
            for f in (function, np.hypot)
        )
        assert energy(ours) == pytest.approx(energy(exact))


RAMPS = {
    "formula": lambda t: np.sin(np.pi * t / 2) ** 2,
    "table": lambda t: np.interp(t, [0, 1], [0, 1]),
    "spline": CubicSpline([0, 0.5, 1], [0, 0.5, 1]),
    "table that ends": interp1d([0, 1], [0, 1]),
    "plain Python": lambda t: math.sin(math.pi * t / 2) ** 2 if t < 1 else 1.0,
    "pieces": lambda t: np.piecewise(t, [t < 0.5], [0.25, 0.75]),
}
each_ramp = pytest.mark.parametrize("ramp", RAMPS.values(), ids=RAMPS)


@each_ramp
@pytest.mark.parametrize("scheme", ["midpoint", "splitting", "tensor"])
def test_a_force_that_is_ramped(ramp, scheme):
    problem = line(potential=lambda x, t: x * ramp(t)).replace(degree=6)
    assert final(problem, "momentum", scheme=scheme) == pytest.approx(-0.5, abs=1e-3)


@each_ramp
def test_every_other_ramp(ramp):
    """Each ramp has the integral 1/2."""
    assert final(line(damping=lambda x, t: ramp(t)), "charge") == pytest.approx(np.exp(-1), 1e-3)
    fed = line(None, source=lambda x, t: 1j * ramp(t) + 0 * x)
    assert final(fed, sl.PointValues(0.3)) == pytest.approx(0.5j, abs=1e-3)
    turned = line(1.0, nonlinearity=lambda x, t: ramp(t))
    assert final(turned, sl.PointValues(0.3)) == pytest.approx(np.exp(-0.5j), abs=1e-3)
    cooled = line(1.0, bath=sl.Bath(1, 0, ramp))
    assert final(cooled, "charge") == pytest.approx(16 * np.e, rel=1e-3)
    wave = line(lambda x: np.exp(0.25j * np.pi * x), dispersion=lambda t: ramp(t))
    assert final(wave, sl.PointValues(0.0)) == pytest.approx(np.exp(0.5j * np.pi**2 / 16), abs=1e-3)
    pair = {"up": line(), "down": line(None)}
    by_entries = [[0, lambda t: ramp(t)], [lambda t: ramp(t), 0]]
    for coupling in (by_entries, lambda t: [[0, 1j * ramp(t)], [-1j * ramp(t), 0]]):
        moved = final(sl.System(pair, coupling), "down.charge")
        assert moved == pytest.approx(np.sin(0.5) ** 2, abs=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_field_without_a_formula_moves():
    """Ehrenfest's theorem, for a trap whose centre moves at the speed 1."""
    trap = line(potential=lambda x, t: np.polyval([0.5, 0, 0], np.asarray(x - t)))
    place = sl.DensityIntegral(lambda x, t: x - np.interp(t, [0, 1], [0, 1]))
    assert final(trap, place) == pytest.approx(-np.sin(1), abs=1e-3)


def test_the_time_alone_in_2d():
    problem = sl.Problem(square(), 3, 1.0, lambda t: 2 * t, damping=lambda t: RAMPS["table"](t))
    expected = np.exp(-1j - 0.5)
    assert final(problem, sl.PointValues((0.3, 0.2))) == pytest.approx(expected, abs=1e-3)


def test_functions_of_the_solution_in_numpy():
    law = line(2.0, nonlinearity=lambda n, t: np.interp(t, [0, 1], [0, 2]) * np.log1p(n))
    turned = final(law.replace(degree=5), sl.PointValues(0.3))
    assert turned == pytest.approx(2 * np.exp(-1j * np.log(5)), abs=1e-3)
    steep = line(0.5**0.5, nonlinearity=lambda n: np.where(n > 0, (n - 1.5) ** 21, 0))
    assert final(steep, sl.PointValues(0.3)) == pytest.approx(0.5**0.5 * np.exp(1j), abs=1e-9)
    pair = {"a": line(1j), "b": line(1.0)}
    system = sl.System(pair, reaction=lambda u, v, t: [0, 2 * t * np.imag(u) * u.imag * v])
    found = sl.run_ensemble(system, 0.02, 1, 1, observables={"u": sl.PointValues(0.3)})
    assert found.mean["b.u"][-1] == pytest.approx(np.exp(-1j), abs=1e-3)
    with pytest.raises(TypeError, match="np.mean has no formula"):
        line(nonlinearity=lambda n: n - np.mean(n))


@pytest.mark.parametrize(
    "read",
    [
        lambda t: np.interp(t, [0, 1], [0, 1]),
        lambda t: float(2 * t) / 2,
        lambda t: t.values()[0],
        lambda t: np.sin(np.pi * t / 2) ** 2,
        lambda t: 2.5 * (0.6 < float(t) < 0.8),
    ],
)
def test_the_time_constant_is_followed_as_a_float(read):
    t = fd.Constant(0.0)
    problem = line(potential=lambda x: x * read(t), time=t)
    assert final(problem, "momentum") == pytest.approx(-0.5, abs=1e-3)


def test_a_law_or_a_kernel_that_reads_the_time_as_a_float_is_refused():
    t = fd.Constant(0.0)
    with pytest.raises(TypeError, match="add an argument t"):
        line(nonlinearity=lambda n: n * float(t), time=t)
    with pytest.raises(ValueError, match="long_range depends on time"):
        line(long_range=sl.Convolution(lambda k: float(t) + 0 * k), time=t)


def test_a_time_on_which_nothing_depends():
    t, (x,) = fd.Constant(0.0), fd.SpatialCoordinate(ring())
    with pytest.warns(sl.AccuracyWarning, match="no term depends"):
        line(potential=x * float(t), time=t)
    with pytest.warns(sl.AccuracyWarning, match="no term depends"):
        sl.System({"a": line()}, [[float(t)]], time=t)


@pytest.mark.parametrize("shape", [np.square, lambda x: np.polyval([1, 0, 0], np.asarray(x))])
def test_a_constant_stays_live_unless_it_is_read_as_a_float(shape):
    k = fd.Constant(1.0)
    live, fixed = (
        line(potential=lambda x: k * shape(x)),
        line(potential=lambda x: float(k) * shape(x)),
    )
    k.assign(3.0)
    for change in ({}, {"degree": 6}):
        assert energy(live.replace(**change)) == pytest.approx(0.25 + 1.5, rel=1e-5)
        assert energy(fixed.replace(**change)) == pytest.approx(0.25 + 0.5, rel=1e-5)


@dataclasses.dataclass
class Settings:
    strength: float

    def value(self):
        return self.strength


def holders():
    """Pairs of a function that reads a number, and one that changes the number."""

    class Namespace:
        strength = 0.0

    number, array, mapping, module = 0.0, np.zeros(1), {}, types.ModuleType("parameters")
    settings, simple = Settings(0.0), types.SimpleNamespace()

    def rebind(value):
        nonlocal number
        number = value

    yield (lambda: number), rebind
    yield (lambda: STRENGTH), lambda value: globals().update(STRENGTH=value)
    yield (lambda: array[0]), array.fill
    yield (lambda: mapping["g"]), lambda value: mapping.update(g=value)
    yield settings.value, functools.partial(setattr, settings, "strength")
    for holder in (simple, module, Namespace):
        yield (lambda h=holder: h.strength), functools.partial(setattr, holder, "strength")


@pytest.mark.parametrize("read, write", list(holders()))
def test_problems_from_a_loop_keep_their_data(read, write):
    def build():
        return line(
            lambda x: read() * gaussian(x),
            potential=lambda x: np.interp(x, [-8, 8], [read(), 2 * read()]),
            nonlinearity=lambda n: read() * n,
            damping=lambda x, t: read() * t,
            long_range=sl.Convolution(lambda k: read() * np.exp(-(k**2))),
            bath=sl.Bath(lambda t: math.exp(read() * t) / 100, 0, 0),
            noise=sl.Coloured(sl.ModalNoise([lambda x: read() * np.cos(np.pi * x / 8)]), 0.1),
        )

    def outcome(problem):
        return final(problem.replace(mesh=sl.box((-8, 8), cells=12)), "hamiltonian", 0.01, 0.03)

    write(0.5)
    early, expected = build(), outcome(build())
    write(0.9)
    assert outcome(early) == pytest.approx(expected, rel=1e-13)
    assert abs(outcome(build()) / expected - 1) > 0.1


def test_lists_arrays_and_observables_are_read_once_too():
    walls, matrix = {"otherwise": "neumann"}, np.diag([1.0, 2.0])
    mesh = sl.box((0, 1), (0, 1), cells=2, periodic=False)
    problem = sl.Problem(mesh, 2, lambda x, y: y, dispersion=matrix, boundary=walls)
    walls["otherwise"], matrix[1, 1] = "dirichlet", 5.0
    assert energy(problem.replace(degree=3)) == pytest.approx(2.0)
    moments = [sl.DensityIntegral(lambda x, y: y**n) for n in range(3)]  # noqa: B023
    found = [sl.TensorStepper(problem, 0.1).measure(moment) for moment in moments]
    assert found == pytest.approx([1 / 3, 1 / 4, 1 / 5])


def test_a_librarys_object_that_has_changed_is_refused():
    spline = CubicSpline([-8, 0, 8], [1, 0, 1])
    problem = line(potential=lambda x: spline(x))
    spline.c *= 2
    with pytest.raises(ValueError, match="no longer gives the values"):
        problem.replace(degree=5)


@pytest.mark.parametrize(
    "terms, message",
    [
        *[
            ({term: eval(f"lambda {name}: {name}")}, "ambiguous")
            for term in ("damping", "nonlinearity")
            for name in ("y", "z", "r", "t", "tau")
        ],
        ({"potential": lambda t: t}, "position or the time"),
        ({"vector_potential": lambda t: t}, "position or the time"),
        ({"dispersion": lambda z: z}, "position or the time"),
        ({"nonlinearity": lambda x, n: x * n}, "position or of the density"),
        ({"potential": lambda x, y: x}, "mesh is 1D"),
        ({"vector_potential": lambda x, t: t}, "depends on time"),
        ({"diffusion": lambda x, t: np.floor(t)}, "depends on time"),
        ({"noise": sl.ModalNoise([lambda x, t: t * x])}, "depend on time"),
        ({"dispersion": lambda x, t: 1 + t * x}, "varies with position"),
        ({"bath": sl.Bath(1, lambda t: 1j * t, 0)}, "must be real"),
        ({"potential": lambda x: np.ones(50) * x}, "one number for each point"),
        ({"long_range": sl.Convolution(lambda k: k**2 / np.max(k**2))}, "no function of k"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        line(**terms)


@pytest.mark.parallel([1, 2])
def test_a_table_that_ends_too_soon_names_the_time():
    with pytest.raises(ValueError, match="potential failed at t = 1.0"):
        final(line(potential=lambda x, t: x * RAMPS["table that ends"](t)), "charge", t_end=2)


@pytest.mark.parametrize("wrap", [lambda f: f, np.vectorize], ids=["traced", "called"])
def test_a_ramp_is_part_of_the_fingerprint(wrap, tmp_path):
    def run(height, t_end=1, **options):
        ramp = wrap(lambda x, t: np.cos(x) * np.interp(t, [0.6, 0.62, 0.64], [0, height, 0]))
        return sl.run_ensemble(line(potential=ramp), 0.1, t_end, 1, 1, scheme="auto", **options)

    run(1.0, keep_states=True).save(tmp_path / "run.h5")
    assert run(1.0, 2, extend=sl.load_result(tmp_path / "run.h5")).times[-1] == 2
    with pytest.raises(ValueError, match="another potential formula"):
        run(1.001, 2, extend=sl.load_result(tmp_path / "run.h5"))


def test_a_short_pulse_in_a_table_is_not_missed_in_silence():
    pulse = line(potential=lambda x, t: x * np.interp(t, [0.503, 0.5031, 0.5032], [0, 1e4, 0]))
    with pytest.warns(sl.ResolutionWarning, match="drive's impulse"):
        final(pulse, "momentum")


def layer_of_dipoles(kx, ky):
    k = 0.45 * np.hypot(kx, ky)
    return 3 * np.sqrt(np.pi / 2) * (0.45 * kx) ** 2 / k * special.erfcx(k / np.sqrt(2)) - 1


@pytest.mark.parametrize(
    "transform, limit",
    [
        (lambda k: np.sin(2 * k) / k, 2),
        (lambda k: (1 - np.cos(0.01 * k)) / (0.01 * k) ** 2, 0.5),
        (lambda k: 1 + k**2 * np.log(abs(k)), 1),
        (lambda k: 1 / k**2, 0),
        (lambda k: special.k0(abs(k)), 0),
        (layer_of_dipoles, -1),
        (lambda kx, ky: kx**2 / (kx**2 + ky**2), 0.5),
        (lambda kx, ky, kz: 3 * kz**2 / (kx**2 + ky**2 + kz**2) - 0.25, 0.75),
    ],
)
def test_a_kernel_takes_its_mean_limit_at_zero(transform, limit):
    mesh = sl.box(*[(0, 4)] * (dimension := transform.__code__.co_argcount), cells=3)
    gas = sl.Problem(mesh, 1, 1.0, dispersion=-0.5, long_range=sl.Convolution(transform))
    assert 2 * energy(gas) / 4**dimension == pytest.approx(limit, abs=1e-6)


def test_a_form_holds_a_called_field_exactly_or_refuses_it():
    problem = line(potential=lambda x: np.floor(3 * x))
    held = fd.assemble(sl.forms.multiplier(problem, 1.0) ** 2 * problem.quadrature.dx)
    rule = problem.quadrature
    assert held == pytest.approx(rule.integrate(np.floor(3 * rule.points[:, 0]) ** 2), rel=1e-13)
    with pytest.raises(ValueError, match="no formula"):
        sl.forms.multiplier(line(potential=lambda x, t: np.floor(x + t)), 1.0)


def test_a_constant_that_ufl_folds_away():
    x, k = fd.SpatialCoordinate(square()), fd.Constant(2.0)
    for potential in (
        fd.dot(fd.as_vector([x[0], 0]), fd.as_vector([1, k])),
        x[0] + (k * x[0]).dx(1),
        x[0] + (k * fd.as_vector([x[1], 0]))[1],
        x[0] + (2.5 * x[0]).dx(1),
    ):
        rule = (problem := sl.Problem(square(), 3, 1.0, potential)).quadrature
        np.testing.assert_allclose(
            rule.evaluate("Q", [component_of(problem).potential]), rule.points[:, :1]
        )
