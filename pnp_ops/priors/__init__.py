"""deepinv priors. They know nothing of scanners, and fit any optimiser that calls ``prox``."""

from pnp_ops.priors._relaxed import DenoiserPrior, LPTPrior

__all__ = ["DenoiserPrior", "LPTPrior"]
