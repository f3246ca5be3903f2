from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pnp_ops._checks import require_count
from pnp_ops.geometry import Geometry, Grid
from pnp_ops.geometry._base import Views
from pnp_ops.physics import XRayPhysics
from pnp_ops.physics._factory import physics_for


@dataclass(frozen=True, eq=False)
class Scan:
    """Measurements that are ready to reconstruct.

    Attributes:
        y: Line integrals, (1, 1, views, rows, columns) or (1, 1, views, bins).
        geometry: Their rays.
        grid: The voxels to reconstruct on.
        notes: What was done to the stored values, a sentence for each step.
        sources: The files of images, angles or vectors that were read.
    """

    y: Tensor
    geometry: Geometry
    grid: Grid
    notes: tuple[str, ...] = ()
    sources: tuple[Path, ...] = ()

    def physics(self, grid: Grid | None = None, **options: Any) -> XRayPhysics:
        """A ``ConeBeam``, ``FanBeam`` or ``Radon``, which is passed ``options``."""
        return physics_for(grid or self.grid, self.geometry, **options)

    def subset(self, views: int | Views) -> "Scan":
        """With only these views; a number takes that many, evenly spread from the first."""
        if isinstance(views, int):
            views = self._evenly_spread(views)
        return replace(self, y=self.y[:, :, views], geometry=self.geometry.subset(views))

    def _evenly_spread(self, views: int) -> Tensor:
        total = self.geometry.n_views
        if require_count(views, "The number of views") > total:
            raise ValueError(f"Cannot take {views} views: the scan has {total}. Ask for fewer.")
        return torch.arange(views) * total // views

    def binned(self, factor: int) -> "Scan":
        """With ``factor`` pixels averaged along each detector axis, and voxels to match."""
        geometry = self.geometry.binned(factor)
        kernel = [min(factor, n) for n in self.geometry._rows_columns]
        images = self.y.reshape(-1, 1, *self.geometry._rows_columns)
        y = functional.avg_pool2d(images, kernel).reshape(*self.y.shape[:2], *geometry.shape)
        return replace(self, y=y, geometry=geometry, grid=self.grid._coarsened(factor))
