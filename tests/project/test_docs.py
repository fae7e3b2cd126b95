"""Every example in the manual and in the docstrings runs, and the API misses no public name."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, run_python

import sldg_fd as sl

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
API = (DOCS / "api.rst").read_text()
PUBLIC = {name: getattr(sl, name) for name in sl.__all__ if callable(getattr(sl, name))}
PUBLIC |= {f"plot.{n}": getattr(sl.plot, n) for n in sl.plot.__all__ if n != "axes_on_root"}


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.stem != "tutorial"], ids=lambda page: page.name
)
def test_examples_run_and_conserve_charge(page):
    names = {}
    for example in examples(page):
        exec(example, names)
    problem = names["problem"]
    assert sl.check_charge(problem, 1e-3, 3, seed=1, scheme="auto")
    results = [value for value in names.values() if isinstance(value, sl.EnsembleResult)]
    for result in results * (page.stem != "open-systems"):
        assert result.mean["charge"] == pytest.approx(result.mean["charge"][0], rel=1e-11)


def tutorial_step(number):
    exec(examples(DOCS / "tutorial.md")[number - 1], names := {})
    assert plt.imread(f"tutorial_{number}.png").std() > 0.05
    return names


@pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")
def test_the_tutorials_path_and_ensemble():
    assert tutorial_step(1)["stepper"].measure("charge") == pytest.approx(1, abs=1e-9)
    result = tutorial_step(2)["result"]
    for name, exact in (("position", 2 * np.cos(6)), ("hamiltonian", 2.5 + 0.045 * 6)):
        assert abs(result.mean[name][-1] - exact) < 3 * result.stderr[name][-1]


def test_the_tutorials_check():
    names = tutorial_step(3)
    assert names["careless"].resolution.exceeded and not names["careful"].resolution.exceeded
    assert names["best"].error < 1e-3


def test_the_tutorials_condensate_on_two_ranks(tmp_path):
    (script := tmp_path / "step.py").write_text(examples(DOCS / "tutorial.md")[3])
    assert "Warning" not in run_python(script, ranks=2, cwd=tmp_path).stderr
    result = sl.load_result("condensate.h5")
    assert abs(result.mean["position"][-1] - 1) < 3 * result.stderr["position"][-1] < 0.1


def test_the_api_names_everything_public():
    listed = re.findall(r"^\.\. auto\w+:: (?:sldg_fd\.)?([\w.]+)", API, re.MULTILINE)
    listed = [name for name in listed if not name.startswith(("terms.", "flows.", "schemes."))]
    assert sorted(listed) == sorted([*PUBLIC, "forms"])


@pytest.mark.parametrize("name", [n for n, each in PUBLIC.items() if inspect.isfunction(each)])
def test_a_function_has_its_result_and_an_example(name):
    assert all(heading in PUBLIC[name].__doc__ for heading in ("Returns:", "Example:"))


@pytest.mark.parametrize("name", [n for n, each in PUBLIC.items() if "Args:" in each.__doc__])
def test_every_argument_is_described(name):
    heads = re.findall(r"^ +([\w, ]+):", PUBLIC[name].__doc__, re.MULTILINE)
    named = [
        p for p in inspect.signature(PUBLIC[name]).parameters.values() if p.kind != p.VAR_KEYWORD
    ]
    unused = {"solver_parameters", "options_prefix"} if name == "Tensor" else set()
    assert {p.name for p in named} - set(re.findall(r"\w+", " ".join(heads))) == unused


@pytest.mark.filterwarnings("ignore::sldg_fd.errors.AccuracyWarning")
def test_the_examples_in_docstrings_run():
    def run(text, names):
        for example in doctest.DocTestParser().get_examples(text):
            exec(example.source, names)
        plt.close("all")

    run(API, start := {})
    methods = sl.Problem.replace, sl.State.measure
    texts = [each.__doc__ for each in (*PUBLIC.values(), *methods) if ">>>" in each.__doc__]
    for text in texts:
        run(text, dict(start))
    assert len(texts) > 50


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_shows_every_demo():
    gallery = (DOCS / "gallery.md").read_text()
    for demo in (ROOT / "demos").glob("*.py"):
        assert f"figures/{demo.stem}.png" in gallery and f"../demos/{demo.name}" in gallery


def test_a_problem_and_a_result_show_only_what_the_manual_describes():
    problem = sl.Problem(sl.box((0, 1), cells=4), 2, 1.0)
    for thing in (problem, sl.run_ensemble(problem, 0.01, 0.01, 1)):
        kind = type(thing)
        members = re.search(rf"autoclass:: {kind.__name__}\b.*\n +:members: (.*)", API)[1]
        described = set(re.findall(r"\w+", f"{members} {kind.__doc__}"))
        assert {name for name in dir(thing) if not name.startswith("_")} <= described
