"""Members that differ in speed or in their numbering of the mesh change no result."""

import time

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, field_moments, generic_problem

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner

WORLD = fd.COMM_WORLD


def run(problem, members, **options):
    kept = {"keep_samples": True, "keep_states": True, "time_step_error": True}
    return sl.run_ensemble(
        problem, 0.01, 0.02, 9 * members, 9, batch_size=2, field_times=[0.01], **kept | options
    )


def all_numbers(result):
    groups = result.mean, result.stderr, result.sample_values, result.time_step_error
    states = [part.dat.data_ro for s in range(result.samples) for part in result.state(s)]
    return [*(dict(group) for group in groups), field_moments(result), states]


@pytest.mark.parallel([2, 3, 4])
def test_a_slow_member_changes_no_digit(monkeypatch):
    ensemble, advance = fd.Ensemble(WORLD, 2 if WORLD.size == 4 else 1), BatchRunner.advance
    mesh = fd.PeriodicIntervalMesh(16, 2 * np.pi, comm=ensemble.comm)
    problem, members = generic_problem(mesh, 2), ensemble.ensemble_comm.size
    expected = run(problem, members, ensemble=ensemble)
    if ensemble.ensemble_comm.rank == 0:
        monkeypatch.setattr(BatchRunner, "advance", lambda *a: time.sleep(0.01) or advance(*a))
    found = run(problem, members, ensemble=ensemble)
    np.testing.assert_equal(all_numbers(found), all_numbers(expected))


@pytest.mark.parallel(2)
def test_members_may_number_their_meshes_differently():
    ensemble = fd.Ensemble(WORLD, 1)
    mesh = fd.UnitSquareMesh(4, 4, comm=ensemble.comm, reorder=bool(WORLD.rank))
    problem = generic_problem(mesh, boundary="dirichlet")
    ours, theirs = WORLD.allgather(sl.mesh.node_order.node_keys(problem.space))
    assert not np.array_equal(ours, theirs)
    assert_same_result(run(problem, 2, ensemble=ensemble), run(problem, 2))
