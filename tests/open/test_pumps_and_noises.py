"""A source, diffusion, real, coloured and gain noises, and a dispersion that changes."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    SPARE_TIME,
    assert_same_result,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    generic_problem,
    line_problem,
    phase,
    unresolved,
)

import sldg_fd as sl
from sldg_fd.noise.drivers import Driver

pytestmark = SPARE_TIME

SCHEMES = "midpoint", "splitting", "tensor"
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def wave(k=0, cell="interval", cells=8, degree=4, amplitude=1, **terms):
    """Its terms may be functions of the place and the time."""
    x, t = phase(mesh := box_mesh(cell, cells), (1, 0)), fd.Constant(0.0)
    terms = {name: v(x, t) if type(v) is type(wave) else v for name, v in terms.items()}
    return sl.Problem(mesh, degree, amplitude * fd.exp(1j * k * x), time=t, **terms)


def at_origin(problem, dt, t_end, scheme, samples=1, **options):
    options |= {"observables": {"u": sl.PointValues([0.0] * problem.dimension)}}
    result = sl.run_ensemble(
        problem, dt, t_end, samples, 1, scheme=scheme, keep_samples=True, **options
    )
    return result.times, result.sample_values["u"].reshape(samples, -1)


def assert_mean(values, expected):
    assert (abs(values.mean(0) - expected) <= 3.5 * values.std(0) / len(values) ** 0.5 + 1e-5).all()


@each_scheme
def test_a_pumped_ring_settles(scheme):
    problem = wave(damping=1, potential=1, nonlinearity=-1, source=1.248**0.5)
    u = at_origin(problem, 0.005, 20, scheme, record_every=4000)[1]
    assert u[0, -1] == pytest.approx(1.074172 + 0.214834j, abs=3e-5)


@each_scheme
def test_a_source_in_space_and_time(scheme):
    problem = wave(1, amplitude=0, source=lambda x, t: fd.exp(1j * (x + 3 * t)))
    t, u = at_origin(problem, 0.005, 1, scheme)
    np.testing.assert_allclose(u[0], (np.exp(3j * t) - np.exp(1j * t)) / 2j, atol=2e-5)


def test_a_source_that_the_steps_miss_or_that_a_fast_damping_meets_warns():
    pulse = wave(source=lambda x, t: 1e3 * fd.exp(-((t - 0.5) ** 2) / 1e-6))
    for problem, figure in [
        (pulse, "missed_drive"),
        (wave(source=50, damping=50), "step_error"),
    ]:
        unresolved(lambda p=problem: sl.run_ensemble(p, 0.1, 1, 1, scheme="auto"), figure)


@pytest.mark.parametrize(
    ("scheme", "cell"), [*((scheme, "interval") for scheme in SCHEMES), ("auto", "triangle")]
)
def test_diffusion_damps_a_wave(scheme, cell):
    t, u = at_origin(wave(2, cell, dispersion=0.1, diffusion=0.3), 0.01, 0.5, scheme)
    np.testing.assert_allclose(u[0], np.exp((0.4j - 1.2) * t), atol=1e-3)


@each_scheme
def test_diffusion_leaves_nothing_of_the_stiffest_modes(scheme):
    problem = wave(amplitude=0, dispersion=0, diffusion=30, initial_noise=sl.WhiteNoise())
    result = sl.run_ensemble(problem, 1, 1, 1, 1, scheme=scheme, observables={"c": sl.Spectrum(0)})
    assert result.mean["charge"][1] == pytest.approx(result.mean["c"][0], rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_diffusion_that_varies_and_vanishes():
    """Legendre's equation, whose polynomials decay at n(n + 1)."""
    (x,) = fd.SpatialCoordinate(mesh := fd.IntervalMesh(8, -1, 1))
    terms = {"dispersion": 0, "diffusion": 1 - x**2, "boundary": "dirichlet"}
    for boundary in ("neumann", "dirichlet"):
        shape = (3 * x**2 - 1) / 2 if boundary == "neumann" else fd.cos(np.pi * x / 2)
        if boundary == "dirichlet":
            terms["diffusion"] = 24 / np.pi**2 + 1e-9 * x
        problem = sl.Problem(mesh, 4, shape, **terms | {"boundary": boundary})
        result = sl.run_ensemble(problem, 0.1, 0.2, 1, scheme="auto")
        assert result.scheme == "splitting"
        assert result.mean["charge"][-1] == pytest.approx(np.exp(-2.4) * result.mean["charge"][0])


@each_scheme
def test_a_real_forcing(scheme):
    problem = wave(amplitude=0, potential=2, forcing=sl.Real(sl.ModalNoise([0.7]), phase=0.4))
    t, u = at_origin(problem, 0.0025, 1, scheme, 2048, record_every=100)
    assert_mean(u**2, np.exp(0.8j) * 0.49 * (1 - np.exp(-4j * t)) / 4j)
    start = sl.TensorStepper(wave(amplitude=0, initial_noise=sl.Real(sl.WhiteNoise())), 0.1)
    assert start.real.dat.data_ro.any() and not start.imag.dat.data_ro.any()


