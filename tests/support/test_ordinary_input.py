"""Input that users reasonably give is accepted, and means what they expect."""

import re
import warnings

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import TWO_PI, advance, assert_same_result, box_mesh, line_problem, phase, values

import sldg_fd as sl
from sldg_fd.support.arguments import count_steps

SEEDS = {
    "sequence": lambda n: np.random.SeedSequence(n),
    "spawned": lambda n: np.random.SeedSequence(7).spawn(3)[n],
    "generator": np.random.default_rng,
    "bits": np.random.PCG64,
    "legacy": np.random.RandomState,
    "wide": lambda n: 2**127 + n,
    "high bits": lambda n: n * 2**64,
    "list": lambda n: [7, n],
    "array": np.array,
}


@pytest.fixture(scope="module")
def problem():
    return line_problem()


def test_advised_times_and_steps_are_accepted():
    rng = np.random.default_rng(0)
    for dt, steps in zip(10 ** rng.uniform(-15, 3, 500), 10 ** rng.uniform(-1, 9, 500)):
        dt, time = float(dt), float(dt * (np.floor(steps) + rng.uniform(0.01, 0.99)))
        with pytest.raises(ValueError) as refusal:
            count_steps("t_end", time, dt)
        advice = re.search(r"use t_end = (\S+) or dt = (\S+)\.$", str(refusal.value))
        assert count_steps("t_end", float(advice[1]), dt) == np.ceil(time / dt)
        assert count_steps("t_end", time, float(advice[2])) == np.ceil(time / dt)
    with pytest.raises(ValueError, match="use t_end = 0.03 or"):
        count_steps("t_end", 0.025, 0.01)


def test_the_advised_wavenumber_is_accepted():
    with pytest.raises(ValueError) as refusal:
        sl.FourierNoise(5.1, amplitude=abs, max_wavenumber=1)
    lowest = float(re.search(r"is (\S+)\.$", str(refusal.value))[1])
    assert sl.FourierNoise(5.1, amplitude=abs, max_wavenumber=lowest).count == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda m, v: sl.FourierNoise.power_law(m, amplitude_decay=2, total_variance=v, modes=4),
        lambda m, v: sl.FourierNoise.gaussian(m, correlation_length=1, total_variance=v, modes=4),
        lambda m, v: sl.FourierNoise(m, amplitude=lambda k: v, total_variance=v, modes=4),
        lambda m, v: sl.CorrelatedNoise(m, correlation_length=2, variance=v),
    ],
)
def test_a_sweep_of_the_variance_may_start_at_zero(make):
    mesh = box_mesh("interval", 16)
    silent, none = (
        sl.MidpointStepper(line_problem(noise=n), 0.01, 1) for n in (make(mesh, 0), None)
    )
    np.testing.assert_array_equal(values(advance(silent, 3)), values(advance(none, 3)))
    assert make(mesh, 0.0).count == make(mesh, 1.0).count
    with pytest.raises(ValueError, match="negative"):
        make(mesh, -1.0)


@pytest.mark.parametrize("kind", SEEDS)
def test_seeds_as_numpy_takes_them(problem, kind, tmp_path):
    def run(seed, **options):
        return sl.run_ensemble(problem, 0.01, 0.02, 2, seed, **options)

    make = SEEDS[kind]
    result = run(make(1), checkpoint=tmp_path / "run.h5")
    assert_same_result(run(result.seed), result)
    assert run(make(1), checkpoint=tmp_path / "run.h5").seed == result.seed != run(make(2)).seed
    stepper = advance(sl.MidpointStepper(problem, 0.01, make(1)), 1)
    assert stepper.seed == result.seed
    np.testing.assert_array_equal(sl.normals(make(1), 0, 1, 2)[0], stepper.normals)


def test_a_generator_moves_on(problem):
    generator = np.random.default_rng(1)
    assert len({sl.MidpointStepper(problem, 0.01, generator).seed for _ in range(2)}) == 2


def test_events_as_observables(problem):
    def up(real, imag):
        return fd.assemble(real * fd.dx) > 7.5

    wanted = {
        "number": lambda r, s: fd.assemble(r * fd.dx),
        "event": up,
        "python": lambda r, s: bool(up(r, s)),
        "events": lambda r, s: [up(r, s), not up(r, s)],
    }
    result = sl.run_ensemble(problem, 0.01, 0.1, 16, 1, 10, observables=wanted, keep_samples=True)
    share = (result.sample_values["number"] > 7.5).mean(axis=0)
    assert 0 < share[-1] < 1
    for found in (result.mean["event"], result.mean["python"], 1 - result.mean["events"][:, 1]):
        np.testing.assert_allclose(found, share)


def test_numpy_scalars_iterators_and_infinite_limits(problem, tmp_path):
    expected = sl.run_ensemble(problem, 0.01, 0.04, 3, 1, 2, field_times=[0.01, 0.02])
    numbers = np.array(0.01), np.float64(0.04), np.array(3), np.uint8(1), np.int32(2)
    limits = dict.fromkeys(["max_seconds", "checkpoint_seconds", "memory_budget"], np.inf)
    for times in ({0.01, 0.02}, (0.01 * n for n in (1, 2))):
        found = sl.run_ensemble(
            problem, *numbers, field_times=times, clip=np.True_, checkpoint=tmp_path / "a", **limits
        )
        assert_same_result(found, expected)
    uniform = sl.Problem(problem.mesh, 2, np.array(2.0), noise=sl.ModalNoise([1.0]))
    study = sl.temporal_convergence(uniform, (0.02 / 2**n for n in range(3)), 0.04, 64, 1)
    assert study.sizes.tolist() == [0.02, 0.01, 0.005]
    assert study.solution_norm == pytest.approx(2 * np.sqrt(TWO_PI))


