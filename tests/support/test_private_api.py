"""A Firedrake that lacks one of the private calls gets one clear message."""

import sys
from types import SimpleNamespace

import pytest
from helpers import line_problem

import sldg_fd as sl
from sldg_fd.support import private_api

MESSAGE = r"sldg_fd needs .*{}.*tested with Firedrake 2026\.10"


def test_a_missing_function(monkeypatch):
    problem = line_problem()
    monkeypatch.delattr(sys.modules["pyop2.compilation"], "load")
    with pytest.raises(ImportError, match=MESSAGE.format("pyop2.compilation.load")):
        sl.MidpointStepper(problem, 0.01)


@pytest.mark.parametrize(
    "function, name",
    [
        (private_api.has_overlap, "interior_facets"),
        (private_api.wall_facets, "exterior_facets"),
        (private_api.reference_nodes, "dual_basis"),
    ],
)
def test_a_missing_attribute(function, name):
    with pytest.raises(ImportError, match=MESSAGE.format(name)):
        function(SimpleNamespace())
