"""Ranks that make different calls all get an error, and never wait for each other."""

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, line_problem, phase

import sldg_fd as sl
from sldg_fd.support import parallel

RANK = fd.COMM_WORLD.rank
pytestmark = pytest.mark.parallel(2)


@pytest.mark.parametrize("ranks_per_member", [1, 2])
def test_calls_of_an_ensemble(ranks_per_member, shared_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, ranks_per_member)
    problem, path = line_problem(comm=ensemble.comm), shared_path / "result.h5"
    other = line_problem(comm=ensemble.comm, strength=0.25)

    def run(**options):
        settings = dict(problem=problem, dt=0.01, t_end=0.02, samples=4, seed=1, keep_states=True)
        return sl.run_ensemble(**settings | options, ensemble=ensemble)

    result = run(progress=RANK == 0, max_seconds=1e3 + RANK, memory_budget=(1e9, None)[RANK])
    for name in ("max_seconds", "memory_budget", "checkpoint_seconds"):
        with pytest.raises(ValueError, match=f"{name} must"):
            run(**{name: (1e9, -1)[RANK]})
    for name in ("solver_parameters", "options_prefix"):
        with pytest.raises(TypeError, match=f"{name} must"):
            run(**{name: (None, 5)[RANK]})
    with pytest.raises(TypeError, match="progress must"):
        run(progress=(None, np.ones(2))[RANK])
    for scheme in ("auto", "tensor", sl.Tensor()):
        with pytest.raises(ValueError, match="options_prefix differ between ranks"):
            run(scheme=scheme, options_prefix=(None, "mine_")[RANK])
    with pytest.raises(ValueError, match="raise memory_budget"):
        run(memory_budget=(None, 1)[RANK])
    result.save(path.with_stem("result" + "_mine" * RANK))
    result.write_vtk(shared_path / f"{RANK}.pvd")
    assert sorted(p.name for p in shared_path.iterdir()) == ["0", "0.pvd", "result.h5"]
    assert_same_result(sl.load_result(path, ensemble=ensemble), result)
    if ranks_per_member == 1 and RANK == 0:  # a member on one rank may do these alone
        assert sl.plot.density(sl.merge_results([result])).lines
    for name, values in {
        "checkpoint": (shared_path / "run.h5", None),
        "extend": (result, None),
        "dt": (0.01, 0.02),
        "scheme": ("midpoint", "splitting"),
        "observables": (["peak"], []),
        "target_stderr": ({"energy": 1.0}, None),
        "problem": (problem, other),
    }.items():
        with pytest.raises(ValueError, match=f"{name} differ between ranks"):
            run(**{name: values[RANK]})
    for call in [
        lambda: sl.load_result(path.with_stem("result" + "_mine" * RANK), ensemble=ensemble),
        lambda: sl.temporal_convergence(
            problem, [0.02, 0.01], 0.02, 2 + RANK, 1, ensemble=ensemble
        ),
        lambda: sl.regularity_study(
            problem, [0.02, 0.01], 0.02, 4, 1, p=1 + RANK, ensemble=ensemble
        ),
        lambda: sl.multilevel_mean(
            lambda _: problem, "energy", 0.02, 0.02, 1 + RANK, ensemble=ensemble
        ),
    ]:
        with pytest.raises(ValueError, match="differ between ranks"):
            call()


def test_calls_on_one_mesh(shared_path):
    problem = line_problem()
    mesh, stepper = problem.mesh, sl.MidpointStepper(problem, 0.01, 1)
    result = sl.run_ensemble(problem, 0.01, 0.02, 2, 1, field_times=[0.0])
    stepper.save(shared_path / f"{RANK}.h5")
    stepper.restore(shared_path / "0.h5")
    for call in [
        lambda: sl.Problem(mesh, 1 + RANK, 1.0),
        lambda: sl.Problem(mesh, 2, 1.0, fd.Constant(RANK) * phase(mesh)),
        lambda: sl.Problem(mesh, 2, 1.0, noise=sl.WhiteNoise(1 + RANK)),
        lambda: sl.CorrelatedNoise(mesh, correlation_length=1 + RANK),
        lambda: sl.FourierNoise.power_law(
            mesh, amplitude_decay=2, total_variance=1, modes=2 + RANK
        ),
        lambda: sl.FourierNoise(mesh, amplitude=abs, modes=2 + RANK),
        lambda: sl.merge_results(result for _ in range(1 + RANK)),
        lambda: sl.absorbing_layer(mesh, 1 + RANK, 1),
        lambda: sl.SplittingStepper(problem, 0.01, pade_degree=1 + RANK),
        lambda: sl.MidpointStepper(
            problem, 0.01, solver_parameters=({"pc_type": "lu"}, None)[RANK]
        ),
        lambda: stepper.advance(([1.0, 2.0], None)[RANK]),
        lambda: stepper.measure(("peak", "energy")[RANK]),
        lambda: stepper.restore(shared_path / f"{RANK}.h5"),
        lambda: sl.ground_state(problem, 1 + RANK),
        lambda: sl.eigenstates(problem, 1 + RANK),
        lambda: sl.check_charge(problem, 0.01, 1 + RANK),
        lambda: result.fields_at(0.02 * RANK),
        lambda: sl.merge_results([result] * (1 + RANK)),
        lambda: sl.plot.space_time([stepper.real] * (2 + RANK), range(2 + RANK)),
    ]:
        with pytest.raises(ValueError, match="differ between ranks"):
            call()


def test_a_picture_that_fails_on_the_rank_that_draws(shared_path):
    result = sl.run_ensemble(line_problem(), 0.01, 0.02, 2, 1, field_times=[0.0])
    with pytest.raises(AttributeError, match="colour"):
        sl.plot.density(result, colour="red")
    with pytest.raises(AttributeError, match="colour"):
        sl.plot.animate(result, shared_path / "film.gif", colour="red")
    with pytest.raises(AttributeError, match="colour"):
        sl.plot.observable(result, "energy", colour="red")
    assert (sl.plot.observable(result, "energy") is None) == (RANK > 0)


def test_any_ranks_may_export_a_study(shared_path):
    study = sl.temporal_convergence(line_problem(), [0.02, 0.01], 0.02, 2, 1)
    with pytest.raises(AttributeError, match="colour"):
        study.plot(colour="red")
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        study.to_csv(shared_path / "missing/errors.csv")
    assert study.to_csv(shared_path / "0.csv") == (shared_path / "0.csv").read_text()
    for writer in (1, 0):
        text = study.to_latex(shared_path / f"{RANK}.tex" if RANK == writer else None)
        fd.COMM_WORLD.barrier()
        assert (shared_path / f"{writer}.tex").read_text() == text
    assert sorted(p.name for p in shared_path.iterdir()) == ["0.csv", "0.tex", "1.tex"]
    assert parallel.merged(fd.COMM_WORLD, 1, int.__add__) == 2


def test_prefixes_may_differ_if_their_options_do_not():
    problem, database = line_problem(), fd.PETSc.Options()
    sl.MidpointStepper(problem, 0.01, options_prefix=f"rank_{RANK}_").advance()
    database["rank_1_pc_type"] = "lu"
    try:
        with pytest.raises(ValueError, match="options_prefix differ between ranks"):
            sl.MidpointStepper(problem, 0.01, options_prefix=f"rank_{RANK}_")
    finally:
        del database["rank_1_pc_type"]
