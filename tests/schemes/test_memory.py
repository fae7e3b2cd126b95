"""The memory estimate, and the batch size that follows from it."""

import pytest
from helpers import (
    box_mesh,
    generic_problem,
)

import sldg_fd as sl
from sldg_fd.discrete import is_discretised
from sldg_fd.schemes import Midpoint, SchemeOptions
from sldg_fd.schemes.memory import estimate_bytes, plan_batch

SCHEME = Midpoint(SchemeOptions())


def test_a_job_that_cannot_fit_is_refused_before_assembly():
    problem = generic_problem(box_mesh("quadrilateral", 32))
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GiB"):
        sl.run_ensemble(problem, 0.01, 1.0, 8, memory_budget=1e6)
    assert not is_discretised(problem)


def test_the_batch_shrinks_to_fit_the_budget():
    problem = generic_problem(box_mesh("quadrilateral", 32))
    _, kept, sample = estimate_bytes(SCHEME, problem)
    sizes = [
        plan_batch(SCHEME, [problem], 64, memory_budget=kept + n * sample) for n in (100, 5, 1)
    ]
    assert sizes == [8, 4, 1]
