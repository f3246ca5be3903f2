"""Phantoms and simulated scans."""

from pnp_ops.data._ellipsoids import Ellipsoid, Phantom, random_phantom, shepp_logan
from pnp_ops.data._parts import random_part

__all__ = ["Ellipsoid", "Phantom", "random_part", "random_phantom", "shepp_logan"]
