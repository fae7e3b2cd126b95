"""Studies survive errors and kills."""

import signal

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, cut_after, line_problem, plane_wave, run_python

import sldg_fd as sl
from sldg_fd.schemes import Integrator

pytestmark = pytest.mark.filterwarnings("ignore::sldg_fd.errors.AccuracyWarning")
NOISE = sl.FourierNoise.power_law(2 * np.pi, amplitude_decay=2, total_variance=0.5, modes=2)


def make(cells, comm=fd.COMM_WORLD):
    return line_problem(cells, comm=comm, noise=NOISE)


def in_time(comm=fd.COMM_WORLD, samples=5, **options):
    study = sl.temporal_convergence(make(16, comm), [0.02, 0.01], 0.04, samples, **options)
    return [*study.errors, *study.stderr, study.seed]


def in_space(comm=fd.COMM_WORLD, **options):
    levels = [make(n, comm) for n in (5, 7, 16)]
    study = sl.spatial_convergence(
        levels[:2], levels[2], 0.002, 0.04, 5, scheme="splitting", **options
    )
    return [*study.errors, *study.stderr]


def by_cost(**options):
    return sl.cost_convergence(make, [8, 40], 0.04, 3, **options).errors


def multilevel(comm=fd.COMM_WORLD, tolerance=0.05, observable="energy", **options):
    found = sl.multilevel_mean(
        make(16, comm), observable, 0.02, 0.2, tolerance, cost="work", initial_samples=8, **options
    )
    return [found.mean, found.stderr, *(level.samples for level in found.levels)]


def steps_of(action):
    taken, advance = [], Integrator.advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Integrator, "advance", lambda *given: taken.append(1) or advance(*given))
        return action(), len(taken)


@pytest.mark.parametrize("study", [in_time, in_space, by_cost, multilevel])
def test_no_step_is_lost_or_repeated(study, tmp_path):
    whole, steps = steps_of(lambda: study(seed=1))
    path, cuts = tmp_path / "study.h5", (steps // 10, steps // 2)
    for cut in cuts:
        with cut_after(cut, Integrator, "advance"):
            study(seed=1, checkpoint=path)
    for left in (steps - sum(cuts), 0):
        resumed, taken = steps_of(lambda: study(checkpoint=path))
        np.testing.assert_allclose(resumed, whole, rtol=1e-9)
        assert taken == left


KILLED = """
import os, signal, sys, test_checkpoints as t
advance, calls = t.Integrator.advance, iter(range(12))
t.Integrator.advance = lambda *a: os.kill(os.getpid(), 9) if next(calls, -1) < 0 else advance(*a)
t.in_time(seed=1, checkpoint=sys.argv[1], checkpoint_seconds=0)
"""


def test_a_kill(tmp_path, request):
    done = run_python("-c", KILLED, tmp_path / "study.h5", check=False, cwd=request.path.parent)
    assert done.returncode == -signal.SIGKILL, done.stderr
    resumed, taken = steps_of(lambda: in_time(checkpoint=tmp_path / "study.h5"))
    np.testing.assert_allclose(resumed, in_time(seed=1), rtol=1e-9)
    assert taken == 2 + 4 + 64 - 12


def test_more_samples_add_to_it_and_other_studies_are_refused(tmp_path):
    paths = [tmp_path / name for name in ("time.h5", "multilevel.h5", "exact.h5", "run.h5")]
    in_time(samples=3, seed=1, checkpoint=paths[0]), multilevel(seed=1, checkpoint=paths[1])
    np.testing.assert_allclose(in_time(checkpoint=paths[0]), in_time(seed=1), rtol=1e-9)
    assert multilevel(tolerance=0.03, checkpoint=paths[1])[1] < 0.03
    wave, exact = plane_wave(box_mesh("interval", 16), 2, sigma=0.5)
    against = wave, [0.02, 0.01], 0.04, 2
    sl.temporal_convergence(*against, reference=exact, checkpoint=paths[2])
    sl.run_ensemble(wave, 0.01, 0.02, 2, checkpoint=paths[3])
    before = [path.read_bytes() for path in paths]
    for attempt, message in [
        (lambda: in_time(seed=2, checkpoint=paths[0]), "seed"),
        (lambda: in_time(samples=4, checkpoint=paths[0]), "at least 5"),
        (lambda: in_time(scheme="splitting", checkpoint=paths[0]), "scheme"),
        (lambda: in_time(reference=0.001, checkpoint=paths[0]), "dt"),
        (lambda: sl.temporal_convergence(*against, checkpoint=paths[0]), "initial"),
        (lambda: multilevel(checkpoint=paths[0]), "kind"),
        (lambda: multilevel(observable="peak", checkpoint=paths[1]), "value"),
        (
            lambda: sl.temporal_convergence(
                *against, reference=lambda x, t, b: exact(x, 2 * t, b), checkpoint=paths[2]
            ),
            "reference",
        ),
        (lambda: in_time(checkpoint=paths[3]), "not a study"),
    ]:
        with pytest.raises(sl.StorageError, match=message):
            attempt()
    assert [path.read_bytes() for path in paths] == before


@pytest.mark.parallel(2)
def test_they_resume_on_another_layout(shared_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    for study in (in_space, multilevel):
        path, members = (
            shared_path / f"{study.__name__}.h5",
            {"comm": ensemble.comm, "ensemble": ensemble},
        )
        for options in ({}, members):
            with cut_after(25, Integrator, "advance"):
                study(seed=1, checkpoint=path, **options)
        np.testing.assert_allclose(study(checkpoint=path), study(ensemble.comm, seed=1), rtol=1e-8)
