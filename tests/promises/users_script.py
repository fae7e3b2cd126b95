"""A user's script over all of docs/api.md as of commit 2bbdd32. It must never need a change.

``python users_script.py`` at that commit wrote users_script.json. Each function that takes
positional arguments is called once by position and once by name.
"""

import json
import tempfile
import warnings
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Constant, assemble, cos, dx, exp, sin

import sldg_fd as sl

LENGTH = 2 * np.pi
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def ring(cells=16):
    mesh = fd.PeriodicIntervalMesh(cells, LENGTH)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def ordinary(cells=16):
    mesh, x = ring(cells)
    noise = sl.ModalNoise([0.5 * cos(x), 0.5 * sin(x)])
    return sl.Problem(mesh, 2, (exp(sin(x)), cos(x)), cos(x), noise)


def moment(*functions):
    """Numbers that identify Functions, whatever the order of their nodes."""
    x = fd.SpatialCoordinate(functions[0].function_space().mesh())[0]
    return [assemble(f * exp(sin(x + 0.4)) * dx(degree=8)) for f in functions]


def state(stepper, steps=3):
    for _ in range(steps):
        stepper.advance()
    return moment(stepper.real, stepper.imag)


def problems(folder):
    problem = ordinary()
    yield "members", [problem.degree, problem.space.dim(), problem.modes, float(problem.time)]
    yield "volume", assemble(1 * problem.quadrature.dx) + problem.mesh.num_cells()
    yield "by position", state(sl.MidpointStepper(problem, 0.01, 1))

    mesh, t = fd.IntervalMesh(16, LENGTH), Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    start = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(sin(x / 4))
    for name, boundary in [
        ("dirichlet", "dirichlet"),
        ("neumann", "neumann"),
        ("mixed", {1: "dirichlet", 2: "neumann"}),
    ]:
        problem = sl.Problem(
            mesh=mesh,
            degree=2,
            initial=start,
            potential=sin(x - 3 * t),
            noise=sl.ModalNoise(modes=[0.3]),
            boundary=boundary,
            nonlinearity=1.5,
            time=t,
            flux_direction=-1,
            quadrature_degree=8,
        )
        stepper = sl.MidpointStepper(problem, 0.01, 1)
        yield name, [*state(stepper), stepper.measure("energy"), float(t)]


def noises(folder):
    mesh, _ = ring()
    fourier = {
        "amplitude": sl.FourierNoise(LENGTH, amplitude=lambda k: 1 / k, modes=4),
        "variance": sl.FourierNoise(
            box=mesh,
            variance=lambda k: np.exp(-k),
            max_wavenumber=2,
            total_variance=0.5,
            constant_mode=True,
        ),
        "power law": sl.FourierNoise.power_law(mesh, amplitude_decay=2, total_variance=1, modes=4),
        "power law by name": sl.FourierNoise.power_law(
            box=[LENGTH], amplitude_decay=3, total_variance=1, max_wavenumber=2
        ),
        "gaussian": sl.FourierNoise.gaussian(mesh, correlation_length=1, total_variance=1, modes=4),
        "gaussian by name": sl.FourierNoise.gaussian(
            box=LENGTH, correlation_length=2, total_variance=1, modes=3, constant_mode=True
        ),
    }
    for name, noise in fourier.items():
        totals = [noise.count, noise.total_variance, noise.gradient_variance]
        yield f"{name}: spectrum", [*totals, *noise.wavevectors.ravel(), *noise.amplitudes]
    noise = fourier["variance"]
    yield "expressions", [len(noise.expressions(mesh)), len(noise.expressions(mesh=mesh))]

    correlated = {
        "matern": sl.CorrelatedNoise(mesh, correlation_length=2),
        "gaussian kernel": sl.CorrelatedNoise(mesh, "gaussian", correlation_length=2),
        "all by name": sl.CorrelatedNoise(
            mesh=mesh,
            covariance="matern",
            correlation_length=2,
            variance=0.5,
            keep=0.95,
            smoothness=1.5,
            max_rank=100,
        ),
    }
    for name, noise in correlated.items():
        yield f"{name}: spectrum", [noise.count, noise.captured, *noise.eigenvalues]
        yield f"{name}: modes", [noise.at([1.0, 2.0]), noise.at(points=[[3.0], [4.0]])]
    for name, noise in (fourier | correlated).items():
        yield name, state(sl.MidpointStepper(sl.Problem(mesh, 2, 1.0, noise=noise), 0.01, 1))
    yield "normals", [sl.normals(1, 2, 3, 2), sl.normals(seed=4, sample=5, steps=3, modes=2)]


