"""The pictures show the right numbers in the right places."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import box_mesh, line_problem, phase

import sldg_fd as sl
from sldg_fd.mesh.spaces import dg_space


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_an_observable_in_its_band(ax):
    result = sl.run_ensemble(line_problem(), 0.01, 0.1, 8, seed=1)
    assert sl.plot.observable(result, "energy", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.mean["energy"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == result.confidence_interval("energy")[1].max()
    with pytest.raises(ValueError, match="field_times"):
        sl.plot.space_time(result)


def test_space_time(ax):
    mesh = box_mesh("interval", 8)
    frames = [fd.Function(dg_space(mesh, 2)).interpolate(phase(mesh, (t,))) for t in (1, 2, 3)]
    picture = sl.plot.space_time(frames, [1, 2, 3], ax=ax).collections[0]
    x = (np.arange(32) + 0.5) * 2 * np.pi / 32
    np.testing.assert_allclose(picture.get_array(), np.outer([1, 2, 3], x))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_2d_density_covers_the_periodic_box(cell, ax):
    mesh = box_mesh(cell, 4)
    field = fd.Function(dg_space(mesh, 2)).interpolate(phase(mesh, (1, 3)))
    picture = sl.plot.density(field, ax=ax).collections[0]
    corners = np.array([path.vertices[:3] for path in picture.get_paths()])
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert area == pytest.approx((2 * np.pi) ** 2)
    assert picture.get_array().max() == pytest.approx(8 * np.pi)


def test_complex_profiles_and_survival(ax):
    wanted = {"u": sl.PointValues([2.0, 1.0, 3.0])}
    result = sl.run_ensemble(
        line_problem(), 0.01, 0.1, 8, seed=1, observables=wanted, stop_when={"peak": 7.6}
    )
    sl.plot.profile(result, "u", [2, 1, 3], time=0.05, ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.mean["u"][5, [1, 0, 2]].imag)
    sl.plot.survival(result, ax=ax)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), result.survival)
    sl.plot.observable(result, "u", ax=ax)
    assert [line.get_label() for line in ax.lines[3:6]] == ["Re u[0]", "Im u[0]", "Re u[1]"]
    with pytest.raises(ValueError, match="vector observable"):
        sl.plot.profile(result, "energy")
    with pytest.raises(ValueError, match="Nothing was recorded"):
        sl.plot.profile(result, "u", time=0.055)
