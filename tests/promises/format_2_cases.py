"""The runs behind the packed files in tests/format_2, which commit 02da24a wrote.

``python format_2_cases.py CASE`` at that commit makes a case's archive. Never write one again.
"""

import signal
import sys
import tarfile
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import firedrake as fd
from format_1_cases import SAMPLES, Overlap

import sldg_fd as sl

FOLDER = Path(__file__).parent.parent / "format_2"
STEPPERS = {"midpoint": sl.MidpointStepper, "splitting": sl.SplittingStepper}


def ring(cells=8):
    mesh = fd.PeriodicIntervalMesh(cells, 2 * fd.pi)
    return mesh, fd.SpatialCoordinate(mesh)[0]


def wider():
    """The splitting with every term, kept states, stops, and each kind of observable."""
    (mesh, x), t = ring(), fd.Constant(0.0)
    noise = sl.ModalNoise([0.5 * fd.cos(x), 0.5 * fd.sin(x)])
    problem = sl.Problem(
        mesh,
        2,
        fd.exp(fd.sin(x) + 1j * x),
        fd.sin(x - 3 * t),
        noise,
        nonlinearity=lambda d: d / (1 + d),
        dispersion=-0.5 - 0.1 * fd.cos(x),
        damping=0.2 + 0.1 * t,
        forcing=sl.WhiteNoise(0.01),
        initial_noise=noise,
        time=t,
    )
    observables = {
        "weighted": sl.DensityIntegral(fd.cos(x)),
        "wave": sl.Overlap(fd.exp(1j * x)),
        "spectrum": sl.Spectrum([0.0, 1.0]),
        "point": sl.PointValues(1.0),
        "coherence": sl.Coherence([1.0, 2.0], 0.5),
        "form": problem.real * problem.imag * fd.dx,
        "event": lambda real, imag: fd.assemble(imag * fd.dx) > 3.5,
    }
    options = dict(keep_states=True, time_step_error=True, stop_when={"peak": 8.0})
    return problem, dict(scheme="splitting", observables=observables, field_times=[0.02], **options)


def constants():
    """Constants that equal the defaults, a cubic term that is the time, and tiny numbers."""
    (mesh, x), t = ring(), fd.Constant(0.0)
    terms = dict(damping=fd.Constant(0.0), dispersion=fd.Constant(1.0), nonlinearity=t, time=t)
    noise = sl.ModalNoise([fd.cos(x)])
    problem = sl.Problem(mesh, 2, 1 + fd.cos(x) / 2, (1e-20 + t) * fd.sin(x), noise, **terms)
    observables = {"tiny": 1.05e-34 * problem.real**2 * fd.dx, "one": sl.Spectrum(1.0)}
    return problem, dict(scheme="midpoint", observables=observables)


def computed():
    """A 2D run from a ground state, under a constant damping and a forcing."""
    mesh = fd.SquareMesh(3, 3, 2 * fd.pi)
    x, y = fd.SpatialCoordinate(mesh)
    equation = dict(potential=fd.cos(x + y), nonlinearity=-1.0, boundary="dirichlet")
    ground = sl.ground_state(sl.Problem(mesh, 2, 1.0, **equation))
    problem = sl.Problem(mesh, 2, ground, damping=0.3, forcing=sl.ModalNoise([x / 10]), **equation)
    return problem, dict(scheme="midpoint", observables={"ground": sl.Overlap(ground)})


#: Each case, and the call of ``Overlap`` at which its checkpoint was cut off.
CASES = {"wider": (wider, 17), "constants": (constants, 13), "computed": (computed, 13)}


def build(case):
    """The arguments of ``run_ensemble``, but for the number of samples."""
    problem, settings = CASES[case][0]()
    settings["observables"]["overlap"] = Overlap()
    shared = dict(dt=0.01, t_end=0.04, seed=11, record_every=2, keep_samples=True)
    return dict(problem=problem, **shared, **settings)


def noisy(cells):
    mesh, x = ring(cells)
    return sl.Problem(mesh, 2, fd.exp(fd.sin(x)), fd.cos(x), sl.ModalNoise([fd.cos(x)]))


def convergence(samples, **options):
    return sl.temporal_convergence(noisy(8), [0.02, 0.01], 0.04, samples, 11, **options)


def multilevel(observable, **options):
    levels = [noisy(cells) for cells in (4, 8, 16)]
    options |= dict(cost="work", initial_samples=8, scheme="splitting")
    return sl.multilevel_mean(levels, lambda _: observable, 0.02, 0.04, 0.1, 11, **options)


def unpack(case, folder):
    with tarfile.open(FOLDER / f"{case}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def write_studies(folder):
    """Each is cut off in the middle of a path, by a Ctrl-C before some step."""
    from sldg_fd.studies.study import Sampler

    step = Sampler.step
    for name, stop_at, run in [
        ("convergence", 9, lambda **options: convergence(SAMPLES, **options)),
        ("multilevel", 6, lambda **options: multilevel(Overlap(), **options)),
    ]:
        calls = iter(range(1, 10**6))

        def counted(self, calls=calls, stop_at=stop_at):
            if next(calls) == stop_at:
                signal.raise_signal(signal.SIGINT)
            return step(self)

        Sampler.step = counted
        with suppress(KeyboardInterrupt):
            run(checkpoint=folder / f"{name}.h5")


def write_ensemble(case, folder):
    settings = build(case)
    sl.run_ensemble(samples=SAMPLES, **settings).save(folder / "result.h5")
    stepper = STEPPERS[settings["scheme"]](settings["problem"], 0.01, seed=11, sample=2)
    stepper.advance(), stepper.advance()
    stepper.save(folder / "stepper.h5")
    settings = build(case)
    settings["observables"]["overlap"].stop_at = CASES[case][1]
    with suppress(KeyboardInterrupt):
        checkpoint = folder / "checkpoint.h5"
        sl.run_ensemble(samples=SAMPLES, batch_size=2, checkpoint=checkpoint, **settings)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as temporary:
        case, folder = sys.argv[1], Path(temporary)
        write_studies(folder) if case == "studies" else write_ensemble(case, folder)
        with tarfile.open(FOLDER / f"{case}.tar.xz", "x:xz") as archive:
            for path in sorted(folder.glob("*.h5")):
                archive.add(path, path.name)
