"""Scores and pictures."""

from pnp_ops.evaluation._figures import save_slices
from pnp_ops.evaluation._metrics import data_fidelity, psnr, ssim
from pnp_ops.evaluation._replicates import bias_and_deviation, lesion_recovery, multiscale_errors
from pnp_ops.evaluation._tradeoffs import save_tradeoffs

__all__ = [
    "bias_and_deviation",
    "data_fidelity",
    "lesion_recovery",
    "multiscale_errors",
    "psnr",
    "save_slices",
    "save_tradeoffs",
    "ssim",
]
