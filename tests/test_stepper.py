"""One path, step by step."""

import pytest
from helpers import (
    advance,
    distance,
    fields,
    line_problem,
)

import sldg_fd as sl


def test_a_stepper_is_saved_and_restored(tmp_path):
    problem, path = line_problem(), tmp_path / "path.h5"
    original = advance(sl.MidpointStepper(problem, 0.01, sample=4), 3)
    original.save(path)
    restored = sl.MidpointStepper(problem, 0.01)
    restored.restore(path)
    assert (restored.seed, restored.sample, restored.t) == (original.seed, 4, original.t)
    assert distance(fields(advance(restored, 4)), fields(advance(original, 4))) < 1e-13
    with pytest.raises(sl.StorageError, match="dt"):
        sl.MidpointStepper(problem, 0.02).restore(path)
    with pytest.raises(sl.StorageError, match="potential"):
        sl.MidpointStepper(line_problem(potential=1.0), 0.01).restore(path)
