"""A result of one sample is stored as its wave alone."""

import numpy as np
import pytest
from helpers import assert_same_result, box_mesh, generic_problem

import sldg_fd as sl


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_its_file_is_small_and_gives_all_its_fields_back(cell, shared_path):
    problem, path = generic_problem(box_mesh(cell, 24)), shared_path / "one.h5"
    options = {"field_times": 10, "scheme": "auto"}
    result = sl.run_ensemble(problem, 0.01, 0.09, 1, 3, **options)
    result.save(path)
    assert path.stat().st_size < 1.5 * 10 * 16 * problem.unknowns
    loaded = sl.load_result(path, mesh=problem.mesh)
    for t in result.field_times:
        ours, theirs = (each.fields_at(t).mean_density.dat.data for each in (loaded, result))
        np.testing.assert_allclose(ours, theirs, atol=1e-14)
    more = sl.run_ensemble(problem, 0.01, 0.09, 3, extend=loaded, **options)
    assert_same_result(more, sl.run_ensemble(problem, 0.01, 0.09, 3, 3, **options))


def test_so_is_that_of_a_system(tmp_path):
    mesh = box_mesh("interval", 16)
    pair = {"u": generic_problem(mesh), "v": generic_problem(mesh, nonlinearity=3)}
    result = sl.run_ensemble(sl.System(pair, coupling=[[0, 1], [1, 0]]), 0.01, 0.05, 1, 3)
    result.save(tmp_path / "pair.h5")
    loaded = sl.load_result(tmp_path / "pair.h5", mesh=mesh)
    for ours, theirs in [(loaded, result), (loaded.component("v"), result.component("v"))]:
        np.testing.assert_allclose(ours.mean_density.dat.data, theirs.mean_density.dat.data)
