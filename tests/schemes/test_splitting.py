"""The splitting scheme against a separate implementation, exact results and the midpoint rule."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    ROOT,
    TWO_PI,
    advance,
    assert_same_result,
    box_mesh,
    component_of,
    distance,
    distort,
    fields,
    generic_problem,
    line_problem,
    phase,
    plane_wave,
    values,
)
from numpy.polynomial import legendre
from scipy.interpolate import pade
from scipy.linalg import expm
from scipy.special import factorial

import sldg_fd as sl

SPLITTING = {"scheme": "splitting"}


@pytest.mark.parametrize(
    "degree, pade_degree, strength",
    [(0, 2, 0.5), (2, 1, 0.5), (2, 2, 8.0), (2, 3, 400.0), (5, 4, 0.5)],
)
def test_against_dense_matrices_in_numpy(degree, pade_degree, strength):
    cells, dt, xi, zeta = 7, 0.05, np.array([0.7, -9.0]), np.array([-1.3, 0.4])
    h, size = TWO_PI / cells, degree + 1
    nodes, weights = legendre.leggauss(degree + 2)
    basis = legendre.legvander(nodes, degree)
    slopes = np.stack([legendre.legval(nodes, legendre.legder(e)) for e in np.eye(size)], axis=1)
    right, left, same = np.ones(size), (-1.0) ** np.arange(size), np.eye(cells)
    x = h * (np.arange(cells)[:, None] + (nodes + 1) / 2)

    def weighted(f):
        blocks = np.einsum("cq,qi,qj->cij", f * weights * h / 2, basis, basis)
        return np.einsum("cij,cd->cidj", blocks, same).reshape(cells * size, -1)

    gradient = np.kron(same, np.outer(right, right) - slopes.T @ (weights[:, None] * basis))
    gradient -= np.kron(np.roll(same, -1, axis=1), np.outer(left, right))
    inverse = np.linalg.inv(weighted(np.ones_like(x)))
    generator = inverse @ (gradient.T @ inverse @ gradient - weighted(np.cos(x) + 0.2))

    def drift(length, u):
        z, polynomials = (
            1j * length * generator,
            pade(1 / factorial(range(2 * pade_degree + 1)), pade_degree),
        )
        above, below = (
            sum(c * np.linalg.matrix_power(z, n) for n, c in enumerate(p.c[::-1]))
            for p in polynomials
        )
        return np.linalg.solve(below, above @ u)

    def kick(sign, time, u):
        a, b = np.sqrt(dt) * xi / 2 + sign * np.sqrt(3) * np.sqrt(dt / 12) * zeta
        w = strength * (a * np.cos(x) + b * np.sin(x + 1)) + dt / 2 * np.sin(2 * x - 30 * time)
        return expm(-1j * inverse @ weighted(w)) @ u

    u = inverse @ (((np.exp(np.sin(x)) + 1j * np.cos(x + 0.3)) * weights * h / 2) @ basis).ravel()
    short = (3 - np.sqrt(3)) * dt / 6
    for start in (0, dt):
        u = kick(1, start + short, drift(short, u))
        u = drift(short, kick(-1, start + dt - short, drift(dt / np.sqrt(3), u)))

    mesh, t = box_mesh("interval", cells), fd.Constant(0.0)
    potential = fd.cos(phase(mesh)) + fd.sin(2 * phase(mesh) - 30 * t) + 0.2
    problem = generic_problem(mesh, degree, strength, potential=potential, time=t)
    stepper = sl.SplittingStepper(problem, dt, pade_degree=pade_degree)
    for _ in range(2):
        stepper.advance(normals=xi, areas=zeta)
    found = problem.quadrature.evaluate("u", fields(stepper)) @ [1, 1j]
    found = found[np.argsort(problem.quadrature.points[:, 0])]
    np.testing.assert_allclose(found, (u.reshape(cells, size) @ basis.T).ravel(), atol=1e-10)


def small_problem(cell, comm=fd.COMM_WORLD, **options):
    three = DIMENSIONS[cell] == 3
    mesh = distort(box_mesh(cell, 3 if three else 5, periodic="boundary" not in options, comm=comm))
    return generic_problem(mesh, 2 - three, **options)


@pytest.mark.parametrize("cell", CELLS)
def test_all_solvers_agree_and_approach_the_midpoint_rule(cell):
    problem = small_problem(cell)

    def run(samples, **options):
        return sl.run_ensemble(problem, 0.05, 0.1, samples, 1, **SPLITTING, **options)

    expected = run(9, solver_parameters={"pc_type": "lu"})
    assert expected.solvers == ["your solver_parameters"]
    with pytest.MonkeyPatch.context() as patch:
        for pays in (True, False):
            patch.setattr(sl.solvers.SolverPlan, "factors_pay_at_once", pays)
            patch.setattr(sl.solvers.SolverPlan, "factors_fit", pays)
            for size in (3, 16):
                assert_same_result(found := run(9, batch_size=size), expected)
            assert ("kept factors" in str(found)) == pays

    ours, theirs = sl.SplittingStepper(problem, 1e-5, 1), sl.MidpointStepper(problem, 1e-5, 1)
    start = [f.copy(deepcopy=True) for f in fields(ours)]
    gap = distance(fields(advance(ours, 10)), fields(advance(theirs, 10)))
    assert gap < 1e-3 * distance(fields(ours), start)


@pytest.mark.parametrize("case", ["noise", "driven", "cubic", "walls"])
def test_the_order_is_two(case):
    mesh, t = box_mesh("interval", 32, periodic=case != "walls"), fd.Constant(0.0)
    x = phase(mesh)
    options = {
        "driven": {"potential": 5 * fd.cos(x - 9 * t), "time": t},
        "cubic": {"nonlinearity": 1.0},
        "walls": {"boundary": "dirichlet"},
    }
    envelope = fd.exp(-6 * (fd.cos(x) + 1)) - (np.exp(-12) if case == "walls" else 0)
    options = {"potential": -20 * (1 + fd.cos(x))} | options.get(case, {})
    noise = sl.FourierNoise.power_law(TWO_PI, amplitude_decay=3, total_variance=0.25, modes=8)
    problem = sl.Problem(
        mesh, 5, (envelope * fd.cos(2 * x), envelope * fd.sin(2 * x)), noise=noise, **options
    )
    # At the longest step, the cap's own error would hide the order.
    dts = [0.01, 0.005, 0.0025] if case == "cubic" else [0.02, 0.01, 0.005]
    study = sl.temporal_convergence(problem, dts, 0.08, 32, 1, pade_degree=3, **SPLITTING)
    assert study.predicted_order == 2 and 1.7 < study.order < 2.4


def test_the_order_on_triangles_with_a_cubic_term():
    # On a mesh fine enough that its error in space lies below these errors in time.
    problem = generic_problem(box_mesh("triangle", 24), 2, 0.1, nonlinearity=2.0, initial=1.0)
    study = sl.temporal_convergence(problem, [0.2, 0.1], 0.4, 8, 1, reference=0.0125, **SPLITTING)
    assert study.order > 1.7


def test_at_small_steps_the_noises_own_term_of_order_three_halves_takes_over():
    problem = line_problem(32, 5, initial=1.0, potential=None)
    study = sl.temporal_convergence(problem, [4e-3, 2e-3, 1e-3], 0.064, 64, 1, **SPLITTING)
    assert study.order == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("check", [sl.check_charge, sl.check_symplectic])
@pytest.mark.parametrize(
    "make, dt",
    [
        (lambda: line_problem(16, 5), 0.02),
        (lambda: line_problem(256), 0.06),
        (lambda: line_problem(256, 3, strength=10.0), 0.01),
        (lambda: generic_problem(box_mesh("quadrilateral", 8)), 1.0),
        (lambda: generic_problem(box_mesh("triangle", 8)), 0.01),
        (lambda: small_problem("triangle", boundary="dirichlet"), 0.1),
        (lambda: small_problem("tetrahedron"), 0.01),
        (lambda: small_problem("hexahedron"), 0.01),
    ],
    ids=[
        "degree 5",
        "stiff",
        "strong noise",
        "boxes",
        "triangles",
        "walls",
        "tetrahedra",
        "hexahedra",
    ],
)
def test_structure_over_1000_steps(check, make, dt):
    assert check(make(), dt, 1000, 1, record_every=250, **SPLITTING).defect < 1e-11


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_structure_with_a_cubic_term(cell):
    problem = small_problem(cell, nonlinearity=-1.0)
    assert sl.check_charge(problem, 0.01, 1000, 1, record_every=250, **SPLITTING).defect < 1e-11
    assert sl.check_symplectic(problem, 0.01, 25, 1, scheme="splitting")
    assert sl.check_local_balance(problem, 0.01, 5, 1, record_every=2, **SPLITTING)


def test_a_plane_wave_path_by_path():
    problem, exact = plane_wave(box_mesh("interval", 16), 5, potential=0.3, sigma=0.8)
    study = sl.temporal_convergence(problem, [0.5, 0.25], 1.0, 4, 1, reference=exact, **SPLITTING)
    assert study.errors[-1] < 1e-5  # the kicks are exact here, and the drifts of order 4


def test_the_mean_field_and_the_mean_energy():
    noise = sl.FourierNoise(TWO_PI, amplitude=lambda k: 0.7 / k, modes=4)
    problem = plane_wave(box_mesh("interval", 16), 5, noise=noise)[0]
    result = sl.run_ensemble(problem, 0.1, 1.0, 2048, 1, 5, **SPLITTING)
    growth = noise.gradient_variance / 2 * result.times * TWO_PI
    error = result.mean["energy"] - result.mean["energy"][0] - growth
    assert (np.abs(error[1:]) < 3 * result.stderr["energy"][1:]).all()
    decay, angle = np.exp(-noise.total_variance / 2), phase(problem.mesh) + 1.0
    stderr = np.sqrt(TWO_PI * (1 - decay**2) / result.samples)
    assert distance(result.mean_field, (decay * fd.cos(angle), decay * fd.sin(angle))) < 3 * stderr


def test_energy_is_conserved_without_noise_even_beside_a_hard_wall():
    mesh = box_mesh("interval", 32)
    wall = fd.conditional(abs(phase(mesh) - np.pi) < np.pi / 4, -1e6, 0)
    problem = generic_problem(mesh, potential=wall, noise=None)
    energy = sl.run_ensemble(problem, 0.05, 2.0, 1, **SPLITTING).mean["energy"]
    assert np.ptp(energy) < 1e-12 * abs(energy[0])


def test_the_soliton():
    mesh = fd.PeriodicIntervalMesh(64, 40.0)
    shape = 1 / fd.cosh(fd.SpatialCoordinate(mesh)[0] - 20)
    stepper = advance(sl.SplittingStepper(sl.Problem(mesh, 5, shape, nonlinearity=2.0), 0.02), 50)
    assert distance(fields(stepper), (np.cos(1) * shape, -np.sin(1) * shape)) < 2e-4


def test_a_failed_step_keeps_the_last_good_one():
    stepper = advance(
        sl.SplittingStepper(line_problem(nonlinearity=(strength := fd.Constant(1))), 0.05, 1, 7), 1
    )
    before = values(stepper)
    with pytest.raises(sl.ConvergenceError, match="sample 7"):
        stepper.advance([1e308, 1e308], [0, 0])
    strength.assign(300)
    with pytest.raises(sl.ConvergenceError, match="cubic term did not settle"):
        stepper.advance()
    np.testing.assert_array_equal(values(stepper), before)


def test_changed_data_takes_effect():
    height = fd.Constant(1.0)
    stepper = advance(sl.SplittingStepper(line_problem(potential=height), 0.01, 1), 2)
    height.assign(-2.0)
    other = advance(sl.SplittingStepper(line_problem(potential=1.0), 0.01, 1), 2)
    second = sl.SplittingStepper(line_problem(potential=-2.0), 0.01)
    for ours, theirs in zip(fields(second), fields(other)):
        ours.dat.data[:] = theirs.dat.data_ro
    stepper.advance()
    second.advance(stepper.normals, stepper.areas)
    np.testing.assert_allclose(values(stepper), values(second), atol=1e-13)


def test_replay_and_the_midpoint_rules_stream():
    problem = line_problem()
    first, second = sl.SplittingStepper(problem, 0.01, 3, 2), sl.SplittingStepper(problem, 0.01)
    midpoint = sl.MidpointStepper(problem, 0.01, 3, 2, clip=False)
    for xi, zeta in zip(sl.normals(3, 2, 4, 2), sl.areas(3, 2, 4, 2)):
        first.advance(), second.advance(normals=xi, areas=zeta), midpoint.advance()
        np.testing.assert_array_equal([first.normals, first.areas], [xi, zeta])
    np.testing.assert_array_equal(values(first), values(second))
    np.testing.assert_array_equal(*(s.increment().dat.data_ro for s in (first, midpoint)))
    with pytest.raises(ValueError, match="areas is missing"):
        first.advance(normals=xi)


def test_results_do_not_depend_on_when_one_records_or_saves(tmp_path):
    problem = line_problem(nonlinearity=1.0)

    def run(every, **options):
        return sl.run_ensemble(
            problem, 0.02, 0.2, 5, 1, every, time_step_error=True, **SPLITTING, **options
        )

    dense, sparse = run(1, field_times=[0.04]), run(10)
    np.testing.assert_array_equal(dense.mean["energy"][-1], sparse.mean["energy"][-1])
    with pytest.warns(sl.AccuracyWarning, match="No sample finished"):
        for _ in range(15):  # one step each time, into the repeat at dt/2
            run(10, checkpoint=tmp_path / "run.h5", max_seconds=1e-9)
    resumed = run(10, checkpoint=tmp_path / "run.h5")
    assert_same_result(resumed, sparse, 1e-12)
    np.testing.assert_allclose(
        *(r.time_step_error["energy"] for r in (resumed, sparse)), atol=1e-12
    )

    original = advance(sl.SplittingStepper(problem, 0.02, 1), 3)
    original.save(tmp_path / "path.h5")
    (restored := sl.SplittingStepper(problem, 0.02)).restore(tmp_path / "path.h5")
    assert distance(fields(advance(restored, 2)), fields(advance(original, 2))) < 1e-13


def test_the_time_step_error_has_the_right_order():
    mesh, t = box_mesh("interval", 16), fd.Constant(0.0)
    problem = generic_problem(mesh, 5, 0.01, potential=3 * fd.cos(phase(mesh) - 3 * t), time=t)
    coarse = sl.run_ensemble(problem, 0.04, 0.4, 64, 1, 100, time_step_error=True, **SPLITTING)
    quiet = generic_problem(mesh, 5, potential=component_of(problem).potential, noise=None, time=t)
    ends = [
        sl.run_ensemble(quiet, dt, 0.4, 1, **SPLITTING).mean["energy"][-1] for dt in (0.04, 0.001)
    ]
    assert coarse.time_step_error["energy"][-1] == pytest.approx(abs(ends[0] - ends[1]), rel=0.05)


def test_schemes_do_not_mix(tmp_path):
    def run(**options):
        return sl.run_ensemble(line_problem(), 0.01, 0.02, 2, 1, **options)

    ours = run(checkpoint=tmp_path / "run.h5", **SPLITTING)
    ours.save(tmp_path / "result.h5")
    assert sl.load_result(tmp_path / "result.h5").scheme == "splitting" and "Padé" in str(ours)
    for other, name in (({}, "scheme"), (SPLITTING | {"pade_degree": 5}, "pade_degree")):
        with pytest.raises(sl.StorageError, match=name):
            run(checkpoint=tmp_path / "run.h5", **other)
        with pytest.raises(ValueError, match=name):
            sl.merge_results([ours, run(first_sample=5, **other)])
    with pytest.raises(sl.StorageError, match="scheme"):
        sl.SplittingStepper(line_problem(4), 0.01).restore(ROOT / "tests/format_1/stepper.h5")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"scheme": "strang"}, "Unknown scheme.*splitting"),
        ({"scheme": sl.SplittingStepper}, "Unknown scheme"),
        ({"pade_degree": 2}, "belongs to"),
        (SPLITTING | {"pade_degree": 0}, "at least 1"),
        (SPLITTING | {"pade_degree": 9}, "at most 8"),
        (SPLITTING | {"clip": 3.0}, "no clipping"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sl.run_ensemble(line_problem(), 0.01, 0.02, 2, **options)


def test_the_other_studies():
    noise = sl.FourierNoise(TWO_PI, amplitude=lambda k: 1.0, modes=2)

    def level(cells):
        return plane_wave(box_mesh("interval", cells), 2, noise=noise)[0]

    levels = [level(4 * 2**n) for n in range(5)]
    found = sl.multilevel_mean(levels, "energy", 0.25, 0.25, 0.02, 1, cost="work", **SPLITTING)
    assert found.converged and abs(found.mean - np.pi * 1.25) < 3 * 0.02
    study = sl.spatial_convergence(levels[1:4], level(128), 0.01, 0.1, 4, 1, **SPLITTING)
    assert study.order == pytest.approx(3, abs=0.3)
    assert sl.cost_convergence(level, [100, 3000], 0.1, 4, 1, **SPLITTING).order > 2 / 3
    lemma = sl.regularity_study(levels[2], [0.01, 0.0025], 0.04, 64, 1, **SPLITTING)
    assert lemma.exponents["L2"] == pytest.approx(1, abs=0.2)


@pytest.mark.parallel(4)
def test_every_layout_gives_the_one_rank_result(shared_path):
    def run(problem, samples=5, **options):
        return sl.run_ensemble(problem, 0.05, 0.1, samples, 1, **SPLITTING, **options)

    ensemble = fd.Ensemble(fd.COMM_WORLD, 2)
    for cell, options in [
        ("interval", {"nonlinearity": 1.0}),
        ("triangle", {"boundary": "dirichlet"}),
        ("quadrilateral", {}),
        ("tetrahedron", {}),
    ]:
        expected, path = run(small_problem(cell, fd.COMM_SELF, **options)), shared_path / cell
        run(small_problem(cell, fd.COMM_WORLD, **options), 3, checkpoint=path)
        ours = small_problem(cell, ensemble.comm, **options)
        assert_same_result(run(ours, ensemble=ensemble, checkpoint=path), expected)
    meshes = [
        box_mesh("interval", 3, periodic=False, comm=c) for c in (fd.COMM_WORLD, fd.COMM_SELF)
    ]
    assert 0 in fd.COMM_WORLD.allgather(meshes[0].cell_set.size)
    assert_same_result(*(run(generic_problem(mesh, boundary="dirichlet")) for mesh in meshes))
