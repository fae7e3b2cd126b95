"""What works on a problem works on a system: observables, files, continuation, studies and MPI."""

import pickle

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    advance,
    assert_same_result,
    box_mesh,
    cut_after,
    distance,
    generic_problem,
    phase,
    resumed_study,
)

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner

NAMES = "up", "down/2"


def mixture(cells=16, rabi=1.0, comm=fd.COMM_WORLD, **terms):
    x = phase(mesh := box_mesh("interval", cells, comm=comm))
    up = generic_problem(mesh, dispersion=-0.5)
    down = generic_problem(mesh, initial=fd.cos(x) + 0.5j, dispersion=-0.3, **terms)
    coupling, noise = [[0, rabi], [np.conj(rabi), 0.2]], sl.ModalNoise([0.3 * fd.sin(x)])
    return sl.System(dict(zip(NAMES, (up, down))), coupling, [[1, 2], [2, 1]], noise=noise)


def run(system, t_end=0.06, samples=4, **options):
    own = {"cross": sl.CrossOverlap(*NAMES), "mean": sl.Overlap(1)}
    options = {"scheme": "auto", "observables": ["peak", own], "keep_states": True} | options
    return sl.run_ensemble(system, 0.01, t_end, samples, 5, **options)


def assert_same(found, expected):
    for name in NAMES:
        assert_same_result(found.component(name), expected.component(name))
    np.testing.assert_allclose(found.mean["cross"], expected.mean["cross"], rtol=1e-10)


def test_observables_beside_ufl():
    up, down = (system := mixture(rabi=1 + 0.5j)).components.values()
    own = {"both": up.real * down.imag, "one": down.real**2, "cross": sl.CrossOverlap(*NAMES)}
    own["function"] = lambda r, s: fd.assemble(s * fd.dx)
    result = run(system, samples=1, observables=["hamiltonian", own])
    (a, b), (c, d) = result.state(0).values()
    mean, second = result.mean, result.component(NAMES[1]).mean

    def integral(f):
        return fd.assemble(f * fd.dx)

    assert mean["cross"][-1] == pytest.approx(
        integral(a * c + b * d) + 1j * integral(a * d - b * c)
    )
    assert mean["both"][-1] == pytest.approx(integral(a * d))
    assert (second["one"][-1], second["function"][-1]) == pytest.approx(
        (integral(c**2), integral(d))
    )
    assert "up.one" not in mean and set(second) == {
        "charge",
        "energy",
        "hamiltonian",
        "one",
        "function",
    }
    first, other = a**2 + b**2, c**2 + d**2
    shared = 2 * (a * c + b * d) + 0.2 * other + (first**2 + 4 * first * other + other**2) / 2
    shared -= a * d - b * c
    own = mean["up.hamiltonian"] + second["hamiltonian"]
    assert mean["hamiltonian"][-1] == pytest.approx(own[-1] + integral(shared), rel=1e-5)
    assert integral((result.mean_density - first - other) ** 2) < 1e-20


def test_own_noises_are_independent_and_the_common_one_is_shared():
    mesh, noise = box_mesh("interval", 16), sl.ModalNoise([1.0])
    for own, common, rate in [(noise, None, 1), (None, noise, 0)]:
        part = sl.Problem(mesh, 2, (2 * np.pi) ** -0.5, noise=own)
        result = run(sl.System(dict.fromkeys(NAMES, part), noise=common), 0.5, 512)
        error = abs(result.mean["cross"][-1] - np.exp(-0.5 * rate))
        assert error < 3 * result.stderr["cross"][-1] + 1e-12


@pytest.mark.parametrize(
    "terms",
    [
        {"nonlinearity": 3.0},
        {"nonlinearity": 3.0, "damping": 0.3},
        {"nonlinearity": lambda d: d**1.3, "forcing": sl.WhiteNoise(1e-6)},
    ],
)
def test_one_pass_for_all_turns_is_the_same_as_one_for_each(terms, monkeypatch):
    x = phase(mesh := box_mesh("quadrilateral", 4), (1, 2))
    parts = generic_problem(mesh, potential=fd.cos(x)), generic_problem(mesh, **terms)
    for coupling in (None, [[0, 1], [1, 0]]):
        system = sl.System(dict(zip(NAMES, parts)), coupling, [[1, 2], [2, 0]])
        with monkeypatch.context() as patch:
            patch.setattr("sldg_fd.schemes.split_step.fused", lambda flows, layering: flows)
            apart = run(system, scheme="tensor")
        assert_same(run(system, scheme="tensor"), apart)


