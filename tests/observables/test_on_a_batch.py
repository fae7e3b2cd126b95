"""The observables of a whole batch, against the same written by hand."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    TWO_PI,
    advance,
    box_mesh,
    distort,
    fields,
    generic_problem,
    line_problem,
    phase,
)

import sldg_fd as sl
from sldg_fd.mesh.spaces import dg_space


@pytest.mark.parametrize("cell", CELLS)
def test_each_against_firedrake(cell):
    dimension = DIMENSIONS[cell]
    mesh = distort(box_mesh(cell, 3 if dimension == 3 else 5))
    problem = generic_problem(mesh, 1 if dimension == 3 else 2)
    stepper = advance(sl.MidpointStepper(problem, 0.05, 1), 2)
    (r, s), k = fields(stepper), np.array([2.0, -1.0, 1.0])[:dimension]

    def transform(dx):
        c, z = fd.cos(phase(mesh, k)), fd.sin(phase(mesh, k))
        return fd.assemble((c * r + z * s) * dx) + 1j * fd.assemble((c * s - z * r) * dx)

    overlap = stepper.measure(sl.Overlap(fd.exp(1j * phase(mesh, k))))
    assert overlap == pytest.approx(transform(problem.quadrature.dx), rel=1e-12)
    power = abs(transform(fd.dx(degree=24))) ** 2 / TWO_PI**dimension
    assert stepper.measure(sl.Spectrum([k])) == pytest.approx([power], rel=1e-7)

    points = np.random.default_rng(1).uniform(0.1, 6, (5, dimension))
    evaluate = fd.PointEvaluator(mesh, points, tolerance=1e-10).evaluate
    expected = evaluate(r) + 1j * evaluate(s)
    np.testing.assert_allclose(stepper.measure(sl.PointValues(points)), expected, atol=1e-9)
    coherence = stepper.measure(sl.Coherence(points, points[2]))
    np.testing.assert_allclose(coherence, expected * expected[2].conj(), atol=1e-9)

    lattice = fd.Function(dg_space(mesh, 2 * problem.degree, "equispaced"))
    assert stepper.measure("peak") == pytest.approx(
        lattice.interpolate(r**2 + s**2).dat.data_ro.max()
    )


def test_a_point_between_cells_has_their_mean_and_the_spectrum_adds_up():
    mesh = box_mesh("interval", 16)
    (x,) = fd.SpatialCoordinate(mesh)
    stepper = sl.MidpointStepper(sl.Problem(mesh, 2, fd.conditional(x < np.pi, 1, 3j)), 0.1)
    np.testing.assert_allclose(
        stepper.measure(sl.PointValues([0, np.pi, TWO_PI])), [1, 0.5 + 1.5j, 3j], atol=1e-13
    )
    k = np.arange(1, 60, 2)
    np.testing.assert_allclose(stepper.measure(sl.Spectrum(k)), 20 / (np.pi * k**2), rtol=1e-6)
    smooth = sl.MidpointStepper(line_problem(), 0.1)
    assert smooth.measure(sl.Spectrum(range(-40, 41))).sum() == pytest.approx(
        smooth.measure("charge")
    )


@pytest.fixture(scope="module")
def problem():
    return line_problem()


def run(problem, samples=12, **options):
    own = {
        "u": sl.PointValues([1.0, 2.0]),
        "sum": sl.Overlap(1),
        "by hand": lambda r, s: fd.assemble(r * fd.dx) + 1j * fd.assemble(s * fd.dx),
    }
    options = {"seed": 1, "record_every": 2, "observables": own, "keep_samples": True} | options
    return sl.run_ensemble(problem, 0.01, 0.04, samples, time_step_error=True, **options)


def test_complex_values_have_error_bars(problem):
    result = run(problem)
    kept = result.sample_values["u"]
    assert kept.shape == (12, 3, 2) and result.time_step_error["u"].shape == (3, 2)
    np.testing.assert_allclose(result.mean["u"], kept.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(result.variance["u"], kept.var(axis=0, ddof=1), atol=1e-15)
    np.testing.assert_allclose(result.stderr["u"], np.sqrt(result.variance["u"] / 12))
    np.testing.assert_allclose(result.mean["by hand"], result.mean["sum"], rtol=1e-12)
    lower, upper = result.confidence_interval("u")
    for part in (np.real, np.imag):
        half = 2.200985 * part(kept).std(axis=0, ddof=1) / np.sqrt(12)
        np.testing.assert_allclose(part(upper - lower), 2 * half, rtol=1e-6, atol=1e-14)
    target = {"u": 0.4 * result.stderr["u"].max()}
    assert (
        run(problem, 999, target_stderr=target, observables={"u": sl.PointValues([1.0, 2.0])})
        .stderr["u"]
        .max()
        <= target["u"]
    )


def test_complex_values_are_stored_merged_and_told_apart(problem, tmp_path):
    whole = run(problem)
    run(problem, 5, checkpoint=tmp_path / "run.h5").save(tmp_path / "result.h5")
    merged = sl.merge_results(
        [sl.load_result(tmp_path / "result.h5"), run(problem, 7, first_sample=5)]
    )
    for found in (merged, run(problem, checkpoint=tmp_path / "run.h5")):
        np.testing.assert_allclose(found.mean["u"], whole.mean["u"], rtol=1e-12)
        np.testing.assert_allclose(
            found.sample_values["sum"], whole.sample_values["sum"], rtol=1e-12
        )
    dataset = whole.to_xarray()
    dataset.to_netcdf(tmp_path / "whole.nc")
    np.testing.assert_array_equal(dataset["u"].sel(part="imag"), whole.mean["u"].imag)
    assert "j" in repr(whole).splitlines()[5]

    # With u(0) = 0, all of these are 0 at the start.
    empty = line_problem(initial=0, forcing=sl.ModalNoise([1.0]))
    for first, second in [
        (sl.PointValues([1.0]), sl.PointValues([1.001])),
        (sl.Coherence([1.0], 2.0), sl.Coherence([1.0], 3.0)),
        (sl.Spectrum([1]), sl.Spectrum([-1])),
        (sl.Overlap(1), sl.Overlap(1j)),
        ("peak", "gradient"),
    ]:
        earlier = run(empty, 2, observables={"own": first})
        with pytest.raises(ValueError, match="definition of own"):
            run(empty, 3, observables={"own": second}, extend=earlier)


def test_your_own_observable_may_have_a_newer_built_in_name(problem):
    result = run(
        problem, 2, observables={"peak": sl.DensityIntegral(2), "gradient": lambda r, s: 7}
    )
    assert result.mean["peak"] == pytest.approx(2 * result.mean["charge"])
    assert result.mean["gradient"] == pytest.approx(7)


def test_bad_ones(problem):
    for make, message in [
        (lambda: sl.PointValues([1.0, 7.0]), r"\[7.0\], which lies outside the mesh"),
        (lambda: sl.Coherence([1.0], -1e-6), "outside the mesh"),
        (lambda: sl.Coherence([1.0], [1.0, 2.0]), "one point"),
        (lambda: sl.PointValues([[1.0, 2.0]]), "mesh is 1D"),
        (lambda: sl.PointValues([]), "empty"),
        (lambda: sl.Spectrum([1e4]), "beyond what the mesh holds"),
        (lambda: sl.Overlap(fd.SpatialCoordinate(box_mesh("interval", 5))[0]), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(problem, observables={"own": make()})
    disk = sl.Problem(fd.UnitDiskMesh(1), 2, 1.0, boundary="neumann")
    with pytest.raises(ValueError, match="outside the mesh"):
        sl.MidpointStepper(disk, 0.1).measure(sl.PointValues([0.8, 0.8]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_angular_momentum_of_a_moving_vortex(cell):
    mesh = box_mesh(cell, 16, 12.0)
    mesh.coordinates.dat.data[:] -= 6
    x, y = fd.SpatialCoordinate(mesh)
    # It turns once clockwise around (1, 0), and carries the momentum 0.25 along y.
    start = (x - 1 - 1j * y) * fd.exp(0.25j * y - ((x - 1) ** 2 + y**2) / 2) / np.sqrt(np.pi)
    problem = sl.Problem(mesh, 4, start, (x**2 + y**2) / 2, dispersion=-0.5)
    result = sl.run_ensemble(problem, 0.05, 0.2, 1, scheme="auto", observables="angular_momentum")
    assert result.mean["angular_momentum"] == pytest.approx(-0.75, abs=1e-4)
    with pytest.raises(ValueError, match="on a ring"):
        sl.MidpointStepper(sl.Problem(box_mesh("interval", 4), 2, 1.0), 0.1).measure(
            "angular_momentum"
        )
