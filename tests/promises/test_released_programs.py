"""A program written against a release keeps working, and gives the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
import users_script
import users_script_02da24a
import users_script_b0ce425

SCRIPTS = {
    "2bbdd32": users_script,
    "02da24a": users_script_02da24a,
    "b0ce425": users_script_b0ce425,
}

_NO_FLOOR = "sldg_fd.noise.brownian.LEAST_BOUND", 0.0
_NO_CAP = "sldg_fd.schemes.Splitting.cap_limit", np.inf
#: Sections that a correction in docs/changelog.md touches. With it undone, they keep their numbers.
WITHOUT_A_CORRECTION = {
    ("2bbdd32", "estimates"): _NO_FLOOR,
    ("2bbdd32", "errors"): _NO_FLOOR,
    ("02da24a", "terms"): _NO_CAP,
    ("02da24a", "stationary_states"): _NO_CAP,
}
#: Here it cannot be undone, and the numbers move by less than the error of the step.
CORRECTED = {("b0ce425", "nonlinear_and_pumped_splittings")}


@pytest.mark.parametrize(
    "release, section",
    [(release, section) for release, script in SCRIPTS.items() for section in script.SECTIONS],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_users_script_gives_the_recorded_numbers(release, section, monkeypatch):
    key, tolerance = (release, section.__name__), 1e-9
    if key in WITHOUT_A_CORRECTION:
        monkeypatch.setattr(*WITHOUT_A_CORRECTION[key])
    elif key in CORRECTED:
        tolerance = 1e-3
    recorded = json.loads(Path(SCRIPTS[release].__file__).with_suffix(".json").read_text())
    prefix = f"{section.__name__}: "
    found = {prefix + name: value for name, value in users_script.outcomes(section).items()}
    assert list(found) == [name for name in recorded if name.startswith(prefix)]
    for name, value in found.items():
        if np.array(value).dtype.kind == "U":
            assert value == recorded[name], name
        else:
            np.testing.assert_allclose(value, recorded[name], tolerance, 1e-11, err_msg=name)
