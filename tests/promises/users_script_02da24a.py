"""A user's script over what commit 02da24a added to docs/api.md. It must never need a change.

``python users_script_02da24a.py`` at that commit wrote users_script_02da24a.json. Each function
that takes positional arguments is called once by position and once by name.
"""

import copy
import json
import pickle
import warnings
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Constant, assemble, cos, exp, sin
from users_script import LU, moment, ordinary, outcomes, ring, state, summary

import sldg_fd as sl


def parts(values):
    return [*np.ravel(np.real(values)), *np.ravel(np.imag(values))]


def terms(folder):
    (mesh, x), t = ring(), Constant(0.0)
    noise = sl.ModalNoise([0.5 * cos(x), 0.5 * sin(x)])
    cases = {
        "dispersion": dict(dispersion=-0.5, noise=noise),
        "dispersion field": dict(dispersion=1 + 0.3 * cos(x)),
        "dispersion matrix": dict(dispersion=[[2.0]]),
        "nonlinearity field": dict(nonlinearity=1 + 0.5 * sin(x)),
        "nonlinearity function": dict(nonlinearity=lambda d: d / (1 + d)),
        "nonlinearity in time": dict(nonlinearity=lambda d: (1 + t) * d, time=t),
        "damping": dict(damping=0.3),
        "damping field": dict(damping=0.3 * cos(x)),
        "damping function": dict(damping=lambda d: 0.1 * d),
        "forcing": dict(forcing=noise),
        "damping and forcing": dict(damping=0.3, forcing=noise),
        "white": dict(forcing=sl.WhiteNoise(0.1), initial_noise=sl.WhiteNoise(variance=0.01)),
        "white W": dict(noise=sl.WhiteNoise()),
        "initial noise": dict(initial_noise=noise),
    }
    for name, options in cases.items():
        problem = sl.Problem(mesh, 2, exp(sin(x) + 1j * x), cos(x), **options)
        steppers = sl.MidpointStepper(problem, 0.01, 1), sl.SplittingStepper(problem, 0.01, 1)
        yield name, [[*state(stepper), stepper.measure("energy")] for stepper in steppers]
    for name, initial in [
        ("complex number", 1 + 2j),
        ("NumPy function", lambda x: np.exp(np.sin(x) + 1j * x)),
        ("stepper", steppers[0]),
    ]:
        yield name, state(sl.MidpointStepper(sl.Problem(mesh, 2, initial), 0.01))

    line = fd.IntervalMesh(16, 8.0)
    (x,) = fd.SpatialCoordinate(line)
    layers = [
        sl.absorbing_layer(line, 2.0, 6.0),
        sl.absorbing_layer(mesh=line, width=2.0, speed=6.0),
        sl.absorbing_layer(line, 2.0, strength=3.0, walls=[2]),
    ]
    yield "layers", [assemble(layer * x * fd.dx(degree=8)) for layer in layers]
    boundary = {1: "dirichlet", "otherwise": "neumann"}
    problem = sl.Problem(line, 2, sin(x), damping=layers[0], boundary=boundary)
    yield "open domain", state(sl.MidpointStepper(problem, 0.01))
    yield "areas", [sl.areas(1, 2, 3, 2), sl.areas(seed=4, sample=5, steps=3, modes=2)]
    seeds = [[1, 2], 2**70, np.random.SeedSequence(3), np.random.default_rng(4)]
    yield "seeds", [sl.normals(seed, 0, 1, 2) for seed in seeds]


def forms(folder):
    mesh, forms = fd.IntervalMesh(8, 6.0), sl.forms
    (x,) = fd.SpatialCoordinate(mesh)
    equation = dict(nonlinearity=1.0, dispersion=-0.5, damping=0.3, forcing=sl.ModalNoise([x]))
    problem = sl.Problem(mesh, 2, sin(x), cos(x), boundary="dirichlet", **equation)
    fields = fd.Function(forms.four_field_space(problem))
    for index, part in enumerate(fields.subfunctions):
        value = cos(Constant(index + 1.0) * x + 0.3)
        part.interpolate(fd.as_vector([value]) if part.ufl_shape else value)
    (r, p, s, q), dt, dx = fields.subfunctions, Constant(0.1), problem.quadrature.dx
    by_position = [
        forms.flux_mass(problem, p, q),
        forms.multiplier(problem, r**2) * dx,
        forms.loss_rate(problem, r**2) * dx,
        forms.decay(problem, r**2, dt) * dx,
        forms.penalty(problem, r, s) + forms.jump_penalty(problem, r, s),
        forms.midpoint_residual(problem, fields, (s, r), dt, sin(x), (r, r), unitary=True),
    ]
    by_name = [
        forms.flux_mass(problem=problem, p=p, w=q),
        forms.multiplier(problem=problem, density=r**2) * dx,
        forms.loss_rate(problem=problem, density=r**2) * dx,
        forms.decay(problem=problem, density=r**2, duration=dt) * dx,
        forms.penalty(problem=problem, u=r, v=s) + forms.jump_penalty(problem=problem, u=r, v=s),
        forms.midpoint_residual(problem, fields, (s, r), dt, sin(x), forcing=(r, r)),
    ]
    for name, (*plain, residual) in (("by position", by_position), ("by name", by_name)):
        yield name, [*map(assemble, plain), assemble(fd.action(residual, fields))]


