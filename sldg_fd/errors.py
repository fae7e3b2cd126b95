"""The exceptions and warnings of the package. Bad input raises ValueError or TypeError."""

import inspect
import os
import warnings

import firedrake


class ConvergenceError(firedrake.ConvergenceError):
    """A step or a ground state could not be solved. After a step, the state stays at time ``t``."""

    def __init__(self, message: str, sample: int | None = None, t: float | None = None) -> None:
        super().__init__(message)
        self.sample = sample
        self.t = t
        #: From ``run_ensemble``: the result of the samples that had finished.
        self.partial_result: object = None


class SolveFailure(Exception):
    """The step failed for the sample in position ``lane`` of the batch."""

    def __init__(self, reason: str, lane: int, advice: str = "") -> None:
        super().__init__(reason)
        self.lane, self.advice = lane, advice or "Use a smaller dt, or check any solver_parameters."


class NoGroundState(ConvergenceError, ValueError):
    """A focusing nonlinearity makes the state collapse."""


class StorageError(ValueError):
    """A checkpoint or result file is damaged, or belongs to another run."""


class AccuracyWarning(UserWarning):
    """The computation goes on, but a choice of parameters limits what it is worth."""


class ResolutionWarning(AccuracyWarning):
    """The step or the mesh does not resolve the problem."""


def warn_accuracy(message: str, kind: type[AccuracyWarning] = AccuracyWarning) -> None:
    """Warn at the user's own line, since Python shows one warning per line."""
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