@each_scheme
def test_a_gain_noise(scheme):
    problem = wave(gain_noise=sl.ModalNoise([0.4]), noise=sl.ModalNoise([0.4]))
    t, u = at_origin(problem, 0.01, 1, scheme, 2048, record_every=25)
    assert_mean(abs(u) ** 2, np.exp(0.32 * t))
    assert_mean(u, 1)  # so it is independent of W


@each_scheme
@pytest.mark.parametrize(("memory", "dt"), [(0.5, 0.25), (0.01, 0.25), (1e4, 0.05)])
def test_a_coloured_noise_is_exact_at_any_step(scheme, memory, dt):
    sigma = (0.02 if scheme == "midpoint" else 1.0) * max(1, memory) ** 0.5
    problem = wave(noise=sl.Coloured(sl.ModalNoise([sigma]), memory))
    t, u = at_origin(problem, dt, 1, scheme, 4096)
    variance = sigma**2 * (t + memory * np.expm1(-t / memory))
    assert_mean(u, np.exp(-variance / 2))
    if scheme == "midpoint":
        assert_mean(np.angle(u) ** 2, variance)


@pytest.mark.parametrize("memory", [1e-9, 0.3, 1e6])
def test_a_coloured_path_is_one_path_at_every_step_and_from_any_start(memory):
    driver = Driver("noise", sl.ModalNoise([1.0]), correlation_time=memory)

    def draws(dt, steps, **refinement):
        path = driver.path(1, range(4000), fd.COMM_SELF, True, dt, **refinement)
        return np.array([path.normals(step) for step in steps])

    whole, ((xi, zeta), (xi_2, zeta_2)) = draws(0.2, range(80)), draws(0.1, [6, 7], halved=True)
    joined = [(xi + xi_2) / 2**0.5, (zeta + zeta_2 + 3**0.5 * (xi - xi_2)) / 8**0.5]
    np.testing.assert_allclose(joined, whole[3], atol=1e-13)
    np.testing.assert_allclose(draws(0.2, [79]), whole[79:], atol=1e-13)
    np.testing.assert_allclose(draws(0.4, [1], coarsening=2)[0, 0], whole[2:4, 0].sum(0) / 2**0.5)
    plain = draws(0.1, [6, 7]).reshape(4, -1)
    scales = np.outer(*[plain.std(axis=1)] * 2)
    gap = (np.cov([xi, zeta, xi_2, zeta_2]) - np.cov(plain)) / scales
    assert np.abs(gap).max() < 0.12


def test_a_coloured_forcing():
    problem = wave(amplitude=0, damping=1, forcing=sl.Coloured(sl.ModalNoise([1.0]), 0.5))
    u = at_origin(problem, 0.05, 6, "auto", 4096, record_every=120)[1]
    assert_mean(abs(u[:, -1:]) ** 2, 1 / (2 * (1 + 0.5)))


def test_a_dispersion_that_changes_its_sign():
    problem = wave(2, degree=6, dispersion=lambda x, t: fd.sin(3 * t) - t, potential=0.5)
    t, u = at_origin(problem, 0.02, 2, "auto")
    np.testing.assert_allclose(
        u[0], np.exp(4j * ((1 - np.cos(3 * t)) / 3 - t**2 / 2) - 0.5j * t), atol=1e-5
    )
    energy = sl.run_ensemble(problem, 0.02, 2, 1, scheme="auto").mean["energy"]
    np.testing.assert_allclose(energy, np.pi * (4 * (np.sin(3 * t) - t) - 0.5), atol=1e-6)


@pytest.mark.parametrize("dispersion", [0, 1])
def test_a_noisy_dispersion(dispersion):
    t, u = at_origin(
        wave(2, degree=6, dispersion=dispersion, dispersion_noise=0.2), 0.25, 2, "auto", 2048
    )
    assert_mean(u, np.exp((4j * dispersion - 0.32) * t))
    assert np.abs(abs(u) - 1).max() < 1e-5


def modes(x, t=None):
    return sl.ModalNoise([0.5 * fd.cos(x), 0.3 * fd.sin(x + 1)])


#: By name: the terms, and the strong orders of the midpoint rule and of the other two schemes.
ORDERS = {
    "source": ({"source": lambda x, t: fd.exp(1j * (x + 3 * t))}, 2, 2),
    "source and W": ({"source": lambda x, t: 3 * fd.cos(x), "noise": modes}, 1, 2),
    "diffusion and W": ({"diffusion": 0.05, "noise": modes}, 1, 2),
    "real": ({"forcing": lambda x, t: sl.Real(modes(x))}, 1, 2),
    "gain and W": ({"gain_noise": modes, "noise": modes}, 1, 2),
    "coloured": (
        dict.fromkeys(["noise", "forcing"], lambda x, t: sl.Coloured(modes(x), 0.2)),
        2,
        2,
    ),
    "changing": ({"dispersion": lambda x, t: 0.1 * fd.cos(20 * t), "noise": modes}, None, 2),
    "noisy": ({"dispersion_noise": 0.02, "degree": 1}, None, 2),
    "gain and forcing": ({"gain_noise": modes, "forcing": modes}, 0.5, 0.5),
}