def stationary_states(folder):
    mesh = fd.IntervalMesh(32, -6, 6)
    (x,) = fd.SpatialCoordinate(mesh)
    equation = dict(potential=x**2 / 2, dispersion=-0.5, nonlinearity=2.0, boundary="dirichlet")
    problem = sl.Problem(mesh, 2, exp(-(x**2)), **equation)
    ground = sl.ground_state(problem, 3.0)
    named = sl.ground_state(problem=problem, charge=3.0, tolerance=1e-11, max_iterations=500)
    levels = [*sl.eigenstates(problem, 3), *sl.eigenstates(problem=problem, count=1)]
    for name, found in [("ground", ground), ("by name", named), *enumerate(levels)]:
        energies = [found.hamiltonian, found.chemical_potential]
        checks = [found.residual < 1e-9, isinstance(found, sl.State)]
        yield f"state {name}", [*energies, *moment(found.real, found.imag), *checks]
    stepper = sl.SplittingStepper(sl.Problem(mesh, 2, ground, **equation), 0.01)
    yield "as initial value", state(stepper)
    yield "overlaps", np.abs(stepper.measure(sl.Overlap([ground, levels[0]])))


def splitting(folder):
    problem = ordinary()
    stepper = sl.SplittingStepper(problem, 0.01, 3, 2)
    yield "own draws", [*state(stepper), *stepper.normals, *stepper.areas, stepper.pade_degree]
    stepper.advance([0.5, -1.0], [0.25, 2.0])
    stepper.advance(normals=[7.0, 0.25], areas=[0.0, 1.0])
    yield "given draws", moment(stepper.real, stepper.imag, stepper.density())
    yield "increment", np.sort(stepper.increment().dat.data_ro)
    yield "members", [getattr(stepper, name) for name in ("t", "step", "dt", "seed", "sample")]
    stages = []
    stepper.watch_stages(lambda length, real, imag: stages.append([length, *moment(real, imag)]))
    stepper.advance()
    stepper.watch_stages(watcher=None)
    stepper.advance()
    yield "stages", stages
    stepper.save(folder / "a.h5")
    restored = sl.SplittingStepper(problem, 0.01)
    restored.restore(folder / "a.h5")
    yield "restored", [*state(restored), restored.t, isinstance(restored.solver, str)]
    named = sl.SplittingStepper(
        problem=problem,
        dt=0.01,
        seed=3,
        sample=2,
        pade_degree=3,
        solver_parameters=LU,
        options_prefix="users_splitting",
        memory_budget=1e9,
    )
    yield "by name", [*state(named), named.pade_degree, named.iterations >= 0]
    yield "ksp", [named.ksp.getType(), named.ksp.getPC().getType()]

    forced = sl.Problem(problem.mesh, 2, 1.0, forcing=problem.noise)
    stepper = sl.MidpointStepper(forced, 0.01, 1)
    yield "forcing", [*state(stepper), *moment(*stepper.forcing_increment())]


def observables(folder):
    problem = ordinary()
    (x,) = fd.SpatialCoordinate(problem.mesh)
    own = {
        "overlap": sl.Overlap(exp(1j * x)),
        "overlap by name": sl.Overlap(f=(cos(x), 0.5)),
        "spectrum": sl.Spectrum([0.0, 1.0, -2.0]),
        "spectrum by name": sl.Spectrum(wavevectors=1.0),
        "points": sl.PointValues([1.0, 2.5]),
        "points by name": sl.PointValues(points=[[np.pi]]),
        "coherence": sl.Coherence([1.0, 2.5], 0.5),
        "coherence by name": sl.Coherence(points=2.0, origin=[0.5]),
        "event": lambda real, imag: assemble(imag * fd.dx) > -0.5,
        "complex": lambda real, imag: assemble(real * fd.dx) + 1j * assemble(imag * fd.dx),
    }
    built_in = ["hamiltonian", "gradient", "peak"]
    result = sl.run_ensemble(problem, 0.01, 0.06, 5, 7, 2, observables=[*built_in, own])
    for name in [*built_in, *own]:
        ends = [part[-1] for part in (result.mean[name], *result.confidence_interval(name))]
        yield name, [*parts(ends), *np.ravel(result.variance[name][-1])]
    yield "members", [*own["spectrum"].wavevectors, *own["points"].points, own["coherence"].origin]
    yield "xarray", result.to_xarray()["overlap"].values
    ax = plt.subplots()[1]
    profiles = [
        sl.plot.profile(result, "spectrum", [0, 1, -2]),
        sl.plot.profile(result=result, name="points", over=None, time=0.02, ax=ax, level=0.5, lw=1),
    ]
    yield "profiles", [np.sum(ax.lines[0].get_ydata()) for ax in profiles]
    plt.close("all")


