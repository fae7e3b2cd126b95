"""Result files, VTK output, and files of format 1."""

import shutil
from xml.etree import ElementTree

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    ROOT,
    advance,
    assert_same_result,
    box_mesh,
    distance,
    fields,
    generic_problem,
    line_problem,
)

import sldg_fd as sl

FORMAT_1 = ROOT / "tests" / "format_1"
STORED_RUN = {
    "dt": 0.01,
    "t_end": 0.06,
    "samples": 5,
    "seed": 11,
    "record_every": 2,
    "field_times": [0.02],
    "keep_samples": True,
    "time_step_error": True,
    "observables": "momentum",
}


@pytest.mark.parametrize("cell", CELLS)
def test_round_trip_with_periodic_coordinates(cell, tmp_path):
    problem = generic_problem(box_mesh(cell, 3), 1 if DIMENSIONS[cell] == 3 else 2)
    result, path = sl.run_ensemble(problem, **STORED_RUN), tmp_path / "result.h5"
    result.save(path)
    loaded = sl.load_result(path)
    assert_same_result(loaded, result, 1e-12)
    assert fd.assemble(1 * fd.dx(loaded.mesh)) == pytest.approx((2 * np.pi) ** DIMENSIONS[cell])
    assert loaded.seed == 11 and str(loaded) == str(result)
    np.testing.assert_array_equal(
        loaded.sample_values["momentum"], result.sample_values["momentum"]
    )
    here = sl.load_result(path, mesh=problem.mesh)
    for a, b in zip(
        [*here.mean_field, here.mean_density], [*result.mean_field, result.mean_density]
    ):
        np.testing.assert_array_equal(a.dat.data_ro, b.dat.data_ro)
    more = STORED_RUN | {"samples": 7}
    assert_same_result(
        sl.run_ensemble(problem, extend=loaded, **more), sl.run_ensemble(problem, **more)
    )
    loaded.save(path)
    assert_same_result(sl.load_result(path), result, 1e-12)


def test_plain_h5py_reads_a_result(tmp_path):
    result = sl.run_ensemble(line_problem(), **STORED_RUN)
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        group = file["sldg_fd"]
        assert (group.attrs["format_version"], group.attrs["seed"]) == (4, 11)
        assert group["parameters"].attrs["dt"] == 0.01
        assert group["versions"].attrs["sldg_fd"] == sl.__version__
        np.testing.assert_array_equal(group["times"], result.times)
        np.testing.assert_array_equal(group["observables/energy/stderr"], result.stderr["energy"])
    assert [path.name for path in tmp_path.iterdir()] == ["result.h5"]


def test_files_of_format_1_still_work(tmp_path):
    problem = line_problem(cells=4)
    fresh, stored = sl.run_ensemble(problem, **STORED_RUN), sl.load_result(FORMAT_1 / "result.h5")
    assert_same_result(stored, fresh)
    assert_same_result(sl.run_ensemble(problem, extend=stored, **STORED_RUN), fresh)

    checkpoint = shutil.copy(FORMAT_1 / "checkpoint.h5", tmp_path)
    with h5py.File(checkpoint) as file:
        assert file["sldg_fd"].attrs["samples"] > 0 and file["sldg_fd/cohorts/0"].attrs["tick"] > 0
    assert_same_result(sl.run_ensemble(problem, checkpoint=checkpoint, **STORED_RUN), fresh)

    stepper = sl.MidpointStepper(problem, 0.01)
    stepper.restore(FORMAT_1 / "stepper.h5")
    expected = advance(sl.MidpointStepper(problem, 0.01, seed=11, sample=2), 5)
    assert distance(fields(advance(stepper, 2)), fields(expected)) < 1e-12


def test_damaged_newer_and_foreign_files_are_explained(tmp_path):
    path, whole = tmp_path / "result.h5", (FORMAT_1 / "result.h5").read_bytes()
    with pytest.raises(FileNotFoundError, match="no result file"):
        sl.load_result(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(sl.StorageError, match="truncated"):
        sl.load_result(path)
    value = sl.load_result(FORMAT_1 / "result.h5").mean_density.dat.data_ro[3]
    path.write_bytes(whole.replace(value.tobytes(), (2 * value).tobytes()))
    with pytest.raises(sl.StorageError, match="damaged"):
        sl.load_result(path)
    path.write_bytes(whole)
    with h5py.File(path, "a") as file:
        file["sldg_fd"].attrs["format_version"] = 99
    with pytest.raises(sl.StorageError, match="upgrade"):
        sl.load_result(path)
    with pytest.raises(sl.StorageError, match="checkpoint file, not a result"):
        sl.load_result(FORMAT_1 / "checkpoint.h5")


def test_vtk_output_holds_the_fields(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    result = sl.run_ensemble(generic_problem(box_mesh("triangle", 3)), **STORED_RUN)
    result.write_vtk(tmp_path / "new" / "fields.pvd")
    sets = ElementTree.parse(tmp_path / "new" / "fields.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in sets] == pytest.approx([0.02, 0.06])
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "new" / sets[-1].get("file")))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
    density = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("mean_density"))
    centre = points[:15].mean(axis=0)  # the first cell, of degree 4
    inside = centre + (1 - 1e-9) * (points[:15] - centre)
    expected = fd.PointEvaluator(result.mesh, inside[:, :2], tolerance=1e-13)
    np.testing.assert_allclose(density[:15], expected.evaluate(result.mean_density), atol=1e-6)
