"""Reconstruction methods: ``x = model(y, physics)``, or ``model.solve(y, physics)`` for more."""

from pnp_ops.algorithms._base import Algorithm, Result
from pnp_ops.algorithms._direct import FBP, FBPUNet, InDI
from pnp_ops.algorithms._plug_and_play import LPT, PnP
from pnp_ops.algorithms._proximal_gradient import DivergenceWarning
from pnp_ops.algorithms._tv import TV

__all__ = ["FBP", "LPT", "TV", "Algorithm", "DivergenceWarning", "FBPUNet", "InDI", "PnP", "Result"]
