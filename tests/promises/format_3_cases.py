"""The runs behind the packed files in tests/format_3, which commit b0ce425 wrote.

``python format_3_cases.py CASE`` at that commit makes a case's archive. Never write one again.
"""

import signal
import sys
import tarfile
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
from format_1_cases import SAMPLES, Overlap
from format_2_cases import noisy, ring

import sldg_fd as sl

FOLDER = Path(__file__).parent.parent / "format_3"
STEPPERS = {
    "midpoint": sl.MidpointStepper,
    "splitting": sl.SplittingStepper,
    "tensor": sl.TensorStepper,
}


def box():
    """A linear run of the tensor scheme in 2D, with the further terms and with kept states."""
    mesh = sl.box((0, 2 * np.pi), (0, 2 * np.pi), cells=3)
    modes = sl.ModalNoise([lambda x, y: np.cos(x) / 2, lambda x, y: np.sin(y) / 2])
    problem = sl.Problem(
        mesh,
        2,
        lambda x, y: np.exp(np.sin(x) + 1j * y),
        lambda x, y: np.cos(x + y),
        sl.Coloured(modes, 0.05),
        dispersion=-0.5,
        diffusion=0.1,
        gain_noise=modes,
        forcing=sl.Real(modes),
        bath=sl.Bath(0.1, 0.01, -2.0),
    )
    return problem, dict(scheme="tensor", keep_states=True, time_step_error=True)


def system():
    """Two coupled components, with a name that HDF5 cannot hold as it is."""
    problem = noisy(8)
    pair = {"up": problem, "down/left": problem.replace(initial=None, noise=None, damping=0.3)}
    observables = {"cross": sl.CrossOverlap("up", "down/left")}
    options = dict(scheme="splitting", keep_states=True, observables=observables)
    return sl.System(pair, coupling=[[0, 5], [5, 0]]), options


def pumped():
    """The midpoint rule, with a source and a long-range term."""
    problem = noisy(8).replace(source=np.sin, long_range=sl.Poisson(0.5, 1.0))
    return problem, dict(scheme="midpoint")


def unresolved():
    """A nonlinear run of the tensor scheme, whose monitor has every figure of the step."""
    mesh, x = ring()
    start, absorber = 1 + 0.3 * fd.exp(5j * x), fd.conditional(x < np.pi / 4, 30, 0)
    problem = noisy(8).replace(mesh=mesh, initial=start, nonlinearity=1.0, damping=absorber)
    return problem, dict(scheme="tensor", dt=0.2, t_end=0.8)


def clipped():
    """The midpoint rule, at a step whose bound on the draws is below 4."""
    return noisy(8), dict(scheme="midpoint", dt=0.1, t_end=0.4)


def fed():
    """The splitting, with a source."""
    return noisy(8).replace(source=np.sin), dict(scheme="splitting")


def mixture():
    """A nonlinear system in the splitting."""
    pair = {"a": noisy(8)}
    pair["b"] = pair["a"].replace(initial=1.0)
    return sl.System(pair, interaction=[[0, 1], [1, 0]]), dict(scheme="splitting")


def tabulated():
    """That release interpolated this start and potential, and took 0 for this kernel at k = 0."""
    terms = dict(long_range=sl.Convolution(lambda k: np.sin(k) / k))
    terms["potential"] = lambda x: np.interp(x, [0, 1, 2 * np.pi], [0, 1e-3, 0]) + np.cos(x)
    problem = noisy(8)
    terms["initial"] = sl.from_grid(np.exp(2j * np.pi * np.arange(6) / 6), problem.mesh)
    return problem.replace(**terms), dict(scheme="midpoint")


CASES = {
    case.__name__: case
    for case in (box, system, pumped, unresolved, clipped, fed, mixture, tabulated)
}


def build(case):
    """The arguments of ``run_ensemble``, but for the number of samples."""
    problem, settings = CASES[case]()
    shared = dict(dt=0.01, t_end=0.04, seed=11, record_every=2, keep_samples=True)
    observables = settings.get("observables", {}) | {"overlap": Overlap()}
    return shared | settings | dict(problem=problem, observables=observables)


def trapped():
    mesh = fd.IntervalMesh(32, -6, 6)
    terms = dict(dispersion=-0.5, nonlinearity=2.0, boundary="dirichlet")
    return sl.Problem(mesh, 2, potential=lambda x: x**2 / 2, **terms)


def convergence(**options):
    dts = [0.02, 0.01]
    return sl.temporal_convergence(noisy(8), dts, 0.04, SAMPLES, 11, scheme="tensor", **options)


def unpack(case, folder):
    with tarfile.open(FOLDER / f"{case}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def interrupted(step, run):
    """By a Ctrl-C before so many steps, of all batches together."""
    from sldg_fd.run.queue import SampleQueue

    original, calls = SampleQueue.step, iter(range(1, 10**6))

    def counted(self):
        if next(calls) == step:
            signal.raise_signal(signal.SIGINT)
        return original(self)

    SampleQueue.step = counted
    with suppress(KeyboardInterrupt):
        run()
    SampleQueue.step = original


def write_others(folder):
    sl.ground_state(trapped(), 3.0).save(folder / "state.h5")
    interrupted(4, lambda: convergence(checkpoint=folder / "convergence.h5"))


def write_ensemble(case, folder):
    settings = build(case)
    result = sl.run_ensemble(samples=SAMPLES, **settings)
    result.save(folder / "result.h5")
    print({name: getattr(result.resolution, name) for name in result.resolution.limits})
    stepper = STEPPERS[settings["scheme"]](settings["problem"], settings["dt"], seed=11, sample=2)
    stepper.advance(), stepper.advance()
    stepper.save(folder / "stepper.h5")
    options = dict(samples=SAMPLES, batch_size=2, checkpoint=folder / "checkpoint.h5")
    step = 17 if settings.get("time_step_error") else 8
    interrupted(step, lambda: sl.run_ensemble(**options, **build(case)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as temporary:
        case, folder = sys.argv[1], Path(temporary)
        write_others(folder) if case == "others" else write_ensemble(case, folder)
        with tarfile.open(FOLDER / f"{case}.tar.xz", "x:xz") as archive:
            for path in sorted(folder.glob("*.h5")):
                archive.add(path, path.name)
