"""The convergence studies, and the L² distance between meshes that they rest on."""

import csv

import firedrake as fd
import numpy as np
import pytest
from helpers import TWO_PI, box_mesh, distort, line_problem, phase, plane_wave
from scipy import stats

import sldg_fd as sl
from sldg_fd.mesh import spaces
from sldg_fd.studies.distance import Distance

DTS = [0.02, 0.01, 0.005]


@pytest.fixture(scope="module")
def wave():
    return plane_wave(box_mesh("interval", 3), 2, (0,), sigma=1.0)


@pytest.fixture(scope="module")
def study(wave):
    return sl.temporal_convergence(wave[0], DTS, 0.4, 64, seed=1, reference=wave[1])


def test_errors_equal_a_direct_calculation_with_coupled_clipping(wave):
    with pytest.warns(sl.AccuracyWarning):
        study = sl.temporal_convergence(wave[0], DTS, 0.4, 8, 1, reference=wave[1], clip=1.5)
    draws = np.array([sl.normals(1, sample, 80, 1)[:, 0] for sample in range(8)])
    for dt, error, stderr in zip(DTS, study.errors, study.stderr):
        group = round(dt / DTS[-1])
        coarse = np.clip(draws.reshape(8, -1, group).sum(axis=2) / np.sqrt(group), -1.5, 1.5)
        gap = 2 * np.arctan(np.sqrt(dt) * coarse / 2).sum(1) - np.sqrt(DTS[-1]) * draws.sum(1)
        squares = TWO_PI * np.abs(np.exp(1j * gap) - 1) ** 2
        assert error == pytest.approx(np.sqrt(squares.mean()), rel=1e-9)
        assert stderr == pytest.approx(squares.std(ddof=1) / np.sqrt(8) / (2 * error), rel=1e-6)


def test_order_one_in_time_shows_once_the_mesh_is_fine_enough():
    def study(cells):
        problem = line_problem(cells, strength=1.0)
        return sl.temporal_convergence(problem, [2e-3, 1e-3, 5e-4], 0.1, 32, seed=1)

    fine = study(128)
    assert fine.order == pytest.approx(1, abs=0.15)
    assert fine.order_interval[0] < fine.order < fine.order_interval[1]
    # The projected data excites mesh-scale modes, whose phases no practical step resolves.
    assert study(16).errors[-1] > 2 * fine.errors[-1]


@pytest.mark.parametrize("dts", [[4e-3, 1e-3], [8e-3, 4e-3, 1e-3]])
def test_the_interval_of_the_order_covers_it(wave, dts):
    covered = 0
    for seed in range(40):
        found = sl.temporal_convergence(wave[0], dts, 0.2, 24, seed, reference=wave[1])
        lower, upper = found.confidence_interval(0.9)
        covered += lower < 1 < upper
    assert covered >= 36 - 3 * np.sqrt(40 * 0.09) and (covered < 40 or len(dts) > 2)


@pytest.mark.parametrize("strength", [0.0, 0.1])
def test_two_levels_that_hardly_scatter_give_no_interval(strength):
    levels = [line_problem(cells, strength=strength) for cells in (6, 12, 96)]
    study = sl.spatial_convergence(levels[:2], levels[2], 0.01, 0.1, 8, 1)
    assert study.order_interval == (-np.inf, np.inf) and "no interval" in str(study)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_space_on_meshes_that_do_not_nest(degree):
    problems = [line_problem(cells, degree) for cells in (13, 21, 34, 55)]
    study = sl.spatial_convergence(problems, line_problem(200, degree), 2e-3, 0.2, 8, seed=1)
    assert study.order == pytest.approx(degree + 1, abs=0.3)


def test_one_correlated_noise_serves_all_meshes_of_a_walled_study():
    meshes = [box_mesh("triangle", n, np.pi, periodic=False) for n in (4, 7, 18)]
    noise = sl.CorrelatedNoise(meshes[1], "gaussian", correlation_length=1.5, variance=0.2)
    problems = [
        sl.Problem(
            m,
            2,
            fd.sin(phase(m, (1, 0))) * fd.sin(phase(m, (0, 1))),
            None,
            noise,
            boundary="dirichlet",
        )
        for m in meshes
    ]
    study = sl.spatial_convergence(problems[:2], problems[2], 0.005, 0.05, 8, seed=1)
    assert study.order == pytest.approx(3, abs=0.5)


def nodal(function):
    values = spaces.nodal_values(function).ravel()
    return np.stack([values, 0 * values], axis=1)[..., None]