def forms(folder):
    mesh, forms = fd.IntervalMesh(8, LENGTH), sl.forms
    (x,) = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 2, sin(x), cos(x), boundary="dirichlet", nonlinearity=1.0)
    fields = fd.Function(forms.four_field_space(problem))
    for index, part in enumerate(fields.subfunctions):
        value = cos(Constant(index + 1.0) * x + 0.3)
        part.interpolate(fd.as_vector([value]) if part.ufl_shape else value)
    r, p, s, q = fields.subfunctions
    cell = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x)
    dt, both = Constant(0.1), (r, p, s, q)
    by_position = [
        forms.mass(problem, r, s),
        forms.gradient(problem, r, p),
        forms.divergence(problem, p, s),
        forms.wall_penalty(problem, r, s),
        forms.upwind(problem, r) * fd.dS,
        forms.downwind(problem, r) * fd.dS,
        forms.charge_outflow(problem, both, dt, cell),
        fd.action(forms.midpoint_residual(problem, fields, (s, r), dt, sin(x)), fields),
    ]
    by_name = [
        forms.mass(problem=problem, u=r, v=s),
        forms.gradient(problem=problem, u=r, w=p),
        forms.divergence(problem=problem, p=p, v=s),
        forms.wall_penalty(problem=problem, u=r, v=s),
        forms.upwind(problem=problem, f=r) * fd.dS,
        forms.downwind(problem=problem, f=r) * fd.dS,
        forms.charge_outflow(problem=problem, fields=both, dt=dt, cell=cell),
        fd.action(
            forms.midpoint_residual(
                problem=problem, unknown=fields, old=(s, r), dt=dt, increment=sin(x)
            ),
            fields,
        ),
    ]
    yield "by position", [assemble(form) for form in by_position]
    yield "by name", [assemble(form) for form in by_name]
    yield "space", forms.four_field_space(problem=problem).dim()


def one_path(folder):
    problem = ordinary()
    (x,) = fd.SpatialCoordinate(problem.mesh)
    stepper = sl.MidpointStepper(problem, 0.01, 3, 2)
    yield "own draws", [*state(stepper), *stepper.normals, stepper.iterations]
    stepper.advance([0.5, -1.0])
    stepper.advance(normals=[7.0, 0.25])
    yield "given draws", moment(stepper.real, stepper.imag, stepper.density())
    yield "increment", np.sort(stepper.increment().dat.data_ro)
    yield "members", [getattr(stepper, n) for n in ("t", "step", "dt", "seed", "sample", "clip")]
    observables = [
        "charge",
        "energy",
        "momentum",
        sl.DensityIntegral(cos(x)),
        problem.real * problem.imag * dx,
        lambda real, imag: assemble(real * dx),
    ]
    yield "measure", [*map(stepper.measure, observables), stepper.measure(observable="energy")]

    named = sl.MidpointStepper(
        problem=problem,
        dt=0.01,
        seed=3,
        sample=2,
        clip=3.0,
        solver_parameters=LU,
        options_prefix="users_script",
        memory_budget=1e9,
    )
    yield "by name", state(named)
    yield "ksp", [named.ksp.getType(), named.ksp.getPC().getType(), named.ksp.getOptionsPrefix()]

    first, second = sl.MidpointStepper(problem, 0.01), sl.MidpointStepper(problem, 0.01)
    stepper.save(folder / "a.h5")
    first.restore(folder / "a.h5")
    first.save(path=str(folder / "b.h5"))
    second.restore(path=str(folder / "b.h5"))
    yield "restored", [*state(second), second.t, second.seed, second.sample]


