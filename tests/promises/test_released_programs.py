"""A program written against a release keeps working, and gives the same numbers."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import users_script
import users_script_02da24a
import users_script_b0ce425

import sldg_fd as sl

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

HOMES = {
    "ensemble.files": ["load_result"],
    "ensemble.merge": ["merge_results"],
    "ensemble.result": ["EnsembleResult", "FieldStatistics"],
    "ensemble.run": ["run_ensemble"],
    "errors": [
        "AccuracyWarning",
        "ConvergenceError",
        "NoGroundState",
        "ResolutionWarning",
        "StorageError",
    ],
    "mesh.absorbing": ["absorbing_layer"],
    "noise.brownian": ["normals"],
    "noise.correlated": ["CorrelatedNoise"],
    "noise.fourier": ["FourierNoise"],
    "noise.levy_areas": ["areas"],
    "noise.modal": ["ModalNoise"],
    "noise.white": ["WhiteNoise"],
    "observables.integrals": ["DensityIntegral", "Overlap", "Spectrum"],
    "observables.points": ["Coherence", "PointValues"],
    "problem": ["Problem"],
    "resolution.figures": ["Resolution"],
    "states.eigen": ["eigenstates"],
    "states.ground": ["ground_state"],
    "states.state": ["State"],
    "stepper": ["MidpointStepper", "SplittingStepper"],
    "studies.convergence": [
        "cost_convergence",
        "spatial_convergence",
        "split_cost",
        "temporal_convergence",
    ],
    "studies.multilevel": ["MultilevelResult", "multilevel_mean"],
    "studies.regularity": ["RegularityResult", "regularity_study"],
    "studies.report": ["ConvergenceResult"],
    "studies.structure": [
        "StructureCheck",
        "check_charge",
        "check_local_balance",
        "check_symplectic",
    ],
    "version": ["__version__"],
}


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


@pytest.mark.parametrize("home", HOMES)
def test_public_names_stay_in_their_modules(home):
    for module in {home, home.partition(".")[0]} - {"mesh"}:  # which exports nothing
        for name in HOMES[home]:
            assert getattr(importlib.import_module(f"sldg_fd.{module}"), name) is getattr(sl, name)
            assert name in sl.__all__


def test_names_that_only_a_submodule_exports():
    from sldg_fd.noise import Noise
    from sldg_fd.noise.base import Noise as Base
    from sldg_fd.studies import Level
    from sldg_fd.studies.multilevel import Level as Same

    assert Level is Same and Noise is Base and issubclass(sl.ModalNoise, Noise)
