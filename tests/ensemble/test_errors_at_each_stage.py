"""An error at any stage of a run leaves a checkpoint that resumes to the right result."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, line_problem

import sldg_fd as sl
from sldg_fd.cells.basis import CellBasis
from sldg_fd.cells.densities import Densities
from sldg_fd.ensemble.finished import FinishedSamples
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.noise import BrownianPath
from sldg_fd.observables import Meter
from sldg_fd.schemes import Integrator
from sldg_fd.schemes.midpoint import MidpointSolve
from sldg_fd.storage.checkpoint import Checkpoint

#: Each is made to fail after it has done its work, so that every side effect has happened.
STAGES = [
    (BatchRunner, "fresh"),
    (BatchRunner, "resume"),
    (BrownianPath, "normals"),
    (MidpointSolve, "move"),
    (Integrator, "advance"),
    (Meter, "__call__"),
    (CellBasis, "to_nodes"),
    (Densities, "__call__"),
    (FinishedSamples, "__add__"),
    (BatchRunner, "advance"),
    (Checkpoint, "write"),
]


def run(problem, **options):
    return sl.run_ensemble(
        problem, 0.01, 0.02, 3, 1, keep_samples=True, time_step_error=True, batch_size=2, **options
    )


def check_stage(problem, owner, name, path, calls):
    expected, original, failures = run(problem), getattr(owner, name), 0
    for call in calls:
        counter = itertools.count(1)

        def failing(*arguments, counter=counter, call=call, **options):
            value = original(*arguments, **options)
            if next(counter) == call and fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
                raise MemoryError
            return value

        options = {"checkpoint": f"{path}{call}", "checkpoint_seconds": 60 * (name != "write")}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, failing)
            try:
                run(problem, **options)
                break
            except MemoryError:
                failures += 1
        resumed = run(problem, **options)
        assert_same_result(resumed, expected)
        for member in ("sample_values", "time_step_error"):
            found, wanted = (getattr(r, member)["energy"] for r in (resumed, expected))
            np.testing.assert_allclose(found, wanted, atol=1e-11)
    assert failures > 1


@pytest.mark.parametrize("owner, name", STAGES, ids=[f"{o.__name__}.{n}" for o, n in STAGES])
def test_an_error_at_every_call_of_a_stage(owner, name, tmp_path):
    check_stage(line_problem(), owner, name, tmp_path / "run", range(1, 100))


@pytest.mark.parallel(2)
def test_an_error_on_one_rank_of_a_mesh(shared_path):
    problem = line_problem()
    check_stage(problem, BatchRunner, "advance", shared_path / "a", range(1, 100))
    check_stage(problem, Densities, "__call__", shared_path / "b", range(1, 100))
