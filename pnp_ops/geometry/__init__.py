"""Immutable descriptions of grids and scanners. Lengths are in mm."""

from pnp_ops.geometry._base import Geometry
from pnp_ops.geometry._beams import ConeGeometry, FanGeometry, ParallelGeometry
from pnp_ops.geometry._corrections import corrected
from pnp_ops.geometry._grid import Grid
from pnp_ops.geometry._pet import PETScanner

__all__ = [
    "ConeGeometry",
    "FanGeometry",
    "Geometry",
    "Grid",
    "PETScanner",
    "ParallelGeometry",
    "corrected",
]
