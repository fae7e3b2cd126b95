"""Every example in the docs runs, and the API page misses no public name."""

import inspect
import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import sldg_fd as sl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run_and_conserve_charge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(example, names)
    plt.close("all")
    problem = names["problem"]
    assert sl.check_charge(problem, 1e-3, 3, seed=1)
    for result in (value for value in names.values() if isinstance(value, sl.EnsembleResult)):
        assert result.mean["charge"] == pytest.approx(result.mean["charge"][0], rel=1e-11)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sl.__all__ if name not in text] == []
    steppers = sl.MidpointStepper, sl.SplittingStepper, sl.TensorStepper
    for function in (sl.Problem, *steppers, sl.run_ensemble, sl.multilevel_mean):
        assert [name for name in inspect.signature(function).parameters if name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
