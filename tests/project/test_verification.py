"""Quick versions of the experiments in docs/verification.md."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from tools.verification.experiments import EXPERIMENTS


def run(name):
    text, results = EXPERIMENTS[name](Figure(), quick=True)
    assert text.count("|") > 6 and "nan" not in text
    return results


def test_order_in_time():
    noisy, quiet = run("time")
    assert noisy.order == pytest.approx(1, abs=0.2)
    assert quiet.order == pytest.approx(2, abs=0.2)


def test_the_splitting_and_the_tensor_scheme_have_order_two():
    assert [study.order for study in run("second_order").values()] == pytest.approx(
        [2, 2], abs=0.25
    )


def test_order_in_space():
    assert [study.order for study in run("space").values()] == pytest.approx([2, 3, 4], abs=0.25)


def test_the_error_in_space_does_not_grow_as_dt_shrinks():
    errors = run("small_steps")[1]
    assert errors[-1] < 1.5 * errors[0]  # the bound's term would give 4


def test_error_against_cost():
    study = run("cost")[1]
    assert study.order_interval[0] > study.predicted_order == 4 / 7  # the theorem is a bound


def test_rough_noise_lowers_the_orders():
    found = run("rough_noise")
    for rough, smooth in zip(found[1], found[5]):
        assert rough.order < smooth.order - 0.3


def test_the_lemmas():
    studies = run("lemmas")
    for p, study in studies.items():
        assert list(study.exponents.values()) == pytest.approx([p, p], rel=0.15)
        assert np.ptp(study.moments["H1"]) < 3 * study.moments_stderr["H1"].max()
    # To leading order E|Δu|² is the total variance times dt times the charge.
    study = studies[1]
    expected = 0.5 * study.dts * study.moments["L2"]
    assert (np.abs(study.increments["L2"] - expected) < 4 * study.increments_stderr["L2"]).all()


def test_structure_over_a_long_run():
    assert all(run("long_run"))


def test_examples_of_other_tools():
    found = run("examples")
    assert found["groundstate_workedexamples"] < 1e-10 and found["a saturable medium"] < 2e-5
    assert found["the Lugiato–Lefever equation"] < 1e-4


def test_the_order_with_a_source():
    assert [study.order for study in run("wider_orders").values()] == pytest.approx([2], abs=0.25)
