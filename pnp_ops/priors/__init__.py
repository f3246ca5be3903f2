"""deepinv priors. They know nothing of scanners, and fit any optimiser that calls ``prox``."""

from pnp_ops.priors._fair import FairPrior
from pnp_ops.priors._firmness import reflection_norm
from pnp_ops.priors._pet import (
    DEQPrior,
    DRUNetPrior,
    GaussianDRUNetPrior,
    PrimalDualPrior,
    SpectralPrior,
)
from pnp_ops.priors._relaxed import DenoiserPrior, LPTPrior

__all__ = [
    "DEQPrior",
    "DRUNetPrior",
    "DenoiserPrior",
    "FairPrior",
    "GaussianDRUNetPrior",
    "LPTPrior",
    "PrimalDualPrior",
    "SpectralPrior",
    "reflection_norm",
]
