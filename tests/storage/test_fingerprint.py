"""Stored work is known for its own problem's, and for no other's."""

import firedrake as fd
import pytest
from helpers import (
    line_problem,
)

import sldg_fd as sl


def test_another_drive_is_another_problem(tmp_path):
    def run(start):
        t = fd.Constant(0.0)
        problem = line_problem(potential=fd.conditional(t > start, 1.0, 0.0), time=t)
        sl.run_ensemble(problem, 0.01, 0.1, 2, 1, checkpoint=tmp_path / "run.h5")

    run(0.05)
    run(0.05)
    with pytest.raises(sl.StorageError, match="potential"):
        run(0.07)