def summary(result):
    ends = [[part[name][-1] for name in sorted(part)] for part in (result.mean, result.stderr)]
    return [*np.ravel(ends), result.samples, *moment(result.mean_density)]


def ensembles(folder):
    problem = ordinary()
    (x,) = fd.SpatialCoordinate(problem.mesh)
    plain = sl.run_ensemble(problem, 0.01, 0.06, 5, 7, 2)
    yield "by position", summary(plain)

    own = {
        "weighted": sl.DensityIntegral(weight=cos(x)),
        "form": problem.real * problem.imag * dx,
        "function": lambda real, imag: assemble(real * dx),
    }
    settings = dict(
        problem=problem,
        dt=0.01,
        t_end=0.06,
        seed=7,
        record_every=2,
        observables=["momentum", own],
        field_times=[0.0, 0.02],
        keep_samples=True,
        time_step_error=True,
        clip=3.0,
        first_sample=10,
        target_stderr={"energy": 1e-9},
        max_seconds=1e4,
        ensemble=fd.Ensemble(fd.COMM_WORLD, 1),
        checkpoint_seconds=1e3,
        progress=False,
        solver_parameters=LU,
        options_prefix="users_script",
        batch_size=2,
        memory_budget=1e9,
    )
    first = sl.run_ensemble(samples=3, checkpoint=folder / "run.h5", **settings)
    resumed = sl.run_ensemble(samples=4, checkpoint=folder / "run.h5", **settings)
    result = sl.run_ensemble(samples=5, extend=first, **settings)
    yield "resumed", summary(resumed)
    yield "extended", summary(result)
    yield "times", [*result.times, *result.field_times]
    for member in ("mean", "stderr", "variance", "time_step_error", "time_step_error_stderr"):
        yield member, [getattr(result, member)[name] for name in ("energy", *own)]
    yield "interval", result.confidence_interval("energy", 0.9)
    yield "interval by name", result.confidence_interval(name="energy", level=0.8)
    yield "sample values", result.sample_values["weighted"]
    yield "sample ids", result.sample_ids
    yield "fields", moment(*result.mean_field, result.mean_density, result.density_variance)
    for at in (result.fields_at(0.02), result.fields_at(time=0.06)):
        found = moment(*at.mean_field, at.mean_density, at.density_variance)
        yield f"fields at {at.time:g}", [*found, isinstance(at, sl.FieldStatistics)]
    yield "what was run", [result.seed, *result.sample_ranges[0], result.mesh is problem.mesh]
    numbers = "dt t_end steps record_every clip keep_samples time_step_error degree modes".split()
    yield "parameters", [*map(result.parameters.get, numbers), *result.parameters["field_steps"]]
    yield "names", [result.parameters["observables"], result.stopped_by]
    yield "versions", [result.versions["sldg_fd"] == sl.__version__, "numpy" in result.versions]

    early = sl.run_ensemble(problem, 0.01, 0.06, 1000, 7, target_stderr={"energy": 0.1})
    yield "target", [early.stopped_by == "target_stderr", early.stderr["energy"].max() <= 0.1]
    other = sl.run_ensemble(problem, 0.01, 0.06, 3, 8, 2)
    merged = sl.merge_results([plain, other]), sl.merge_results(results=(other, plain))
    yield "merged", [summary(part) for part in merged]
    yield "merged: names", [merged[0].stopped_by, str(merged[0].seed)]

    result.save(folder / "a.h5")
    loaded = sl.load_result(folder / "a.h5")
    loaded.save(path=str(folder / "b.h5"))
    here = sl.load_result(path=str(folder / "b.h5"), mesh=problem.mesh, comm=fd.COMM_WORLD)
    yield "loaded", [summary(loaded), summary(here)]
    result.write_vtk(folder / "a.pvd")
    result.write_vtk(path=str(folder / "b.pvd"))
    yield "vtk", [(folder / name).read_text().count("<DataSet") for name in ("a.pvd", "b.pvd")]
    data = result.to_xarray()
    yield "xarray", [data[f"energy{end}"].values for end in ("", "_stderr", "_time_step_error")]
    yield "xarray: samples", data["energy_samples"].values
    yield "xarray: attributes", [data.attrs["samples"], data.attrs["dt"], *data.attrs["seeds"]]


