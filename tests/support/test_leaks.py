"""What a script may call in a loop keeps nothing, also where PETSc defers its freeing."""

import ctypes
import gc

import firedrake as fd
import pytest
from helpers import box_mesh, generic_problem

import sldg_fd as sl


class Heap(ctypes.Structure):
    """glibc's mallinfo2. Resident memory would hide a leak in what earlier tests have freed."""

    _fields_ = [("counts", ctypes.c_size_t * 10)]


def bytes_in_use():
    gc.collect()
    (read := ctypes.CDLL(None).mallinfo2).restype = Heap
    counts = read().counts
    return counts[4] + counts[7]  # mapped, and in the arenas


def bytes_kept_per_call(action, calls=6):
    sizes = []
    for _ in range(3):
        for _ in range(calls):
            action()
        sizes.append(bytes_in_use())
    # The lesser, since a table that is resized once is no leak.
    return min(sizes[1] - sizes[0], sizes[2] - sizes[1]) / calls


@pytest.mark.parallel([1, 2])
def test_calls_in_a_loop(shared_path):
    mesh, t = box_mesh("quadrilateral", 24), fd.Constant(0.0)
    problem, x = generic_problem(mesh, 2), fd.SpatialCoordinate(mesh)[0]
    stepper = sl.MidpointStepper(problem, 1e-3, 1)
    driven = sl.MidpointStepper(sl.Problem(mesh, 2, 1, fd.exp(fd.cos(x - t)), time=t), 1e-3, 1)
    result = sl.run_ensemble(problem, 1e-3, 1e-3, 2, 1)
    actions = {
        "write_vtk": lambda: result.write_vtk(shared_path / "fields.pvd"),
        "DensityIntegral": lambda: stepper.measure(sl.DensityIntegral(x)),
        "Spectrum": lambda: stepper.measure(sl.Spectrum([[1, 1]])),
        "density": stepper.density,
        "forcing_increment": stepper.forcing_increment,
        "a driven step": driven.advance,
        "Problem": lambda: generic_problem(mesh, 2),
    }
    kept = {name: bytes_kept_per_call(action) for name, action in actions.items()}
    # A rank's part of one Function takes 20 kB or more.
    assert not {name: size for name, size in kept.items() if size > 10_000}
