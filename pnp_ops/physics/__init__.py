"""Scanners as deepinv physics, and their noise."""

from pnp_ops.physics._deepinv_astra import from_deepinv, to_deepinv
from pnp_ops.physics._list_mode import ListModePET
from pnp_ops.physics._noise import TransmissionNoise
from pnp_ops.physics._pet import PET
from pnp_ops.physics._radon import Radon
from pnp_ops.physics._xray import ConeBeam, FanBeam, XRayPhysics

__all__ = [
    "PET",
    "ConeBeam",
    "FanBeam",
    "ListModePET",
    "Radon",
    "TransmissionNoise",
    "XRayPhysics",
    "from_deepinv",
    "to_deepinv",
]
