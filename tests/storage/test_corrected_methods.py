"""Files of format 1 from a method that has since been corrected open, and continuing them warns."""

import numpy as np
import pytest
from promises.format_1_cases import SAMPLES, build, unpack

import sldg_fd as sl


@pytest.mark.parametrize("case, message", [("polar", "false modes"), ("diagonal", "round-off")])
def test_continuing_warns_once(case, message, tmp_path):
    unpack(case, tmp_path)
    settings, stored = build(case), sl.load_result(tmp_path / "result.h5")
    assert stored.samples == SAMPLES and np.ptp(stored.mean["charge"]) < 1e-12
    for earlier in ({"extend": stored}, {"checkpoint": tmp_path / "checkpoint.h5"}):
        with pytest.warns(sl.AccuracyWarning, match=message):
            assert (
                sl.run_ensemble(samples=SAMPLES + 1, **earlier, **settings).samples == SAMPLES + 1
            )
    assert sl.run_ensemble(samples=SAMPLES + 2, **earlier, **settings).samples == SAMPLES + 2
    with pytest.warns(sl.AccuracyWarning, match=message):
        sl.MidpointStepper(settings["problem"], 0.01).restore(tmp_path / "stepper.h5")


def test_merging_with_new_work_warns(tmp_path):
    unpack("polar", tmp_path)
    stored = sl.load_result(tmp_path / "result.h5")
    new = sl.run_ensemble(samples=2, first_sample=SAMPLES, **build("polar"))
    with pytest.warns(sl.AccuracyWarning, match="false modes"):
        assert sl.merge_results([stored, new]).samples == SAMPLES + 2