@pytest.mark.parametrize(
    "coarse, fine",
    [
        ("interval", "interval"),
        ("triangle", "quadrilateral"),
        ("quadrilateral", "triangle"),
        ("tetrahedron", "tetrahedron"),
        ("hexahedron", "hexahedron"),
        ("hexahedron", "tetrahedron"),
    ],
)
def test_distance_between_meshes_is_exact(coarse, fine):
    meshes = box_mesh(coarse, 3), box_mesh(fine, 4)
    a, b = (fd.Function(spaces.dg_space(mesh, 1)) for mesh in meshes)
    measure = Distance(a.function_space(), b.function_space())
    # Linear functions, with steps at x = 2π/3 and x = π/2 that the other mesh cuts through.
    for f, mesh, edge in zip((a, b), meshes, (TWO_PI / 3, TWO_PI / 4)):
        x = fd.SpatialCoordinate(mesh)[0]
        f.interpolate(fd.conditional(x < fd.Constant(edge), x, 0))
    expected = (
        ((TWO_PI / 3) ** 3 - (TWO_PI / 4) ** 3) / 3 * TWO_PI ** (len(meshes[0].coordinates) - 1)
    )
    assert measure.squared(nodal(a), nodal(b))[0] == pytest.approx(expected, rel=1e-12)


def test_tiny_distances_survive_on_distorted_quadrilaterals():
    meshes = distort(box_mesh("quadrilateral", 3)), distort(box_mesh("quadrilateral", 5), -0.2)
    a, b = (fd.Function(spaces.dg_space(m, 1)).interpolate(phase(m, (1, 2))) for m in meshes)
    squared = Distance(a.function_space(), b.function_space()).squared(
        nodal(a), nodal(b.assign(b + 1e-9))
    )
    assert np.sqrt(squared[0]) == pytest.approx(1e-9 * TWO_PI, rel=1e-3)


def test_tables_and_plot(study, tmp_path):
    assert f"order {study.order:.2f}" in str(study)
    study.to_csv(tmp_path / "errors.csv")
    rows = list(csv.DictReader((tmp_path / "errors.csv").open()))
    assert [float(row["error"]) for row in rows] == study.errors.tolist()
    assert r"\times 10^{-3}$" in study.to_latex() and study.to_latex().count(r"\\") == 4
    ax = study.plot()
    (guide,) = (line for line in ax.lines if line.get_label() == "slope 1")
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert np.polyfit(*np.log(guide.get_data()), 1)[0] == pytest.approx(1)


def test_warnings():
    with pytest.warns(sl.AccuracyWarning, match="reference is too coarse"):
        sl.temporal_convergence(line_problem(), DTS, 0.04, 4, 1, reference=0.0025)
    with pytest.warns(sl.AccuracyWarning, match="reference is too coarse"):
        sl.spatial_convergence([line_problem(8), line_problem(16)], line_problem(20), 0.01, 0.1, 4)
    waves = [plane_wave(box_mesh("interval", n), 2, sigma=1.0) for n in (32, 64)]
    with pytest.warns(sl.AccuracyWarning, match="Another error dominates.*time step"):
        sl.spatial_convergence([p for p, _ in waves], waves[0][1], 0.05, 0.5, 4, 1)


def test_refusals():
    problem, finer = line_problem(8), line_problem(16)
    with pytest.raises(ValueError, match="do not nest"):
        sl.temporal_convergence(problem, [0.03, 0.02], 0.06, 4)
    with pytest.raises(ValueError, match="two or more"):
        sl.temporal_convergence(problem, [0.02], 0.06, 4)
    with pytest.raises(ValueError, match="noise differs"):
        sl.spatial_convergence([problem, finer], line_problem(64, strength=0.501), 0.01, 0.1, 4)
    with pytest.raises(ValueError, match="same domain"):
        meshes = [fd.PeriodicIntervalMesh(n, length) for n, length in ((8, 1), (16, 1), (64, 2))]
        problems = [sl.Problem(mesh, 2, 1.0) for mesh in meshes]
        sl.spatial_convergence(problems[:2], problems[2], 0.01, 0.1, 4)


def test_modes_given_as_functions_are_compared_too():
    def problem(cells, wave):
        mesh = box_mesh("interval", cells)
        mode = fd.Function(spaces.dg_space(mesh, 2)).interpolate(wave(phase(mesh)))
        return plane_wave(mesh, 2, noise=sl.ModalNoise([mode]))[0]

    levels = [problem(8, fd.sin), problem(16, fd.sin)]
    assert sl.spatial_convergence(levels, problem(64, fd.sin), 0.01, 0.1, 4, 1).order > 2.5
    with pytest.raises(ValueError, match="noise differs"):
        sl.spatial_convergence(levels, problem(64, fd.cos), 0.01, 0.1, 4, 1)


def test_the_papers_split_of_the_cost():
    assert sl.split_cost(2**14, degree=1) == (2**8, 2**6)


def test_without_noise_the_interval_of_the_order_is_that_of_the_fit():
    problem, exact = plane_wave(box_mesh("interval", 3), 2, (0,), potential=6.0)
    study = sl.temporal_convergence(problem, [0.2, 0.1, 0.05, 0.025], 0.4, 1, reference=exact)
    fit = stats.linregress(np.log(study.sizes), np.log(study.errors))
    half = stats.t.ppf(0.95, 2) * fit.stderr
    assert half > 0.01
    assert study.confidence_interval(0.9) == pytest.approx((fit.slope - half, fit.slope + half))
