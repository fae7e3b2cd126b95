"""The symplectic LDG method for i du - (Δu + Q u) dt = u ∘ dW, on Firedrake."""

import importlib
from types import ModuleType

from . import forms
from .ensemble import EnsembleResult, FieldStatistics, load_result, merge_results, run_ensemble
from .equation.problem import Problem
from .equation.system import System
from .errors import (
    AccuracyWarning,
    ConvergenceError,
    NoGroundState,
    ResolutionWarning,
    StorageError,
)
from .grids import from_grid, on_grid
from .mesh.absorbing import absorbing_layer
from .mesh.plain_boxes import box
from .monitor import Resolution
from .noise import (
    Coloured,
    CorrelatedNoise,
    FourierNoise,
    ModalNoise,
    Real,
    WhiteNoise,
    areas,
    normals,
)
from .observables import Coherence, CrossOverlap, DensityIntegral, Overlap, PointValues, Spectrum
from .run.stepper import MidpointStepper, SplittingStepper, TensorStepper
from .schemes import Composition, Midpoint, Splitting, Tensor
from .states import (
    State,
    SystemState,
    eigenstates,
    excitations,
    ground_state,
    load_state,
    vacuum_density,
    vortices,
)
from .studies import (
    ConvergenceResult,
    ErrorEstimate,
    MultilevelResult,
    RegularityResult,
    StructureCheck,
    Tuning,
    check_charge,
    check_local_balance,
    check_symplectic,
    cost_convergence,
    estimate_error,
    multilevel_mean,
    regularity_study,
    spatial_convergence,
    split_cost,
    temporal_convergence,
    tune,
)
from .support import private_api as _private_api
from .terms.bath import Bath
from .terms.long_range import Convolution, Poisson
from .version import __version__

__all__ = [
    "AccuracyWarning",
    "Bath",
    "Coherence",
    "Coloured",
    "Composition",
    "ConvergenceError",
    "ConvergenceResult",
    "Convolution",
    "CorrelatedNoise",
    "CrossOverlap",
    "DensityIntegral",
    "EnsembleResult",
    "FieldStatistics",
    "FourierNoise",
    "Midpoint",
    "MidpointStepper",
    "ModalNoise",
    "MultilevelResult",
    "NoGroundState",
    "Overlap",
    "PointValues",
    "Poisson",
    "Problem",
    "Real",
    "RegularityResult",
    "Resolution",
    "ResolutionWarning",
    "Spectrum",
    "Splitting",
    "SplittingStepper",
    "State",
    "StorageError",
    "StructureCheck",
    "System",
    "SystemState",
    "Tensor",
    "TensorStepper",
    "WhiteNoise",
    "__version__",
    "absorbing_layer",
    "areas",
    "check_charge",
    "check_local_balance",
    "check_symplectic",
    "cost_convergence",
    "eigenstates",
    "excitations",
    "forms",
    "ground_state",
    "load_result",
    "merge_results",
    "multilevel_mean",
    "normals",
    "regularity_study",
    "run_ensemble",
    "spatial_convergence",
    "split_cost",
    "temporal_convergence",
    "vortices",
    "ErrorEstimate",
    "Tuning",
    "box",
    "estimate_error",
    "from_grid",
    "load_state",
    "on_grid",
    "tune",
    "vacuum_density",
]

_private_api.avoid_faulty_vectoriser()


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on demand, since Matplotlib is slow to import
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
