"""A user's script over what commit b0ce425 added to the manual. It must never need a change.

``python users_script_b0ce425.py`` at that commit wrote users_script_b0ce425.json. Each function
that takes positional arguments is called once by position and once by name.
"""

import json
import pickle
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import Constant, cos
from users_script import LU, moment, outcomes, state, summary
from users_script_02da24a import parts

import sldg_fd as sl

SPIN = "angular_momentum"


def ring(**terms):
    given = dict(initial=lambda x: np.exp(np.sin(x) + 1j * x) / 2, dispersion=-0.5)
    return sl.Problem(sl.box((0, 2 * np.pi), cells=16), 2, **given | terms)


def trap(**terms):
    mesh = sl.box((-6, 6), cells=32, periodic=False)
    terms |= dict(potential=lambda x: x**2 / 2, dispersion=-0.5, boundary="dirichlet")
    return sl.Problem(mesh, 2, lambda x: np.exp(-((x - 1) ** 2) / 2), **terms)


def room(**terms):
    def vortex(x, y):
        return (x - 0.2 + 1j * (y + 0.1)) * np.exp(-(x**2 + y**2) / 2)

    mesh = sl.box((-4, 4), (-4, 4), cells=(6, 5), periodic=False)
    terms |= dict(dispersion=-0.5, boundary="dirichlet")
    return sl.Problem(mesh, 2, vortex, lambda x, y: (x**2 + y**2) / 2, **terms)


def noise():
    return sl.ModalNoise([np.cos, np.sin])


def schemes(folder):
    problem = ring(potential=np.cos, noise=noise())
    for name, scheme in {
        "auto": "auto",
        "tensor": "tensor",
        "Tensor": sl.Tensor(2.0),
        "Tensor by name": sl.Tensor(cap=None),
        "Midpoint": sl.Midpoint(0.5),
        "Midpoint by name": sl.Midpoint(clip=False, solver_parameters=LU, options_prefix="users"),
        "Splitting": sl.Splitting(3),
        "Splitting by name": sl.Splitting(pade_degree=1, drift=None),
    }.items():
        result = sl.run_ensemble(problem, t_end=0.04, steps=4, samples=3, seed=7, scheme=scheme)
        yield name, summary(result)
        yield f"{name}: name", result.scheme
    result = sl.run_ensemble(problem, t_end=0.04, steps=4, samples=1, seed=7, field_times=3)
    yield "count of field times", result.field_times

    stepper = sl.TensorStepper(problem, 0.01, 3, 2)
    yield "stepper", [*state(stepper), *stepper.normals, *stepper.areas]
    stepper.advance(normals=[0.5, -1.0], areas=[0.25, 2.0])
    stepper.save(folder / "a.h5")
    named = sl.TensorStepper(problem=problem, dt=0.01, seed=1, sample=0, cap=2.7, memory_budget=1e9)
    named.restore(folder / "a.h5")
    yield "restored", [*state(named), named.t]
    yield "uncapped", state(sl.TensorStepper(room(nonlinearity=2.0), 0.05, cap=None))
    yield "below the cap", state(sl.TensorStepper(room(nonlinearity=2.0), 0.002))
    checks = sl.check_charge, sl.check_local_balance, sl.check_symplectic
    yield "checks", [check(problem, 0.01, 2, 1, scheme="auto").passed for check in checks]


def further_terms(folder):
    t = Constant(0.0)
    everywhere = {
        "diffusion": dict(diffusion=0.2),
        "bath": dict(bath=sl.Bath(0.1, 0.01, -1.0)),
        "real forcing": dict(forcing=sl.Real(noise(), 0.5)),
        "real forcing by name": dict(forcing=sl.Real(noise=noise(), phase=0.0)),
        "gain": dict(gain_noise=noise()),
        "coloured": dict(noise=sl.Coloured(noise(), 0.5)),
        "coloured by name": dict(forcing=sl.Coloured(noise=noise(), correlation_time=0.1)),
        "vector potential": dict(vector_potential=0.8),
    }
    for name, terms in everywhere.items():
        for scheme in ("midpoint", "auto"):
            yield f"{name}, {scheme}", run(ring(**terms), scheme)
    for name, terms in {
        "source": dict(source=lambda x: np.exp(1j * x)),
        "Poisson": dict(long_range=sl.Poisson(-1, 1)),
        "Poisson by name": dict(long_range=sl.Poisson(strength=2.0, screening=0)),
        "Convolution": dict(long_range=sl.Convolution(lambda k: np.exp(-(k**2)))),
        "Convolution by name": dict(long_range=sl.Convolution(transform=lambda k: 1 / (1 + k**2))),
    }.items():
        yield name, run(ring(**terms), "midpoint")
    cold = sl.Bath(rate=0.5, temperature=1.0, chemical_potential=-1.0, cutoff=5.0)
    for name, terms in {
        "cutoff": dict(bath=cold, initial=None),
        "managed": dict(dispersion=0.1 + cos(20 * t), time=t),
        "dispersion noise": dict(dispersion_noise=0.1),
    }.items():
        yield name, run(ring(**terms), "auto")
    for scheme in ("midpoint", "splitting", "tensor"):
        stirred = room(rotation=0.5)
        result = sl.run_ensemble(stirred, 0.01, 0.03, 1, scheme=scheme, observables=SPIN)
        yield f"rotation, {scheme}", [*result.mean[SPIN], *moment(*result.mean_field)]


def run(problem, scheme, dt=0.01):
    return summary(sl.run_ensemble(problem, dt, 4 * dt, 3, 7, scheme=scheme))