def ensembles(folder):
    problem = ordinary()
    settings = dict(problem=problem, dt=0.01, seed=7, record_every=2, scheme="splitting")
    settings |= dict(pade_degree=3, time_step_error=True, field_times=[0.02])
    early = sl.run_ensemble(t_end=0.04, samples=3, keep_states=True, **settings)
    later = sl.run_ensemble(t_end=0.08, samples=5, extend=early, **settings)
    yield "continued", [*summary(later), *later.time_step_error["energy"]]
    yield "states", moment(*early.state(2), *later.state(sample=4, seed=7))
    yield "names", [later.scheme, *later.solvers]
    for t_end in (0.04, 0.08):
        path = folder / "run.h5"
        found = sl.run_ensemble(
            t_end=t_end, samples=3, keep_states=True, checkpoint=path, **settings
        )
    yield "continued from a checkpoint", summary(found)
    later.save(folder / "a.h5")
    loaded = sl.load_result(folder / "a.h5", ensemble=fd.Ensemble(fd.COMM_WORLD, 1))
    copies = loaded, copy.deepcopy(later), pickle.loads(pickle.dumps(later))
    yield "copies", [[*summary(each), *moment(*each.state(1))] for each in copies]

    figures = later.resolution
    names = "phase noise_phase missed_drive top_degree_share noise_share".split()
    yield "figures", [0 <= getattr(figures, name) < figures.limits[name] for name in names]
    members = [figures.phase_limit, len(figures.exceeded), isinstance(figures, sl.Resolution)]
    yield "resolution", [*members, sl.SplittingStepper(problem, 0.01).resolution.exceeded == []]

    bounds = {"peak": 7.7, "energy": (None, 1e3)}
    stopped = sl.run_ensemble(problem, 0.01, 0.06, 8, 7, 2, stop_when=bounds)
    yield "stopped", [*summary(stopped), *stopped.survival, *stopped.sample_ids.ravel()]
    yield "stopping times", np.minimum(stopped.stopping_times, 1)
    yield "survival", [stopped.survival_interval(0.5), stopped.survival_interval(level=0.9)]
    ax = plt.subplots()[1]
    curves = sl.plot.survival(stopped), sl.plot.survival(result=stopped, ax=ax, level=0.5, lw=1)
    yield "survival plots", [np.sum(ax.lines[0].get_ydata()) for ax in curves]
    plt.close("all")


def studies(folder):
    problem, levels = ordinary(), [ordinary(6), ordinary(12)]

    def added(name):
        path = folder / f"{name}.h5"
        return dict(scheme="splitting", pade_degree=1, checkpoint=path, checkpoint_seconds=1e3)

    for turn in ("run", "resumed"):
        for name, study in [
            ("time", sl.temporal_convergence(problem, [0.02, 0.01], 0.04, 4, 1, **added("dt"))),
            ("space", sl.spatial_convergence(levels, problem, 0.01, 0.04, 4, 1, **added("h"))),
            ("cost", sl.cost_convergence(ordinary, [24, 200], 0.1, 4, 1, **added("cost"))),
        ]:
            yield f"{name} {turn}", [*study.errors, *study.stderr, study.predicted_order]
        options = added("multilevel") | {"cost": "work"}
        found = sl.multilevel_mean(levels, "energy", 0.04, 0.08, 0.5, 1, **options)
        yield f"multilevel {turn}", [found.mean, found.stderr, found.bias]
    found = sl.regularity_study(
        problem, [0.02, 0.01], 0.02, 8, 1, scheme="splitting", pade_degree=1
    )
    yield "regularity", [found.moments["H1"][0], found.increments["L2"][0]]
    for check in (sl.check_charge, sl.check_local_balance, sl.check_symplectic):
        schemes = "splitting", sl.SplittingStepper
        yield check.__name__, [check(problem, 0.01, 2, 1, scheme=s).passed for s in schemes]


def errors(folder):
    mesh, x = ring()
    try:
        sl.ground_state(sl.Problem(mesh, 2, exp(cos(x)), nonlinearity=lambda d: d**3), 10.0)
    except sl.NoGroundState as error:
        yield "collapse", [isinstance(error, kind) for kind in (sl.ConvergenceError, ValueError)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sl.run_ensemble(sl.Problem(mesh, 2, exp(5j * x)), 0.1, 0.2, 1)
    yield "warning", [any(w.category is sl.ResolutionWarning for w in caught)]
    derived = issubclass(sl.ResolutionWarning, sl.AccuracyWarning)
    yield "unresolved", ["phase" in result.resolution.exceeded, derived]


SECTIONS = [terms, forms, stationary_states, splitting, observables, ensembles, studies, errors]

if __name__ == "__main__":
    rows = [
        f"{json.dumps(f'{section.__name__}: {name}')}: {json.dumps(value)}"
        for section in SECTIONS
        for name, value in outcomes(section).items()
    ]
    Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
