"""Scores and pictures."""

from pnp_ops.evaluation._figures import save_slices
from pnp_ops.evaluation._metrics import data_fidelity, psnr, ssim

__all__ = ["data_fidelity", "psnr", "save_slices", "ssim"]
