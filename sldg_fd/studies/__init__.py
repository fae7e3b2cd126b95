"""Tools that check the paper's claims on a user's problem, and multilevel Monte Carlo."""

from .convergence import cost_convergence, spatial_convergence, split_cost, temporal_convergence
from .estimate import ErrorEstimate, estimate_error
from .multilevel import Level, MultilevelResult, multilevel_mean
from .regularity import RegularityResult, regularity_study
from .report import ConvergenceResult
from .structure import StructureCheck, check_charge, check_local_balance, check_symplectic
from .tuning import Tuning, tune
