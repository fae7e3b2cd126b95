"""Final states, and going on from them to a later end."""

import pickle

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    STEPPERS,
    advance,
    assert_same_result,
    box_mesh,
    component_of,
    cut_after,
    distance,
    fields,
    generic_problem,
    line_problem,
)

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.terms import Forcing


def driven(mesh):
    t = fd.Constant(0.0)
    potential = fd.sin(fd.SpatialCoordinate(mesh)[0] - 3 * t)
    return generic_problem(
        mesh, initial=2.5, potential=potential, time=t, forcing=sl.ModalNoise([1.0])
    )


@pytest.fixture(scope="module")
def problem():
    return driven(box_mesh("interval", 16))


def run(problem, t_end, samples=6, **options):
    defaults = {"seed": 1, "record_every": 3, "keep_states": True, "keep_samples": True}
    defaults |= {"time_step_error": True, "stop_when": {"peak": 7.2}, "batch_size": 4}
    times = [t for t in (0.02, 0.09, 0.13) if t < t_end]
    return sl.run_ensemble(
        problem, 0.01, t_end, samples, **defaults | {"field_times": times} | options
    )


def charges(result):
    pairs = (result.state(int(sample), seed) for seed, sample in result.sample_ids)
    return [fd.assemble((r**2 + s**2) * fd.dx) for r, s in pairs]


def assert_same_in_full(found, expected):
    assert_same_result(found, expected)
    np.testing.assert_array_equal(found.stopping_times, expected.stopping_times)
    for member in ("sample_values", "time_step_error"):
        np.testing.assert_allclose(
            *(getattr(r, member)["energy"] for r in (found, expected)), atol=1e-10
        )
    np.testing.assert_allclose(charges(found), expected.sample_values["charge"][:, -1], rtol=1e-10)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_a_state_is_the_steppers_and_a_later_end_gives_the_long_run(problem, scheme, tmp_path):
    short = run(problem, 0.1, scheme=scheme)
    sample = int(np.argmax(short.stopping_times))
    stepper = advance(STEPPERS[scheme](problem, 0.01, 1, sample), 10)
    assert distance(short.state(sample), fields(stepper)) < 1e-12
    whole = run(problem, 0.2, 9, scheme=scheme)
    assert whole.stopping_times.min() < 0.1 and (abs(whole.stopping_times - 0.15) < 0.05).any()

    short.save(tmp_path / "short.h5")
    for earlier in (
        short,
        sl.load_result(tmp_path / "short.h5"),
        pickle.loads(pickle.dumps(short)),
    ):
        assert_same_in_full(
            run(problem, 0.2, 9, scheme=scheme, extend=earlier, keep_states=None), whole
        )
    for t_end, samples in ((0.0, 2), (0.09, 6), (0.11, 6), (0.2, 9)):
        resumed = run(problem, t_end, samples, scheme=scheme, checkpoint=tmp_path / "run.h5")
    assert_same_in_full(resumed, whole)


@pytest.mark.parametrize("calls", [5, 11, 20, 36, 50])
def test_cuts_before_and_after_the_end_moves(problem, calls, tmp_path):
    path = tmp_path / "run.h5"
    for t_end, cut in ((0.1, calls), (0.2, calls // 2 + 8)):
        with cut_after(cut, BatchRunner, "advance"):
            run(problem, t_end, checkpoint=path)
    assert_same_in_full(run(problem, 0.2, checkpoint=path, batch_size=1), run(problem, 0.2))


def test_merged_runs_with_two_seeds_go_on(problem):
    short, whole = (
        sl.merge_results([run(problem, t, 3, seed=s) for s in (1, 2)]) for t in (0.1, 0.2)
    )
    assert_same_in_full(run(problem, 0.2, extend=short), whole)
    with pytest.raises(ValueError, match="has 2 samples with the number 1"):
        short.state(1)


def test_half_way_the_earlier_fields_are_not_claimed(problem, tmp_path):
    path = tmp_path / "run.h5"
    run(problem, 0.1, checkpoint=path, stop_when=None)
    with cut_after(35, BatchRunner, "advance"):
        run(problem, 0.2, checkpoint=path, stop_when=None)
    with pytest.warns(sl.AccuracyWarning, match="earlier field times are NaN"):
        part = run(problem, 0.2, checkpoint=path, stop_when=None, max_seconds=1e-9)
    assert part.samples == 4 and np.isnan(part.fields_at(0.02).mean_density.dat.data_ro).all()
    expected = run(problem, 0.2, 4, stop_when=None)
    assert distance(part.mean_field, expected.mean_field) < 1e-11


def test_refusals(problem, tmp_path):
    plain, kept = (
        run(problem, 0.1, keep_states=False, checkpoint=tmp_path / "run.h5"),
        run(problem, 0.1),
    )
    with pytest.raises(ValueError, match="run with keep_states=True"):
        plain.state(0)
    with pytest.raises(ValueError, match="no samples with the number 6"):
        kept.state(6)
    for t_end, options, message in [
        (0.2, {"extend": plain, "keep_states": None}, "did not have keep_states=True"),
        (0.2, {"extend": plain}, "keep_states"),
        (
            0.2,
            {"checkpoint": tmp_path / "run.h5", "keep_states": None},
            "did not have keep_states=True",
        ),
        (0.05, {"extend": kept}, "t_end"),
        (0.2, {"extend": kept, "field_times": [0.05]}, r"passed the field times \[0.05\]"),
        (0.2, {"extend": kept, "record_every": 2}, "record_every"),
        (0.2, {"samples": 10**6, "memory_budget": 1e9}, "keep_states"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(problem, t_end, **options)
    with pytest.raises(ValueError, match="another.*potential"):
        run(
            line_problem(initial=2.5, forcing=component_of(problem).term(Forcing).noise),
            0.2,
            extend=kept,
        )


@pytest.mark.parallel(2)
def test_states_move_between_layouts(shared_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    spread, alone = (
        driven(box_mesh("triangle", 5, comm=c)) for c in (fd.COMM_WORLD, ensemble.comm)
    )
    whole, layouts = run(alone, 0.05), [(spread, None), (alone, ensemble)]
    for first, first_ensemble in layouts:
        short = run(first, 0.03, 5, ensemble=first_ensemble)
        short.save(shared_path / "short.h5")
        for earlier in (
            short,
            sl.load_result(shared_path / "short.h5", ensemble=None if first_ensemble else ensemble),
        ):
            for second, its_ensemble in layouts:
                assert_same_in_full(run(second, 0.05, ensemble=its_ensemble, extend=earlier), whole)
    rest = run(alone, 0.05, 3, first_sample=3, ensemble=ensemble)
    merged = sl.merge_results([run(alone, 0.05, 3), rest])
    assert_same_in_full(merged, whole)
    with pytest.raises(ValueError, match="different states"):
        merged.state(fd.COMM_WORLD.rank)