def systems(folder):
    up = ring(noise=noise())
    down = up.replace(initial=None, noise=None, dispersion=0, damping=0.2)
    components, coupling = {"up": up, "down": down}, [[0.5, 1j], [-1j, -0.5]]
    linear = sl.System(components, coupling)
    named = sl.System(
        components=components,
        coupling=coupling,
        interaction=[[1, 2], [2, 1]],
        reaction=lambda u, v: [fd.conj(u) * v, u**2],
        noise=noise(),
        time=Constant(0.0),
    )
    overlaps = {"a": sl.CrossOverlap("up", "down"), "b": sl.CrossOverlap(first="down", second="up")}
    for name, system, scheme in [
        ("linear", linear, "splitting"),
        ("replaced", linear.replace(coupling=[[0, 1], [1, 0]], potential=0.5), "auto"),
        ("nonlinear", named, sl.Tensor(cap=None)),
    ]:
        result = sl.run_ensemble(system, 0.01, 0.04, 3, 7, scheme=scheme, observables=overlaps)
        totals = [result.mean[key][-1] for key in ("charge", "energy", "up.charge", "a", "b")]
        yield name, [*parts(totals), *summary(result.component("down"))]
    stepper = sl.TensorStepper(linear, 0.01, 1)
    stepper.advance()
    own = stepper.component("down")
    yield "stepper", [*moment(own.real, own.imag, own.density()), own.measure("charge")]


def states_and_grids(folder):
    problem = trap(nonlinearity=2.0)
    ground = sl.ground_state(problem, 3.0)
    yield "measured", [ground.measure("hamiltonian"), *moment(ground.density())]
    yield "combined", state(sl.MidpointStepper(problem.replace(initial=ground * np.cos), 0.01))
    ground.save(folder / "ground.h5")
    copies = sl.load_state(folder / "ground.h5"), pickle.loads(pickle.dumps(ground))
    yield "copies", [[each.hamiltonian, *moment(each.real)] for each in copies]
    frequencies, modes = sl.excitations(ground, 2)
    named = sl.excitations(state=ground, count=1)
    yield "excitations", np.round([*frequencies, len(modes), *named[0]], 6)
    pair = sl.System({"a": problem, "b": problem}, interaction=[[0, 1], [1, 0]])
    mixed = sl.ground_state(pair, {"a": 1.0, "b": 2.0})
    found = [mixed.hamiltonian, *moment(mixed["a"].density(), mixed.density())]
    yield "mixture", [*np.round(found, 6), isinstance(mixed, sl.SystemState)]

    (xs,), u = sl.on_grid(ground, 9)
    yield "on a grid", [*xs, *parts(u), *sl.on_grid(field=ground.density(), shape=(5,))[1]]
    for name, field in [
        ("from a grid", sl.from_grid(1 + xs / 9, problem.mesh)),
        ("from a grid by name", sl.from_grid(array=1j * xs, mesh=problem.mesh, degree=2)),
    ]:
        yield name, sl.TensorStepper(problem.replace(initial=field), 0.01).measure("charge")
    yield "vacuum", moment(sl.vacuum_density(ring(initial_noise=sl.WhiteNoise(0.5))))
    places, signs = sl.vortices(sl.TensorStepper(room(), 0.01))
    yield "vortices", [*np.round(places, 1).ravel(), *signs]


def pictures(folder):
    result = sl.run_ensemble(room(), t_end=0.02, steps=2, samples=1, scheme="auto", field_times=3)
    stepper = sl.TensorStepper(room(), 0.01)
    ax = plt.subplots()[1]
    drawn = sl.plot.density(stepper), sl.plot.phase(stepper), sl.plot.phase(field=stepper, ax=ax)
    sl.plot.animate(result, folder / "film.gif")
    yield "drawn", [*(each.has_data() for each in drawn), (folder / "film.gif").exists()]
    plt.close("all")


def estimates(folder):
    problem = ring(potential=np.cos, noise=noise())
    error = sl.estimate_error(problem, 0.01, 0.04, "auto")
    named = sl.estimate_error(problem=problem, dt=0.01, t_end=0.04, scheme="midpoint", samples=2)
    for name, each in {"by position": error, "by name": named}.items():
        yield name, [each.time, each.space, each.total, len(each.doubts)]
    best = sl.tune(problem, 0.04, 1e-2, max_seconds=300, samples=2, seed=1, progress=False)
    result = sl.run_ensemble(best.problem, best.dt, 0.04, 1, scheme=best.scheme)
    kinds = isinstance(best, sl.Tuning), isinstance(best.estimate, sl.ErrorEstimate)
    yield "tuned", [best.error < 1e-2, best.seconds > 0, result.samples, *kinds]
    figures = sl.run_ensemble(ring(nonlinearity=1.0), 0.01, 0.04, 1).resolution
    names = "energy_error", "initial_jumps", "missed_potential"
    yield "figures", [0 <= getattr(figures, name) < 1e-3 for name in names]


def nonlinear_and_pumped_splittings(folder):
    for scheme in ("splitting", "tensor"):
        yield f"cubic, {scheme}", run(room(nonlinearity=2.0), scheme)
        yield f"source, {scheme}", run(ring(source=np.cos, damping=0.5), scheme)


SECTIONS = [schemes, further_terms, systems, states_and_grids, pictures, estimates]
SECTIONS += [nonlinear_and_pumped_splittings]

if __name__ == "__main__":
    rows = [
        f"{json.dumps(f'{section.__name__}: {name}')}: {json.dumps(value)}"
        for section in SECTIONS
        for name, value in outcomes(section).items()
    ]
    Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