@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_files_checkpoints_and_continuation(scheme, tmp_path):
    system = mixture(damping=0.5, forcing=sl.WhiteNoise(1e-4), initial_noise=sl.WhiteNoise(1e-4))
    options, path = {"scheme": scheme, "time_step_error": True}, tmp_path / "run.h5"
    expected = run(system, **options)
    with cut_after(9, BatchRunner, "advance"):
        run(system, checkpoint=path, batch_size=2, **options)
    assert_same(run(system, checkpoint=path, **options), expected)
    for other in (mixture(), mixture(rabi=2.0)):
        with pytest.raises(sl.StorageError, match="another.*down/2"):
            run(other, checkpoint=path, **options)
    run(system, 0.03, 2, **options).save(path := tmp_path / "result.h5")
    assert_same(run(system, extend=sl.load_result(path), **options), expected)
    halves = [run(system, samples=2, first_sample=first, **options) for first in (0, 2)]
    assert_same(pickle.loads(pickle.dumps(sl.merge_results(halves))), expected)
    expected.component("up").save(path)
    assert_same_result(sl.load_result(path), expected.component("up"))
    assert expected.component("up").time_step_error["charge"][-1] > 0


def test_a_stepper_is_saved_edited_and_plotted(tmp_path):
    system, path = mixture(), tmp_path / "state.h5"
    stepper = advance(sl.TensorStepper(system, 0.01, 5, 1), 3)
    stepper.save(path)
    (again := sl.TensorStepper(system, 0.01)).restore(path)
    result, up = run(system), advance(again, 3).component("up")
    assert distance((up.real, up.imag), result.component("up").state(1)) < 1e-12
    up.real.assign(0), up.imag.assign(0)
    assert again.measure("charge") == again.measure("down/2.charge") > up.measure("charge") == 0
    for shown in (again, up, result, result.component("up")):
        sl.plot.density(shown).figure.clf()
    sl.plot.observable(result, "cross").figure.clf()
    result.write_vtk(tmp_path / "fields.pvd")
    assert "up.charge" in result.to_xarray()
    with pytest.raises(AttributeError, match="component"):
        _ = stepper.real
    with pytest.raises(sl.StorageError, match="coupling"):
        sl.TensorStepper(mixture(rabi=2.0), 0.01).restore(path)


def test_a_sample_stops_by_one_component():
    free = run(mixture(), 0.3, keep_samples=True).sample_values["up.charge"]
    bound = (free[0].min() + free[0, 0]) / 2
    stopped = run(mixture(), 0.3, stop_when={"up.charge": (bound, None)})
    assert stopped.stopping_times[0] == pytest.approx(0.01 * np.argmax(free[0] < bound))


def test_studies(tmp_path):
    assert resumed_study(mixture(), "auto", tmp_path / "study.h5").order > 1.7
    for scheme in ("splitting", "tensor"):
        levels = [mixture(8), mixture(16)]
        study = sl.spatial_convergence(levels, mixture(64), 0.002, 0.02, 2, 1, scheme=scheme)
        assert study.local_orders[-1] == pytest.approx(3, abs=0.5)
    found = sl.multilevel_mean(
        mixture(), "up.charge", 0.02, 0.1, 0.02, 1, scheme="auto", cost="work"
    )
    assert found.mean == pytest.approx(run(mixture(), 0.1, 512).mean["up.charge"][-1], abs=0.1)
    moments = sl.regularity_study(mixture(), [0.002, 0.001], 0.004, 4, 1, scheme="auto").moments
    assert moments["L2"] == pytest.approx(run(mixture()).mean["charge"][0])
    part = sl.Problem(box_mesh("interval", 16), 2, 1)
    turning = sl.System({"a": part, "b": part}, [[0, 1], [1, 0]], noise=sl.ModalNoise([1.0]))

    def exact(x, t, beta):
        return dict.fromkeys("ab", fd.exp(-1j * (t + beta[0])))

    with pytest.warns(sl.AccuracyWarning, match="Round-off"):
        study = sl.temporal_convergence(
            turning, [0.1, 0.05], 0.2, 2, 1, reference=exact, scheme="auto"
        )
    assert study.errors.max() < 1e-12


