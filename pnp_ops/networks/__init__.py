"""Plain torch modules, and their weights."""

from pnp_ops.networks._dncnn import DnCNN
from pnp_ops.networks._jacobian import jacobian_norm
from pnp_ops.networks._unet import ResidualUNet
from pnp_ops.networks._weights import load_weights, save_weights

__all__ = ["DnCNN", "ResidualUNet", "jacobian_norm", "load_weights", "save_weights"]
