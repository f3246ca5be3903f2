"""Phantoms and simulated scans."""

from pnp_ops.data._ellipsoids import Ellipsoid, Phantom, random_phantom, shepp_logan

__all__ = ["Ellipsoid", "Phantom", "random_phantom", "shepp_logan"]
