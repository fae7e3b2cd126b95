"""What is measured: on a whole batch at once where that can be, and else sample by sample."""

from .integrals import CrossOverlap, DensityIntegral, Overlap, Spectrum
from .kinds import (
    BUILT_IN,
    RESERVED,
    BatchObservable,
    Observable,
    Observables,
    OfComponent,
    can_jump,
    plain,
)
from .meter import Meter, of_one_sample
from .parsing import built_in_names, parse_observables
from .points import Coherence, PointValues
