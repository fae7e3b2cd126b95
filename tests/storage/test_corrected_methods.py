"""Files from a method that has since been corrected open, and continuing them warns."""

import format_3_cases
import numpy as np
import pytest
from format_1_cases import SAMPLES, build, unpack

import sldg_fd as sl


@pytest.mark.parametrize(
    "case, message", [("polar", "false modes"), ("diagonal", "round-off"), ("halves", "round-off")]
)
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


@pytest.mark.filterwarnings("ignore::sldg_fd.AccuracyWarning")
@pytest.mark.parametrize("case", ["diagonal", "halves"])
def test_work_with_ties_merges_after_the_upgrade_that_the_error_names(case, tmp_path):
    unpack(case, tmp_path)
    stored, settings = sl.load_result(tmp_path / "result.h5"), build(case)
    new = sl.run_ensemble(samples=2, first_sample=SAMPLES, **settings)
    with pytest.raises(ValueError, match="Result 0 is of format 1.*extend=old"):
        sl.merge_results([stored, new])
    upgraded = sl.run_ensemble(samples=stored.samples, extend=stored, **settings)
    merged = sl.merge_results([upgraded, new])
    for name, mean in merged.mean.items():
        np.testing.assert_array_equal(upgraded.mean[name], stored.mean[name])
        expected = (SAMPLES * stored.mean[name] + 2 * new.mean[name]) / (SAMPLES + 2)
        np.testing.assert_allclose(mean, expected, rtol=1e-13)


def test_ties_do_not_hide_another_observable(tmp_path):
    unpack("halves", tmp_path)
    stored, settings = sl.load_result(tmp_path / "result.h5"), build("halves")
    settings["observables"]["below"] = sl.DensityIntegral(
        1.001 * settings["observables"]["below"].weight
    )
    with pytest.raises(ValueError, match="another definition of below"):
        sl.run_ensemble(samples=SAMPLES + 1, extend=stored, **settings)


@pytest.mark.parametrize(
    "case, message",
    [
        ("unresolved", "resonate"),
        ("mixture", "resonate"),
        ("fed", "source"),
        ("clipped", "clipped the draws"),
    ],
)
def test_work_of_format_3_goes_on_with_a_warning(case, message, tmp_path):
    format_3_cases.unpack(case, tmp_path)
    settings, stored = format_3_cases.build(case), sl.load_result(tmp_path / "result.h5")
    for earlier in ({"extend": stored}, {"checkpoint": tmp_path / "checkpoint.h5"}):
        with pytest.warns(sl.AccuracyWarning, match=f"format 3.*{message}"):
            found = sl.run_ensemble(samples=SAMPLES + 1, **earlier, **settings)
        assert found.samples == SAMPLES + 1
    assert sl.run_ensemble(samples=SAMPLES + 2, **earlier, **settings).samples == SAMPLES + 2
    new = sl.run_ensemble(samples=1, first_sample=SAMPLES, **settings)
    stepper = format_3_cases.STEPPERS[stored.scheme](settings["problem"], settings["dt"])
    for action in (
        lambda: sl.merge_results([stored, new]),
        lambda: stepper.restore(tmp_path / "stepper.h5"),
    ):
        with pytest.warns(sl.AccuracyWarning, match=message):
            action()


def test_work_that_read_a_function_otherwise_goes_on_with_a_warning(tmp_path):
    format_3_cases.unpack("tabulated", tmp_path)
    settings, stored = format_3_cases.build("tabulated"), sl.load_result(tmp_path / "result.h5")
    for earlier in ({"extend": stored}, {"checkpoint": tmp_path / "checkpoint.h5"}):
        with pytest.warns(sl.AccuracyWarning, match="calls exactly"):
            more = sl.run_ensemble(samples=SAMPLES + 1, **earlier, **settings)
        assert more.samples == SAMPLES + 1
    with pytest.warns(sl.AccuracyWarning, match="calls exactly"):
        sl.MidpointStepper(settings["problem"], 0.01).restore(tmp_path / "stepper.h5")
    with pytest.warns(sl.AccuracyWarning, match="calls exactly"):
        upgraded = sl.run_ensemble(samples=SAMPLES, extend=stored, **settings)
    new = sl.run_ensemble(samples=2, first_sample=SAMPLES, **settings)
    assert sl.merge_results([upgraded, new]).samples == SAMPLES + 2
    settings["problem"] = settings["problem"].replace(potential=lambda x: np.floor(x))
    with pytest.raises(ValueError, match="another .*potential"):
        sl.run_ensemble(samples=SAMPLES + 1, extend=stored, **settings)
