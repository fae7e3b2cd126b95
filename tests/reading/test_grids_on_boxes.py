"""On a box, values come axis by axis. They must be those that a search for each point gives."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, graded_box, phase

from sldg_fd.grids.to_arrays import values_on
from sldg_fd.mesh.geometry import bounding_box
from sldg_fd.mesh.locate import values_at
from sldg_fd.mesh.spaces import dg_space

MESHES = {
    "ring": lambda: box_mesh("interval", 16),
    "graded": lambda: graded_box(3, 4),
    "periodic cube": lambda: box_mesh("hexahedron", 3),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("family", ["DG", "CG"])
def test_inside_cells_on_facets_and_outside(name, family):
    mesh = MESHES[name]()
    space = dg_space(mesh, 2) if family == "DG" else fd.FunctionSpace(mesh, "CG", 2)
    # Far from resolved, so that a DG field jumps between cells.
    parts = [fd.Function(space).interpolate(f(3 * phase(mesh))) for f in (fd.cos, fd.sin)]
    shares = np.array([-0.1, 0, 0.11, 1 / 4, 1 / 3, 0.5, 0.9, 1, 1.2])
    axes = [a + (b - a) * shares[n:] for n, (a, b) in enumerate(zip(*bounding_box(mesh)))]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    expected = values_at(parts, points.reshape(-1, len(axes))) @ [1, 1j]
    found = values_on(parts, axes)
    assert found.shape == points.shape[:-1] and 0 < np.isnan(found).mean() < 0.8
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-11)