def plots(folder):
    result = sl.run_ensemble(ordinary(), 0.01, 0.06, 5, 7, 2, field_times=[0.0, 0.02])
    frames = [result.fields_at(t).mean_density for t in result.field_times]
    axes = plt.subplots(1, 3)[1]
    lines = [
        sl.plot.observable(result, "energy"),
        sl.plot.observable(result=result, name="charge", ax=axes[0], level=0.5, color="k"),
        sl.plot.density(result),
        sl.plot.density(field=frames[0], ax=axes[1], colorbar=False, ensemble=None, color="k"),
    ]
    pictures = [
        sl.plot.space_time(result),
        sl.plot.space_time(frames, [0, 1, 2]),
        sl.plot.space_time(
            densities=frames, times=[0, 1, 2], ax=axes[2], colorbar=False, ensemble=None, vmin=0
        ),
    ]
    yield "lines", [np.sum(ax.lines[0].get_ydata()) for ax in lines]
    yield "pictures", [ax.collections[0].get_array().sum() for ax in pictures]
    plt.close("all")


def convergence(folder):
    def numbers(study):
        orders = [study.order, study.predicted_order, *study.local_orders]
        return [*study.sizes, *study.errors, *study.stderr, *orders]

    def exact(x, t, beta):
        return cos(beta[0]), -sin(beta[0])

    dots = dict(clip=False, ensemble=None, progress=False, solver_parameters=LU)
    problem, dts = ordinary(), [0.02, 0.01, 0.005]
    study = sl.temporal_convergence(problem, dts, 0.04, 6, 1)
    yield "time", numbers(study)
    uniform = sl.Problem(problem.mesh, 2, 1.0, noise=sl.ModalNoise([1.0]))
    named = sl.temporal_convergence(
        problem=uniform, dts=dts, t_end=0.04, samples=6, seed=1, reference=exact, **dots
    )
    yield "time by name", numbers(named)
    intervals = [
        study.confidence_interval(0.5),
        study.order_interval,
        study.confidence_interval(level=0.99),
    ]
    bounds = [*(pair[0] for pair in intervals[::-1]), study.order, *(pair[1] for pair in intervals)]
    yield "intervals nest", bounds == sorted(bounds)
    ax = plt.subplots()[1]
    yield "plot", [study.plot(ax=ax) is ax, study.plot().get_xscale() == "log"]
    plt.close("all")
    study.to_csv(folder / "a.csv"), study.to_csv(path=folder / "b.csv")
    study.to_latex(folder / "a.tex"), study.to_latex(path=folder / "b.tex")
    for name in ("a.csv", "b.csv"):
        yield name, np.loadtxt(folder / name, delimiter=",", skiprows=2)
    yield "latex", [(folder / name).read_text() for name in ("a.tex", "b.tex")]

    levels, fine = [ordinary(6), ordinary(9), ordinary(12)], ordinary(32)
    yield "space", numbers(sl.spatial_convergence(levels, fine, 0.01, 0.04, 4, 1))
    named = sl.spatial_convergence(
        problems=levels, reference=fine, dt=0.01, t_end=0.04, samples=4, seed=1, **dots
    )
    yield "space by name", numbers(named)
    yield "cost", numbers(sl.cost_convergence(ordinary, [24, 200], 0.1, 4, 1))
    named = sl.cost_convergence(
        problem_with=ordinary, costs=[24, 200], t_end=0.1, samples=4, seed=1, reference=fine, **dots
    )
    yield "cost by name", numbers(named)
    yield "split", [sl.split_cost(1000, 2), sl.split_cost(cost=5000, degree=1)]