@each_scheme
@pytest.mark.parametrize("name", ORDERS)
def test_true_orders(name, scheme):
    terms, *orders = ORDERS[name]
    problem = wave(
        1,
        **{"dispersion": -0.02, "nonlinearity": 1.0} | terms,
        potential=lambda x, t: fd.cos(x),
    )
    if orders[0] is None and scheme != "tensor":
        with pytest.raises(ValueError, match='dispersion.*scheme="tensor"'):
            sl.run_ensemble(problem, 0.1, 0.1, 1, scheme=scheme)
        return
    study = sl.temporal_convergence(problem, [0.01, 0.005, 0.0025], 0.08, 64, 1, scheme=scheme)
    assert study.predicted_order == orders[scheme != "midpoint"]
    # Under a strong white noise, the second order tends to 3/2.
    assert min(study.predicted_order - 0.2, 1.45) < study.order < study.predicted_order + 0.2


def everything(mesh, memory=0.03, **terms):
    x = phase(mesh)
    noises = {"noise": sl.Coloured(modes(x), memory), "gain_noise": modes(x)}
    noises["forcing"] = sl.Real(sl.Coloured(sl.WhiteNoise(1e-4), 0.1), 1.0)
    return generic_problem(mesh, source=1j, diffusion=0.01, **noises | terms)


@each_scheme
def test_stored_work_and_a_later_end(scheme, tmp_path):
    problem, other = (everything(box_mesh("interval", 16), memory) for memory in (0.03, 0.04))
    first = check_in_ensembles_and_checkpoints(problem, scheme, tmp_path, {"problem": other})
    later = [
        sl.run_ensemble(problem, 0.01, 0.1, 3, 4, scheme=scheme, extend=e) for e in (first, None)
    ]
    assert_same_result(*later)


def test_each_term_has_its_fingerprint(tmp_path):
    t, path = fd.Constant(0.0), tmp_path / "state.h5"
    one = sl.ModalNoise([1.0])
    for name, first, second in [
        ("source", 1 + t, 1 + 2 * t),
        ("source", 1, 1j),
        ("diffusion", 0.1, 0.2),
        ("forcing", sl.Real(one), one),
        ("forcing", sl.Real(one), sl.Real(one, 1)),
        ("gain_noise", one, None),
        ("dispersion_noise", 0.1, 0.2),
        ("dispersion", 1 + t, 1 - t),
        ("bath", sl.Bath(1, 1, -3, 2), sl.Bath(1, 1, -3, 3)),
        ("bath", sl.Bath(1, 1, t - 3), sl.Bath(1, 1, -3)),
    ]:
        ours, twin, theirs = (
            sl.TensorStepper(line_problem(time=t, **{name: value}), 0.01)
            for value in (first, first, second)
        )
        ours.save(path), twin.restore(path)
        with pytest.raises(sl.StorageError, match=name):
            theirs.restore(path)


@pytest.mark.parallel(2)
@each_scheme
def test_every_layout_gives_the_same_also_in_a_system(scheme):
    def run(comm, **options):
        mesh, t = box_mesh("interval", 16, comm=comm), fd.Constant(0.0)
        terms = {"dispersion": 1 - t, "dispersion_noise": 0.01} if scheme == "tensor" else {}
        problem = everything(mesh, time=t, **terms)
        if scheme != "midpoint":
            warm = generic_problem(mesh, bath=sl.Bath(0.01, 0.1, -2))
            problem = sl.System({"a": problem, "b": warm}, [[0, 1], [1, 0]])
        result = sl.run_ensemble(problem, 0.01, 0.03, 3, 1, scheme=scheme, **options)
        return result.component("a") if result.components else result

    assert_same_result(run(fd.COMM_WORLD), run(fd.COMM_SELF, batch_size=2))


def test_what_is_refused():
    one = sl.ModalNoise([1.0])
    for make, message in [
        (lambda: sl.Coloured(one, -1), "correlation_time must not be negative"),
        (lambda: sl.Real([1.0]), "noise object"),
        (lambda: wave(noise=sl.Real(one)), "real already"),
        (lambda: wave(initial_noise=sl.Coloured(one, 1)), "drawn once"),
        (lambda: wave(diffusion=-0.1), "diffusion must not be negative"),
        (lambda: wave(diffusion=lambda x, t: fd.sin(x)), "diffusion must not be negative"),
        (lambda: wave(diffusion=lambda x, t: 1 + t), "depends on time"),
        (lambda: wave(dispersion=lambda x, t: 2 + fd.sin(x + t)), "position"),
        (
            lambda: sl.run_ensemble(
                wave(0, "triangle", dispersion_noise=1), 1, 1, 1, scheme="auto"
            ),
            "boxes",
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make()
