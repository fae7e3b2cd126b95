"""A fast member takes batches from a slow one, which changes no digit and loses nothing."""

import os
import signal
import time
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, field_moments, generic_problem, line_problem

import sldg_fd as sl
from sldg_fd.ensemble.running import prepare
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.ensemble.running.dealer import Dealer
from sldg_fd.ensemble.running.sample_queue import SampleQueue

WORLD = fd.COMM_WORLD
#: Of each member: five batches.
SHARE = 9


def run(problem, members, **options):
    defaults = {"samples": SHARE * members, "batch_size": 2, "field_times": [0.01]}
    kept = {"keep_samples": True, "keep_states": True, "time_step_error": True}
    return sl.run_ensemble(problem, 0.01, 0.02, seed=9, **defaults | kept | options)


@contextmanager
def held_back(ensemble, slow, lent, before_a_step=lambda begun: None):
    """Member ``slow`` rests in its first batch until it has lent some. Yields the samples begun."""
    begun, fresh, advance, answer = [], BatchRunner.fresh, BatchRunner.advance, Dealer.answer

    def noted_fresh(runner, seed, samples):
        begun.extend(samples * bool(seed))
        return fresh(runner, seed, samples)

    def watched_advance(runner, batch):
        before_a_step(begun)
        return advance(runner, batch)

    def resting_step(queue, step=SampleQueue.step):
        dealer = queue._dealer
        rests = ensemble.ensemble_comm.rank == slow and len(begun) == 2
        if rests and ensemble.comm.bcast(len(dealer._waiting) > len(dealer._own) - 1 - lent):
            assert time.monotonic() < deadline, "no member asked for a batch"
            answer(dealer)
            time.sleep(0.002)
            return True
        return step(queue)

    deadline = time.monotonic() + 300
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BatchRunner, "fresh", noted_fresh)
        patch.setattr(BatchRunner, "advance", watched_advance)
        patch.setattr(SampleQueue, "step", resting_step)
        yield begun


def run_in_equal_shares(problem, members, **options):
    """Borrowed batches get no memory, so there are none."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prepare, "_BORROWING_SHARE", 0.0)
        return run(problem, members, **options)


def all_numbers(result):
    groups = result.mean, result.stderr, result.sample_values, result.time_step_error
    states = [part.dat.data_ro for s in range(result.samples) for part in result.state(s)]
    kept = [batch.samples for batch in result.fields.final_states]
    return [*(dict(group) for group in groups), field_moments(result), states, kept]


def check_digits(ranks_per_member):
    ensemble = fd.Ensemble(WORLD, ranks_per_member)
    # The default partitioner is random, and need not agree between the members.
    spread = {"distribution_parameters": {"partitioner_type": "simple"}}
    mesh = fd.PeriodicIntervalMesh(16, 2 * np.pi, comm=ensemble.comm, **spread)
    problem, members = generic_problem(mesh, 2), ensemble.ensemble_comm.size
    with held_back(ensemble, slow=None, lent=0) as begun:
        expected = run_in_equal_shares(problem, members, ensemble=ensemble)
    assert len(begun) == SHARE
    for slow in range(members):
        with held_back(ensemble, slow, lent=3) as begun:
            found = run(problem, members, ensemble=ensemble)
        assert sorted(ensemble.ensemble_comm.allreduce(begun)) == [*range(SHARE * members)]
        last = {SHARE * (slow + 1) - back for back in range(1, 6)}
        assert ensemble.ensemble_comm.rank != slow or not last & {*begun}
        np.testing.assert_equal(all_numbers(found), all_numbers(expected))
    assert_same_result(found, run(line_problem(comm=fd.COMM_SELF), members))


@pytest.mark.parallel([2, 3])
def test_borrowing_changes_no_digit():
    check_digits(1)


@pytest.mark.parallel(4)
def test_borrowing_between_spread_meshes():
    check_digits(2)


@pytest.mark.parallel(2)
def test_members_that_would_round_differently_keep_their_shares():
    ensemble = fd.Ensemble(WORLD, 1)
    mesh = fd.UnitSquareMesh(4, 4, comm=ensemble.comm, reorder=bool(WORLD.rank))
    problem = generic_problem(mesh, boundary="dirichlet")
    ours, theirs = WORLD.allgather(sl.mesh.node_order.node_keys(problem.space))
    assert not np.array_equal(ours, theirs)
    with held_back(ensemble, None, 0, lambda begun: time.sleep(0.02 * WORLD.rank)) as begun:
        found = run(problem, 2, ensemble=ensemble)
    assert begun == [*range(SHARE * WORLD.rank, SHARE * (WORLD.rank + 1))]
    assert_same_result(found, run(problem, 2))


@pytest.mark.parallel(2)
def test_borrowed_work_survives_a_stop(shared_path):
    ensemble = fd.Ensemble(WORLD, 1)
    problem = line_problem(comm=ensemble.comm)
    expected, midway = run(problem, 2), shared_path / "midway.h5"

    def fail():
        raise ZeroDivisionError

    def terminate():
        os.kill(os.getpid(), signal.SIGTERM)

    def check_resumes(path):
        with held_back(ensemble, slow=None, lent=0) as begun:
            found = run(problem, 2, ensemble=ensemble, checkpoint=path)
        assert not {*begun} & {*range(SHARE), 15, 16, 17}
        assert_same_result(found, expected)
        np.testing.assert_allclose(*(r.state(17)[0].dat.data_ro for r in (found, expected)))

    for stop, error in [(fail, ZeroDivisionError), (terminate, SystemExit)]:
        path = shared_path / stop.__name__

        def in_the_third_borrowed_batch(begun, stop=stop):
            if WORLD.rank == 0 and 13 in begun:
                stop()

        with held_back(ensemble, 1, 3, in_the_third_borrowed_batch), pytest.raises(error):
            run(problem, 2, ensemble=ensemble, checkpoint=path)
        check_resumes(path)

    def save_and_die(queue, checkpoint, save=SampleQueue.save):
        save(queue, checkpoint)
        if WORLD.bcast(len(queue._borrowed) >= 2):
            raise SystemExit

    def slowly(begun):
        time.sleep(0.05 * (len(begun) > SHARE or WORLD.rank))

    with pytest.MonkeyPatch.context() as patch, held_back(ensemble, 1, 3, slowly):
        patch.setattr(SampleQueue, "save", save_and_die)
        with pytest.raises(SystemExit):
            run(problem, 2, ensemble=ensemble, checkpoint=midway, checkpoint_seconds=0)
    check_resumes(midway)
