"""Monte Carlo ensembles: scheduling, statistics, results and checkpoints."""

from .files import load_result
from .merge import merge_results
from .result import EnsembleResult, FieldStatistics
from .run import run_ensemble