@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_every_layout_gives_the_same(scheme, shared_path):
    terms = {"forcing": sl.WhiteNoise(1e-4)}
    expected = run(mixture(comm=fd.COMM_SELF, **terms), scheme=scheme)
    run(mixture(**terms), 0.03, scheme=scheme, checkpoint=(path := shared_path / "run.h5"))
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    shared = mixture(comm=ensemble.comm, **terms)
    assert_same(run(shared, scheme=scheme, checkpoint=path, ensemble=ensemble), expected)
    assert_same(run(mixture(**terms), scheme=scheme), expected)
    with pytest.raises(ValueError, match="coupling differ between ranks"):
        mixture(rabi=1.0 + fd.COMM_WORLD.rank)


def test_bad_input():
    a = generic_problem(mesh := box_mesh("interval", 16))
    x, t, pair = phase(mesh), fd.Constant(0.0), {"a": a, "b": a}
    for arguments, message in [
        ({"components": [a, a]}, "dict of Problems"),
        ({"components": {"a": a, "b": generic_problem(box_mesh("interval", 16))}}, "meshes"),
        ({"components": {"a": a, "b": sl.Problem(mesh, 1, 1)}}, "degrees"),
        ({"components": {"a": a, "b": mixture()}}, "not a System"),
        ({"coupling": [[0, 1j], [1j, 0]]}, "Hermitian"),
        ({"coupling": [[0, fd.sin(x)], [fd.cos(x), 0]]}, "Hermitian"),
        ({"coupling": [[0, t], [-t, 0]], "time": t}, "Hermitian"),
        ({"coupling": np.eye(3)}, "2 by 2"),
        ({"interaction": 1.0}, "2 by 2"),
        ({"interaction": [[1, 2], [3, 1]]}, "symmetric"),
        ({"interaction": [[1, 1j], [1j, 1]]}, "real"),
        ({"interaction": [[1, 0], [0, np.nan]]}, "finite"),
        ({"reaction": lambda u, v: [u]}, "list of 2"),
        ({"reaction": lambda u: [u, u]}, "failed on 2"),
        ({"reaction": lambda u, v: [u.dx(0), v]}, "differentiates"),
        ({"reaction": lambda u, v: [1 / (u - v), v]}, "not finite"),
        ({"noise": [1.0]}, "noise object"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sl.System(**{"components": pair} | arguments)
    system, result = sl.System(pair), run(mixture())
    for call, message in [
        (
            lambda: sl.run_ensemble(system, 0.1, 0.1, 1, scheme="midpoint"),
            'midpoint.*System.*"auto"',
        ),
        (lambda: run(system), "Unknown component 'up'"),
        (lambda: run(a), "not of a System"),
        (lambda: result.component("side"), "Unknown component 'side'.*up"),
        (lambda: sl.TensorStepper(system, 0.1).component("c"), "Unknown component"),
        (lambda: sl.ground_state(system, {"a": 1, "c": 1}), "Unknown component"),
        (lambda: sl.ground_state(system, {"a": 1}), "no entry"),
        (lambda: sl.eigenstates(system, 1), "not a System"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    stiff = sl.System(pair, reaction=lambda u, v: [1e4 * u * v, 0])
    with pytest.raises(sl.ConvergenceError, match="reaction did not settle"):
        sl.TensorStepper(stiff, 0.1).advance()


@pytest.mark.parallel(4)
@pytest.mark.parametrize("scheme", ["splitting", "tensor"])
def test_a_rank_that_owns_no_cells(scheme):
    def system(comm):
        x = phase(mesh := box_mesh("interval", 3, periodic=False, comm=comm))
        up = generic_problem(mesh, 5, boundary="dirichlet", bath=sl.Bath(0.01, 0.01, -1.0))
        down = generic_problem(mesh, 5, boundary="dirichlet", diffusion=0.1, source=fd.sin(x))
        terms = [[0, 1], [1, 0]], [[1, 2], [2, 1]], lambda u, v: [fd.conj(u) * v, u**2 / 2]
        return sl.System(dict(zip(NAMES, (up, down))), *terms)

    ours, alone = system(fd.COMM_WORLD), system(fd.COMM_SELF)
    assert 0 in fd.COMM_WORLD.allgather(ours.mesh.cell_set.size)
    assert_same(run(ours, scheme=scheme), run(alone, scheme=scheme))