@pytest.mark.parametrize("scheme", ["midpoint", "splitting"])
@pytest.mark.parametrize("case", ["line", "plane", "own solver"])
def test_a_damped_field_may_decay_to_nothing(scheme, case):
    mesh = box_mesh("quadrilateral" if case == "plane" else "interval", 4)
    problem = sl.Problem(mesh, 2, 1 + 0.1 * fd.cos(phase(mesh)), damping=10.0, nonlinearity=0.1)
    options = {"solver_parameters": {"pc_type": "lu"}} if case == "own solver" else {}
    result = sl.run_ensemble(problem, 0.1, 80.0, 1, 1, 100, scheme=scheme, **options)
    charges = result.mean["charge"]
    np.testing.assert_allclose(charges[:4], charges[0] * np.exp(-20 * result.times[:4]), rtol=1e-9)
    assert charges[-1] == 0


@pytest.mark.parametrize(
    "formula, charge",
    [
        (lambda x: (1 / fd.cosh(x)) ** (1 + 0.5j), 2),
        (lambda x: fd.sinh(x) / fd.cosh(x) ** 2, 2 / 3),
        (lambda x: 1 / fd.cosh(x + 0.5j), 2 / np.sin(1)),
        (lambda x: fd.exp(x - x**2 / 2 + x**2 / 2) / (1 + fd.exp(2 * x)), 0.5),
        (lambda x: fd.exp(x**2 / 50) * fd.exp(-(x**2)), np.sqrt(np.pi / 1.96)),
    ],
)
def test_parts_of_a_formula_may_overflow(formula, charge):
    mesh = fd.IntervalMesh(3200, -800, 800)
    problem = sl.Problem(mesh, 3, formula(phase(mesh)), boundary="dirichlet")
    assert sl.MidpointStepper(problem, 1e-3).measure("charge") == pytest.approx(charge, rel=1e-4)


def test_a_list_of_overlaps_is_a_vector_and_a_tuple_is_a_pair(problem):
    x, stepper = phase(problem.mesh), sl.MidpointStepper(problem, 0.01)
    fields = [fd.exp(1j * x), fd.cos(x), (0, fd.sin(x)), lambda x: np.exp(-1j * x)]
    singly = [stepper.measure(sl.Overlap(f)) for f in fields]
    for chosen in ([0, 1], [1, 1], [1], [1, 2], [3, 3], [1, 1, 1]):
        found = stepper.measure(sl.Overlap([fields[i] for i in chosen]))
        np.testing.assert_allclose(found, np.take(singly, chosen), atol=1e-13)
    assert stepper.measure(sl.Overlap((np.cos, fd.sin(x)))) == pytest.approx(singly[0])
    with pytest.raises(TypeError, match="pair, but one of its parts is complex"):
        sl.Problem(problem.mesh, 2, [fields[0], 1.0])
    assert sl.run_ensemble(
        problem, 0.01, 0.02, 2, 1, stop_when={"peak": np.array([0, 1e3])}
    ).survival.all()


def test_any_text_as_a_name(problem, tmp_path):
    names = [
        r"$\norm{u}$",
        "a$b_$c",
        "$x^2$",
        "_first",
        "波 %s {}",
        " a\nb ",
        "..",
        "n" * 300,
        "mean",
        "dN/dt",
        "/",
        ".",
        "time",
        "sample",
    ]
    result = sl.run_ensemble(
        problem, 0.01, 0.02, 2, 1, observables=dict.fromkeys(names, sl.DensityIntegral(2.0))
    )
    result.save(tmp_path / "result.h5")
    assert_same_result(sl.load_result(tmp_path / "result.h5"), result)
    for name in names:
        assert result.to_xarray()[name].values == pytest.approx(2 * result.mean["charge"])
        ax = sl.plot.observable(result, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a font lacks some of these
            assert len(ax.legend().texts) == 1
            ax.figure.canvas.draw()
    plt.close("all")
    for name in ("a\0b", "\udc80"):
        with pytest.raises(ValueError, match="cannot name"):
            sl.run_ensemble(problem, 0.01, 0.02, 2, observables={name: "peak"})


def test_a_name_with_a_slash_goes_through_checkpoints(tmp_path):
    problem, f = line_problem(), sl.Overlap(1.0)

    def run(samples, name="u/1", **options):
        options |= {"observables": {name: f}, "keep_samples": True}
        return sl.run_ensemble(problem, 0.01, 0.02, samples, 1, **options)

    run(2, checkpoint=(path := tmp_path / "run.h5"))
    assert run(4, checkpoint=path).mean["u/1"] == pytest.approx(run(4, "u").mean["u"], rel=1e-12)
    with pytest.raises(ValueError, match="observables"):
        run(4, "u/2", checkpoint=path)
