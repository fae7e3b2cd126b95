"""Firedrake, PETSc, VTK and MPI get what they need, and their failures are named."""

import threading

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import box_mesh, line_problem, values
from pyadjoint import (
    Tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
)
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import sldg_fd as sl
from sldg_fd.support import private_api


def test_nothing_runs_untaped_while_the_adjoint_annotates():
    stepper = sl.MidpointStepper(problem := line_problem(), 0.01, 1)
    set_working_tape(Tape())
    continue_annotation()
    try:
        for call in (
            stepper.advance,
            lambda: sl.TensorStepper(problem, 0.01),
            lambda: sl.run_ensemble(problem, 0.01, 0.02, 2),
            lambda: sl.estimate_error(problem, 0.01, 0.02),
            lambda: sl.ground_state(problem),
            lambda: sl.eigenstates(problem, 2),
        ):
            with pytest.raises(ValueError, match="adjoint"):
                call()
    finally:
        pause_annotation()
        get_working_tape().clear_tape()
    stepper.advance()
    assert stepper.step == 1


class Identity:
    def apply(self, pc, x, y):
        x.copy(y)


@pytest.mark.parallel([1, 2])
def test_python_preconditioners():
    problem = line_problem()

    def step(**options):
        stepper = sl.MidpointStepper(problem, 1e-4, 1, solver_parameters=options or None)
        stepper.advance()
        return values(stepper)

    python = {"ksp_type": "gmres", "pc_type": "python"}
    own = step(**python, pc_python_type=f"{__name__}.Identity")
    np.testing.assert_allclose(own, step(), atol=1e-12)
    for name in ("firedrake.ASMStarPC", "firedrake.AssembledPC", "firedrake.PatchPC", "no.Such"):
        with pytest.raises(ValueError, match=name):
            step(**python, pc_python_type=name)
    with pytest.raises(ValueError, match="MassInvPC"):
        step(pc_type="bjacobi", sub_pc_type="python", sub_pc_python_type="firedrake.MassInvPC")


def room(**terms):
    mesh = sl.box((-4, 4), (-4, 4), cells=12, periodic=False)
    return sl.Problem(mesh, 3, lambda x, y: np.exp(-x * x - y * y), boundary="dirichlet", **terms)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "call",
    [
        lambda state: sl.MidpointStepper(room(long_range=sl.Poisson(1.0)), 0.01).advance(),
        lambda state: sl.MidpointStepper(
            room(rotation=0.5), 0.01, options_prefix="limited_"
        ).advance(),
        lambda state: sl.eigenstates(room(), 2),
        lambda state: sl.excitations(state, 2),
    ],
    ids=["Poisson", "step", "eigenstates", "excitations"],
)
def test_factors_that_run_out_of_memory(call):
    state, options = sl.ground_state(room()), PETSc.Options()
    names = [f"{prefix}mat_mumps_icntl_23" for prefix in ("", "st_", "limited_")]
    for name in names:
        options[name] = 1  # megabyte
    try:
        with pytest.raises(MemoryError, match="do not fit"):
            call(state)
    finally:
        for name in names:
            options.delValue(name)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_line_in_vtk_has_its_length_and_its_values(degree, tmp_path):
    problem = sl.Problem(sl.box((0, 1), cells=3, periodic=False), degree, lambda x: x, dispersion=0)
    sl.run_ensemble(problem, 1e-3, 1e-3, 1).write_vtk(tmp_path / "line.pvd")
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    assert vtk_to_numpy(grid.GetCellData().GetArray("Length")).sum() == pytest.approx(1)
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    np.testing.assert_allclose(
        vtk_to_numpy(grid.GetPointData().GetArray("mean_density")), x**2, atol=1e-12
    )


@pytest.mark.parallel([1, 2])
def test_only_a_compiled_kernel_runs_off_the_main_thread(monkeypatch):
    def energy():
        problem = sl.Problem(box_mesh("quadrilateral", 4), 2, lambda x, y: np.sin(x))
        return sl.MidpointStepper(problem, 0.01).measure("energy")

    expected, called, started = energy(), set(), []
    monkeypatch.setattr(private_api, "_LARGE_CELL", 0)

    def watch(frame, event, argument):
        started.append(True)
        called.add(frame.f_globals["__name__"].partition(".")[0])

    threading.setprofile(watch)
    try:
        assert energy() == pytest.approx(expected, rel=1e-13)
        sl.run_ensemble(line_problem(), 0.01, 0.02, 2, 1, progress=True)
    finally:
        threading.setprofile(None)
    assert started and called <= {"threading", "concurrent", "_weakrefset"}
    assert threading.active_count() == 1 or "tqdm" not in str(threading.enumerate())


@pytest.mark.parametrize("scheme", [None, "auto", "tensor"])
def test_a_term_that_no_scheme_takes_names_the_obstacle(scheme):
    bath = sl.Bath(0.5, 1, -1, cutoff=5)
    for problem, cause in [
        (line_problem(vector_potential=0.8, bath=bath), "vector potential"),
        (line_problem(dispersion=lambda x: 2 + np.cos(x), bath=bath), "dispersion varies"),
        (sl.Problem(box_mesh("triangle", 3), 1, 1.0, dispersion_noise=0.1), "triangle"),
    ]:
        with pytest.raises(ValueError, match=f"No scheme can take this problem.*{cause}"):
            sl.run_ensemble(problem, 0.1, 0.2, 2, scheme=scheme)


@pytest.mark.parametrize("memory", [1e300, 1e-300])
def test_a_memory_of_absurd_length(memory):
    """The noise vanishes, or becomes white."""
    noise = sl.ModalNoise([1.0])

    def turn(given):
        problem = sl.Problem(box_mesh("interval", 16), 2, 1.0, noise=given)
        wanted = {"u": sl.PointValues(1.0)}
        return sl.run_ensemble(problem, 0.01, 0.1, 2, 1, scheme="auto", observables=wanted).mean[
            "u"
        ]

    expected = turn(noise if memory < 1 else None)
    np.testing.assert_allclose(turn(sl.Coloured(noise, memory)), expected, atol=1e-12)


@pytest.mark.parametrize(
    "name, call",
    [
        ("initial", lambda: line_problem(initial=lambda x: 1e300 + x)),
        ("source", lambda: line_problem(source=1e300j)),
        ("vector_potential", lambda: line_problem(vector_potential=1e300)),
        ("rotation", lambda: room(rotation=1e300)),
        ("screening", lambda: sl.Poisson(1, 1e300)),
        ("box", lambda: sl.box((0, 1e-300))),
        ("box", lambda: sl.FourierNoise(1e-300, amplitude=np.exp, modes=2)),
        ("correlation_length", lambda: sl.CorrelatedNoise(room().mesh, correlation_length=1e-300)),
        ("charge", lambda: sl.ground_state(room(), 1e-300)),
        ("cap", lambda: sl.Splitting(cap=1e-300)),
    ],
)
def test_an_absurd_number_is_named(name, call):
    with pytest.raises(ValueError, match=f"{name} has the size"):
        call()