def estimates(folder):
    levels = [ordinary(4), ordinary(8), ordinary(16)]
    by_position = sl.multilevel_mean(levels, "energy", 0.04, 0.08, 0.5, 1)
    by_name = sl.multilevel_mean(
        problems=levels.__getitem__,
        observable=lambda problem: "momentum",
        dt=0.04,
        t_end=0.08,
        tolerance=0.5,
        seed=1,
        refinement=4,
        initial_samples=48,
        max_levels=3,
        max_samples=1000,
        cost="work",
        clip=False,
        ensemble=None,
        progress=False,
        solver_parameters=LU,
    )
    for name, found in (("multilevel", by_position), ("multilevel by name", by_name)):
        yield name, [found.mean, found.stderr, found.bias, found.error, found.converged]
        yield f"{name}: levels", [[v.dt, v.h, v.samples, v.mean, v.variance] for v in found.levels]
    yield "multilevel: costs", [level.cost for level in by_name.levels]

    # One step at the longest dt, so that its figures do not depend on which times are sampled.
    by_position = sl.regularity_study(levels[2], [0.02, 0.01], 0.02, 16, 1)
    by_name = sl.regularity_study(
        problem=levels[2],
        dts=[0.02, 0.01],
        t_end=0.02,
        samples=16,
        seed=1,
        p=2,
        clip=False,
        ensemble=None,
        progress=False,
    )
    for name, found in (("regularity", by_position), ("regularity by name", by_name)):
        members = found.moments, found.moments_stderr, found.increments, found.increments_stderr
        yield name, [*found.dts, *(member[norm][0] for member in members for norm in ("L2", "H1"))]
        slopes = {n: np.log2(values[0] / values[1]) for n, values in found.increments.items()}
        yield f"{name}: exponents", [found.exponents[n] - slopes[n] for n in ("L2", "H1")]


def checks(folder):
    problem = ordinary()
    settings = dict(problem=problem, dt=0.01, steps=4, seed=1, record_every=2, tolerance=1e-9)
    for check in (sl.check_charge, sl.check_local_balance, sl.check_symplectic):
        other = {"other": (1.0, 0.5)} if check is sl.check_symplectic else {}
        for name, found in [
            ("by position", check(problem, 0.01, 2, 1)),
            ("by name", check(**settings, scheme=sl.MidpointStepper, **other)),
        ]:
            numbers = [found.passed, bool(found), found.defect, np.log10(found.tolerance)]
            yield f"{check.__name__} {name}", [*numbers, *found.defects, *found.times]


def errors(folder):
    def raised(kind, function, *arguments, **options):
        try:
            function(*arguments, **options)
        except kind as error:
            return error
        raise AssertionError(f"{function.__name__} did not raise {kind.__name__}")

    problem = ordinary()
    run = sl.run_ensemble, problem, 0.01, 0.02, 2, 1
    raised(TypeError, sl.Problem, "mesh", 2, 1.0)
    raised(ValueError, *run, memory_budget=1)
    hopeless = {"ksp_max_it": 1, "pc_type": "none"}
    error = raised(sl.ConvergenceError, *run, solver_parameters=hopeless, first_sample=4)
    derived = isinstance(error, fd.ConvergenceError)
    yield "step", [error.sample, error.t, error.partial_result.samples, derived]
    yield "partial result", [error.partial_result.stopped_by]
    (folder / "notes.h5").write_text("my notes")
    error = raised(sl.StorageError, sl.load_result, folder / "notes.h5")
    yield "storage", isinstance(error, ValueError)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sl.AccuracyWarning)
        raised(sl.AccuracyWarning, sl.MidpointStepper, problem, 0.5)


SECTIONS = [
    problems,
    noises,
    forms,
    one_path,
    ensembles,
    plots,
    convergence,
    estimates,
    checks,
    errors,
]


def outcomes(section):
    """What one section finds, by name, as nested lists of numbers or of strings."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.AccuracyWarning)  # the runs are coarse, to be quick
        return {name: np.array(value).tolist() for name, value in section(Path(folder))}


if __name__ == "__main__":
    rows = [
        f"{json.dumps(f'{section.__name__}: {name}')}: {json.dumps(value)}"
        for section in SECTIONS
        for name, value in outcomes(section).items()
    ]
    Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
